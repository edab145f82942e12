"""After an upgrade, what is still loaded of the last release meets today's service and helper."""

import pytest

from scenes.clients import CLIENT, on_both_media
from scenes.command_line import PASSWORD, Cli
from harness import run, totp, wait_until, wrong_totp
from scenes.placements import placed
from servers.openldap import person
from servers.soft_key import SoftKey, use_samples
from scenes.ssh_keys import gets_in_alone, public
from scenes.tickets import install_key, ticket

NEW = "battery staple"
LOADED = "libpam_pve.so", "libpveauth.so", "libnss_pve.so"


@pytest.fixture
def secret(cluster):
    """Of ann@pve. joe@pve has only a password."""
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("ann@pve", PASSWORD)
    return cluster.add_totp("ann@pve")


@placed("ordinary", "service", "child")
def test_the_module_logs_in_and_changes_a_password(placement, cluster, secret, host, sshd, released):
    host.setup(module_arguments="nodelay")
    for user in "joe@pve", "ann@pve":
        run("pveauth", "user", "key", "add", user, public(sshd.key))
    released.install(*LOADED)
    assert sshd.login("joe@pve", PASSWORD) and not sshd.login("joe@pve", "wrong")
    assert gets_in_alone(sshd, "joe@pve") and not gets_in_alone(sshd, "ann@pve")
    assert not host.su("ann@pve", PASSWORD, wrong_totp(secret))
    assert sshd.login("ann@pve", code := totp(secret), key=True)
    assert not host.su("ann@pve", PASSWORD, code)
    assert host.passwd("joe@pve", PASSWORD, NEW, NEW, caller="joe@pve")
    assert host.su("joe@pve", NEW) and not host.su("joe@pve", PASSWORD)


@placed("ordinary", "service")
def test_the_helpers_jobs(placement, cluster, host, openldap, computer, web_app, c_daemon, released):
    use_samples(cluster)
    openldap(person("ann", PASSWORD)).add_realm(cluster)
    host.add_account("lou", PASSWORD)
    for user in "ann@corp", "lou@pam":
        cluster.add_user(user)
    released.install(*LOADED)
    assert host.pamtester("ann@corp", PASSWORD) and not host.pamtester("ann@corp", "wrong")
    key = SoftKey.sample("es256")
    assert host.pamtester("webauthn@pve", "secret", computer.using(key))
    in_a_browser = web_app.login("webauthn@pve")
    assert in_a_browser.finish(key.get(in_a_browser.challenge)) == "ok webauthn@pve"
    ask = c_daemon()
    assert ask("login", "lou@pam", 0, "-", "-", PASSWORD) == ["OK", "lou@pam"]
    assert ask("login", "lou@pam", 0, "-", "-", "wrong")[0] != "OK"


def test_the_module_starts_todays_helper_for_a_provider(cluster, host, provider, released):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    released.install(*LOADED)
    assert host.pamtester("ann@sso", "", provider.approve("ann"))


@on_both_media
@pytest.mark.parametrize("caller", [None, CLIENT])
def test_a_handle_answers_and_logs_in(placement, cluster, secret, client, c_daemon, released, caller):
    token = f"PVEAPIToken=joe@pve!ci={cluster.add_token('joe@pve!ci')}"
    install_key(cluster)
    released.install(*LOADED)
    ask = c_daemon(caller)
    assert ask("has", "joe@pve", "/nodes/node1", "Sys.Console") == ["OK", "yes"]
    assert ask("has", "joe@pve", "/", "Sys.Console") == ["OK", "no"]
    assert ask("token", token) == ["OK", "joe@pve!ci"] and ask("token", token + "0")[0] == "DENIED"
    assert ask("ticket", ticket("joe@pve")) == ["OK", "joe@pve"]
    assert ask("ticket", ticket("joe@pve", number=1))[0] == "DENIED"
    assert ask("login", "ann@pve", 0, "-", "-", PASSWORD, totp(secret)) == ["OK", "ann@pve"]
    run("pveauth", "user", "modify", "joe@pve", "--enable", 0)
    wait_until(lambda: ask("has", "joe@pve", "/nodes/node1", "Sys.Console") == ["OK", "no"], "the change")
    assert ask("login", "joe@pve", 0, "-", "-", PASSWORD)[0] != "OK"


@on_both_media
def test_a_command_without_root(placement, cluster, secret, host, client, released):
    host.enable_nss()
    released.install("pveauth")
    joe = Cli("pveauth", user="joe@pve")
    assert "Sys.Console" in joe("user permissions")
    joe("passwd joe@pve", PASSWORD, NEW, NEW)
    assert joe.attempt("user delete ann@pve", NEW).returncode == 2 and "ann@pve" in cluster.read("user.cfg")
    assert host.pamtester("joe@pve", NEW)


def test_each_event_is_logged_once(pmxcfs, cluster, secret, host, client, c_daemon, syslog, released):
    released.install(*LOADED, "pveauth")
    assert host.pamtester("joe@pve", PASSWORD) and not host.pamtester("ann@pve", "wrong")
    assert c_daemon(CLIENT)("login", "ann@pve", 0, "-", "-", PASSWORD, totp(secret))[0] == "OK"
    run("pveauth", "group", "add", "ops")
    wait_until(lambda: sum("access summary" not in entry for entry in pmxcfs.cluster_log()) >= 4, "all four")
    syslog.expect("group add ops")
    for event in [
        ("authentication succeeded", "user=joe@pve"), ("authentication failure", "user=ann@pve"),
        ("authentication succeeded", "user=ann@pve"), ("group add ops",),
    ]:
        for log in pmxcfs.cluster_log(), syslog.lines():
            assert sum(all(words in line for words in event) for line in log) == 1, (event, log)
