"""`doctor` and `setup` name everyone who can become root here without a second factor, and nobody else."""

import json
import re
from pathlib import Path

import pytest

from harness import run
from harness.manual import assert_shown
from scenes.remedies import advised, complaints

PASSWORD = "correct horse"
NAMED = re.compile(r"(\S+) can become root here without a second factor, by (.*?): (.*)")
EXACT = "Defaults !case_insensitive_user, !case_insensitive_group\n"
# The role of the Terraform provider's guide has these among others.
TERRAFORM = "role:Terraform:Sys.Console,Sys.Modify,VM.Allocate:"


def root_check():
    found = json.loads(run("pveauth", "doctor", "--json", check=False).stdout)
    return [finding for finding in found if finding["check"] == "root"]


def named():
    """Each name with what lets it in, and its ways to root."""
    matches = [NAMED.fullmatch(finding["message"]) for finding in root_check()]
    return {match[1]: (match[2], match[3]) for match in matches if match}


def add_key(user, scratch):
    key = scratch / user
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    run("pveauth", "user", "key", "add", user, f"{key}.pub")


@pytest.fixture
def terraform(cluster):
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Modify\n")
    cluster.add_user("terraform@pve", PASSWORD, may_log_in=False)
    cluster.append("user.cfg", TERRAFORM)
    cluster.grant("/nodes", "terraform@pve", "Terraform")


@pytest.fixture
def sudo_in_front():
    """Writes a script that stands before the real sudo in the PATH."""
    script = Path("/usr/local/bin/sudo")

    def write(text):
        script.write_text(f"#!/bin/sh\n{text}\n")
        script.chmod(0o755)

    yield write
    script.unlink(missing_ok=True)


@pytest.mark.real_setup
def test_the_password_of_a_terraform_user_is_root(terraform, cluster, host, pveauth):
    cluster.add_user("tokens@pve", may_log_in=False)
    cluster.add_token("tokens@pve!ci")
    cluster.grant("/nodes", "tokens@pve", "Terraform")
    said = pveauth("setup", "--yes").stderr.replace(" (run", "\n")
    assert NAMED.findall(said) == [("terraform@pve", "a password", "sudo (group sudo)")]
    assert_shown("auditing.md", "Who is root without a factor", pveauth("doctor").stdout)
    assert "uid=0" in host.sudo("terraform@pve", PASSWORD).output
    assert not any("tokens@pve" in finding["message"] for finding in complaints())
    with advised("if a program uses the account", about="terraform@pve"):
        cluster.add_totp("terraform@pve")
        pveauth("refresh")
    assert not host.sudo("terraform@pve", PASSWORD, "")


