"""Debian 13's own nscd and sudo-rs, and both its OpenSSH and that of its backports."""

import re
import shutil
import subprocess
import sys

import pytest

from harness import CHECKOUT, converse, totp, wait_until
from proxmox_node import PASSWORD
from scenes.remedies import advised, complaints
from servers.soft_key import use_samples

DROP_IN = "/etc/ssh/sshd_config.d/50-pveauth.conf"
OWN_RULES = "/etc/ssh/sshd_config.d/00-own.conf"
AS_ROOT = "sudo -n id"


@pytest.fixture(params=["10.0", "backport"])
def openssh(request, node):
    if request.param == "backport":
        node.sh("apt-get install -y -o Dpkg::Options::=--force-confold -t trixie-backports openssh-server")
    version = re.search(r"OpenSSH_(\d+)\.(\d+)", node.sh("sshd -V 2>&1")).groups()
    assert (tuple(map(int, version)) >= (10, 4)) == (request.param == "backport"), version


def configure_sshd(node, text):
    node.path(OWN_RULES).write_text(text + "\n")
    node.sh("systemctl restart ssh.service")


def put_key_in_home(node, *users):
    for user in users:
        node.sh(f"install -d -o {user} -m 700 /home/{user} /home/{user}/.ssh")
        node.path(f"/home/{user}/.ssh/authorized_keys").write_text(node.public_key)


def test_setup_and_an_upgrade_keep_the_hosts_methods_for_other_accounts(openssh, node):
    configure_sshd(node, "AuthenticationMethods publickey,password\nMatch LocalPort 2222\nX11Forwarding no")
    node.sh("useradd --badname lee@example.org")
    node.sh(f"rm {DROP_IN}; systemctl restart ssh.service")
    for command in "pveauth setup --yes", "pveauth setup --upgrade":
        assert node.run(*command.split()).stderr == ""
        settings = node.sh("sshd -T -C user=lee@example.org,lport=22").lower()
        assert "authenticationmethods publickey,password\n" in settings
    assert node.ssh("joe@pve", PASSWORD) and complaints(node.run) == []


def test_no_lapse_of_sshds_configuration_lets_a_key_skip_the_factor(openssh, node):
    secret = node.cluster.add_totp("joe@pve")
    put_key_in_home(node, "joe@pve", "ann@pve")
    node.sh("cp /etc/pam.d/sshd /etc/pam.d/bastion; cp -a /etc/ssh /root/ssh")
    own_keys = "AuthenticationMethods publickey\nAuthorizedKeysFile .ssh/authorized_keys"
    for lapse in [
        f"rm {DROP_IN}",
        "sed -i /^Include/d /etc/ssh/sshd_config",
        f"echo 'Match All\n{own_keys}' >{OWN_RULES}",
        f"rm {DROP_IN}; echo PAMServiceName bastion >{OWN_RULES}",
    ]:
        node.sh(f"{lapse}; systemctl reset-failed; systemctl restart ssh.service")
        refused = node.ssh("joe@pve", key=True)
        assert not refused and node.ssh("ann@pve", key=True) and node.root_key_works(), lapse
        node.sh(f"rm -f {OWN_RULES}; cp -a /root/ssh /etc")
    assert node.journal().count("is not in key-alone-groups") == 4
    configure_sshd(node, "PAMServiceName bastion")
    node.run("pveauth", "user", "key", "add", "joe@pve", input=node.public_key)
    assert node.ssh("joe@pve", totp(secret), key=True)


def test_under_another_service_name_a_key_ends_with_the_directory_entry(node):
    for file in "tests/e2e/servers/scripted_ldap.py", "tests/systemd/node/directory.py":
        shutil.copy(CHECKOUT / file, node.path("/root"))
    node.sh("systemd-run python3 /root/directory.py")
    wait_until(lambda: node.sh("ss -Hltn sport 389"), "the directory")
    node.cluster.add_realm("ldap", "corp", server1="localhost", base_dn="dc=corp", user_attr="uid")
    node.cluster.add_user("eve@corp")
    node.run("pveauth", "setup", "--yes")
    node.run("pveauth", "user", "key", "add", "eve@corp", input=node.public_key)
    node.sh("cp /etc/pam.d/sshd /etc/pam.d/bastion")
    configure_sshd(node, "PAMServiceName bastion")
    assert node.ssh("eve@corp", key=True)
    node.path("/root/eve-has-left").touch()
    assert not node.ssh("eve@corp", key=True)


