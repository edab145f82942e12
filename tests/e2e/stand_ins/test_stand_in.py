"""The cluster file system behaves as the other tests assume. With PMXCFS, this checks the real one."""

import ctypes
import errno
import fcntl
import json
import mmap
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator

import pytest

from scenes.accounts import PROGRAMS
from harness import CONFIG_DIR, Host, run, wait_until
from servers.pmxcfs import Pmxcfs
from servers.pmxcfs_ipc import FILE, GUESTS, LOG, MEMBERS, VERSION, Ipc

MIB, WWW_DATA, IN_MOVED_TO = 1 << 20, 33, 0x80
USERS, FACTORS, LOCK = (CONFIG_DIR / name for name in ("user.cfg", "priv/tfa.cfg", "priv/lock/file-user_cfg"))
COUNTED = [
    "storage.cfg", "user.cfg", "domains.cfg", "datacenter.cfg", "priv/shadow.cfg", "priv/tfa.cfg",
    "priv/token.cfg",
]


@pytest.fixture(autouse=True)
def files(pmxcfs: Pmxcfs) -> None:
    LOCK.parent.mkdir(parents=True)
    USERS.write_bytes(b"users")
    FACTORS.write_bytes(b"factors")


@contextmanager
def fails(*numbers: int) -> Iterator[None]:
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno in numbers


def status(request: int) -> dict[str, Any]:
    with Ipc() as ipc:
        return json.loads(ipc.ask(request))


def read(name: str) -> bytes | None:
    with Ipc() as ipc:
        try:
            return ipc.read(name)
        except FileNotFoundError:
            return None


def replace(file: Path, content: bytes) -> None:
    draft = file.with_name(f"{file.name}.tmp.{os.getpid()}")
    draft.write_bytes(content)
    draft.rename(file)


def hidden(directory: Path) -> list[Path]:
    return list(directory.glob(".fuse_hidden*"))


def mode(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode)


def ask_for_expiry(lock: Path, answer: int = errno.EACCES) -> None:
    with fails(answer):
        os.utime(lock, (0, 0))


def as_ids(user: int, group: int, action: Callable[[], object], effective_user: int | None = None) -> int:
    """The errno of `action` in a child, or 0. A refusal without a proper errno gives 255."""
    if (child := os.fork()) == 0:
        result = 254
        try:
            os.setgroups([])
            os.setgid(group)
            os.setreuid(user, user if effective_user is None else effective_user)
            action()
            result = 0
        except OSError as error:
            result = error.errno & 255
        finally:
            os._exit(result)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@contextmanager
def held_up(pmxcfs: Pmxcfs, *command: object) -> Iterator[None]:
    """`command` does not end before pmxcfs recovers, and then succeeds."""
    with subprocess.Popen(list(map(str, command)), cwd=Path(__file__).parents[1]) as process:
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            yield
            assert process.poll() is None
        finally:
            pmxcfs.recover()
    assert process.returncode == 0


def test_owners_and_modes_are_fixed() -> None:
    for path, fixed in ((USERS, 0o640), (FACTORS, 0o600), (CONFIG_DIR, 0o755), (LOCK.parent, 0o700)):
        assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (0, WWW_DATA, fixed)
    USERS.chmod(0o640)
    FACTORS.chmod(0o600)
    for path, other in ((USERS, 0o600), (USERS, 0o644), (FACTORS, 0o640), (FACTORS.parent, 0o700)):
        with fails(errno.EPERM):
            path.chmod(other)
    with fails(errno.EPERM):
        os.chown(USERS, 0, 0)
    assert as_ids(WWW_DATA, WWW_DATA, USERS.read_bytes) == 0
    assert as_ids(WWW_DATA, WWW_DATA, FACTORS.read_bytes) == as_ids(5, 5, USERS.read_bytes) == errno.EACCES


def test_the_group_is_looked_up_at_the_start(pmxcfs: Pmxcfs) -> None:
    pmxcfs.shut_down()
    groups = Path("/etc/group")
    groups.write_text(groups.read_text().replace(f"www-data:x:{WWW_DATA}:", "www-data:x:3333:"))
    pmxcfs.recover()
    assert USERS.stat().st_gid == 3333


