"""No change is lost and no file is torn, whatever happens to those who write."""

import json
import os
import re
import shutil
import signal
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterator

import pytest

from scenes.accounts import IDS, SNAPSHOT, id_of, our_ids, user_lines
from scenes.faults import FAILURES_DIR, PASSWORD, RECOVERY_KEYS, add_joe, contents
from harness import CONFIG_DIR, STATE_DIR, Cluster, Host, need, run, wait_until
from servers.pmxcfs import Pmxcfs

WRITERS = 64
# Between two of these calls, nothing on disk changes.
CHANGING_CALLS = "/^(mkdir|rmdir|rename|unlink|write|pwrite64|ftruncate|fchmod|fchown|flock|chmod)(at|at2)?$"


def until_it_gets_the_lock(*arguments: object) -> str:
    """On a busy machine a writer may wait out the lock's 10 s. It then says so, and has changed nothing."""
    while (done := run("pveauth", *arguments, check=False)).returncode != 0:
        assert "still locked" in done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("file_system", ["ordinary", "pmxcfs"])
def test_64_writers_lose_no_change(file_system: str, request: pytest.FixtureRequest, host: Host) -> None:
    if file_system == "pmxcfs":
        request.getfixturevalue("pmxcfs")
    cluster = Cluster()
    cluster.append("user.cfg", *user_lines("joe@pve"), "group:ops:::")
    host.enable_nss()
    commands = [
        "user add u{}@pve --groups ops --password password-{}",
        "user token add joe@pve t{}",
        "acl modify /vms/1{:02} --users joe@pve --roles PVEAuditor",
        "realm add r{} --type ad --server1 127.0.0.1 --domain example.test",
    ]
    with ThreadPoolExecutor(WRITERS) as pool:
        lines = [commands[number % 4].format(number, number).split() for number in range(WRITERS)]
        printed = "".join(pool.map(lambda words: until_it_gets_the_lock(*words), lines))

    users = {f"u{number}@pve" for number in range(0, WRITERS, 4)}
    user_cfg = cluster.read("user.cfg")
    assert set(re.findall(r"(?m)^group:ops:([^:]*)", user_cfg)[0].split(",")) == users
    assert {line.split(":")[0] + "@pve" for line in cluster.read("priv/shadow.cfg").splitlines()} == users
    secrets = [line.split()[1] for line in cluster.read("priv/token.cfg").splitlines()]
    assert all(secret in printed for secret in secrets)
    counts = [len(secrets), user_cfg.count("token:"), user_cfg.count("acl:")]
    assert [*counts, cluster.read("domains.cfg").count("ad: ")] == [WRITERS // 4] * 4
    ids = our_ids()
    assert users < set(ids) and len(set(ids.values())) == len(ids)
    assert list((CONFIG_DIR / "priv/lock").iterdir()) == []


def killed_at_every_point(scratch: Path, *command: str, **options: str) -> Iterator[dict[str, bytes]]:
    """Kills `command` before each call that changes a file, from one start. Yields what a whole run gives."""
    need("strace")
    trace, directories = scratch / "trace", {CONFIG_DIR: scratch / "config", STATE_DIR: scratch / "state"}
    for live, saved in directories.items():
        shutil.copytree(live, saved)
    run("rm", "-rf", FAILURES_DIR.parent, "/run/pveauth")
    run("strace", "-o", trace, f"--trace={CHANGING_CALLS}", *command, **options)
    complete = contents()
    calls = Counter(re.findall(r"(?m)^(\w+)\(", trace.read_text()))
    assert any(call.startswith("rename") for call in calls)
    for call, number in ((call, number) for call, count in calls.items() for number in range(1, count + 1)):
        for live, saved in directories.items():
            shutil.rmtree(live)
            shutil.copytree(saved, live)
        run("rm", "-rf", FAILURES_DIR.parent, "/run/pveauth")
        print(f"killed at {call} number {number}")
        strace = ["strace", "-o", trace, f"--trace={call}", f"--inject={call}:signal=KILL:when={number}"]
        assert run(*strace, *command, check=False, **options).returncode == -signal.SIGKILL
        yield complete


def assert_whole(before: dict[str, bytes], after: dict[str, bytes]) -> None:
    def timeless(content: bytes | None) -> bytes | None:
        return content and re.sub(rb"deleted by \d+", b"deleted", content)

    now = contents()
    for name in before:
        assert timeless(now.get(name)) in (timeless(before[name]), timeless(after.get(name))), name


def test_a_killed_deletion_opens_no_door(cluster: Cluster, host: Host, scratch: Path) -> None:
    token = add_joe(cluster).token
    host.enable_nss()
    before, old_uid = contents(), id_of("joe@pve")
    for after in killed_at_every_point(scratch, "pveauth", "user", "delete", "joe@pve"):
        assert_whole(before, after)
        assert id_of("pveauth", "group")
        assert not host.pamtester("joe@pve", PASSWORD, "", operations="authenticate").ok
        if "user:joe@pve" in cluster.read("user.cfg"):
            run("pveauth", "user", "delete", "joe@pve")
        run("pveauth", "user", "add", "joe@pve")
        assert id_of("joe@pve") not in (None, old_uid)
        assert "joe" not in cluster.read("priv/shadow.cfg")
        run("pveauth", "user", "token", "add", "joe@pve", "ci")
        assert token not in cluster.read("priv/token.cfg")


def test_a_killed_refresh_leaves_the_ids_sound(cluster: Cluster, host: Host, scratch: Path) -> None:
    cluster.add_user("joe@pve")
    host.enable_nss()
    cluster.add_user("ann@pve")
    before = contents()
    for after in killed_at_every_point(scratch, "pveauth", "refresh"):
        assert_whole(before, after)
        assert id_of("joe@pve") == 70001 and (id_of("ann@pve") is None or "ann@pve" in cluster.read(IDS))
        assert run("pveauth", "refresh").stderr == ""
        assert id_of("ann@pve") == 70002
        assert [name for name in {**contents(), **contents(STATE_DIR)} if ".tmp" in name] == []


def test_a_killed_login_keeps_the_other_keys(cluster: Cluster, host: Host, scratch: Path) -> None:
    add_joe(cluster)
    host.enable_nss()
    host.service("killed", "auth required pam_pve.so nodelay")
    before, answers = contents(), f"{PASSWORD}\n{RECOVERY_KEYS[0]}\n"
    login = ("pamtester", "killed", "joe@pve", "authenticate")
    for after in killed_at_every_point(scratch, *login, input=answers):
        assert_whole(before, after)
        run(*login, input=f"{PASSWORD}\n{RECOVERY_KEYS[1]}\n")


def fill(directory: Path, pages_left: int) -> None:
    filler = directory / ".filler"
    filler.unlink(missing_ok=True)
    space = os.statvfs(directory)
    filler.write_bytes(bytes((space.f_bavail - pages_left) * space.f_bsize))


def on_a_small_disk(directory: Path) -> None:
    directory.mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "size=256k,mode=755", "tmpfs", directory)


