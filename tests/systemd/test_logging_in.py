"""Logins through Debian 13's own sshd, login, cron and passwd, with logind and the journal."""

import json

from harness import totp, wait_until, wrong_totp
from harness.manual import commands
from proxmox_node import PASSWORD

NEW_PASSWORD = "another horse"


def test_from_the_package_to_a_first_login(bare_node, package):
    node = bare_node
    stacks = node.sh("cat /etc/pam.d/* /etc/nsswitch.conf")
    node.install(package)
    assert node.sh("cat /etc/pam.d/* /etc/nsswitch.conf") == stacks
    assert node.show("pveauth.service") == "inactive"
    assert node.show("pveauth.service", "UnitFileState") == "disabled"
    followed = node.type("".join(commands("install.md", "The first login")), PASSWORD, PASSWORD, "y")
    assert followed and "Faults: 0. Warnings: 0." in followed.output, followed.output
    assert node.show("pveauth.service") == "active"
    assert node.ssh("joe@pve", PASSWORD, command="pwd").output.endswith("\n/home/joe@pve\n")


def test_a_password_a_factor_and_a_key(node):
    assert node.ssh("joe@pve", PASSWORD) and not node.ssh("joe@pve", "wrong")
    secret = node.cluster.add_totp("joe@pve")
    assert not node.ssh("joe@pve", PASSWORD, wrong_totp(secret))
    assert node.ssh("joe@pve", PASSWORD, totp(secret))

    for user in "joe@pve", "ann@pve":
        node.run("pveauth", "user", "key", "add", user, input=node.public_key)
    with_factor = node.ssh("joe@pve", totp(secret, 1), key=True)
    assert with_factor and len(with_factor.prompts) == 1 and "Second factor" in with_factor.prompts[0]
    alone = node.ssh("ann@pve", key=True)
    assert alone and alone.prompts == []


def test_logind_gives_a_session_and_a_user_manager(node):
    ask = "loginctl show-session self -p Name -p Service | cat; systemctl --user is-active default.target"
    assert "\nName=joe@pve\nService=sshd\nactive\n" in node.ssh("joe@pve", PASSWORD, command=ask).output
    console = node.type("exec login ann@pve", PASSWORD, shell_command=ask)
    assert "Name=ann@pve\nService=login\nactive\n" in console.output


def test_the_journal_has_each_login_and_refusal_in_authpriv(node):
    assert node.ssh("joe@pve", PASSWORD, source="127.0.0.7")
    assert not node.ssh("ann@pve", "wrong", source="127.0.0.8")
    assert node.ssh("joe@pve", PASSWORD, PASSWORD, command="pveauth user token add joe@pve ci", terminal=True)
    log = node.journal("SYSLOG_FACILITY=10")
    assert "authentication succeeded; service=sshd rhost=127.0.0.7 user=joe@pve" in log
    assert "authentication failure; service=sshd rhost=127.0.0.8 user=ann@pve reason=wrong password" in log
    assert "account=joe@pve command=user token add joe@pve ci" in node.journal("--identifier=pveauth")
    assert PASSWORD not in node.journal()


def test_cron_runs_the_jobs_of_those_who_may_log_in(node):
    for user in "joe@pve", "ann@pve":
        assert node.ssh(user, PASSWORD, command="echo '@reboot id -un >ran' | crontab -")
    node.run("pveauth", "user", "modify", "ann@pve", "--enable", "0")
    node.reboot()
    ran = node.path("/home/joe@pve/ran")
    assert wait_until(lambda: ran.exists() and ran.read_text(), "Joe's job") == "joe@pve\n"
    wait_until(lambda: "account refused; service=cron rhost=- user=ann@pve" in node.journal(), "the refusal")
    assert not node.path("/home/ann@pve/ran").exists()


def test_passwd_works_only_without_a_name(node):
    answers = PASSWORD, PASSWORD, NEW_PASSWORD, NEW_PASSWORD
    named = node.ssh("joe@pve", *answers, command="passwd joe@pve", terminal=True)
    for refused in named, node.type("passwd joe@pve", NEW_PASSWORD, NEW_PASSWORD):
        assert not refused and "not a valid name" in refused.output
    assert node.ssh("joe@pve", *answers, command="passwd", terminal=True)
    assert node.type("pveauth passwd ann@pve", NEW_PASSWORD, NEW_PASSWORD)
    assert node.ssh("joe@pve", NEW_PASSWORD) and node.ssh("ann@pve", NEW_PASSWORD)


def test_setup_and_undo_keep_sshd_serving_under_its_socket(bare_node, package):
    node = bare_node
    node.cluster.add_user("joe@pve", PASSWORD)
    node.sh("systemctl disable --now ssh.service; systemctl enable --now ssh.socket")
    node.install(package)
    assert node.root_key_works()
    # From a session that sshd serves, which must outlive the change.
    assert node.ssh("root", key=True, command="pveauth setup --yes")
    assert node.show("ssh.service") == node.show("ssh.socket") == "active" and node.ssh("joe@pve", PASSWORD)
    findings = json.loads(node.sh("pveauth doctor --output-format json"))
    assert {finding["severity"] for finding in findings} == {"ok"}
    assert node.ssh("root", key=True, command="pveauth setup --undo")
    assert node.show("ssh.service") == "active" and node.root_key_works()
    assert not node.ssh("joe@pve", PASSWORD)


def test_a_privilege_gives_sudo_and_the_journal(node):
    node.cluster.grant("/nodes", "joe@pve", "Administrator")
    node.follow("access.md", "sudo and the journal", 0)
    use_both = "journalctl --system --unit=ssh.service | grep -c Accepted && sudo id"
    assert "uid=0(root)" in node.ssh("joe@pve", PASSWORD, PASSWORD, command=use_both, terminal=True).output
    refused = node.ssh("ann@pve", PASSWORD, PASSWORD, command="sudo id", terminal=True)
    assert "not in the sudoers" in refused.output
