"""Answers and settings as people type them are understood, or the message names the cause."""

import json
from pathlib import Path

import pytest

from scenes.accounts import entry
from scenes.command_line import PASSWORD, SECRET
from harness import totp

NEXT_CODE = "wait for the next code"


@pytest.fixture(autouse=True)
def joe(cli, cluster):
    cluster.add_user("joe@pve", PASSWORD)


def said(cli, line: str) -> str:
    done = cli.attempt(line)
    return done.stdout + done.stderr


def test_a_code_may_have_blanks(cluster, door):
    secret = cluster.add_totp("joe@pve")
    assert door("joe@pve", PASSWORD, lambda _: "{}{}{} {}{}{}".format(*totp(secret)))
    assert door("joe@pve", PASSWORD, lambda _: totp(secret, 1) + " ")


def test_the_code_of_an_enrolment_may_have_blanks(cli):
    cli(f"user tfa add joe@pve --type totp --secret {SECRET}", "{}{}{} {}{}{} ".format(*totp(SECRET)))
    assert cli.logs_in("joe@pve", PASSWORD, totp(SECRET, 1))


def test_a_recovery_key_may_be_in_capitals_or_without_hyphens_and_still_works_once(cli, host, door):
    keys = cli.json("user tfa add joe@pve --type recovery")["recovery"]
    for key, typed in zip(keys, [keys[0].upper(), keys[1].replace("-", ""), keys[2].replace("-", " ")]):
        assert door("joe@pve", PASSWORD, typed) and not door("joe@pve", PASSWORD, key)
    assert host.pamtester("joe@pve", PASSWORD + keys[3].replace("-", "").upper(), arguments="append_code")


def test_sudo_right_after_ssh_says_to_wait_for_the_next_code(cluster, host, sshd):
    code = totp(cluster.add_totp("joe@pve"))
    host.setup(module_arguments="nodelay")
    host.sudoers("joe@pve ALL=(ALL) ALL")
    assert sshd.login("joe@pve", PASSWORD, code)
    again, stranger = host.sudo("joe@pve", PASSWORD, code), host.sudo("joe@pve", "wrong", code)
    assert not again and NEXT_CODE in again.output
    assert not stranger and NEXT_CODE not in stranger.output


def test_an_enrolment_leaves_counters_that_proxmox_can_read(cli):
    cli(f"user tfa add joe@pve --type totp --secret {SECRET}", totp(SECRET))
    assert json.loads(Path("/run/pve-private/tfa-challenges/joe@pve").read_text()) == {}


@pytest.mark.parametrize("line", ["shell: /bin/sh  # plain", 'shell: "/bin/sh"', "shell:\t/bin/sh\t#x"])
def test_a_setting_may_have_a_comment_or_quotes(cluster, host, line):
    cluster.append("pveauth.cfg", line)
    host.enable_nss()
    assert entry("passwd", "joe@pve")[6] == "/bin/sh"


@pytest.mark.parametrize("line, message", [
    ("shell: /bin/no-such-shell", "is no program on this node"),
    ("shell: /bin/bash -l", "is no program on this node"),
    ("shell: /etc/passwd", "is no program on this node"),
    ("shell: /usr/sbin/nologin", "lets nobody in"),
    ("shell: /bin/sh\u00a0", "no-break space"),
    ("shell:\u00a0/bin/sh", "no-break space"),
    ("short-names: nosuch", "'nosuch', which does not exist"),
    ("home: /home/user", "the one home /home/user"),
    ("home: /home/$USER", "the one home"),
    ("home: /etc/passwd/{user}", "cannot enter /etc/passwd"),
    ("login-path: /node/{node}", "no active user holds Sys.Console on /node/node1"),
    ("login-privilege: Sys.Console,VM.Audit", "nobody may log in"),
    ("Login_Privilege: Sys.Modify", "write 'login-privilege'"),
    ("release: 8", "'release' is set again"),
])
def test_refresh_and_doctor_report_a_setting_that_cannot_be_meant(cli, cluster, line, message):
    assert "pveauth.cfg" not in said(cli, "refresh")
    cluster.append("pveauth.cfg", line)
    assert message in said(cli, "refresh") and message in said(cli, "doctor")


@pytest.mark.parametrize("line, message", [
    ("TFA type=oath", "'TFA' of realm 'pve' is ignored; write 'tfa'"),
    ("Verify 1", "write 'verify'"),
    ("tfaa type=oath", "write 'tfa'"),
    ("verfiy 1", "write 'verify'"),
    ("default 1 # ours", "write 0 or 1"),
])
def test_a_key_that_is_ignored_is_reported(cli, cluster, host, syslog, line, message):
    cluster.write("domains.cfg", f"pve: pve\n\t{line}\n")
    assert message in said(cli, "refresh") and message in said(cli, "doctor")
    assert host.pamtester("joe@pve", PASSWORD) and syslog.expect(message)


def test_a_line_of_only_a_tab_ends_no_section(cli, cluster):
    cluster.write("domains.cfg", "pve: pve\n\tcomment ours\n\t\n\ttfa type=oath\n")
    assert not cli.logs_in("joe@pve", PASSWORD)
    assert cli.logs_in("joe@pve", PASSWORD, totp(cluster.add_totp("joe@pve")))


@pytest.mark.parametrize("section, message", [
    ("ad: corp # note\n\tdomain d\n\tserver1 s", "line 4 is neither"),
    ("ad: corp\n\tdomain d\n\tserver1 s\n\ttfa\u00a0type=oath", "no-break space"),
    ("ad: corp\n\tdomain d\n\tserver1 s\n\u00a0tfa type=oath", "no-break space"),
    ("ad: corp\n\tdomain d\n\tserver1 s\n\ttfa type=oath\u00a0", "no-break space"),
])
def test_a_line_that_cannot_be_read_closes_its_realm_alone(cli, cluster, refusal, section, message):
    cluster.write("domains.cfg", f"pve: pve\n\tcomment ours\n\n{section}\n")
    cluster.add_user("ann@corp")
    assert cli.logs_in("joe@pve", PASSWORD)
    assert message in said(cli, "login ann@corp") and message in said(cli, "doctor")
    assert message in said(cli, "refresh")


def test_no_write_drops_a_line_that_cannot_be_read(cli, cluster):
    cluster.write("domains.cfg", "pam: pam\n\npve: pve # note\n\ttfa type=oath\n")
    assert not cli.logs_in("joe@pve", PASSWORD)
    cli.refuses("realm modify pam --comment ours", "line 3")