def test_every_way_is_found_and_agrees_with_sudo(cluster, host, scratch):
    cluster.write("pveauth.cfg", "local-groups: disk=Sys.PowerMgmt\nkey-alone-groups: automation\n")
    cluster.append("user.cfg", "role:Power:Sys.PowerMgmt:")
    groups = {"admin": ["admin"], "safe": ["admin"], "both": ["admin", "barred"], "viewer": ["viewers"]}
    for name in [*groups, "named", "qm", "postgres", "listed", "power", "plain"]:
        cluster.add_user(f"{name}@pve", PASSWORD, groups=groups.get(name, ()))
    cluster.add_totp("safe@pve")
    cluster.add_user("disabled@pve", PASSWORD, groups=["admin"], enable=False)
    cluster.add_user("shellless@pve", PASSWORD, groups=["admin"], may_log_in=False)
    cluster.add_user("keyless@pve", groups=["admin"])
    cluster.add_user("key@pve", groups=["admin"])
    cluster.add_user("ansible@pve", groups=["admin", "automation"])
    cluster.add_totp("ansible@pve")
    cluster.grant("/nodes", "power@pve", "Power")
    host.setup()
    add_key("key@pve", scratch)
    add_key("ansible@pve", scratch)
    host.add_account("lou", PASSWORD, "--groups=sudo")
    host.add_account("locked", None, "--groups=sudo")
    host.add_account("expired", PASSWORD, "--groups=sudo", "--expiredate=2")
    host.add_account("toor", PASSWORD, "--non-unique", "--uid=0")
    host.add_account("backups", None, "--groups=shadow")
    run("install", "-D", scratch / "key@pve.pub", "/home/backups/.ssh/authorized_keys")
    run("sed", "-i", "/^sudo:/s/$/,listed@pve/", "/etc/group")
    host.sudoers(
        f"{EXACT}User_Alias NAMED = named@pve\nNAMED, %pve-admin ALL=(ALL) NOPASSWD: ALL\n"
        "%pve-barred ALL=(ALL) !ALL\n%pve-viewers elsewhere=(ALL) ALL\nqm@pve ALL=/usr/bin/id\n"
        "postgres@pve ALL=(ALL, !root) ALL\n"
        "%pveauth ALL=(root) NOPASSWD:NOSETENV: /usr/local/bin/pveauth-sudo"
    )
    found = named()
    assert found == {
        "admin@pve": ("a password", "sudo"),
        "ansible@pve": ("an SSH key under key-alone-groups", "sudo"),
        "backups": ("an SSH key", "group shadow"),
        "key@pve": ("an SSH key", "sudo"),
        "listed@pve": ("a password", "sudo (group sudo)"),
        "lou": ("a password", "sudo (group sudo)"),
        "named@pve": ("a password", "sudo"),
        "power@pve": ("a password", "group disk"),
        "qm@pve": ("a password", "sudo for /usr/bin/id"),
        "toor": ("a password", "uid 0"),
    }
    for user in "admin both viewer named qm postgres listed power plain".split():
        is_root = "uid=0" in host.sudo(f"{user}@pve", PASSWORD, command="/usr/bin/id").output
        assert is_root == ("sudo" in found.get(f"{user}@pve", ("", ""))[1]), user
    assert [f["severity"] for f in root_check() if "ansible@pve" in f["message"]] == ["ok"]


def test_whoever_can_make_anyone_root_is_named_without_a_shell(cluster, host, pveauth):
    grants = {
        "acl": ("/nodes/node1", "Permissions.Modify"),
        "roles": ("/access", "Sys.Modify"),
        "realms": ("/access/realm", "Realm.Allocate"),
        "helpdesk": ("/access/groups/staff", "User.Modify"),
        "recruiter": ("/access/groups/empty", "User.Modify"),
        "other-node": ("/nodes/node2", "Permissions.Modify"),
        "other-group": ("/access/groups/guests", "User.Modify"),
    }
    for name, (path, privilege) in grants.items():
        cluster.add_user(f"{name}@pve", PASSWORD, may_log_in=False)
        cluster.append("user.cfg", f"role:{name}:{privilege}:")
        cluster.grant(path, f"{name}@pve", name)
    # Its account may be on another node, or have no shell.
    cluster.add_user("bob@pam", may_log_in=False)
    cluster.grant("/nodes/node1", "bob@pam", "acl")
    cluster.add_user("ann@pve", PASSWORD, groups=["staff"])
    cluster.add_user("guest@pve", PASSWORD, groups=["guests"])
    cluster.add_totp("ann@pve")
    cluster.append("user.cfg", TERRAFORM)
    cluster.grant("/nodes", "ann@pve", "Terraform")
    cluster.append("user.cfg", "group:empty:::", "acl:1:/nodes:@empty:Terraform:")
    host.setup()
    assert named() == {}

    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Modify\n")
    pveauth("refresh")
    found = named()
    assert found.pop("bob@pam") == found["acl@pve"]
    assert found == {
        f"{name}@pve": ("a password", f"can make anyone root ({privilege} on {path})")
        for name, (path, privilege) in grants.items() if not name.startswith("other")
    }