def test_a_full_disk_changes_all_files_or_none(host: Host) -> None:
    on_a_small_disk(CONFIG_DIR)
    add_joe(Cluster())
    host.enable_nss()
    before = contents()
    for pages_left in range(20):
        fill(CONFIG_DIR, pages_left)
        done = run("pveauth", "user", "delete", "joe@pve", check=False)
        if done.returncode == 0:
            break
        assert "No space left" in done.stderr and contents() == before
    assert done.returncode == 0 and pages_left > 0
    assert [name for name, content in contents().items() if b"joe" in content] == [IDS]
    assert id_of("joe@pve") is None


def test_a_full_state_disk_keeps_the_snapshot(cluster: Cluster, host: Host) -> None:
    on_a_small_disk(STATE_DIR)
    cluster.add_user("joe@pve")
    host.enable_nss()
    before = SNAPSHOT.read_bytes()
    fill(STATE_DIR, 0)
    assert "No space left" in run("pveauth", "user", "add", "ann@pve").stderr
    assert run("pveauth", "refresh", check=False).returncode == 2
    assert SNAPSHOT.read_bytes() == before
    fill(STATE_DIR, 20)
    run("pveauth", "refresh")
    assert id_of("ann@pve") == 70002


@pytest.mark.parametrize("claims_all", [False, True])
def test_a_write_cut_short_replaces_nothing(
    claims_all: bool, pmxcfs: Pmxcfs, cluster: Cluster, host: Host
) -> None:
    add_joe(cluster)
    host.enable_nss()
    before = contents()
    pmxcfs.cut_writes(40, claims_all)
    done = run("pveauth", "user", "add", "ann@pve", "--password", PASSWORD, check=False)
    assert done.returncode != 0 and "cannot write /etc/pve/" in done.stderr
    assert not host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0]).ok
    assert contents() == before
    pmxcfs.recover()
    assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0]).ok
    assert json.loads(cluster.read("priv/tfa.cfg"))["users"]["joe@pve"]["recovery"]["entries"][0] is None


