"""The three ways to get pveauth, each used for its main job outside the checkout."""

import fcntl
import hashlib
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import CHECKOUT, need, run, totp
from harness.configuration import changed_since, configuration
from harness.manual import commands

PASSWORD = "correct horse"
COMPILING = 1200
CARGO_HOME = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
TARGET = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target")
PROFILE = os.environ["PROFILE"]
BUILT = TARGET / ("debug" if PROFILE == "dev" else PROFILE)


def tracked_files():
    need("git", CHECKOUT / ".git")
    return run("git", "-c", "safe.directory=*", "ls-files", "-z", cwd=CHECKOUT).stdout.split("\0")[:-1]


def copy_tracked_files(directory):
    run("cp", "-a", "--parents", "-t", directory, "--", *tracked_files(), cwd=CHECKOUT)


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    """`make deb` of the files that are already built. One sandbox makes it, and the others find it."""
    need("dh")
    # Indexing the manual pages again takes longer than installing.
    Path("/var/lib/man-db/auto-update").unlink(missing_ok=True)
    inputs = [*(CHECKOUT / name for name in tracked_files()), *sorted(BUILT.glob("*pve*"))]
    state = hashlib.sha256(repr([(file, file.stat().st_mtime_ns) for file in inputs]).encode()).hexdigest()
    shelf = TARGET / "tmp/package"
    shelf.mkdir(parents=True, exist_ok=True)
    with open(shelf / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (shelf / state).exists():
            run("rm", "-rf", *(old for old in shelf.iterdir() if old.is_dir()))
            source = tmp_path_factory.mktemp("source")
            copy_tracked_files(source)
            run("make", "deb", "CARGO=true", f"CARGO_TARGET_DIR={TARGET}", cwd=source, timeout=COMPILING)
            shutil.copytree(source / "build", shelf / "new/build")
            (shelf / "new").rename(shelf / state)
    return next((shelf / state).glob("build/pveauth_*.deb"))


@pytest.fixture
def repository(tmp_path):
    """A git URL for the tracked files as they are now."""
    directory = tmp_path / "repository"
    directory.mkdir()
    copy_tracked_files(directory)
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for command in ["init"], ["add", "."], [*identity, "commit", "-m", "Everything"]:
        run("git", "-c", "core.compression=0", *command, cwd=directory)
    return directory.as_uri()


@pytest.fixture
def cargo_environment(tmp_path):
    """Cargo finds all that the checkout has compiled, and changes none of it."""
    target, upper, work = (tmp_path / name for name in ("target", "upper", "work"))
    for directory in target, upper, work:
        directory.mkdir()
    layers = f"lowerdir={TARGET},upperdir={upper},workdir={work}"
    run("mount", "-t", "overlay", "-o", layers, "overlay", target)
    yield {"CARGO_TARGET_DIR": str(target), "CARGO_NET_OFFLINE": "true"}
    run("umount", target)
    shutil.rmtree(upper)


def do_the_main_job(cluster, host, sshd):
    secret = cluster.add_totp("joe@pve")
    host.setup()
    assert "(joe@pve)" in sshd.login("joe@pve", PASSWORD, totp(secret)).output
    check = host.compile(CHECKOUT / "libpveauth/examples/check.c")
    assert run(check, "/etc/pve", "joe@pve", "/nodes/node1", "Sys.Console", check=False).returncode == 0
    assert run(check, "/etc/pve", "joe@pve", "/vms/100", "VM.Console", check=False).returncode == 1
    run("pveauth", "doctor")


def test_lintian_finds_no_error_or_warning(package):
    need("lintian")
    run("lintian", "--allow-root", "--fail-on", "error,warning", package, timeout=COMPILING)


def test_every_link_in_the_installed_pages_leads_to_a_file(package, tmp_path):
    run("dpkg-deb", "--extract", package, tmp_path)
    pages = list((tmp_path / "usr/share/doc/pveauth").rglob("*.md"))
    links = [page.parent / to for page in pages for to in re.findall(r"]\(([^:#)]+)[#)]", page.read_text())]
    assert {"install.md", "limits.md", "testing.md", "guard.c"} <= {file.name for file in links}
    assert [link for link in links if not link.exists()] == []


def test_the_package_is_complete_and_has_the_crates_version(package):
    files = run("dpkg-deb", "--contents", package).stdout
    for name in [
        "bin/pveauth", "security/pam_pve.so", "libnss_pve.so.2", "libpveauth.so.1", "include/pveauth.h",
        "pkgconfig/pveauth.pc", "pveauth-helper", "pveauthd", "pveauth.service", "pveauth-refresh.service",
        "completions/pveauth", "system-generators/pveauth-lingering-generator", "copyright",
        "pveauth/pveauth-gateway", "pveauth/bin/qm", "pveauth/bin/pvesh", "pveauth-gateway.8.gz",
        "pam_pve.8.gz", "pveauth.1.gz", "pveauth.cfg.5.gz", "libpveauth.3.gz",
    ]:
        assert f"/{name}\n" in files or f"/{name} -> " in files, name
    assert re.search(r"-rwx--x--x root/root .*/pveauth-gateway\n", files)
    assert "/pveum" not in files and " ./etc/" not in files
    version = run("dpkg-deb", "--field", package, "Version").stdout
    assert version == run("pkg-config", "--modversion", "pveauth").stdout


def test_the_package_from_install_to_purge(package, uninstalled, cluster, host, sshd):
    cluster.add_user("joe@pve", PASSWORD)
    before = configuration()
    try:
        run("bash", "-c", commands("install.md", "From the package")[1], cwd=package.parents[1])
        assert changed_since(before) == []
        assert not sshd.login("joe@pve", PASSWORD, methods="keyboard-interactive,password")
        do_the_main_job(cluster, host, sshd)
        assert "\tpam_pve.so" in Path("/etc/pam.d/common-auth").read_text()
        set_up = configuration()
        run("dpkg", "--install", package)
        assert changed_since(set_up) == [], "an upgrade keeps the host set up"
        proxmox_files = run("tar", "-c", "/etc/pve").stdout
        run("bash", "-c", commands("install.md", "Backing out")[1])
        assert changed_since(before) == [] and not Path("/var/lib/pveauth").exists()
    finally:
        run("dpkg", "--purge", "pveauth")
    assert run("tar", "-c", "/etc/pve").stdout == proxmox_files


def test_make_install_from_a_clone(repository, cargo_environment, uninstalled, cluster, host, sshd, scratch):
    cluster.add_user("joe@pve", PASSWORD)
    before, clone = configuration(), scratch / "clone"

    def follow(heading, block):
        script = commands("install.md", heading)[block]
        run("bash", "-e", "-c", script, cwd=clone, env=cargo_environment, timeout=COMPILING)

    run("git", "clone", repository, clone)
    # With the checkout's dates, cargo compiles only if a source is missing. tests/systemd compiles afresh.
    for name in tracked_files():
        shutil.copystat(CHECKOUT / name, clone / name)
    follow("From source", 0)
    clone.rename(scratch / "away")
    do_the_main_job(cluster, host, sshd)
    (scratch / "away").rename(clone)
    follow("Backing out", 2)
    assert changed_since(before) == [] and not shutil.which("pveauth")


def test_make_install_stays_under_destdir_and_prefix(scratch):
    before = configuration()
    run("make", "-C", CHECKOUT, "-o", "build", "install", f"DESTDIR={scratch}/stage", "PREFIX=/opt/p")
    assert [path.name for path in (scratch / "stage").iterdir()] == ["opt"] and changed_since(before) == []
    assert "prefix=/opt/p\n" in (scratch / "stage/opt/p/lib/pkgconfig/pveauth.pc").read_text()


def test_a_rust_program_depends_on_the_git_url(repository, cargo_environment, cluster, scratch):
    cluster.add_user("joe@pve", PASSWORD)
    (scratch / "src").mkdir()
    shutil.copy(CHECKOUT / "tests/e2e/programs/dependant.rs", scratch / "src/main.rs")
    shutil.copy(CHECKOUT / "Cargo.lock", scratch)
    # Under the same profiles only libpveauth is compiled again, which is quicker without optimising.
    profiles = (CHECKOUT / "Cargo.toml").read_text().partition("[profile.dev]")[2]
    profiles = profiles.replace("libpveauth.opt-level = 1\n", "")
    (scratch / "Cargo.toml").write_text(
        f'[package]\nname = "user"\nedition = "2024"\n[profile.dev]{profiles}'
        f'[dependencies]\nlibpveauth = {{ git = "{repository}" }}\n'
    )
    (CARGO_HOME / "git").mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "tmpfs", CARGO_HOME / "git")
    try:
        # Offline, cargo will not clone even a local URL. This clones it, then finds no registry.
        run("cargo", "fetch", cwd=scratch, env={"CARGO_NET_RETRY": "0"}, check=False)
        done = run("cargo", "run", cwd=scratch, env=cargo_environment, timeout=COMPILING)
    finally:
        run("umount", CARGO_HOME / "git")
    assert done.stdout == "Sys.Console: true\nSys.Modify: false\n"


def test_a_staged_pkg_config_file_follows_its_directory(scratch):
    run("make", "-C", CHECKOUT, "-o", "build", "install", f"DESTDIR={scratch}", "PREFIX=/opt/p")
    found = {"PKG_CONFIG_PATH": f"{scratch}/opt/p/lib/pkgconfig"}
    flags = run("pkg-config", "--define-prefix", "--cflags", "--libs", "pveauth", env=found).stdout
    assert flags.split() == [f"-I{scratch}/opt/p/include", f"-L{scratch}/opt/p/lib", "-lpveauth"]


def test_make_uninstall_undoes_a_setup_with_per_service_stacks(cluster, request):
    cluster.add_user("joe@pve", PASSWORD)
    Path("/etc/pam.d/common-auth").write_text("auth required pam_unix.so\n")
    for service in ("sshd", "login", "su", "sudo", "passwd"):
        shutil.copy(f"/usr/local/share/pveauth/pam.d/{service}", "/etc/pam.d")
    run("pveauth", "setup", "--yes")
    request.getfixturevalue("uninstalled")
    assert "pve" not in Path("/etc/nsswitch.conf").read_text()
    assert not Path("/etc/ssh/sshd_config.d/50-pveauth.conf").exists()
