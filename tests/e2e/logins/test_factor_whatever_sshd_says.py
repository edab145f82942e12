"""The module refuses an ssh login that owes a factor or an approval, however sshd is configured."""

from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import run, totp
from scenes.ssh_keys import gets_in_alone, in_batch_mode

DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
OWING = ["joe@pve", "new@strict", "olga@sso"]
LAPSES = {
    "removed": lambda sshd: DROP_IN.unlink(),
    "not loaded": lambda sshd: run("sed", "-i", "/^Include/d", "/etc/ssh/sshd_config"),
    "overridden": lambda sshd: sshd.take_own_keys("publickey"),
}


@pytest.fixture
def secret(cluster, host, sshd):
    """Joe's. Everyone has a key in their home, and the cluster holds none."""
    cluster.add_realm("pve", "pve")
    cluster.add_realm("ldap", "strict", server1="127.0.0.1", base_dn="o=x", user_attr="uid", tfa="type=oath")
    cluster.add_realm("openid", "sso", **{"issuer-url": "https://127.0.0.1:1", "client-id": "pve"})
    for user in *OWING, "amy@pve":
        cluster.add_user(user, PASSWORD if user.endswith("@pve") else None)
    cluster.add_user("bot@pve", groups=["automation"])
    cluster.add_totp("bot@pve")
    cluster.append("pveauth.cfg", "key-alone-groups: automation")
    secret = cluster.add_totp("joe@pve")
    host.add_account("lee")
    host.setup(module_arguments="nodelay")
    for user in *OWING, "amy@pve", "bot@pve", "lee", "root":
        sshd.authorize(user)
    return secret


@pytest.mark.parametrize("placement, lapse", [
    ("service", "removed"), ("ordinary", "not loaded"), ("service", "overridden"),
], indirect=["placement"])
def test_a_key_alone_admits_only_those_who_owe_nothing(placement, secret, sshd, syslog, lapse):
    LAPSES[lapse](sshd)
    assert [user for user in OWING if gets_in_alone(sshd, user)] == []
    syslog.expect("joe@pve", "is not in key-alone-groups")
    assert [user for user in ("amy@pve", "bot@pve", "lee", "root") if not gets_in_alone(sshd, user)] == []


def test_the_user_is_told_and_can_still_give_password_and_code(secret, sshd):
    DROP_IN.unlink()
    sshd.configure("KbdInteractiveAuthentication yes")
    assert "sshd has not asked for it" in in_batch_mode(sshd, "joe@pve").stderr
    assert sshd.login("joe@pve", PASSWORD, totp(secret))


@pytest.mark.parametrize("methods", ["publickey,keyboard-interactive", "keyboard-interactive,publickey"])
def test_the_factor_counts_before_or_after_the_key(secret, sshd, methods):
    sshd.take_own_keys(methods)
    assert sshd.login("joe@pve", PASSWORD, totp(secret), methods=methods)


def test_another_modules_yes_does_not_stand_in_for_the_factor(secret, host, sshd):
    host.service("sshd", "auth sufficient pam_permit.so\n" + Path("/etc/pam.d/sshd").read_text())
    assert not sshd.login("joe@pve") and sshd.login("amy@pve")


def test_sshd_is_known_by_its_terminal_under_any_service_name(secret, host):
    def passes(user, terminal):
        return host.pamtester(user, operations="acct_mgmt", options=("-I", f"tty={terminal}")).ok

    assert not passes("joe@pve", "ssh") and passes("amy@pve", "ssh") and passes("joe@pve", "cron")
