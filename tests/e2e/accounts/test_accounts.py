"""Who gets an account, with which id, and how `pveauth refresh` keeps the snapshot up to date."""

import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

import pytest

from scenes.accounts import IDS, SNAPSHOT, entry, id_of, our_ids, our_lines, user_lines
from harness import CONFIG_DIR, STATE_DIR, Cluster, Host, need, run, wait_until
from servers.pmxcfs import Pmxcfs

NOLOGIN = "/usr/sbin/nologin"


def refresh(*options: object, status: int = 0) -> str:
    """Returns the warnings."""
    done = run("pveauth", *options, "refresh", check=False)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    return done.stderr


def shell_of(name: str) -> str | None:
    fields = entry("passwd", name)
    return fields[6] if fields else None


def append(file: str, line: str) -> None:
    with open(file, "a") as opened:
        opened.write(line + "\n")


@contextmanager
def watching(log: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = ["pveauth", "refresh", "--watch"]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as watcher:
        try:
            yield watcher
            assert watcher.poll() is None
        finally:
            watcher.kill()


@pytest.fixture
def ann_and_joe(cluster: Cluster, host: Host) -> None:
    """With the uids 70001 and 70002; `pve-admin` has the gid 70003."""
    cluster.append("user.cfg", *user_lines("ann@pve", "joe@pve"), "group:admin:ann@pve,joe@pve::")
    cluster.grant("/", "@admin", "Administrator")
    host.enable_nss()


def test_two_nodes_agree_and_no_id_is_used_twice(cluster: Cluster, host: Host, scratch: Path) -> None:
    cluster.append("user.cfg", *user_lines("ann@pve", *(f"u{number}@pve" for number in range(10_000))))
    nodes = [scratch / "node2", scratch / "node3"]
    with ThreadPoolExecutor() as pool:
        assert set(pool.map(lambda node: refresh("--state-dir", node), nodes * 2)) == {""}
    host.enable_nss()
    assert {(node / SNAPSHOT.name).read_bytes() for node in nodes} == {SNAPSHOT.read_bytes()}
    before = our_ids()
    assert len(set(before.values())) == len(before) == 10_002

    cluster.replace("user.cfg", "ann@pve", "bob@pve")
    refresh()
    after = our_ids()
    assert after.pop("bob@pve") not in before.values()
    assert after == {name: uid for name, uid in before.items() if name != "ann@pve"}


def test_ids_avoid_containers_the_system_and_local_accounts(cluster: Cluster, host: Host) -> None:
    Path("/etc/subuid").write_text("root:100000:65536\n")
    Path("/etc/subgid").write_text("root:100000:65536\nlxd:65540:34458\n")
    append("/etc/passwd", "kim:x:65536:65537::/:/bin/sh")
    append("/etc/group", "crew:x:65538:")
    cluster.append("pveauth.cfg", "id-range: 59999-165536")
    cluster.append("user.cfg", *user_lines(*(f"{letter}@pve" for letter in "abcde")))
    host.enable_nss()
    assert sorted(our_ids().values()) == [59999, 65539, 99998, 99999, 165536]
    warnings = refresh()
    assert "e@pve" in warnings and "59999-165536 is full" in warnings

    cluster.write("pveauth.cfg", "id-range: 59998-165536\n")
    assert refresh() == "" and id_of("e@pve") == 59998


def test_a_flood_of_warnings_is_summed_up(cluster: Cluster) -> None:
    cluster.append("user.cfg", *user_lines(*(f"-{number}@pve" for number in range(1000))))
    warnings = refresh().splitlines()
    assert len(warnings) == 101 and "900 more" in warnings[-1]


def test_other_nss_sources_count_as_local(cluster: Cluster, host: Host) -> None:
    need("/usr/share/doc/libnss-cache")
    passwd = Path("/etc/passwd.cache")
    passwd.write_text("joe@pve:x:70001:70002::/:/bin/sh\n")
    try:
        run("sed", "-i", "s/^passwd:.*/passwd: files cache pve/", "/etc/nsswitch.conf")
        cluster.append("user.cfg", *user_lines("ann@pve", "joe@pve"))
        assert "joe@pve" in refresh()
        assert our_ids() == {"pveauth": 70000, "ann@pve": 70003}
    finally:
        passwd.unlink()


@pytest.mark.parametrize("prefix", ["pve-", ""])
def test_a_group_called_sudo_is_not_the_local_one(prefix: str, cluster: Cluster, host: Host) -> None:
    local = entry("group", "sudo")
    cluster.add_user("joe@pve", groups=["sudo"])
    cluster.append("pveauth.cfg", f"group-prefix: {prefix}")
    host.enable_nss()
    assert run("id", "-Gn", "joe@pve").stdout.split()[2:] == (["pve-sudo"] if prefix else [])
    assert (entry("group", "sudo"), shell_of("joe@pve")) == (local, "/bin/bash")
    assert ("sudo" in refresh()) == (not prefix)


@pytest.mark.usefixtures("ann_and_joe")
@pytest.mark.parametrize("file, line, lost, reason", [
    ("/etc/passwd", "kim:x:70001:100::/:/bin/sh", "ann@pve", "kim"),
    ("/etc/passwd", "kim:x:1500:70001::/:/bin/sh", "ann@pve", "kim"),
    ("/etc/passwd", "ann@pve:x:1500:100::/:/bin/sh", "ann@pve", "name"),
    ("/etc/passwd", "kim:x:1500:100::/home/ann@pve/:/bin/sh", "ann@pve", "home"),
    ("/etc/group", "crew:x:70001:", "ann@pve", "crew"),
    ("/etc/group", "ann@pve:x:1500:", "ann@pve", "name"),
    ("/etc/group", "crew:x:70003:", "pve-admin", "crew"),
    ("/etc/group", "pve-admin:x:1500:", "pve-admin", "name"),
    ("/etc/subuid", "kim:70001:1", "ann@pve", "/etc/subuid"),
])
def test_a_local_clash_removes_one_entry_while_it_lasts(file: str, line: str, lost: str, reason: str) -> None:
    before, original = our_ids(), Path(file).read_text()
    append(file, line)
    warnings = refresh()
    assert lost in warnings and reason in warnings
    assert our_ids() == {name: number for name, number in before.items() if name != lost}
    assert not any(lost in line for line in our_lines("group"))
    assert str(before[lost]) not in run("id", "-G", "joe@pve").stdout
    Path(file).write_text(original)
    assert refresh() == "" and our_ids() == before


@pytest.mark.usefixtures("ann_and_joe")
def test_nobody_gets_a_shell_without_the_group_that_sshd_matches() -> None:
    append("/etc/group", "crew:x:70000:")
    assert "pveauth" in refresh()
    assert shell_of("joe@pve") == NOLOGIN and "crew" not in run("id", "joe@pve").stdout


def test_unsafe_names_get_no_account_and_text_stays_text(cluster: Cluster, host: Host) -> None:
    unsafe = ["-x@pve", "..@pve", "a,b@pve", "a\x1bb@pve", "$(id)@pve"]
    cluster.append("user.cfg", *user_lines(*unsafe))
    cluster.append("user.cfg", "user:zo\udceb@pve:1:0:A%3A0%3A0%0Ar:%1B[2J%00Z%C3%A9::::")
    host.enable_nss()
    assert our_lines("passwd") == [f"zoë@pve:x:70001:70001:A 0 0 r [2J Zé:/home/zoë@pve:{NOLOGIN}"]
    warnings = refresh()
    assert warnings.count("unsafe") == len(unsafe) and "\x1b" not in warnings


def test_only_those_who_may_log_in_here_get_the_shell(cluster: Cluster, host: Host) -> None:
    cluster.add_user("joe@pve")
    cluster.add_user("off@pve", enable=False)
    cluster.add_user("old@pve", expire=1)
    cluster.add_user("far@pve", may_log_in=False)
    cluster.grant("/nodes/node2", "far@pve", "PVESysAdmin")
    cluster.append("pveauth.cfg", "shell: /bin/sh", "home: /srv/{user}/home")
    host.enable_nss()
    assert [shell_of(f"{name}@pve") for name in ("joe", "off", "old", "far")] == ["/bin/sh", *[NOLOGIN] * 3]
    assert run("sh", "-c", "echo ~joe@pve").stdout == "/srv/joe@pve/home\n"


@pytest.mark.usefixtures("ann_and_joe")
def test_a_home_is_shared_only_on_purpose(cluster: Cluster) -> None:
    cluster.write("pveauth.cfg", "home: /home/{user}/..\n")
    assert "home" in refresh(status=2)
    assert [line.split(":")[5] for line in our_lines("passwd")] == ["/home/ann@pve", "/home/joe@pve"]
    cluster.write("pveauth.cfg", "home: /nonexistent\n")
    assert "all users have the one home" in refresh()
    assert [line.split(":")[5] for line in our_lines("passwd")] == ["/nonexistent"] * 2


@pytest.mark.usefixtures("ann_and_joe")
@pytest.mark.parametrize("kind, name, key, old", [
    ("user", "ann@pve", "ann@pve", 70001),
    ("group", "admin", "pve-admin", 70003),
])
def test_a_name_made_again_is_new_until_its_id_is_restored(kind: str, name: str, key: str, old: int) -> None:
    assert "no retired id" in run("pveauth", "ids", "restore", name, check=False).stderr
    run("pveauth", kind, "delete", name)
    assert id_of(key, "group") is None
    run("pveauth", kind, "add", name)
    assert id_of(key, "group") == 70004
    assert str(old) in run("pveauth", "ids", "restore", name).stdout
    assert id_of(key, "group") == old
    assert run("pveauth", "ids", "restore", name, check=False).returncode == 2
    assert run("pveauth", "ids", "restore", name, "--id", 70002, check=False).returncode == 2

    run("pveauth", kind, "delete", name)
    run("pveauth", "ids", "restore", key)
    run("pveauth", "user", "add", "bob@pve")
    run("pveauth", kind, "add", name)
    assert (id_of(key, "group"), id_of("bob@pve")) == (old, 70005)


@pytest.mark.usefixtures("ann_and_joe")
def test_adding_a_user_whom_proxmox_deleted_unseen_makes_a_new_person(cluster: Cluster) -> None:
    cluster.replace("user.cfg", "user:ann@pve:1:0::::::\n", "")
    run("pveauth", "user", "add", "ann@pve")
    assert id_of("ann@pve") == 70004


@pytest.mark.usefixtures("ann_and_joe")
def test_a_change_to_another_directory_leaves_this_nodes_accounts_alone(scratch: Path) -> None:
    other, before = ("pveauth", "--config-dir", scratch / "other"), SNAPSHOT.read_bytes()
    run(*other, "user", "add", "bob@pve")
    refresh("--config-dir", scratch / "other", "--state-dir", scratch / "state")
    for verb in ("delete", "add"):
        run(*other, "user", verb, "bob@pve")
    assert SNAPSHOT.read_bytes() == before
    SNAPSHOT.unlink()
    run(*other, "refresh")
    run(*other, "user", "add", "eve@pve")
    assert our_ids() == {"pveauth": 70000, "bob@pve": 70002, "eve@pve": 70003}


@pytest.mark.usefixtures("ann_and_joe")
@pytest.mark.parametrize("damage", ["remove", "empty", "cut", "garbage"])
def test_no_id_comes_from_a_damaged_or_missing_file(damage: str, cluster: Cluster) -> None:
    run("pveauth", "user", "add", "gone@pve")
    run("pveauth", "user", "delete", "gone@pve")
    sound = cluster.read(IDS)
    first_lines = "".join(sound.splitlines(keepends=True)[:3])
    damaged = {"cut": first_lines, "garbage": sound.replace("70002", "x")}.get(damage, "")
    before = our_ids()
    cluster.write(IDS, damaged)
    if damage == "remove":
        (CONFIG_DIR / IDS).unlink()
    cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
    assert IDS in run("pveauth", "user", "add", "bob@pve").stderr
    assert IDS in refresh(status=1)
    assert (id_of("ann@pve"), id_of("bob@pve"), shell_of("joe@pve")) == (70001, None, NOLOGIN)
    assert cluster.read(IDS) == damaged

    run("pveauth", "ids", "rebuild")
    assert refresh() == ""
    assert our_ids() == {**before, "bob@pve": 70005}
    assert run("pveauth", "ids", "rebuild", check=False).returncode == 2


@pytest.mark.usefixtures("ann_and_joe")
def test_an_id_file_from_a_backup_frees_no_id(cluster: Cluster) -> None:
    backup = cluster.read(IDS)
    for verb, name in (("add", "zed@pve"), ("add", "gone@pve"), ("delete", "gone@pve")):
        run("pveauth", "user", verb, name)
    cluster.write(IDS, backup)
    run("pveauth", "user", "add", "bob@pve")
    assert (id_of("zed@pve"), id_of("bob@pve")) == (70004, 70006)


@pytest.mark.usefixtures("ann_and_joe")
@pytest.mark.parametrize("broken", [None, "", "user:ann@pve:1:never:\nuser:joe@pve:1:0:\ngroup:admin:\n"])
def test_an_accident_to_user_cfg_retires_nobody(broken: str | None, cluster: Cluster) -> None:
    before, sound = our_ids(), cluster.read("user.cfg")
    (CONFIG_DIR / "user.cfg").unlink()
    if broken is not None:
        cluster.write("user.cfg", broken)
    assert ("line 1: skipped user 'ann@pve'" in refresh()) == bool(broken)
    assert id_of("ann@pve") is None
    cluster.write("user.cfg", sound)
    refresh()
    assert our_ids() == before


@pytest.mark.usefixtures("ann_and_joe")
def test_an_unmounted_directory_keeps_the_snapshot_and_stays_empty() -> None:
    before = SNAPSHOT.read_bytes()
    run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", CONFIG_DIR)
    assert "mounted" in refresh(status=1)
    assert SNAPSHOT.read_bytes() == before
    shutil.rmtree(STATE_DIR)
    refresh()
    assert list(CONFIG_DIR.iterdir()) == []


def test_without_quorum_only_new_users_wait(pmxcfs: Pmxcfs, cluster: Cluster, host: Host) -> None:
    cluster.add_user("joe@pve")
    host.enable_nss()
    cluster.add_user("ann@pve")
    cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
    pmxcfs.lose_quorum()
    assert "ann@pve" in refresh()
    assert (id_of("ann@pve"), shell_of("joe@pve")) == (None, NOLOGIN)
    pmxcfs.recover()
    assert refresh() == "" and id_of("ann@pve") == 70002


def test_the_snapshot_is_readable_whatever_the_umask(cluster: Cluster) -> None:
    cluster.add_user("joe@pve")
    run("pveauth", "refresh", umask=0o077)
    run("getent", "--service=pve", "passwd", "joe@pve", user="nobody")


@pytest.mark.usefixtures("ann_and_joe")
def test_a_slow_refresh_never_overwrites_a_newer_one(cluster: Cluster, scratch: Path) -> None:
    need("strace")
    cluster.append("pveauth.cfg", "shell: /bin/sh")
    trace, renames = scratch / "trace", "rename,renameat,renameat2"
    stalled = ["strace", "-o", trace, f"--trace={renames}", f"--inject={renames}:delay_enter=2s:when=1"]
    with subprocess.Popen([*stalled, "pveauth", "refresh"]):
        wait_until(lambda: trace.exists() and "rename" in trace.read_text(), "the slow refresh")
        cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
        refresh()
    assert (shell_of("ann@pve"), shell_of("joe@pve")) == ("/bin/sh", NOLOGIN)


def test_watch_follows_every_input_and_survives_faults(cluster: Cluster, host: Host, scratch: Path) -> None:
    log = scratch / "log"
    host.enable_nss()

    def complaints() -> list[str]:
        lines = log.read_text().splitlines()
        return [line for line in lines if "id-range" in line and "changes of access" not in line]

    with watching(log):
        cluster.add_user("joe@pve")
        wait_until(lambda: shell_of("joe@pve") == "/bin/bash", "a new user")
        cluster.write("pveauth.cfg", "id-range: nonsense\n")
        wait_until(complaints, "the complaint")
        cluster.write("pveauth.cfg", "shell: /bin/sh\n")
        wait_until(lambda: shell_of("joe@pve") == "/bin/sh", "a new setting")
        SNAPSHOT.write_text("damaged")
        wait_until(lambda: id_of("joe@pve"), "a new snapshot", patience=30)
        cluster.replace("user.cfg", "joe@pve:1:0", f"joe@pve:1:{int(time.time()) + 3}")
        wait_until(lambda: shell_of("joe@pve") == NOLOGIN, "the expiry", patience=30)
        append("/etc/passwd", "kim:x:70001:100::/:/bin/sh")
        wait_until(lambda: id_of("joe@pve") is None, "a local clash", patience=30)
    assert len(complaints()) == 1


def test_watch_follows_another_node(pmxcfs: Pmxcfs, cluster: Cluster, host: Host, scratch: Path) -> None:
    cluster.add_user("joe@pve")
    host.enable_nss()
    other_node = Cluster(pmxcfs.other_node)
    with watching(scratch / "log") as watcher:
        # Rewrites of one size, which can fall in one second.
        for old, new, shell in ((1, 0, NOLOGIN), (0, 1, "/bin/bash"), (1, 0, NOLOGIN)):
            cluster.replace("user.cfg", f"user:joe@pve:{old}", f"user:joe@pve:{new}")
            wait_until(lambda: shell_of("joe@pve") == shell, "the change", patience=30)
        # No change reaches a node without quorum, so this one comes just before the cut.
        watcher.send_signal(signal.SIGSTOP)
        other_node.add_user("ann@pve")
        pmxcfs.lose_quorum()
        watcher.send_signal(signal.SIGCONT)
        wait_until(lambda: "ann@pve" in (scratch / "log").read_text(), "the complaint")
        pmxcfs.recover()
        wait_until(lambda: id_of("ann@pve"), "the id", patience=30)


def test_another_directory_cannot_replace_the_accounts_of_etc_pve(cluster, host, scratch, pveauth):
    cluster.add_user("joe@pve")
    host.enable_nss()
    before = SNAPSHOT.read_bytes()
    Cluster(scratch / "trial").add_user("eve@pve")
    for directory in (scratch / "trial", "/etc/pev"):
        assert "--state-dir" in refresh("--config-dir", directory, status=2)
    assert SNAPSHOT.read_bytes() == before


def test_a_slip_in_a_line_costs_no_id_when_a_realm_is_changed(cluster, host, pveauth):
    cluster.add_user("joe@pve")
    host.enable_nss()
    before = entry("passwd", "joe@pve")
    cluster.replace("user.cfg", "joe@pve:1:0:", "joe@pve:1:never:")
    pveauth("realm", "modify", "pve", "--comment", "x")
    cluster.replace("user.cfg", ":never:", ":0:")
    refresh()
    assert entry("passwd", "joe@pve") == before
