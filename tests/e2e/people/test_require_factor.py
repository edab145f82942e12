"""`require-factor`: every way onto a node needs a second factor, and Proxmox's own ways do not."""

from pathlib import Path

import pytest

from harness import CONFIG_DIR, run, totp
from scenes.clients import CLIENT
from scenes.command_line import PASSWORD, Cli
from scenes.ssh_keys import gets_in_alone, public
from scenes.tickets import install_key

NO_FACTOR = "your account has none that can be used"
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")


@pytest.fixture(autouse=True)
def joe(cluster):
    cluster.add_user("joe@pve", PASSWORD)


def require_factor(cluster):
    cluster.append("pveauth.cfg", "require-factor: 1")
    run("pveauth", "refresh")


def test_no_door_takes_a_password_or_a_key_alone(cluster, host, sshd, syslog):
    host.setup(module_arguments="nodelay")
    host.sudoers("joe@pve ALL=(ALL) ALL")
    run("pveauth", "user", "key", "add", "joe@pve", public(sshd.key))
    doors = {
        "password": lambda: sshd.login("joe@pve", PASSWORD),
        "key": lambda: sshd.login("joe@pve", key=True),
        "su": lambda: host.su("joe@pve", PASSWORD),
        "sudo": lambda: host.sudo("joe@pve", PASSWORD),
        "console": lambda: host.login("joe@pve", PASSWORD),
        "own rule": lambda: host.pamtester("joe@pve", PASSWORD, arguments="require=none"),
    }
    assert [name for name, enter in doors.items() if not enter()] == []
    require_factor(cluster)
    for name, enter in doors.items():
        outcome = enter()
        assert not outcome and NO_FACTOR in outcome.output + "".join(outcome.prompts), (name, outcome)
    syslog.expect("joe@pve", "require-factor is on")
    assert NO_FACTOR not in sshd.login("joe@pve", "wrong").output
    assert sshd.login("joe@pve", PASSWORD, totp(cluster.add_totp("joe@pve")))


def test_only_key_alone_groups_get_in_by_a_key_whatever_sshd_was_told(cluster, host, sshd):
    cluster.add_user("bot@pve", PASSWORD, groups=["automation"])
    cluster.append("pveauth.cfg", "key-alone-groups: automation")
    host.setup(module_arguments="nodelay")
    users = "joe@pve", "bot@pve"
    for user in users:
        run("pveauth", "user", "key", "add", user, public(sshd.key))
        sshd.authorize(user)
    # sshd still goes by the old snapshot.
    cluster.append("pveauth.cfg", "require-factor: 1")
    assert "pveauth-key-alone" in run("id", "joe@pve").stdout
    assert [user for user in users if gets_in_alone(sshd, user)] == ["bot@pve"]
    run("pveauth", "refresh")
    assert [user for user in users if "pveauth-key-alone" in run("id", user).stdout] == ["bot@pve"]
    assert not sshd.login("bot@pve", PASSWORD)
    DROP_IN.unlink()
    assert [user for user in users if gets_in_alone(sshd, user)] == ["bot@pve"]


def test_the_gateway_needs_the_factor(cluster, host, sshd):
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.append("pveauth.cfg", "guest-commands: 1", "gateway-groups: students")
    host.setup(module_arguments="nodelay")
    assert sshd.login("vic@pve", PASSWORD, command="help")
    require_factor(cluster)
    assert NO_FACTOR in sshd.login("vic@pve", PASSWORD, command="help").output
    assert sshd.login("vic@pve", PASSWORD, totp(cluster.add_totp("vic@pve")), command="help")


@pytest.mark.parametrize("caller", [None, CLIENT])
def test_a_c_program_needs_the_factor_of_a_user_but_not_of_a_token(cluster, client, c_daemon, caller):
    secret = cluster.add_token("joe@pve!ci")
    ask = c_daemon(caller)
    assert ask("login", "joe@pve", 0, "none", "-", PASSWORD)[0] == "OK"
    require_factor(cluster)
    assert ask("login", "joe@pve", 0, "none", "-", PASSWORD)[0] == "AUTH"
    assert ask("login", "joe@pve!ci", 2, "none", "-", secret)[0] == "OK"


def test_a_providers_approval_stays_enough(cluster, host, provider):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    require_factor(cluster)
    assert host.pamtester("ann@sso", "", provider.approve("ann"))


def test_what_the_web_interface_allows_still_takes_only_the_password(cluster, host, service):
    install_key(cluster)
    host.setup(module_arguments="nodelay")
    require_factor(cluster)
    assert Cli()("ticket joe@pve", PASSWORD).startswith("PVE:joe@pve:")
    assert host.passwd("joe@pve", PASSWORD, "a new horse", "a new horse", caller="joe@pve")
    added = Cli(user="joe@pve").json("user tfa add joe@pve --type recovery", "a new horse")
    assert host.su("joe@pve", "a new horse", added["recovery"][0])


def test_a_local_account_owes_it_only_with_an_entry_and_root_never(cluster, host):
    run("chpasswd", input=f"root:{PASSWORD}\n")
    for name in "lou", "lee":
        host.add_account(name, PASSWORD)
    for user in "lou@pam", "root@pam":
        cluster.add_user(user)
    host.setup("--local-accounts", module_arguments="nodelay include_root")

    def admitted():
        return [name for name in ("lou", "lee", "root") if host.su(name, PASSWORD)]

    assert admitted() == ["lou", "lee", "root"]
    require_factor(cluster)
    assert admitted() == ["lee", "root"] and Cli().logs_in("root@pam", PASSWORD)
    (CONFIG_DIR / "user.cfg").unlink()
    assert admitted() == ["lee", "root"]
