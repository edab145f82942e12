"""The commands of the manual that change the host, and the examples of two man pages."""

import re
import shutil
from pathlib import Path

import pytest

from harness import CHECKOUT, MODULE, converse, need, run, totp, wrong_totp
from harness.configuration import changed_since, configuration
from harness.manual import assert_shown, commands, example

PASSWORD = "correct horse"
# groupadd and groupdel keep the previous files under these names.
BACKUPS = {"/etc/group-", "/etc/gshadow-"}


def follow(script, **options):
    return run("bash", "-e", "-c", script, **options).stdout


def assert_lacks_sudo(host, user):
    outcome = host.sudo(user, PASSWORD)
    assert not outcome.ok and f"{user} is not in the sudoers file" in outcome.output, outcome.output


@pytest.fixture
def secret(cluster, host):
    """A node that is set up, with the samples and the module where the package has them."""
    links = {
        Path("/usr/share/pveauth"): "/usr/local/share/pveauth",
        next(Path("/usr/lib").glob("*/security/pam_deny.so")).with_name(MODULE.name): MODULE,
    }
    cluster.add_user("joe@pve", PASSWORD, groups=["admin"])
    cluster.add_user("amy@pve", PASSWORD)
    key = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    # Only now, since other tests get a recording of that setup.
    for link, target in links.items():
        link.symlink_to(target)
    yield key
    for link in links:
        link.unlink()


def test_the_first_login_and_backing_out(sshd):
    before = configuration()
    add_user, set_up = commands("install.md", "The first login")
    followed = converse(["bash", "-e", "-c", add_user + set_up], PASSWORD, PASSWORD, "y")
    assert followed.ok, followed.output
    assert_shown("install.md", "The first login", followed.output)
    assert sshd.login("joe@pve", PASSWORD, command="pwd").output == "/home/joe@pve\n"
    follow(commands("install.md", "Backing out")[0])
    assert set(changed_since(before)) <= BACKUPS


@pytest.mark.parametrize("way", ["undo", "by hand"])
def test_getting_back_in(cluster, host, way):
    before = configuration()
    host.setup("--local-accounts")
    cluster.write("user.cfg", b"\0")
    undo, by_hand = commands("recovery.md", "Getting back in")
    follow(undo if way == "undo" else by_hand, env={"DEBIAN_FRONTEND": "noninteractive"})
    left_in_place = set() if way == "undo" else {"/etc/group", "/etc/gshadow"}
    assert {name for name in changed_since(before) if "systemd" not in name} - BACKUPS == left_in_place


def test_finding_the_cause(secret):
    script = commands("recovery.md", "Finding the cause") + commands("auditing.md", "Monitoring a node")
    outcome = converse(["bash", "-e", "-c", "".join(script)], PASSWORD, totp(secret))
    assert outcome.ok and "PVESysAdmin" in outcome.output and '"severity":"ok"' in outcome.output


def test_local_accounts(cluster, host):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam")
    secret = cluster.add_totp("lou@pam")
    follow(*commands("realms.md", "Local accounts"))
    login = host.su("lou", PASSWORD, totp(secret))
    assert login.ok and len(login.prompts) == 2


def test_sudo_and_the_journal(without_sudo, secret, cluster, host, sshd):
    cluster.grant("/", "joe@pve", "Administrator")
    cluster.grant("/nodes/node1", "joe@pve", "Administrator")
    shown = follow(commands("access.md", "sudo and the journal")[0])
    assert "group sudo takes Sys.Modify on /nodes/node1. These users would be in it:\n  joe@pve\n" in shown
    assert "uid=0(root)" in host.sudo("joe@pve", PASSWORD, totp(secret)).output
    assert_lacks_sudo(host, "amy@pve")
    # As journald leaves its files.
    journal = "/var/log/journal/system.journal"
    run("install", "-D", "-m", "640", "-g", "systemd-journal", "/etc/hosts", journal)
    assert "localhost" in sshd.login("amy@pve", PASSWORD, command=f"cat {journal}").output
    run("pveauth", "doctor")


def test_sudo_for_a_group(without_sudo, secret, host):
    follow(commands("access.md", "sudo for a group")[0])
    assert "uid=0(root)" in host.sudo("joe@pve", PASSWORD, totp(secret)).output
    assert_lacks_sudo(host, "amy@pve")


