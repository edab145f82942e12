"""local-groups, through real sshd and sudo."""

import re
from pathlib import Path

import pytest

from scenes.accounts import SNAPSHOT
from scenes.command_line import PASSWORD
from harness import run, wait_until
from scenes.placements import placed

SETTING = "local-groups: sudo=Sys.Modify adm=Sys.Syslog\n"
GRANT = "acl:1:/nodes/node1:joe@pve:Administrator:\n"


def build(cluster, host):
    cluster.write("pveauth.cfg", SETTING)
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("amy@pve", PASSWORD)
    cluster.append("user.cfg", GRANT.strip())
    host.setup(module_arguments="nodelay")


def groups(user):
    return {name for name in run("id", "-Gn", user).stdout.split() if "pve" not in name}


def sudo_works(connection):
    return connection.run("sudo -S id -u", input=f"{PASSWORD}\n").stdout == "0\n"


def doctor():
    return run("pveauth", "doctor", check=False).stdout


def test_the_privilege_gives_the_group_and_setup_says_to_whom(cluster, host, sshd, pveauth):
    before = Path("/etc/group").read_text()
    cluster.add_user("off@pve", enable=False)
    cluster.add_user("far@pve", may_log_in=False)
    cluster.grant("/", "off@pve", "Administrator")
    cluster.grant("/nodes/node2", "far@pve", "Administrator")
    build(cluster, host)
    users = "joe@pve", "amy@pve", "off@pve", "far@pve"
    assert [groups(user) for user in users] == [{"sudo", "adm"}, {"adm"}, set(), set()]
    assert sshd.login("joe@pve", PASSWORD, command=f"echo '{PASSWORD}' | sudo -Sp '' id -u").output == "0\n"
    assert not host.sudo("amy@pve", PASSWORD)
    assert re.sub(r"pveauth-clients:x:\d+:\n", "", Path("/etc/group").read_text()) == before
    plan = pveauth("setup", "--yes").stdout
    assert "sudo takes Sys.Modify on /nodes/node1. These users would be in it:\n  joe@pve\nThe local" in plan
    assert "local-groups gives sudo to 1, adm to 2 of the users" in pveauth("doctor").stdout


@placed("ordinary", "service", "child")
def test_losing_the_privilege_ends_sudo_at_once_in_open_sessions(placement, cluster, host, sessions, syslog):
    build(cluster, host)
    host.sudoers("Defaults timestamp_type=global\n%sudo ALL=(ALL) NOPASSWD: /usr/bin/whoami")
    joe = sessions.connect("joe@pve")
    attempts = "sudo -n id", "sudo -n whoami", "sudo -n -i true", "sg sudo 'sudo -n whoami'"
    assert sudo_works(joe) and all(joe.run(attempt).returncode == 0 for attempt in attempts)

    cluster.replace("user.cfg", GRANT, "")
    for _snapshot in "stale", "current":
        assert not any(joe.run(attempt).returncode == 0 for attempt in attempts) and not sudo_works(joe)
        run("pveauth", "refresh")
    assert "sudo" in joe.run("id -Gn").stdout.split() and groups("joe@pve") == {"adm"}
    assert "log in again" in joe.run("sudo -n whoami 2>&1").stdout
    syslog.expect("account refused; service=sudo", "still has the group sudo")

    cluster.append("user.cfg", GRANT.strip())
    assert sudo_works(joe)


@pytest.mark.parametrize("setting", ["", "local-groups: sudo=Sys.Modify\nlogin-path: /nodes\n"])
def test_a_change_of_the_settings_ends_sudo_too(setting, cluster, host, sessions):
    build(cluster, host)
    joe = sessions.connect("joe@pve")
    assert sudo_works(joe)
    cluster.write("pveauth.cfg", setting)
    assert not sudo_works(joe)
    run("pveauth", "refresh")
    assert not sudo_works(joe)


def test_a_record_of_a_later_version_is_left_alone_and_lets_nobody_keep_a_group(cluster, host, sessions):
    build(cluster, host)
    joe = sessions.connect("joe@pve")
    record, later = SNAPSHOT.with_name("local-groups"), "pveauth local groups 2\nsudo=27\nadm=4\n"
    record.write_text(later)
    assert f"{record} is of version 2" in run("pveauth", "refresh").stderr
    assert f"{record} is of version 2" in doctor()
    assert sudo_works(joe)
    cluster.write("pveauth.cfg", "")
    run("pveauth", "refresh")
    assert groups("joe@pve") == set() and not sudo_works(joe)
    assert record.read_text() == later