def test_doctor_follows_sshd_to_its_pam_service(node):
    stack = node.path("/etc/pam.d/bastion")
    configure_sshd(node, "PAMServiceName bastion")
    assert complaints(node.run) == [], "libpam falls back on the service `other`"
    stack.write_text("auth required pam_unix.so\naccount required pam_permit.so\n")
    with advised("include common-auth and common-account", on=node.run):
        stack.write_text("@include common-auth\n@include common-account\n")


PROVIDER = """
from servers.faulty_provider import FaultyProvider
server = FaultyProvider()
print(server.url, flush=True)
server.serve_forever()
"""


def test_commands_and_codes_reach_an_older_client_that_is_quiet(openssh, node):
    def shown_to(user, *answers):
        client = [word.replace("LogLevel=ERROR", "LogLevel=QUIET") for word in node.ssh_command(user, "id")]
        node.await_account(user)
        return converse(client, *answers).output

    use_samples(node.cluster)
    shown = shown_to("webauthn@pve", "secret")
    assert "seconds:\n\nfor p in false true; do " in shown and "'\\n'" in shown, shown

    start = [*node.on_its_network, sys.executable, "-B", "-c", PROVIDER]
    with subprocess.Popen(start, stdout=subprocess.PIPE, text=True) as provider:
        try:
            issuer = provider.stdout.readline().strip()
            node.cluster.add_realm("openid", "sso", **{"issuer-url": issuer, "client-id": "pve"})
            node.cluster.add_user("ann@sso")
            shown = shown_to("ann@sso", "", "q", "")
        finally:
            provider.kill()
    assert "enter the code WXYZ-1234\n" in shown and "█" in shown and "(ann@sso)" in shown, shown


class TestNscd:
    @pytest.fixture(autouse=True)
    def ann_is_an_admin(self, node):
        node.sh("apt-get install -y nscd sudo; systemctl start nscd.service")
        node.sh("pveauth group add admin; pveauth user modify ann@pve --groups admin")
        node.path("/etc/sudoers.d/admin").write_text("%pve-admin ALL=(ALL) NOPASSWD: ALL\n")
        assert "uid=0" in node.ssh("ann@pve", PASSWORD, command=AS_ROOT).output

    @staticmethod
    def demote_ann(node):
        """As the web interface would, so that the confined service has to tell nscd."""
        node.cluster.replace("user.cfg", "group:admin:ann@pve:", "group:admin::")
        wait_until(lambda: "ann" not in node.sh("getent -s pve group pve-admin"), "the service")

    def test_a_change_holds_from_the_next_login(self, node):
        self.demote_ann(node)
        outcome = node.ssh("ann@pve", PASSWORD, command=f"id; {AS_ROOT}")
        assert "(ann@pve)" in outcome.output and not re.search("uid=0|pve-admin", outcome.output)

        node.run("pveauth", "user", "key", "add", "joe@pve", input=node.public_key)
        assert node.ssh("joe@pve", key=True)
        secret = node.cluster.add_totp("joe@pve")
        wait_until(lambda: "joe" not in node.sh("getent -s pve group pveauth-key-alone"), "the service")
        assert node.ssh("joe@pve", totp(secret), key=True)

    def test_a_cache_that_has_missed_the_change_gives_no_lost_group(self, node):
        node.sh("systemctl stop nscd.service")
        self.demote_ann(node)
        node.sh("systemctl start nscd.service")
        assert "pve-admin" in node.sh("id ann@pve"), "nscd keeps its cache on the disk"
        assert not node.ssh("ann@pve", PASSWORD) and "nscd held an outdated copy" in node.journal()
        outcome = node.ssh("ann@pve", PASSWORD)
        assert outcome and "pve-admin" not in outcome.output

    def test_an_nscd_that_hangs_is_named_and_holds_no_change_up(self, node):
        node.sh("systemctl kill --signal=STOP nscd.service")
        try:
            assert "nscd" in node.run("pveauth", "user", "modify", "ann@pve", "--groups", "").stderr
        finally:
            node.sh("systemctl kill --signal=CONT nscd.service")
        for _ in range(2):
            outcome = node.ssh("ann@pve", PASSWORD)
            assert "pve-admin" not in outcome.output
        assert outcome