def test_a_file_past_the_clusters_limit_is_refused(pmxcfs: Pmxcfs, cluster: Cluster) -> None:
    cluster.append("user.cfg", f"user:joe@pve:1:0::::{'x' * ((1 << 20) - 100)}::")
    before = contents()
    done = run("pveauth", "user", "add", "ann@pve", "--comment", "y" * 200, check=False)
    assert done.returncode != 0 and "1 MiB" in done.stderr and contents() == before


@pytest.mark.parametrize("file_system", ["ordinary", "pmxcfs"])
def test_proxmoxs_lock_is_honoured_until_it_is_old(file_system: str, request: pytest.FixtureRequest) -> None:
    pmxcfs = request.getfixturevalue("pmxcfs") if file_system == "pmxcfs" else None
    cluster, lock = Cluster(), CONFIG_DIR / "priv/lock/file-user_cfg"
    lock.mkdir(parents=True)
    with subprocess.Popen(["pveauth", "user", "add", "ann@pve"]) as writer:
        with pytest.raises(subprocess.TimeoutExpired):
            writer.wait(0.5)
        cluster.add_user("joe@pve")
        if pmxcfs:
            pmxcfs.age(lock, 121)
        else:
            os.utime(lock, (1, 1))
    assert writer.returncode == 0
    assert re.findall(r"user:(\w+)@pve", cluster.read("user.cfg")) == ["ann", "joe"]


def has_ticket(pid: int) -> bool:
    """A place in the queue for a lock is a byte-range lock."""
    return "OFDLCK" in run("sh", "-c", f"cat /proc/{pid}/fdinfo/*", check=False).stdout


@pytest.mark.parametrize("file_system", ["ordinary", "pmxcfs"])
def test_writers_get_the_lock_in_the_order_of_their_arrival(
    file_system: str, request: pytest.FixtureRequest
) -> None:
    if file_system == "pmxcfs":
        request.getfixturevalue("pmxcfs")
    cluster, lock = Cluster(), CONFIG_DIR / "priv/lock/file-user_cfg"
    cluster.add_user("joe@pve")
    run("pveauth", "refresh")
    lock.mkdir(parents=True)
    users, writers = [f"u{number}@pve" for number in (5, 2, 7, 1, 8, 3, 6, 4)], []
    for user in users:
        writers.append(writer := subprocess.Popen(["pveauth", "user", "add", user]))
        wait_until(lambda: has_ticket(writer.pid), "a ticket")
    writers[6].send_signal(signal.SIGSTOP)
    lock.rmdir()
    assert [writer.wait() for writer in writers[:6] + writers[7:]] == [0] * 7, "a stopped one is passed over"
    writers[6].send_signal(signal.SIGCONT)
    assert writers[6].wait() == 0
    assert re.findall(r"u\d@pve", cluster.read(IDS)) == [*users[:6], users[7], users[6]]