def test_an_ssh_key_plus_the_second_factor(secret, host, sshd, scratch, syslog):
    host.add_account("lee", PASSWORD)
    shutil.copy(sshd.key.with_suffix(".pub"), scratch / "joe.pub")
    follow("".join(commands("reference/upgrades.md", "Keys in home directories")), cwd=scratch)
    without_key = sshd.login("joe@pve", totp(secret))
    assert without_key.prompts == [] and "Permission denied (publickey)" in without_key.output
    assert not sshd.login("joe@pve", wrong_totp(secret), key=True)
    syslog.expect("authentication failure", "user=joe@pve", "wrong TOTP code")
    outcome = sshd.login("joe@pve", totp(secret), key=True)
    assert outcome.ok and len(outcome.prompts) == 1
    assert sshd.login("lee", PASSWORD, methods="password")
    sshd.authorize("amy@pve")
    without_factor = sshd.login("amy@pve", key=True)
    assert without_factor.ok and without_factor.prompts == [] and "(amy@pve)" in without_factor.output


def test_a_service_with_tokens(secret, host, syslog):
    shown = follow(*commands("develop/daemons.md", "A PAM service with API tokens"))
    token = re.search(r"[0-9a-f]{8}-[-0-9a-f]{27}", shown)[0]
    assert host.pamtester("joe@pve!dashboard", token, service="dashboard")
    assert host.pamtester("joe@pve", PASSWORD + totp(secret), service="dashboard")
    assert not host.pamtester("amy@pve", PASSWORD, service="dashboard")
    syslog.expect("account refused", "user=amy@pve", "lacks VM.Audit on /vms/100")
    assert not host.pamtester("joe@pve!dashboard", token, service="sshd")
    syslog.expect("service=sshd", "user=joe@pve!dashboard", "reason=", "token")
    run("pveauth", "doctor")


def test_fail2ban(secret, host, sshd, syslog):
    need("fail2ban-regex")
    configure, try_out = commands("security.md", "fail2ban")
    # fail2ban is installed already, and tests/systemd starts it.
    follow("apt() { :; }\nsystemctl() { :; }\n" + configure)
    forged = "pam_pve(sshd:auth): authentication failure; service=sshd rhost=192.0.2.9 user=x@pve"
    assert not sshd.login(forged, "wrong")
    assert not host.pamtester("rhost=192.0.2.9@pve", "wrong", options=("-I", "rhost=192.0.2.1"))
    assert not sshd.login("joe@pve", "wrong")
    assert sshd.login("joe@pve", PASSWORD, totp(secret))
    # A syslog daemon drops the priority, and begins each line with the date and the host name.
    log = Path("/var/log/auth.log")
    log.write_text(re.sub(r"(?m)^<\d+>(\w{3} [ \d:]{11} )?", "Jan  1 12:00:00 node1 ", syslog.text) + "\n")
    assert "2 matched" in follow(try_out)
    assert run("fail2ban-regex", "--out", "ip", log, "pveauth").stdout.split() == ["192.0.2.1", "127.0.0.1"]
    jail = run("fail2ban-client", "-d").stdout
    assert "['add', 'pveauth', 'systemd']" in jail
    for name in "pveauth", "sshd":
        assert f"'{name}', 'addignoreip', '192.0.2.1', '192.0.2.2', '192.0.2.3']" in jail


def test_the_stack_in_pam_pve_8_satisfies_setup(cluster, host, sshd):
    cluster.add_user("joe@pve", PASSWORD)
    host.add_account("lee", PASSWORD)
    for hook in "auth", "account", "password", "session":
        lines = [line for line in example("pam_pve.8").splitlines() if line.startswith(f"{hook} ")]
        stack = Path(f"/etc/pam.d/common-{hook}").read_text()
        edited = stack.replace("# end of pam-auth", f"{hook} optional pam_permit.so\n# end of pam-auth")
        host.service(f"common-{hook}", "\n".join([*lines, edited]))
    host.setup()
    for user, methods in ("joe@pve", None), ("lee", "password"):
        assert host.passwd(user, "new password", "new password")
        assert sshd.login(user, "new password", command="test -w ~", methods=methods)


def test_the_settings_in_pveauth_cfg_5(cluster, host, sshd):
    cluster.write("pveauth.cfg", example("pveauth.cfg.5"))
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"], may_log_in=False)
    cluster.grant("/", "@ops", "PVEAuditor")
    host.setup()
    run("mount", "-t", "tmpfs", "tmpfs", "/srv")
    try:
        outcome = sshd.login("joe", PASSWORD, command="echo $USER $PWD $SHELL $(id -Gn)")
    finally:
        run("umount", "--lazy", "/srv")
    assert outcome.output.startswith("joe@pve /srv/home/joe@pve /bin/sh ")
    assert " cluster-ops" in outcome.output


@pytest.mark.parametrize("page", sorted(page.name for page in (CHECKOUT / "docs/man").iterdir()))
def test_manual_pages_render_without_warnings(page):
    need("man")
    assert run("man", "--warnings", "--local-file", CHECKOUT / "docs/man" / page).stderr == ""