class TestSudoRs:
    @pytest.fixture(autouse=True)
    def installed(self, node):
        node.sh("apt-get install -y sudo sudo-rs")
        node.sh("pveauth group add admin; pveauth user modify ann@pve --groups admin")

    @staticmethod
    def but_for_root(node):
        """Ann has sudo and no factor, of which doctor warns."""
        def run(*words, **options):
            return node.run(*words, *["--skip", "root,twins"] * ("doctor" in words), **options)
        return run

    @staticmethod
    def sudo(node, user, *answers, command="id"):
        return node.ssh(user, PASSWORD, *answers, command=f"sudo-rs {command}", terminal=True).output

    def test_the_sample_and_the_recipe_suit_it(self, node):
        node.sh("install -m 440 /usr/share/pveauth/pveauth.sudoers /etc/sudoers.d/pveauth")
        node.follow("access.md", "sudo for a group")
        for file in "pveauth", "pve-admin":
            node.run("visudo-rs", "--check", f"--file=/etc/sudoers.d/{file}")
        assert "joe@pve" in self.sudo(node, "joe@pve", command="pveauth-sudo user list")
        said = self.sudo(node, "ann@pve", PASSWORD)
        assert "uid=0" in said and "sudoers.d" not in said
        assert "uid=0" not in self.sudo(node, "joe@pve", PASSWORD)
        with advised("give sudo-rs a file of its own", on=self.but_for_root(node)) as remedy:
            remedy.run(0)
            node.sh(f"echo '{remedy.quoted[1]}' >>/etc/sudoers")
        said = self.sudo(node, "ann@pve", PASSWORD)
        assert "uid=0" in said and "sudoers" not in said

    def test_doctor_names_the_lines_that_it_cannot_read(self, node):
        node.sh("ln -sf sudo-rs /usr/bin/sudo")
        rules = node.path("/etc/sudoers.d/own")
        rules.write_text("Defaults !case_insensitive_user\n%pve-admin ALL=(ALL) NOPASSWD: ALL\n")
        assert "case_insensitive_user" in self.sudo(node, "ann@pve")
        with advised("take that Defaults line out of", on=self.but_for_root(node)):
            node.sh("sed -i /^Defaults/d /etc/sudoers.d/own")
        node.sh("useradd ann")
        for name, is_the_local_account_root in ("ann@pve", False), ('"ann@pve"', True):
            rules.write_text(f"{name} ALL=(ALL) NOPASSWD: ALL\n")
            assert "uid=0" not in self.sudo(node, "ann@pve")
            local = node.sh(f"runuser -u ann -- {AS_ROOT}", check=False)
            assert ("uid=0" in local) == is_the_local_account_root
        with advised("put the user in a Proxmox group", on=self.but_for_root(node)):
            rules.write_text("%pve-admin ALL=(ALL) NOPASSWD: ALL\n")
        assert "uid=0" in self.sudo(node, "ann@pve")

    def test_it_asks_for_the_factor_and_ends_with_the_privilege(self, node):
        node.cluster.grant("/nodes", "joe@pve", "Administrator")
        node.follow("access.md", "sudo and the journal", 0)
        secret = node.cluster.add_totp("joe@pve")
        answers = PASSWORD, totp(secret), PASSWORD, totp(secret, 1)
        demote = "pveauth acl delete /nodes --users joe@pve --roles Administrator"
        command = f"sudo-rs id && sudo-rs {demote} && echo demoted && sudo-rs -n id"
        outcome = node.ssh("joe@pve", *answers, command=command, terminal=True)
        before, after = outcome.output.split("demoted\n")
        assert len(outcome.prompts) == 4 and "uid=0" in before and "uid=0" not in after


def test_doctors_remedies_for_the_service(node):
    node.sh("systemctl stop pveauth.service")
    with advised("if it stops again, see", on=node.run) as remedy:
        remedy.run()
    node.sh("systemctl kill --signal=STOP pveauth.service")
    with advised("restart it, with `systemctl restart", on=node.run) as remedy:
        remedy.run()
