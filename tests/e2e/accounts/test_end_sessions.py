"""end-sessions: whose processes the service ends, and whose never."""

import shutil
import time
from pathlib import Path

import pytest

from scenes.accounts import IDS, id_of
from scenes.command_line import Cli
from harness import CONFIG_DIR, Service, run, wait_until

LINGER = Path("/var/lib/systemd/linger")
STUBBORN = "sh", "-c", "trap '' HUP TERM; exec sleep 600"
PROMISED_SECONDS = 5
# Three looks, after which whatever is to be ended has been.
LOOKS_SECONDS = 3.5


@pytest.fixture(autouse=True)
def no_lingering():
    LINGER.mkdir(parents=True, exist_ok=True)
    yield
    shutil.rmtree(LINGER)


def build(cluster, host, *users):
    cluster.write("pveauth.cfg", "end-sessions: 1\n")
    cluster.append("user.cfg", "user:root@pam:1:0::::::")
    for user in users:
        cluster.add_user(user)
    host.setup()


def processes_of(uid):
    states = run("ps", "-o", "stat=", "-U", uid, check=False).stdout.split()
    return [state for state in states if not state.startswith("Z")]


def gone(process):
    return wait_until(lambda: process.poll() is not None, "the end of a process", PROMISED_SECONDS)


def doctor():
    return run("pveauth", "doctor", check=False).stdout


def test_disabling_on_another_node_ends_shells_connections_and_services(pmxcfs, cluster, host, sessions):
    other = pmxcfs.other_node / "user.cfg"
    build(cluster, host, "joe@pve", "amy@pve")
    with Service():
        joe, amy, uid = sessions.connect("joe@pve"), sessions.connect("amy@pve"), id_of("joe@pve")
        joe.run("setsid nohup sh -c 'trap \"\" TERM; while :; do sleep 1; done' >/dev/null 2>&1 </dev/null &")
        sessions.start(*STUBBORN, user="joe@pve")
        for name in "joe@pve", "amy@pve":
            (LINGER / name).touch()
        assert len(processes_of(uid)) >= 3

        other.with_name("new").write_text(other.read_text().replace("user:joe@pve:1:", "user:joe@pve:0:"))
        other.with_name("new").rename(other)
        wait_until(lambda: not processes_of(uid), "the end of joe's processes", PROMISED_SECONDS)
        assert gone(joe.master) and joe.run("true").returncode == 255
        assert amy.run("true").returncode == 0 and [file.name for file in LINGER.iterdir()] == ["amy@pve"]
        [line] = [line for line in pmxcfs.cluster_log() if "sessions ended" in line]
        assert f"user=joe@pve uid={uid} " in line and line.endswith("reason=the user is disabled")


def test_every_way_to_lose_the_login(cluster, host, sessions, pveauth, syslog):
    users = ["expired@pve", "deleted@pve", "demoted@pve", "role@pve", "again@pve", "zoë@pve", "stays@pve"]
    build(cluster, host, *users[:3], "again@pve", "stays@pve")
    pveauth("role", "add", "Shell", "--privs", "Sys.Console")
    for user in "role@pve", "zoë@pve":
        pveauth("user", "add", user)
        pveauth("acl", "modify", "/", "--users", user, "--roles", "Shell")
    running = {user: sessions.start(*STUBBORN, user=user) for user in users}
    for name in "deleted@pve", r"zo\303\253@pve", "stays@pve":
        (LINGER / name).touch()

    # All this happens while the service is down.
    pveauth("user", "delete", "deleted@pve")
    pveauth("acl", "delete", "/nodes", "--users", "demoted@pve", "--roles", "PVESysAdmin")
    pveauth("user", "delete", "again@pve")
    pveauth("user", "add", "again@pve")
    pveauth("acl", "modify", "/nodes", "--users", "again@pve", "--roles", "PVESysAdmin")
    pveauth("user", "modify", "expired@pve", "--expire", int(time.time()) + 1)
    # Proxmox leaves the entries of a deleted role behind.
    cluster.replace("user.cfg", "role:Shell:Sys.Console:\n", "")
    spared = [running.pop("stays@pve"), sessions.start("sleep", 600, user="again@pve")]
    (LINGER / "again@pve").touch()
    with Service():
        assert all(gone(process) for process in running.values())
    assert [process.poll() for process in spared] == [None, None]
    assert sorted(file.name for file in LINGER.iterdir()) == ["again@pve", "stays@pve"]
    for user, reason in zip(users, ["expired", "was deleted", "lacks Sys.Console", "lacks", "made again"]):
        syslog.expect("sessions ended", f"user={user}", reason)


