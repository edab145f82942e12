"""libnss_pve.so.2, through glibc."""

import os
import random
from pathlib import Path

import pytest

from scenes.accounts import PROGRAMS, SNAPSHOT, entry, id_of, our_lines, under_valgrind, user_lines
from harness import LIBDIR, STATE_DIR, Cluster, Host, run

UNAVAILABLE, NOT_FOUND, SUCCESS = "-1", "0", "1"


@pytest.fixture(scope="module")
def calls(tmp_path_factory: pytest.TempPathFactory) -> Path:
    program = tmp_path_factory.mktemp("nss") / "calls"
    run("cc", "-Wall", "-Wextra", "-Werror", "-g", "-pthread", "-o", program, PROGRAMS / "nss_calls.c")
    return program


@pytest.fixture
def joe(cluster: Cluster, host: Host) -> None:
    cluster.append("user.cfg", "user:joe@pve:1:0:Joe:Bloggs::::", "group:admin:joe@pve,root@pam,gone@pve::")
    cluster.grant("/", "@admin", "Administrator")
    host.enable_nss()


@pytest.mark.usefixtures("joe")
def test_passwd_and_group_lines() -> None:
    passwd = "joe@pve:x:70001:70001:Joe Bloggs:/home/joe@pve:/bin/bash"
    groups = ["joe@pve:x:70001:", "pve-admin:x:70002:joe@pve", "pveauth:x:70000:joe@pve"]
    assert (our_lines("passwd"), our_lines("group")) == ([passwd], groups)
    for database, line in [("passwd", passwd), *(("group", line) for line in groups)]:
        fields = line.split(":")
        assert entry(database, fields[0]) == entry(database, fields[2]) == fields
    for missing in ("root@pam", "gone@pve", "joe", "JOE@pve", "pve-admin", 70002):
        assert entry("passwd", missing) is None
    assert entry("shadow", "joe@pve") is None
    assert run("id", "-Gn", "joe@pve", user="nobody").stdout == "joe@pve pveauth pve-admin\n"


def test_a_large_group_with_a_small_buffer(cluster: Cluster, host: Host, calls: Path) -> None:
    names = [f"u{number:03}@pve" for number in range(500)]
    groups = [f"group:big:{','.join(names)}::", f"group:small:{','.join(names[:3])}::"]
    cluster.append("user.cfg", *user_lines(*names), *groups)
    host.enable_nss()
    listed = run(calls, "enumerate-groups").stdout.splitlines()
    assert listed[-4:] == ["u499@pve 0 0", "pve-big 500 4", "pve-small 3 0", "pveauth 500 4"]
    assert entry("group", "pve-big") == ["pve-big", "x", "70501", ",".join(names)]
    assert under_valgrind(calls, "group-buffers", "pve-small").split() == ["3"] * 8


@pytest.mark.usefixtures("joe")
def test_look_ups_across_fork_and_in_an_exit_handler(calls: Path) -> None:
    done = run(calls, "fork-and-exit", "joe@pve")
    assert (done.stdout.split(), done.stderr) == (["70001"] * 3, "")
    run(calls, "fork-among-threads", "joe@pve")


def test_enumeration_outlasts_a_refresh(cluster: Cluster, host: Host, calls: Path) -> None:
    cluster.append("user.cfg", *user_lines("a@pve", "b@pve", "c@pve"))
    host.enable_nss()
    cluster.replace("user.cfg", "a@pve", "d@pve")
    assert under_valgrind(calls, "enumerate-users", "pveauth refresh").split() == ["a@pve", "b@pve", "c@pve"]
    assert run(calls, "enumerate-users").stdout.split() == ["b@pve", "c@pve", "d@pve"]


def test_initgroups_grows_the_list_up_to_its_limit(cluster: Cluster, host: Host, calls: Path) -> None:
    cluster.add_user("joe@pve", groups=[f"g{number:03}" for number in range(200)])
    host.enable_nss()
    every_gid = ["70001", "70000", *map(str, range(70002, 70202))]
    assert under_valgrind(calls, "initgroups", "joe@pve", 70001, -1).split() == every_gid
    assert run(calls, "initgroups", "joe@pve", 70001, 5).stdout.split() == every_gid[:5]
    assert run(calls, "initgroups", "joe@pve", 70002, 3).stdout.split() == ["70002", "70000", "70003"]
    assert run("getent", "initgroups", "joe@pve").stdout.split() == ["joe@pve", *every_gid[1:]]


@pytest.mark.parametrize("name", ["joe", "joe@pve"])
def test_a_local_namesake_never_gets_our_groups(name: str, cluster: Cluster, host: Host) -> None:
    cluster.add_user("joe@pve", groups=["admin"])
    cluster.append("pveauth.cfg", "short-names: pve")
    host.enable_nss()
    assert run("id", "-Gn", name).stdout == "joe@pve pveauth pve-admin\n"
    with open("/etc/passwd", "a") as passwd:
        passwd.write(f"{name}:x:1500:100::/:/bin/sh\n")
    assert run("id", "-G", name).stdout == "100\n"
    assert run("getent", "initgroups", name).stdout.split() == [name]


