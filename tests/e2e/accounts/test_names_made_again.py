"""A name that is made again is a new person, who must get nothing that the host keeps under that name."""

import shutil
from pathlib import Path

import pytest

from scenes.accounts import entry, id_of
from scenes.command_line import PASSWORD
from harness import Service, converse, run, wait_until

NEW = "the new holder's"
HOME = Path("/home/joe@pve")
CRONTAB = Path("/var/spool/cron/crontabs/joe@pve")
LINGERING = Path("/var/lib/systemd/linger/joe@pve")
INCLUDED = Path("/etc/security/more-sudoers")
KEY_FILE = Path("/etc/ssh/keys-of-joe@pve")
RECORD = Path("/var/lib/pveauth/made-again")


@pytest.fixture(autouse=True)
def joe(cli, cluster, host):
    cluster.append("pveauth.cfg", "login-privilege: none")
    cli.script(f"group add ops\nuser add ann@pve\nuser add joe@pve --password '{PASSWORD}'")
    host.setup(module_arguments="nodelay")
    yield
    CRONTAB.unlink(missing_ok=True)
    LINGERING.unlink(missing_ok=True)


def make_again(cli, name="joe@pve"):
    cli.script(f"user delete joe@pve\nuser add {name} --password \"{NEW}\"")


def linger(host):
    LINGERING.parent.mkdir(parents=True, exist_ok=True)
    LINGERING.touch()


def grant_in_an_included_file(host):
    INCLUDED.write_text("joe@pve ALL=(ALL) ALL\n")
    host.sudoers(f"@include {INCLUDED}")


def keep_keys_outside_homes(host):
    Path("/etc/ssh/sshd_config.d/10-site.conf").write_text("AuthorizedKeysFile /etc/ssh/keys-of-%u\n")
    KEY_FILE.touch()


LEFTOVERS = {
    "/etc/group": (
        lambda host: run("usermod", "-aG", "sudo", "joe@pve"),
        lambda: run("gpasswd", "--delete", "joe@pve", "sudo"),
    ),
    "/etc/sudoers.d/test": (
        lambda host: host.sudoers("User_Alias OPS=ann@pve,joe@pve\nOPS ALL=(ALL) ALL"),
        Path("/etc/sudoers.d/test").unlink,
    ),
    "/etc/security/access.conf": (
        lambda host: Path("/etc/security/access.conf").write_text("+:joe@pve:ALL\n"),
        Path("/etc/security/access.conf").unlink,
    ),
    str(INCLUDED): (grant_in_an_included_file, lambda: INCLUDED.write_text("")),
    str(KEY_FILE): (keep_keys_outside_homes, KEY_FILE.unlink),
    str(HOME): (lambda host: host.su("joe@pve", PASSWORD), lambda: shutil.rmtree(HOME)),
    str(CRONTAB): (lambda host: run("crontab", "-", input="* * * * * id\n", user="joe@pve"), CRONTAB.unlink),
    str(LINGERING): (linger, LINGERING.unlink),
}


@pytest.mark.parametrize("place", LEFTOVERS)
def test_there_is_no_account_until_what_would_carry_over_is_gone(cli, host, sshd, place):
    leave, remove = LEFTOVERS[place]
    old = id_of("joe@pve")
    leave(host)
    make_again(cli)
    assert entry("passwd", "joe@pve") is None and id_of("ann@pve")
    assert not sshd.login("joe@pve", NEW) and not host.pamtester("joe@pve", NEW)
    for command in "refresh", "doctor":
        done = cli.attempt(command)
        assert place in done.stdout + done.stderr and "ids restore" in done.stdout + done.stderr
    remove()
    cli("refresh")
    assert id_of("joe@pve") not in (None, old) and sshd.login("joe@pve", NEW)


@pytest.mark.parametrize("include", [
    "Include /etc/ssh/site/keys.conf",
    "include=site/*",
    'Include none.conf "s?te*/[j-l]eys.conf"',
    "Match Address 192.0.2.0/24\nInclude site/*.conf",
])
def test_a_key_file_is_found_wherever_sshd_reads_of_it(cli, include):
    Path("/etc/ssh/site").mkdir()
    Path("/etc/ssh/site/keys.conf").write_text('AuthorizedKeysFile .ssh/keys "/etc/ssh/100%% keys/%u"\n')
    Path("/etc/ssh/sshd_config.d/10-site.conf").write_text(f"{include}\n")
    assert "100%% keys" in run("sshd", "-T", "-C", "user=root,host=a,addr=192.0.2.1").stdout
    run("install", "-D", "/dev/null", "/etc/ssh/100% keys/joe@pve")
    make_again(cli)
    assert entry("passwd", "joe@pve") is None
    assert "/etc/ssh/100% keys/joe@pve" in cli.attempt("doctor").stdout