def test_a_list_of_local_factors_of_a_later_version_is_left_alone(cluster, host):
    build(cluster, host)
    record = SNAPSHOT.with_name("local-factors")
    record.write_text("pveauth local factors 2\n")
    assert f"{record} is of version 2" in run("pveauth", "refresh").stderr
    assert f"{record} is of version 2" in doctor()
    assert record.read_text() == "pveauth local factors 2\n"
    record.write_text("garbage")
    run("pveauth", "refresh")
    assert record.read_text() == "pveauth local factors 1\n"


def test_a_stale_snapshot_gives_the_group_to_no_new_login_or_cron_job(cluster, host, sshd, syslog):
    build(cluster, host)
    stale = SNAPSHOT.read_bytes()
    run("pveauth", "acl", "delete", "/nodes/node1", "--users", "joe@pve", "--roles", "Administrator")
    SNAPSHOT.write_bytes(stale)
    assert not sshd.login("joe@pve", PASSWORD)
    assert not host.pamtester("joe@pve", service="cron", operations="acct_mgmt")
    syslog.expect("service=cron", "no longer in the group sudo")
    assert sshd.login("amy@pve", PASSWORD)
    run("pveauth", "refresh")
    assert "(sudo)" not in sshd.login("joe@pve", PASSWORD).output and sshd.login("joe@pve", PASSWORD)


def test_a_program_that_keeps_the_gid_does_not_bring_sudo_back(cluster, host, sessions):
    build(cluster, host)
    joe = sessions.connect("joe@pve")
    assert joe.run("cp /usr/bin/setpriv . && chgrp sudo setpriv && chmod g+s setpriv").returncode == 0
    run("pveauth", "acl", "delete", "/nodes/node1", "--users", "joe@pve", "--roles", "Administrator")
    later = sessions.connect("joe@pve")
    with_gid = "./setpriv --regid sudo --keep-groups"
    assert later.run(f"{with_gid} id -gn").stdout == "sudo\n"
    refused = later.run(f"{with_gid} sudo -S id", input=f"{PASSWORD}\n")
    assert refused.returncode == 1 and "has lost" in refused.stdout and "uid=" not in refused.stdout


def test_what_the_host_itself_gives_is_left_alone(cluster, host):
    build(cluster, host)
    run("gpasswd", "--add", "amy@pve", "sudo")
    assert host.sudo("amy@pve", PASSWORD)
    run("gpasswd", "--delete", "amy@pve", "sudo")
    # As pam_group or a unit's SupplementaryGroups would.
    host.sudoers("%staff ALL=(ALL) NOPASSWD: ALL")
    run("setpriv", "--reuid", "amy@pve", "--regid", "amy@pve", "--groups", "staff", "sudo", "-n", "id")
    # The caller's groups are not those of the user whom they become.
    host.add_account("lee", PASSWORD, "--groups", "sudo")
    assert host.su("amy@pve", PASSWORD, caller="lee") and host.sudo("lee", PASSWORD, command="-u amy@pve id")


def test_a_group_that_is_made_later_is_given_then(cluster, host, service):
    build(cluster, host)
    cluster.write("pveauth.cfg", "local-groups: later=Sys.Syslog\n")
    run("groupadd", "--system", "later")
    wait_until(lambda: groups("amy@pve") == {"later"}, "the group")


@pytest.mark.parametrize("group, words, is_given", [
    ("root", "has root's gid 0", False),
    ("nogroup", "gid 65534 is reserved", False),
    ("absent", "is not in /etc/group", False),
    ("pveauth-key-alone", "is not in /etc/group", False),
    ("disk", "nearly as good as root", True),
])
def test_groups_that_are_dangerous_or_make_no_sense(group, words, is_given, cluster, host):
    build(cluster, host)
    cluster.write("pveauth.cfg", f"local-groups: {group}=Sys.Syslog adm=Sys.Syslog\n")
    run("pveauth", "refresh")
    assert groups("amy@pve") == ({"adm", group} if is_given else {"adm"}) and words in doctor()
    assert host.pamtester("amy@pve", PASSWORD)


def test_doctor_names_a_privilege_that_does_not_exist(cluster, host):
    build(cluster, host)
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Fly\n")
    assert "bad local-groups" in doctor()
    cluster.write("pveauth.cfg", "release: 9\nlocal-groups: sudo=VM.Monitor\n")
    assert "VM.Monitor, which this release does not have" in doctor()


@pytest.mark.parametrize("flag", ["!pam_acct_mgmt", "targetpw"])
def test_doctor_finds_a_sudo_that_would_not_ask(flag, cluster, host):
    build(cluster, host)
    host.sudoers(f"Defaults env_reset, {flag}")
    assert f"FAULT   groups    sudoers sets {flag}" in doctor()
