"""`passwd` with the shipped stacks."""

import re

import pytest

from harness import totp, wrong_totp

OLD, NEW = "correct horse", "bättery: staple"


@pytest.fixture(autouse=True)
def joe(cluster, host):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="dc=test", user_attr="uid")
    cluster.add_user("ann@corp")
    cluster.add_user("bob@pve", OLD)
    cluster.add_user("joe@pve", OLD)
    host.setup(module_arguments="nodelay")


def test_a_user_changes_their_own(cluster, host):
    bob = cluster.read("priv/shadow.cfg").splitlines()[0]
    outcome = host.passwd("joe@pve", OLD, NEW, NEW, caller="joe@pve")
    assert outcome and len(outcome.prompts) == 3
    assert re.fullmatch(re.escape(bob) + r"\njoe:\$5\$[^$]{8}\$.{43}:\n", cluster.read("priv/shadow.cfg"))
    file = (cluster.directory / "priv/shadow.cfg").stat()
    assert (file.st_uid, file.st_mode & 0o077) == (0, 0)
    assert host.su("joe@pve", NEW) and not host.su("joe@pve", OLD)


def test_the_old_password_alone_changes_nothing_for_a_user_who_has_a_factor(cluster, host, syslog):
    secret, before = cluster.add_totp("joe@pve"), cluster.read("priv/shadow.cfg")
    assert not host.passwd("joe@pve", OLD, wrong_totp(secret), NEW, NEW, caller="joe@pve")
    assert cluster.read("priv/shadow.cfg") == before and syslog.expect("password change refused", "TOTP")
    assert host.passwd("joe@pve", OLD, totp(secret), NEW, NEW, caller="joe@pve")
    assert host.su("joe@pve", NEW, totp(secret, 1))


@pytest.mark.parametrize("name", ["joe@pve", "joe"])
def test_root_needs_no_old_password(host, name):
    outcome = host.passwd(name, NEW, NEW)
    assert outcome and len(outcome.prompts) == 2
    assert host.su("joe@pve", NEW)


@pytest.mark.parametrize("answers", [
    pytest.param(["wrong", NEW, NEW], id="wrong old password"),
    pytest.param(["", NEW, NEW], id="no old password"),
    pytest.param([OLD, NEW, NEW + "!"], id="mistyped"),
    pytest.param([OLD, "7 chars", "7 chars"], id="too short"),
    pytest.param([OLD, "x" * 65, "x" * 65], id="too long"),
])
def test_a_refused_change_leaves_the_file(cluster, host, answers):
    before = cluster.read("priv/shadow.cfg")
    assert not host.passwd("joe@pve", *answers, caller="joe@pve")
    assert cluster.read("priv/shadow.cfg") == before


def test_only_root_changes_that_of_a_disabled_user(cluster, host):
    before = cluster.read("priv/shadow.cfg")
    cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
    assert not host.passwd("joe@pve", OLD, NEW, NEW, caller="joe@pve")
    assert cluster.read("priv/shadow.cfg") == before
    assert host.passwd("joe@pve", NEW, NEW)
    assert cluster.read("priv/shadow.cfg") != before


def test_another_realm_is_told_where_to_go(cluster, host):
    before = cluster.read("priv/shadow.cfg")
    outcome = host.passwd("ann@corp", NEW, NEW)
    assert not outcome and outcome.prompts == [] and "directory" in outcome.output
    assert cluster.read("priv/shadow.cfg") == before


def test_use_authtok_takes_an_earlier_modules_password(host):
    outcome = host.pamtester("joe@pve", NEW, NEW, arguments="use_authtok", operations="chauthtok")
    assert not outcome and outcome.prompts == []
    host.service("twice", "password required pam_pve.so\npassword required pam_pve.so use_authtok")
    outcome = host.pamtester("joe@pve", NEW, NEW, service="twice", operations="chauthtok")
    assert outcome and len(outcome.prompts) == 2
    assert host.su("joe@pve", NEW)


def test_local_passwd_still_works(cluster, host):
    before = cluster.read("priv/shadow.cfg")
    host.add_account("lou", OLD)
    assert host.passwd("lou", OLD, NEW, NEW, caller="lou")
    assert host.su("lou", NEW) and cluster.read("priv/shadow.cfg") == before