def test_root_local_accounts_and_containers_are_spared(cluster, host, sessions, pveauth, scratch):
    build(cluster, host, "joe@pve", "old@pve")
    uid, reused = id_of("joe@pve"), id_of("old@pve")
    pveauth("user", "delete", "old@pve")
    host.add_account("lee", None, "--uid", reused)
    host.add_account("kim")
    pveauth("user", "add", "kim@pam", "--enable", "0")
    (LINGER / "kim").touch()
    as_joe = "setpriv", "--reuid", uid, "--regid", uid, "--clear-groups"
    spared = [
        sessions.start("sleep", 600, user="lee"),
        sessions.start("sleep", 600, user="kim"),
        sessions.start("setpriv", "--ruid", uid, "sleep", 600),
        sessions.start("setpriv", "--euid", uid, "sleep", 600),
        sessions.start("unshare", "--pid", "--fork", "--kill-child", *as_joe, "timeout", 20, "sleep", 20),
    ]
    hiding = sessions.start(*as_joe, "unshare", "--user", "--pid", "--fork", *STUBBORN)
    with Service():
        pveauth("user", "modify", "joe@pve", "--enable", "0")
        assert gone(hiding)
        time.sleep(2)
    assert [process.poll() for process in spared] == [None] * 5 and (LINGER / "kim").exists()
    # The one that root has lent the uid has another real one.
    assert len(processes_of(uid)) == 3


def test_it_is_off_unless_set(cluster, host, sessions, service, pveauth):
    build(cluster, host, "joe@pve")
    cluster.write("pveauth.cfg", "# nothing\n")
    process = sessions.start("sleep", 600, user="joe@pve")
    pveauth("user", "modify", "joe@pve", "--enable", "0")
    time.sleep(LOOKS_SECONDS)
    assert process.poll() is None and "sessions" not in doctor()
    cluster.write("pveauth.cfg", "end-sessions: 1\n")
    assert gone(process)


