"""A login is judged whole after its last prompt, so what was proven before that prompt must still hold."""

import pytest

from scenes.command_line import PASSWORD, RESET, RESET_PASSWORD, Cli, after
from harness import converse, totp
from servers.soft_key import SoftKey, use_samples
from scenes.ssh_keys import fingerprint, public
from scenes.tickets import install_key


@pytest.fixture
def secret(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    return secret


def test_a_password_that_is_reset_at_the_prompt_for_the_code_gives_no_root(placement, secret, host, syslog):
    host.sudoers("joe@pve ALL=(ALL) ALL")
    code = totp(secret)
    thief = host.sudo("joe@pve", PASSWORD, after(RESET_PASSWORD, code))
    assert not thief and len(thief.prompts) == 2
    syslog.expect("authentication failure", "user=joe@pve", "have just been changed")
    # The code was never looked at, so it is not spent.
    assert "uid=0" in host.sudo("joe@pve", RESET, code).output


def test_nor_does_it_open_any_other_door(secret, door):
    assert not door("joe@pve", PASSWORD, after(RESET_PASSWORD, totp(secret)))
    assert door("joe@pve", RESET, totp(secret))


def test_nor_does_it_get_a_ticket(secret, cluster):
    install_key(cluster)
    thief = converse(["pveauth", "ticket", "joe@pve"], PASSWORD, after(RESET_PASSWORD, totp(secret)))
    assert not thief and "PVE:joe@pve" not in thief.output
    assert "PVE:joe@pve" in converse(["pveauth", "ticket", "joe@pve"], RESET, totp(secret)).output


@pytest.mark.parametrize("placement", ["ordinary", "service"], indirect=True)
def test_a_key_that_is_deleted_at_the_prompt_lets_nobody_in(placement, secret, sshd, syslog):
    Cli()(f"user key add joe@pve {public(sshd.key)}")
    deletion = f"user key delete joe@pve {fingerprint(sshd.key)}"
    thief = sshd.login("joe@pve", after(deletion, totp(secret)), key=True)
    assert not thief and len(thief.prompts) == 1
    syslog.expect("authentication failure", "is not one of the user's keys")


def test_nor_does_it_pass_for_a_key_from_a_home_at_the_next_try(secret, host, sshd):
    host.service("sshd", "auth required pam_pve.so nodelay second_factor_only")
    shown = ("-E", f"SSH_AUTH_INFO_0=publickey {public(sshd.key).read_text().strip()}")
    after_a_key = {"service": "sshd", "operations": "authenticate", "options": shown}
    Cli()(f"user key add joe@pve {public(sshd.key)}")
    Cli()(f"user key delete joe@pve {fingerprint(sshd.key)}")
    assert not host.pamtester("joe@pve", totp(secret), **after_a_key)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret), **after_a_key)


def test_a_key_and_a_code_need_no_file_of_passwords(secret, cluster, sshd):
    Cli()(f"user key add joe@pve {public(sshd.key)}")
    cluster.write("priv/shadow.cfg", "\0" * 999)
    assert not sshd.login("joe@pve", PASSWORD, totp(secret))
    assert sshd.login("joe@pve", totp(secret), key=True)


def test_a_change_that_touches_nothing_proven_ends_no_login(secret, door):
    changes = "user modify joe@pve --comment moved\nuser add amy@pve --password 'another horse'"
    assert door("joe@pve", PASSWORD, after(changes, totp(secret)))


def test_a_browsers_answer_does_not_outlast_the_password(cluster, web_app):
    use_samples(cluster)
    login = web_app.login("webauthn@pve")
    Cli()(f"passwd webauthn@pve --password '{RESET}'")
    assert "have just been changed" in login.finish(SoftKey.sample("es256").get(login.challenge))


def test_an_approval_does_not_outlast_the_key(cluster, provider, host, sshd):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    host.setup(module_arguments="nodelay")
    Cli()(f"user key add ann@sso {public(sshd.key)}")
    deletion = f"user key delete ann@sso {fingerprint(sshd.key)}"
    thief = sshd.login("ann@sso", after(deletion, ""), provider.approve("ann"), key=True)
    assert not thief and len(thief.prompts) == 2