def test_there_are_no_links_nameless_files_or_shared_maps() -> None:
    with fails(errno.EPERM, errno.ENOSYS):
        os.link(USERS, CONFIG_DIR / "link")
    with fails(errno.ENOSYS):
        os.symlink(USERS, CONFIG_DIR / "link")
    with fails(errno.EOPNOTSUPP):
        os.open(CONFIG_DIR, os.O_TMPFILE | os.O_WRONLY)
    with USERS.open("r+b") as file, fails(errno.ENODEV):
        mmap.mmap(file.fileno(), 1)


@pytest.mark.parametrize("name", ["user.cfg", "new"])
def test_a_write_past_the_limit_is_short_and_the_next_fails(name: str) -> None:
    with (CONFIG_DIR / name).open("wb", buffering=0) as file:
        count = file.write(b"x" * (MIB + 5000))
        assert 0 < count <= MIB
        with fails(errno.EFBIG):
            file.write(b"x" * 5000)
    assert read(name) == b"x" * count


def test_times_are_whole_seconds_and_a_rename_sets_them() -> None:
    now = USERS.stat().st_mtime_ns
    assert now % 10**9 == 0
    os.utime(USERS, (5.5, 5.5))
    assert USERS.stat().st_mtime == 5
    moved = USERS.rename(CONFIG_DIR / "moved")
    wait_until(lambda: moved.stat().st_mtime_ns >= now, "the time of the rename")


def test_directories_go_anywhere_but_move_or_go_only_when_empty() -> None:
    deep = CONFIG_DIR / "priv/a/b/c"
    deep.mkdir(parents=True)
    assert mode(deep) == 0o700
    with fails(errno.ENOTEMPTY):
        deep.parent.rmdir()
    with fails(errno.ENOTEMPTY):
        deep.parent.rename(CONFIG_DIR / "priv/moved")
    deep.rename(CONFIG_DIR / "priv/moved").rmdir()
    deep.parent.rmdir()


def test_a_lock_outlives_its_maker_and_cannot_be_moved() -> None:
    run("mkdir", LOCK)
    ask_for_expiry(LOCK)
    with fails(errno.EEXIST):
        LOCK.mkdir()
    with fails(errno.EACCES):
        LOCK.rename(LOCK.with_name("moved"))
    LOCK.rmdir()
    LOCK.mkdir()


@pytest.mark.parametrize("in_cluster", [True, False])
def test_an_old_lock_goes_only_when_asked(in_cluster: bool, pmxcfs: Pmxcfs) -> None:
    if in_cluster:
        pmxcfs.join()
    LOCK.mkdir()
    pmxcfs.age(LOCK, 60)
    ask_for_expiry(LOCK)
    pmxcfs.age(LOCK, 61)
    assert os.listdir(LOCK.parent) == [LOCK.name]
    ask_for_expiry(LOCK, errno.EACCES if in_cluster else errno.ENOENT)
    assert os.listdir(LOCK.parent) == []
    wait_until(lambda: not LOCK.exists(), "the kernel to forget the lock")