DAMAGE = {
    "missing": ("user.cfg", None),
    "empty": ("user.cfg", lambda text: ""),
    "zeroed": ("user.cfg", lambda text: text[:30] + "\0" * 40),
    "cut in a line": ("user.cfg", lambda text: text[:text.index("joe@pve") + 8]),
    "cut in an earlier line": ("user.cfg", lambda text: text[:text.index("user:joe") - 3]),
    "cut after a line": ("user.cfg", lambda text: text[:text.index("user:joe")]),
    "a slip in the user": ("user.cfg", lambda text: text.replace("joe@pve:1:0", "joe@pve:1:soon")),
    "a slip in the kind": ("user.cfg", lambda text: text.replace("user:joe", "usr:joe")),
    "a slip in the entry": ("user.cfg", lambda text: text.replace(":/nodes:joe", ":/no des:joe")),
    "a slip in a setting": ("pveauth.cfg", lambda text: f"{text}login-path: /vms\nlogin_privilege: none\n"),
    "a slip in the path": ("pveauth.cfg", lambda text: f"{text}login-path: /node/node1\n"),
    "a slip further down": ("pveauth.cfg", lambda text: f"{text}login-path: /access/realms/pve\n"),
    "ids cut short": (IDS, lambda text: text.replace("joe@pve", "joe@pve retired").split("end")[0]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_ends_nobody_and_nor_does_its_repair(damage, cluster, host, sessions):
    build(cluster, host, "joe@pve")
    cluster.grant("/vms", "root@pam", "PVEAuditor")
    name, spoil = DAMAGE[damage]
    whole, process = cluster.read(name), sessions.start("sleep", 600, user="joe@pve")
    (LINGER / "joe@pve").touch()
    cluster.write(name, spoil(whole)) if spoil else (CONFIG_DIR / name).unlink()
    with Service():
        time.sleep(1.5)
        assert any(line[8:16] == "sessions" and line[:2] != "ok" for line in doctor().splitlines())
        # Only whole lines that are lost look like a deletion.
        assert ("joe@pve retired" in cluster.read(IDS)) == (damage in ("cut after a line", "ids cut short"))
        if damage == "cut after a line":
            cluster.write(name, whole)
            time.sleep(2.5)
    assert process.poll() is None and (LINGER / "joe@pve").exists()


def test_a_deleted_realm_ends_its_users(cluster, host, sessions, pveauth, syslog):
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="dc=test", user_attr="uid")
    build(cluster, host, "kim@corp", "joe@pve")
    kim, joe = (sessions.start("sleep", 600, user=user) for user in ("kim@corp", "joe@pve"))
    with Service():
        pveauth("realm", "delete", "corp")
        gone(kim)
        syslog.expect("sessions ended", "user=kim@corp", "realm 'corp' does not exist")
    assert joe.poll() is None and "nologin" in run("getent", "passwd", "kim@corp").stdout


@pytest.mark.parametrize("spoilt", [
    "", "pve: pve\n\tcomment cut in a li", "pve: pve\n\nldap corp\n\tserver1 host\n", "ldap: corp\n",
    "\0" * 99, "pve: pve\n\tcomment cut after a line\n",
], ids=["empty", "cut", "slip", "closed", "zeroed", "cut-at-a-line"])
def test_a_damaged_domains_cfg_ends_only_those_whose_own_line_bars_them(spoilt, cluster, host, sessions):
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="dc=test", user_attr="uid")
    build(cluster, host, "kim@corp", "joe@pve")
    kim, joe = (sessions.start("sleep", 600, user=user) for user in ("kim@corp", "joe@pve"))
    cluster.write("domains.cfg", spoilt)
    cluster.replace("user.cfg", "joe@pve:1:", "joe@pve:0:")
    with Service():
        gone(joe)
        time.sleep(1.5)
    assert kim.poll() is None


def test_a_name_that_is_made_again_under_a_doubtful_setting_ends_once_that_is_mended(cluster, host, sessions):
    build(cluster, host, "joe@pve")
    old = sessions.start("sleep", 600, user="joe@pve")
    cluster.append("pveauth.cfg", "end-sessions: 1")
    with Service():
        time.sleep(1.5)
        Cli().script(
            "user delete joe@pve\nuser add joe@pve\nacl modify / --users joe@pve --roles PVESysAdmin"
        )
        time.sleep(LOOKS_SECONDS)
        assert old.poll() is None
        cluster.write("pveauth.cfg", "end-sessions: 1\n")
        gone(old)


def test_an_unknown_login_path_spares_no_deleted_user(cluster, host, sessions):
    build(cluster, host, "joe@pve")
    process = sessions.start("sleep", 600, user="joe@pve")
    cluster.append("pveauth.cfg", "login-path: /shell")
    with Service():
        run("pveauth", "user", "delete", "joe@pve")
        gone(process)


def test_a_cluster_file_system_out_of_reach_ends_nobody(pmxcfs, cluster, host, sessions, pveauth):
    build(cluster, host, "joe@pve")
    process = sessions.start("sleep", 600, user="joe@pve")
    with Service():
        for fault, seconds in (pmxcfs.shut_down, 2.5), (pmxcfs.kill, 2.5), (pmxcfs.hang, 7):
            fault()
            time.sleep(seconds)
            pmxcfs.recover()
            assert process.poll() is None
        wait_until(lambda: pveauth("user", "delete", "joe@pve", check=False).returncode == 0, "the change")
        assert gone(process)


def test_doctor_wants_the_service(cluster, host):
    build(cluster, host, "joe@pve")
    assert "FAULT   sessions  end-sessions is set, but only a working node service" in doctor()
    with Service():
        assert "ok      sessions" in doctor()