def test_require_factor_shuts_out_a_key_and_not_a_password(terraform, cluster, host, scratch):
    cluster.add_user("key@pve", may_log_in=False)
    cluster.grant("/nodes", "key@pve", "Terraform")
    # Without a shell, a key opens nothing.
    cluster.add_user("realms@pve", may_log_in=False)
    cluster.append("user.cfg", "role:Realms:Realm.Allocate:")
    cluster.grant("/access/realm", "realms@pve", "Realms")
    host.setup()
    add_key("key@pve", scratch)
    add_key("realms@pve", scratch)
    assert set(named()) == {"terraform@pve", "key@pve"}
    cluster.append("pveauth.cfg", "require-factor: 1")
    assert set(named()) == {"terraform@pve"}


def test_a_local_account_is_safe_once_it_is_asked_for_a_factor(cluster, host):
    cluster.add_user("lou@pam")
    cluster.add_totp("lou@pam")
    host.setup()
    host.add_account("lou", PASSWORD, "--groups=sudo")
    with advised("take that right from the local account", about="lou can become root"):
        run("gpasswd", "--delete", "lou", "sudo")
    run("gpasswd", "--add", "lou", "sudo")
    host.setup("--local-accounts")
    assert named() == {}


def test_a_sudo_that_cannot_be_asked_is_not_taken_for_a_no(terraform, cluster, host):
    cluster.add_totp("terraform@pve")
    host.setup()
    try:
        Path("/etc/sudoers").chmod(0o666)
        assert [finding["severity"] for finding in root_check()] == ["warning"]
        with advised("must answer at once", about="/etc/sudoers is world writable") as remedy:
            Path("/etc/sudoers").chmod(0o440)
            remedy.run()
    finally:
        Path("/etc/sudoers").chmod(0o440)


@pytest.mark.long
def test_a_sudo_that_hangs_is_given_up(terraform, host, sudo_in_front):
    host.setup()
    sudo_in_front("exec sleep 1000")
    (finding,) = root_check()
    assert finding["severity"] == "warning" and "sudo cannot be asked: timed out" in finding["message"]


def test_keys_that_nobody_can_list_count_as_there(cluster, host):
    cluster.add_user("ci@pve")
    host.setup()
    host.add_account("deploy")
    host.sudoers(f"{EXACT}ci@pve, deploy ALL=(ALL) NOPASSWD: ALL")
    assert named() == {}
    own = Path("/etc/ssh/sshd_config.d/00-own.conf")
    for line in "TrustedUserCAKeys /etc/ssh/ca.pub", "AuthorizedKeysFile .ssh/authorized_keys /etc/keys/%u":
        own.write_text(line + "\n")
        assert named() == {"deploy": ("an SSH key", "sudo")}
    own.write_text("Match Group pve-ci\nAuthenticationMethods publickey\n")
    assert named() == {"ci@pve": ("an SSH key", "sudo")}


def test_a_node_without_sudo_has_nobody_to_name(terraform, host, without_sudo):
    host.setup()
    assert [finding["message"] for finding in root_check()] == ["no account but root can become root here"]


def test_accounts_that_sudo_cannot_tell_apart_get_one_question(cluster, host, scratch, sudo_in_front):
    for number in range(60):
        cluster.add_user(f"u{number}@pve", groups=[f"g{number % 20}", "admin" if number % 2 else "staff"])
    cluster.append("priv/shadow.cfg", *(f"u{number}:$5$salt$hash:" for number in range(60)))
    host.setup()
    sudo_in_front(f'echo "$*" >>{scratch}/questions; exec /usr/bin/sudo "$@"')
    for rule, questions in ("%pve-admin", 2), ("%pve-admin, +netgroup", 60):
        (scratch / "questions").write_text("")
        host.sudoers(f"{EXACT}{rule} ALL=(ALL) ALL")
        assert set(named()) == {f"u{number}@pve" for number in range(1, 60, 2)}
        assert (scratch / "questions").read_text().count("@pve") == questions
