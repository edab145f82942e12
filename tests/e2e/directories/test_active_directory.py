"""Logins to an ad realm, against Samba as the domain controller."""

import pytest

from harness.doors import UNAVAILABLE
from servers.samba import DISABLED_ACCOUNT, DOMAIN, LOCKOUT_THRESHOLD, PASSWORD, account


@pytest.fixture(scope="module", autouse=True)
def accounts(samba):
    samba.modify(
        account("joe"), account("locked"), account("hasty"), account("new", pwdLastSet="0"),
        account("disabled", userAccountControl=DISABLED_ACCOUNT),
        account("expired", accountExpires="1000000"),
    )


@pytest.mark.parametrize("door", ["sshd"], indirect=True)
def test_login(cluster, samba, door):
    samba.add_realm(cluster)
    cluster.add_user("joe@office")
    assert not door("joe@office", "wrong")
    assert door("joe@office", PASSWORD)


def test_starttls(cluster, samba, host):
    samba.add_realm(cluster, mode="ldap+starttls")
    cluster.add_user("joe@office")
    assert host.pamtester("joe@office", PASSWORD)


def test_a_name_with_its_own_domain_is_bound_as_it_is(cluster, samba, host):
    samba.add_realm(cluster, domain="elsewhere.test")
    cluster.add_user(f"joe@{DOMAIN}@office")
    assert host.pamtester(f"joe@{DOMAIN}@office", PASSWORD)


def test_a_realm_can_ignore_letter_case(cluster, samba, host):
    samba.add_realm(cluster, **{"case-sensitive": 0})
    cluster.add_user("Joe@office")
    assert host.pamtester("JOE@office", PASSWORD)


def test_plain_ldap_gets_the_remedy(cluster, samba, refusal, realm_findings):
    samba.add_realm(cluster, mode="ldap")
    cluster.add_user("joe@office")
    assert "demands TLS" in refusal("joe@office", PASSWORD, code=UNAVAILABLE)
    assert "demands TLS" in realm_findings("fault")


@pytest.mark.parametrize(("name", "reason"), [
    ("disabled", "account is disabled"), ("expired", "account has expired"),
    ("new", "must be changed"), ("stranger", "no such user"),
])
def test_the_log_gives_the_reason(cluster, samba, refusal, name, reason):
    samba.add_realm(cluster)
    cluster.add_user(f"{name}@office")
    assert reason in refusal(f"{name}@office", PASSWORD)


def test_the_log_tells_of_a_lockout(cluster, samba, refusal):
    samba.add_realm(cluster)
    cluster.add_user("locked@office")
    for _ in range(LOCKOUT_THRESHOLD):
        assert "wrong password" in refusal("locked@office", "wrong")
    assert "account is locked" in refusal("locked@office", PASSWORD)


def test_empty_passwords_do_not_count_towards_a_lockout(cluster, samba, host, refusal):
    samba.add_realm(cluster)
    cluster.add_user("hasty@office")
    for _ in range(LOCKOUT_THRESHOLD):
        refusal("hasty@office", "")
    assert host.pamtester("hasty@office", PASSWORD)