@pytest.mark.parametrize("rule", [
    "# A comment has no second line. \\\njoe@pve ALL=(ALL) NOPASSWD: ALL",
    r"j\x6fe@pve ALL=(ALL) NOPASSWD: ALL",
    "@include /etc/security/sudoers.%h",
    "@include ../security/sudoers.node1 # A comment.",
])
def test_a_rule_is_found_wherever_sudo_reads_it(cli, host, rule):
    Path("/etc/security/sudoers.node1").write_text("joe@pve ALL=(ALL) NOPASSWD: ALL\n")
    host.sudoers(rule)
    run("sudo", "-n", "true", user="joe@pve")
    make_again(cli)
    assert entry("passwd", "joe@pve") is None


def test_a_linger_file_is_found_under_its_escaped_name(cli):
    escaped = LINGERING.with_name(r"zo\303\253@pve")
    cli("user add zoë@pve")
    run("install", "-D", "/dev/null", escaped)
    try:
        cli.script("user delete zoë@pve\nuser add zoë@pve")
        assert entry("passwd", "zoë@pve") is None
    finally:
        escaped.unlink()
    cli("refresh")
    assert id_of("zoë@pve")


def test_a_record_of_a_later_version_is_left_alone_and_named(cli, host):
    later = "pveauth made again 2\nheld back: joe@pve\n"
    RECORD.write_text(later)
    host.sudoers("joe@pve ALL=(ALL) ALL")
    cli.script(f"user add amy@pve --password '{PASSWORD}'\nuser delete ann@pve")
    make_again(cli)
    assert RECORD.read_text() == later
    assert entry("passwd", "ann@pve") is None and entry("passwd", "joe@pve") is None
    assert host.pamtester("amy@pve", PASSWORD) and not host.pamtester("joe@pve", NEW)
    run("chpasswd", input=f"root:{PASSWORD}\n")
    host.service("proxmox-ve-auth", "@include common-auth\n@include common-account")
    assert converse(["pveauth", "login", "root@pam"], PASSWORD)
    for command in "refresh", "doctor", "ids admit joe@pve":
        done = cli.attempt(command)
        assert f"{RECORD} is of version 2" in done.stdout + done.stderr
    assert RECORD.read_text() == later and entry("passwd", "joe@pve") is None


def test_another_letter_case_is_the_same_name_to_sudo(cli, host):
    host.sudoers("joe@pve ALL=(ALL) ALL")
    make_again(cli, "Joe@pve")
    assert entry("passwd", "Joe@pve") is None


def test_a_group_that_is_made_again_does_not_get_the_old_ones_sudo(cli, host):
    host.sudoers("%pve-ops ALL=(ALL) NOPASSWD: ALL")
    cli.script("group delete ops\ngroup add ops\nuser modify ann@pve --groups ops")
    assert entry("group", "pve-ops") is None
    assert run("sudo", "-n", "true", user="ann@pve", check=False).returncode == 1


def test_what_names_the_new_holder_later_is_their_own(cli):
    make_again(cli)
    run("usermod", "-aG", "sudo", "joe@pve")
    Path("/var/lib/pveauth/accounts").unlink()
    cli("refresh")
    assert "(sudo)" in run("id", "joe@pve").stdout


def test_the_same_person_gets_everything_back_with_their_id(cli, host):
    old = id_of("joe@pve")
    assert host.su("joe@pve", PASSWORD)
    make_again(cli)
    cli("ids restore joe@pve")
    assert id_of("joe@pve") == old and host.su("joe@pve", NEW)


def test_an_administrator_can_give_the_leftovers_to_the_new_holder(cli, host):
    old = id_of("joe@pve")
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    make_again(cli)
    cli.script("ids admit joe@pve\nrefresh")
    assert id_of("joe@pve") not in (None, old) and run("sudo", "-n", "true", user="joe@pve")


def test_a_rebuilt_id_file_still_holds_back_a_name_that_it_has_forgotten(cli, cluster, host):
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    cli.script("user add zed@pve\nuser delete joe@pve")
    cluster.write("pveauth-ids.cfg", "damaged")
    cli.script("ids rebuild\nuser add joe@pve")
    assert entry("passwd", "joe@pve") is None and id_of("zed@pve")


def test_the_service_notices_when_the_last_leftover_goes(cli):
    run("usermod", "-aG", "sudo", "joe@pve")
    make_again(cli)
    with Service():
        assert entry("passwd", "joe@pve") is None
        run("gpasswd", "--delete", "joe@pve", "sudo")
        wait_until(lambda: id_of("joe@pve"), "the account")


def test_a_node_that_has_missed_the_change_refuses_the_retired_uid(cli, host, sshd, syslog):
    old = id_of("joe@pve")
    sshd.authorize("joe@pve")
    sshd.take_own_keys()
    assert sshd.login("joe@pve", key=True)
    snapshot = Path("/var/lib/pveauth/accounts")
    stale = snapshot.read_bytes()
    make_again(cli)
    snapshot.write_bytes(stale)
    snapshot.with_name("made-again").unlink(missing_ok=True)
    assert id_of("joe@pve") == old
    assert not sshd.login("joe@pve", NEW) and not sshd.login("joe@pve", key=True, methods="publickey")
    assert not host.pamtester("joe@pve", service="cron", operations="acct_mgmt")
    syslog.expect(f"the id {old} is retired")