def test_a_lock_of_the_cluster_binds_every_node_and_flock_only_one(pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / LOCK.relative_to(CONFIG_DIR)
    theirs.mkdir()
    with fails(errno.EEXIST):
        LOCK.mkdir()
    os.utime(theirs)
    with fails(errno.EACCES):
        os.utime(LOCK)
    with USERS.open() as first, USERS.open() as second, (pmxcfs.other_node / "user.cfg").open() as remote:
        for file in (first, remote):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with fails(errno.EAGAIN):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_the_ipc_gives_whole_files() -> None:
    for content in (b"", b"x" * MIB):
        replace(USERS, content)
        assert read("user.cfg") == content
    assert read("priv/tfa.cfg") == b"factors"
    assert [read(name) for name in ("missing", "priv", ".vmlist")] == [None] * 3
    with Ipc(room=8192) as small, fails(errno.ENOTCONN, errno.ETIMEDOUT):
        small.ask(FILE, b"user.cfg\0", patience=1)


def test_the_ipc_gives_the_status_files_and_refuses_bad_requests() -> None:
    with Ipc() as ipc:
        for request, name in ((VERSION, ".version"), (MEMBERS, ".members"), (GUESTS, ".vmlist")):
            assert ipc.ask(request) == (CONFIG_DIR / name).read_bytes()
            with fails(errno.EINVAL):
                ipc.ask(request, b"\0")
        for request, payload in ((FILE, b""), (LOG, b""), (LOG, b"\6\2\2a\0b\0"), (LOG, b"\6\2\2axb\0c\0")):
            with fails(errno.EINVAL):
                ipc.ask(request, payload)
        with fails(errno.ECHRNG):
            ipc.ask(99)


def test_the_ipc_serves_root_and_lets_www_data_read() -> None:
    assert as_ids(0, 0, lambda: read("priv/tfa.cfg")) == 0
    for user in (0, WWW_DATA):
        assert as_ids(user, WWW_DATA, lambda: (read("user.cfg"), status(VERSION))) == 0
        assert as_ids(user, WWW_DATA, lambda: read("priv/tfa.cfg")) == errno.EPERM
    assert as_ids(WWW_DATA, WWW_DATA, lambda: Ipc().log("joe@pve", "test", "text")) == errno.EPERM
    assert [as_ids(5, 5, Ipc), as_ids(0, 5, Ipc), as_ids(5, 0, Ipc), as_ids(5, 5, Ipc, 0)] == [255] * 4


def test_the_cluster_log_takes_entries(pmxcfs: Pmxcfs) -> None:
    with Ipc() as ipc:
        ipc.log("joe@pve", "first", "text")
        ipc.log("ann@pve", "second", 'a "b"\né')
    assert pmxcfs.cluster_log() == ["first joe@pve: text", 'second ann@pve: a "b"#010é']


def test_the_cluster_log_wants_a_nul_after_the_request(pmxcfs: Pmxcfs) -> None:
    with Ipc() as ipc, pytest.raises(OSError, match="Invalid argument"):
        ipc.log("joe@pve", "tag", "text", beyond=b"x")


@pytest.mark.parametrize("user, text", [('a"b', "text"), ("joe@pve", "text\\")])
def test_the_cluster_log_escapes_too_little(user: str, text: str, pmxcfs: Pmxcfs) -> None:
    with Ipc() as ipc:
        ipc.log(user, "tag", text)
    with pytest.raises(json.JSONDecodeError):
        pmxcfs.cluster_log()


def test_the_guest_list_has_a_key_for_each_guest() -> None:
    before = status(VERSION)["vmlist"]
    assert "ids" not in status(GUESTS)
    for name in ("node1/qemu-server/100.conf", "node2/lxc/101.conf", "node2/lxc/notes.conf"):
        (CONFIG_DIR / "nodes" / name).parent.mkdir(parents=True, exist_ok=True)
        replace(CONFIG_DIR / "nodes" / name, b"")
    guests = {key: (guest["node"], guest["type"]) for key, guest in status(GUESTS)["ids"].items()}
    assert guests == {"100": ("node1", "qemu"), "101": ("node2", "lxc")}
    assert status(VERSION)["vmlist"] > before


def test_every_change_moves_the_counter_of_its_file_only() -> None:
    assert {"starttime", "clinfo", "vmlist", "kvstore", *COUNTED} < set(status(VERSION))
    file, ours = CONFIG_DIR / "domains.cfg", CONFIG_DIR / "pveauth.cfg"

    def append() -> None:
        with file.open("a") as opened:
            opened.write("more")

    changes: list[Callable[[], object]] = [
        lambda: file.open("x").close(), append, lambda: os.truncate(file, 1), lambda: file.rename(ours),
        lambda: ours.rename(file), lambda: replace(file, b"new"), file.unlink,
    ]
    for change in changes:
        before = status(VERSION)
        change()
        assert [key for key, value in status(VERSION).items() if value != before[key]] == [file.name]
    before = status(VERSION)
    replace(ours, b"new")
    USERS.read_bytes()
    assert status(VERSION) == before


def test_a_change_elsewhere_shows_in_the_ipc_before_stat(pmxcfs: Pmxcfs) -> None:
    assert "cluster" not in status(MEMBERS)
    theirs = pmxcfs.other_node / "user.cfg"
    assert status(MEMBERS)["cluster"]["quorate"] == 1

    def stat_lags() -> bool:
        old, counter = read("user.cfg") or b"", status(VERSION)["user.cfg"]
        wait_until(lambda: USERS.stat().st_size == len(old), "the true size")
        replace(theirs, old + b"+")
        wait_until(lambda: read("user.cfg") == old + b"+", "the change")
        assert status(VERSION)["user.cfg"] > counter
        return USERS.stat().st_size == len(old)

    wait_until(stat_lags, "a stale size")
    wait_until(lambda: USERS.stat().st_size == len(read("user.cfg") or b""), "the new size")


def test_inotify_sees_only_changes_made_here(pmxcfs: Pmxcfs) -> None:
    theirs, libc = pmxcfs.other_node / "user.cfg", ctypes.CDLL(None)
    with open(libc.inotify_init1(os.O_NONBLOCK), "rb", buffering=0) as events:
        assert libc.inotify_add_watch(events.fileno(), bytes(CONFIG_DIR), IN_MOVED_TO) > 0
        replace(theirs, b"theirs")
        wait_until(lambda: read("user.cfg") == b"theirs", "the change")
        assert events.read(4096) is None
        replace(USERS, b"ours")
        assert b"user.cfg" in events.read(4096)


def test_an_open_file_follows_a_rename_made_elsewhere(pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / "user.cfg"
    with USERS.open("rb", buffering=0) as file:
        assert file.read(100) == b"users"
        replace(theirs, b"USERS and a tail")
        wait_until(lambda: read("user.cfg") != b"users", "the change")
        assert file.read(100) == b" and a tail"


def test_a_single_large_read_can_mix_two_versions(pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / "user.cfg"
    replace(theirs, b"a" * 300_000)

    def is_torn() -> bool:
        writes = pool.submit(lambda: [replace(theirs, letter * 300_000) for letter in (b"b", b"a")])
        torn = False
        while not writes.done():
            content = os.pread(file.fileno(), MIB, 0)
            torn |= b"a" in content and b"b" in content
        return bool(writes.result()) and torn

    with USERS.open("rb", buffering=0) as file, ThreadPoolExecutor(1) as pool:
        wait_until(is_torn, "a torn read")


def test_a_file_that_is_open_is_hidden_before_it_is_replaced() -> None:
    with USERS.open("rb") as file:
        replace(USERS, b"new")
        assert [read(path.name) for path in hidden(CONFIG_DIR)] == [b"users"]
        assert (file.read(), read("user.cfg")) == (b"users", b"new")
    wait_until(lambda: not hidden(CONFIG_DIR), "the hidden file to go")


def test_the_ipc_misses_a_file_only_if_the_mount_has_it_open(host: Host) -> None:
    command = [host.compile(PROGRAMS / "ipc_reader.c", "-lqb"), "user.cfg"]

    def misses(held_open: bool) -> int:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
            for _ in range(300):
                with (USERS if held_open else FACTORS).open():
                    replace(USERS, b"new")
            reads, missing = map(int, reader.communicate()[0].split())
        assert reads > 0
        return missing

    assert misses(held_open=False) == 0
    wait_until(lambda: misses(held_open=True), "a miss")


def test_an_open_can_miss_a_file_that_its_own_node_replaces() -> None:
    def misses() -> bool:
        writes = pool.submit(lambda: [replace(USERS, b"new") for _ in range(100)])
        missed = False
        while not writes.done():
            try:
                USERS.open("rb").close()
            except FileNotFoundError:
                missed = True
        return bool(writes.result()) and missed

    with ThreadPoolExecutor(1) as pool:
        wait_until(misses, "a miss")


@pytest.mark.parametrize("here", [True, False])
def test_the_gap_in_a_rename_shows_on_the_other_node(here: bool, pmxcfs: Pmxcfs) -> None:
    pmxcfs.slow_renames(600)
    writer, reader = (CONFIG_DIR, pmxcfs.other_node)[::1 if here else -1]
    with (writer / "user.cfg").open(), ThreadPoolExecutor(1) as pool:
        rename = pool.submit(replace, writer / "user.cfg", b"new")
        try:
            wait_until(lambda: read("user.cfg") is None, "the gap")
            with fails(errno.ENOENT):
                (reader / "user.cfg").open()
            assert hidden(reader) and not wait([rename], 0.05).done
        finally:
            pmxcfs.recover()
    assert read("user.cfg") == b"new"


@pytest.mark.parametrize("here", [True, False])
def test_a_death_in_a_rename_leaves_the_file_gone(here: bool, pmxcfs: Pmxcfs) -> None:
    pmxcfs.die_in_rename()
    file = (CONFIG_DIR if here else pmxcfs.other_node) / "user.cfg"
    with fails(errno.ECONNABORTED, errno.ENOTCONN), file.open():
        replace(file, b"new")
    pmxcfs.recover()
    left = [*hidden(file.parent), *file.parent.glob("user.cfg*")]
    assert read("user.cfg") is None and [path.read_bytes() for path in left] == [b"users", b"new"]


def test_without_quorum_this_node_only_reads(pmxcfs: Pmxcfs) -> None:
    LOCK.mkdir()
    pmxcfs.lose_quorum()
    assert status(MEMBERS)["cluster"]["quorate"] == 0
    changes: list[Callable[[], object]] = [
        lambda: USERS.write_text("new"), lambda: replace(USERS, b"new"), lambda: USERS.rename(FACTORS),
        USERS.unlink, LOCK.with_name("other").mkdir, LOCK.rmdir,
    ]
    for change in changes:
        with fails(errno.EACCES, errno.EPERM):
            change()
    assert USERS.read_bytes() == read("user.cfg") == b"users"
    wait_until(lambda: [mode(USERS), mode(FACTORS), mode(LOCK)] == [0o440, 0o400, 0o500], "read-only modes")
    replace(pmxcfs.other_node / "user.cfg", b"theirs")
    pmxcfs.recover()
    assert status(MEMBERS)["cluster"]["quorate"] == 1 and read("user.cfg") == b"theirs"
    LOCK.rmdir()


def test_blocked_writes_hold_up_no_read(pmxcfs: Pmxcfs) -> None:
    pmxcfs.block_writes()
    with held_up(pmxcfs, "mkdir", LOCK):
        assert USERS.read_bytes() == read("user.cfg") == b"users"
        assert status(MEMBERS)["cluster"]["quorate"] == 1


def groups_of_node_1() -> set[str]:
    members = map(str.split, run("corosync-cpgtool", "-d", " ").stdout.splitlines())
    return {group for group, _, node in members if node == "1"}


def test_after_a_failed_commit_a_node_leaves_replication_until_it_restarts(pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / "user.cfg"
    assert groups_of_node_1() == {r"pve_dcdb_v1\x00", r"pve_kvstore_v1\x00"}
    pmxcfs.fail_commit()
    theirs.write_bytes(b"theirs")
    assert groups_of_node_1() == {r"pve_kvstore_v1\x00"}
    assert read("user.cfg") == b"users" and status(MEMBERS)["cluster"]["quorate"] == 1
    with subprocess.Popen(["mkdir", LOCK], stderr=subprocess.DEVNULL) as writer:
        with pytest.raises(subprocess.TimeoutExpired):
            writer.wait(0.5)
        pmxcfs.recover()
    assert read("user.cfg") == b"theirs" and len(groups_of_node_1()) == 2


def test_after_a_failed_commit_a_lone_node_refuses_writes_until_it_restarts(pmxcfs: Pmxcfs) -> None:
    pmxcfs.fail_commit()
    with fails(errno.EIO):
        LOCK.mkdir()
    assert read("user.cfg") == b"users"
    pmxcfs.recover()
    LOCK.mkdir()


def test_a_corosync_that_hangs_lists_no_groups(pmxcfs: Pmxcfs) -> None:
    pmxcfs.block_writes()
    with held_up(pmxcfs, "corosync-cpgtool", "-d", " "):
        assert read("user.cfg") == b"users"


def test_a_lock_outlasts_a_restart_and_only_its_node_renews_it(pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / LOCK.relative_to(CONFIG_DIR)
    LOCK.mkdir()
    made = LOCK.stat().st_mtime
    pmxcfs.kill()
    pmxcfs.recover()
    with fails(errno.EACCES):
        os.utime(theirs, (made, made))
    os.utime(LOCK, (made, made))


@pytest.mark.parametrize("caller", ["mount", "ipc"])
def test_hung_it_answers_nobody(caller: str, pmxcfs: Pmxcfs) -> None:
    connect = [sys.executable, "-Bc", "from servers.pmxcfs_ipc import Ipc; Ipc()"]
    with Ipc() as ipc:
        pmxcfs.hang()
        with held_up(pmxcfs, *(connect if caller == "ipc" else ["cat", USERS])), fails(errno.ETIMEDOUT):
            ipc.ask(VERSION, patience=0.1)


@pytest.mark.parametrize("fault", ["kill", "shut_down"])
def test_it_starts_again_with_the_same_files_and_new_counters(fault: str, pmxcfs: Pmxcfs) -> None:
    before, pid = status(VERSION), pmxcfs.pid
    getattr(pmxcfs, fault)()
    if fault == "kill":
        with fails(errno.ENOTCONN):
            USERS.open()
    else:
        assert os.listdir(CONFIG_DIR) == []
    with fails(errno.ECONNREFUSED):
        Ipc()
    pmxcfs.recover()
    after = status(VERSION)
    assert after["starttime"] > before["starttime"] and after["user.cfg"] < before["user.cfg"]
    assert USERS.read_bytes() == b"users" and pmxcfs.pid != pid


@pytest.mark.parametrize("fault", ["hang", "kill", "shut_down"])
def test_the_other_node_goes_on_without_this_one(fault: str, pmxcfs: Pmxcfs) -> None:
    theirs = pmxcfs.other_node / "user.cfg"
    getattr(pmxcfs, fault)()
    replace(theirs, b"theirs")
    pmxcfs.recover()
    assert read("user.cfg") == b"theirs"


@pytest.mark.parametrize("fault", ["hang", "kill", "shut_down", "lose_quorum", "block_writes"])
def test_stop_leaves_nothing_whatever_the_fault(fault: str, pmxcfs: Pmxcfs) -> None:
    getattr(pmxcfs, fault)()
    pmxcfs.stop()
    assert " fuse " not in Path("/proc/mounts").read_text() and os.listdir(CONFIG_DIR) == []
    assert not Path(f"/proc/{pmxcfs.pid}").exists() and not list(Path("/dev/shm").glob("qb-*"))


def test_the_ipc_can_go_while_the_mount_stays(pmxcfs: Pmxcfs) -> None:
    with Ipc() as ipc:
        pmxcfs.refuse_ipc()
        with fails(errno.ENOTCONN):
            ipc.ask(VERSION)
    with fails(errno.ECONNREFUSED):
        Ipc()
    replace(USERS, b"new")
    pmxcfs.recover()
    assert read("user.cfg") == b"new"


@pytest.mark.parametrize("claims_all", [False, True])
def test_writes_can_be_cut(claims_all: bool, pmxcfs: Pmxcfs) -> None:
    pmxcfs.cut_writes(4, claims_all)
    with USERS.open("wb", buffering=0) as file:
        assert file.write(b"too long") == (8 if claims_all else 4)
    assert read("user.cfg") == b"too "


def test_calls_are_counted_on_this_node_only(pmxcfs: Pmxcfs) -> None:
    before = pmxcfs.counts()
    replace(pmxcfs.other_node / "domains.cfg", b"theirs")
    replace(USERS, b"new")
    read("user.cfg")
    moved = {name: count - before[name] for name, count in pmxcfs.counts().items() if count != before[name]}
    del moved["getattr"]
    assert moved == {"create": 1, "write": 1, "rename": 1, "connect": 1, "ipc": 1}