def test_short_names_and_letter_case(cluster: Cluster, host: Host) -> None:
    cluster.add_realm("ad", "corp", server1="127.0.0.1", domain="example.test", **{"case-sensitive": 0})
    without_short_name = ["root@corp", "Daemon@corp", "0@corp", "root.root@corp"]
    cluster.append("user.cfg", *user_lines("Ann@corp", "joe@pve", *without_short_name))
    cluster.append("pveauth.cfg", "short-names: corp", "login-privilege: none")
    host.enable_nss()
    for typed in ("Ann@corp", "ann@corp", "ANN@CORP", "Ann", "aNN"):
        assert run("id", "-un", typed).stdout == "Ann@corp\n"
    assert all(id_of(name) for name in without_short_name)
    for typed in ("joe", "root", "ROOT", "daemon", "Daemon", "root.root"):
        assert run("getent", "--service=pve", "passwd", typed, check=False).returncode == 2
    assert run("id", "-u", "0").stdout == "0\n"
    assert entry("group", "Ann") is None


@pytest.mark.usefixtures("joe")
def test_a_missing_damaged_or_untrusted_snapshot_is_unavailable(calls: Path) -> None:
    def status() -> str:
        done = run(calls, "statuses", "joe@pve")
        assert done.stderr == "" and done.stdout.split()[1:] == [NOT_FOUND] * 2 and id_of("root") == 0
        return done.stdout.split()[0]

    sound = SNAPSHOT.read_bytes()
    assert status() == SUCCESS
    uid_zero = sound.replace((70001).to_bytes(4, "little"), bytes(4))
    for damaged in (b"", sound[:-1], sound[:40], random.Random(1).randbytes(len(sound)), uid_zero):
        SNAPSHOT.write_bytes(damaged)
        assert status() == UNAVAILABLE
        assert our_lines("passwd") == []
    run("pveauth", "refresh")
    for path in (SNAPSHOT, STATE_DIR):
        for spoil, mend in ((["chmod", "o+w"], ["chmod", "o-w"]), (["chown", "nobody"], ["chown", "root"])):
            run(*spoil, path)
            assert status() == UNAVAILABLE
            run(*mend, path)
    assert status() == SUCCESS
    SNAPSHOT.unlink()
    assert status() == UNAVAILABLE
    os.mkfifo(SNAPSHOT, 0o644)
    assert status() == UNAVAILABLE


def test_the_module_needs_only_libc_and_exports_only_its_entry_points() -> None:
    module = LIBDIR / "libnss_pve.so.2"
    headers = [line.split() for line in run("objdump", "-p", module).stdout.splitlines()]
    needed = [words[1] for words in headers if words[:1] == ["NEEDED"] and not words[1].startswith("ld-")]
    assert needed == ["libc.so.6"]
    exported = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", module).stdout.split()
    functions = "endgrent endpwent getgrent_r getgrgid_r getgrnam_r getpwent_r getpwnam_r getpwuid_r"
    functions += " initgroups_dyn setgrent setpwent"
    assert exported == [f"_nss_pve_{name}" for name in functions.split()]


def big_group(cluster: Cluster, members: int) -> None:
    names = ["joe@pve", *(f"u{number:04}@pve" for number in range(members))]
    cluster.write("user.cfg", "\n".join([*user_lines(*names), f"group:big:{','.join(names)}::", ""]))


def test_a_large_group_is_read_once_however_often_glibc_asks(cluster: Cluster, host: Host) -> None:
    opened = []
    for members in 1, 5000:
        big_group(cluster, members)
        host.enable_nss()
        traced = run("strace", "-e", "trace=openat", "-P", SNAPSHOT, "id", "joe@pve")
        assert "pve-big" in traced.stdout
        opened.append(traced.stderr.count("openat("))
    # What is kept lasts for a second, which can end in mid-call.
    assert 0 < opened[1] <= opened[0] + 3


def test_only_sshd_gets_a_group_without_its_members(cluster: Cluster, host: Host, scratch: Path) -> None:
    big_group(cluster, 1)
    host.enable_nss()
    whole = run("getent", "group", "pve-big").stdout
    gid = whole.split(":")[2]
    (scratch / "sshd").symlink_to("/usr/bin/getent")
    run("cp", "/usr/bin/getent", scratch / "sshd-session")
    assert run(scratch / "sshd", "group", gid, gid).stdout == 2 * whole
    asked = run(scratch / "sshd-session", "group", gid, gid, "pve-big")
    assert asked.stdout == 2 * f"pve-big:x:{gid}:\n" + whole


@pytest.mark.real_setup
def test_rules_for_groups_hold_in_sshd(cluster: Cluster, host: Host, sshd) -> None:
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, "correct horse")
    cluster.append("user.cfg", "group:big:joe@pve::")
    run("sed", "-i", "-E", r"s/^(passwd|group):.*/\1: files systemd/", "/etc/nsswitch.conf")
    host.setup()
    assert "group: files pve systemd\n" in Path("/etc/nsswitch.conf").read_text()
    gid = id_of("pve-big", "group")
    Path("/etc/security/limits.d/big.conf").write_text(f"@:{gid} - nofile 333\n")
    sshd.configure("AllowGroups pve-big")
    seen = sshd.login("joe@pve", "correct horse", command=f"ulimit -n; getent group {gid}")
    assert seen.output.split()[-2:] == ["333", f"pve-big:x:{gid}:joe@pve"]
    assert not sshd.login("ann@pve", "correct horse")
