"""A node that the first release set up gets today's PAM and sshd lines with the package."""

import json
import shutil
from pathlib import Path

import pytest

from harness import CONFIG_DIR, DATA, STATE_DIR, run, totp, wrong_totp
from harness.configuration import changed_since, configuration
from host.test_installation import package  # noqa: F401

PASSWORD = "correct horse"
STORED = DATA / "stored-v1"
PROFILES = sorted(file.name for file in (STORED / "pam-configs").iterdir())
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
COMMON_AUTH = Path("/etc/pam.d/common-auth")
HOOKS = ["auth", "account", "password", "session", "session-noninteractive"]
BACKED_UP = [
    "/etc/nsswitch.conf", "/etc/ld.so.conf.d/pveauth.conf", str(DROP_IN), "/var/lib/pam/seen",
    *(f"{place}{hook}" for place in ("/etc/pam.d/common-", "/var/lib/pam/") for hook in HOOKS),
    *(f"/usr/share/pam-configs/{name}" for name in PROFILES),
]


def backup():
    return {name: Path(name).read_text("latin-1") if Path(name).exists() else None for name in BACKED_UP}


@pytest.fixture
def upgrade(package, uninstalled):  # noqa: F811
    def install():
        return run("dpkg", "--force-unsafe-io", "--install", package)

    install()
    yield install
    run("dpkg", "--purge", "pveauth")


@pytest.fixture
def untouched(upgrade, cluster, host):
    """Does what that release's `setup --local-accounts` did, and gives the configuration from before."""
    cluster.add_user("joe@pve", PASSWORD)
    host.add_account("lou", PASSWORD)
    # pam-auth-update alone would tidy this away.
    run("sed", "-i", "s/pam_unix.so nullok/pam_unix.so   nodelay  nullok/", COMMON_AUTH)
    original, before = configuration(), backup()
    shutil.copytree(STORED / "pam-configs", "/usr/share/pam-configs", dirs_exist_ok=True)
    run("pam-auth-update", "--enable", *PROFILES, env={"DEBIAN_FRONTEND": "noninteractive"})
    shutil.copy(STORED / DROP_IN.name, DROP_IN)
    host.enable_nss()
    (STATE_DIR / "setup-backup.json").write_text(json.dumps({"before": before, "after": backup()}))
    return original


def faults():
    return [line for line in run("pveauth", "doctor", check=False).stdout.splitlines() if "FAULT" in line]


def test_the_lines_are_renewed_without_the_cluster_and_undo_restores_every_byte(
    untouched, upgrade, host, sshd, scratch
):
    assert {line.split()[1] for line in faults()} == {"pam", "sshd"}
    shutil.move(CONFIG_DIR, scratch / "pve")
    assert "pveauth" not in upgrade().stderr
    shutil.move(scratch / "pve", CONFIG_DIR)
    # Under systemd the package restarts the service, which does this.
    run("pveauth", "refresh")
    assert faults() == [] and "Match User *@corp,*@pve\n" in DROP_IN.read_text()
    assert sshd.login("joe@pve", PASSWORD) and sshd.login("lou", PASSWORD)
    next(Path("/usr/lib").glob("*/security/pam_pve.so")).unlink()
    sshd.authorize("root")
    assert not host.su("lou", PASSWORD) and sshd.login("root", key=True)
    run("dpkg", "--remove", "pveauth")
    assert changed_since(untouched) == []


def test_undo_reads_the_old_backup(untouched):
    run("pveauth", "setup", "--undo")
    assert changed_since(untouched) == []


def test_arguments_that_the_administrator_added_stay(untouched, upgrade, cluster, host):
    run("usermod", "--password", run("openssl", "passwd", "-5", PASSWORD).stdout.strip(), "root")
    cluster.add_user("root@pam")
    secret, joes = cluster.add_totp("root@pam"), cluster.add_totp("joe@pve")
    run("sed", "-i", r"s/realm=pam/& include_root nodelay/; s/pam_pve.so *$/& append_code/", COMMON_AUTH)
    upgrade()
    assert not host.su("root", PASSWORD, wrong_totp(secret)) and host.su("root", PASSWORD, totp(secret))
    assert host.su("joe@pve", PASSWORD + totp(joes))


def test_stacks_edited_by_hand_are_left_alone_and_reported(untouched, upgrade, host):
    run("sed", "-i", "/^# end of pam-auth-update/i auth optional pam_echo.so", COMMON_AUTH)
    stack = COMMON_AUTH.read_text()
    assert "from loading" in upgrade().stderr
    assert COMMON_AUTH.read_text() == stack and any("from loading" in line for line in faults())


def test_a_failure_keeps_the_old_lines_and_the_package_installs(untouched, upgrade, host):
    stack, broken = COMMON_AUTH.read_text(), Path("/usr/local/sbin/pam-auth-update")
    broken.write_text(f"#!/bin/sh\n: >{COMMON_AUTH}\nexit 1\n")
    broken.chmod(0o755)
    try:
        assert "PAM keeps its old lines" in upgrade().stderr
    finally:
        broken.unlink()
    assert COMMON_AUTH.read_text() == stack and faults()
    run("pveauth", "setup", "--undo")
    assert changed_since(untouched) == []
