"""A login's line says how it was made, and the node remembers each account's last one."""

import json
import time
from pathlib import Path

import pytest

from harness import STATE_DIR, Service, run, totp, wait_until
from harness.service import connect, message, receive
from scenes.command_line import PASSWORD
from scenes.conversations import connect_as
from scenes.placements import placed
from scenes.ssh_keys import fingerprint, in_batch_mode, make_key, public

RECORD = STATE_DIR / "private/logins"
SPOOL = Path("/run/pveauth/private/logins")


def notes(kind):
    lines = RECORD.read_text().splitlines() if RECORD.exists() else []
    return [line.split(" ")[1:] for line in lines if line.startswith(f"{kind} ")]


def last_logins():
    """For each name, its uid, method and key."""
    return {name: (uid, method, key) for uid, _, method, key, _, name in notes("login")}


def await_login(name, method, key="-"):
    wanted = run("id", "-u", name).stdout.strip(), method, key
    wait_until(lambda: last_logins().get(name) == wanted, f"{name}'s login by {method}")


def counts():
    return {f"{method} {result}": int(count) for method, result, count in notes("count")}


def methods(syslog):
    """What follows the user in each line of a login."""
    return [line.partition(" user=")[2] for line in syslog.lines("authentication succeeded")]


@pytest.fixture
def key(cluster, host, sshd):
    """The fingerprint of the second of joe@pve's keys, which the client has."""
    cluster.add_user("joe@pve", PASSWORD)
    host.setup(module_arguments="nodelay")
    for file in make_key(sshd.key.with_name("other")), public(sshd.key):
        run("pveauth", "user", "key", "add", "joe@pve", file)
    return fingerprint(public(sshd.key))


@placed("service")
def test_each_way_in_has_its_method_in_the_line_and_in_the_record(placement, cluster, key, sshd, syslog):
    began = int(time.time())
    assert in_batch_mode(sshd, "joe@pve").returncode == 0
    await_login("joe@pve", "key", key)
    cluster.append("pveauth.cfg", "remember-factor: 1h")
    secret = cluster.add_totp("joe@pve")
    added = run("pveauth", "user", "tfa", "add", "joe@pve", "--type", "recovery", "--output-format", "json")
    run("pveauth", "refresh")
    assert sshd.login("joe@pve", totp(secret), key=True) and sshd.login("joe@pve", key=True)
    session = sshd.login("joe@pve", PASSWORD, json.loads(added.stdout)["recovery"][0], command="env")
    assert session and "PVEAUTH_METHOD" not in session.output
    assert methods(syslog) == [
        f"joe@pve method=key key={key}",
        f"joe@pve method=key+totp key={key}",
        f"joe@pve method=key+remembered key={key}",
        "joe@pve method=password+recovery",
    ]
    await_login("joe@pve", "password+recovery")
    [(_, used, which, _, _)] = notes("key")
    assert which == key and began - 1 <= int(used) <= time.time()


def test_a_provider_and_a_token_are_methods(cluster, host, provider, syslog):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    assert host.pamtester("ann@sso", "", provider.approve("ann"))
    assert host.pamtester("ann@sso!ci", cluster.add_token("ann@sso!ci"), arguments="allow_tokens")
    assert methods(syslog) == ["ann@sso method=openid", "ann@sso!ci method=token"]


def test_a_key_alone_has_its_line_without_the_session_hook(key, sshd, syslog):
    run("sed", "-i", "/@include common-session/d", "/etc/pam.d/sshd")
    run("pveauth", "refresh")
    assert in_batch_mode(sshd, "joe@pve").returncode == 0
    assert wait_until(lambda: methods(syslog), "the line") == ["joe@pve method=key"]


@placed("ordinary", "child")
def test_logins_while_the_service_is_down_are_kept_and_others_are_none(placement, key, host, sshd):
    host.add_account("lou", PASSWORD)
    host.sudoers("joe@pve ALL=(ALL) ALL")
    assert host.login("joe@pve", PASSWORD) and sshd.login("lou", PASSWORD, methods="password")
    assert not any(host.pamtester(f"guess{number}@pve", "wrong") for number in range(3))
    assert host.sudo("joe@pve", PASSWORD) and not host.sudo("joe@pve", "wrong")
    assert host.pamtester("nobody", service="cron", operations="acct_mgmt open_session")
    run("su", "--command", "true", "root")
    assert not RECORD.exists()
    with Service():
        await_login("joe@pve", "password")
        await_login("lou", "password")
    assert set(last_logins()) == {"joe@pve", "lou"} and "guess" not in RECORD.read_text()
    assert counts() == {"password success": 1, "password failure": 3}


@placed("child")
def test_the_record_outlasts_a_service_that_is_killed(placement, key, host):
    with Service():
        since = wait_until(lambda: notes("since"), "the record")
        for _ in range(2):
            assert not host.pamtester("joe@pve", "wrong")
        assert host.login("joe@pve", PASSWORD)
        await_login("joe@pve", "password")
        wait_until(lambda: not list(SPOOL.parent.glob("logins*")), "the end of the write")
        # A mere count waits in memory.
        assert host.pamtester("joe@pve", PASSWORD)
        wait_until(lambda: SPOOL.exists() and SPOOL.read_text(), "the note")
    with Service():
        wait_until(lambda: counts() == {"password success": 2, "password failure": 2}, "the counts")
    assert notes("since") == since and "joe@pve" in last_logins()


def test_a_local_accounts_key_is_recorded_until_the_account_is_deleted(key, host, sshd, service):
    host.add_account("lou")
    for account in "lou", "root":
        sshd.authorize(account)
        assert sshd.login(account, key=True)
    await_login("lou", "key", key)
    await_login("root", "key", key)
    run("userdel", "--force", "lou")
    wait_until(lambda: set(last_logins()) == {"root"}, "lou's record to go")


def test_the_record_claims_nothing_of_a_time_without_setup(key, host):
    with Service():
        assert host.login("joe@pve", PASSWORD)
        await_login("joe@pve", "password")
    run("pveauth", "setup", "--undo")
    assert not notes("since") and "joe@pve" in last_logins()


def test_no_login_needs_the_record(key, sshd, syslog):
    RECORD.mkdir()
    with Service() as service:
        sshd.authorize("root")
        assert sshd.login("joe@pve", PASSWORD)
        service.hang()
        assert sshd.login("root", key=True)


def test_only_root_adds_to_the_record(key, service):
    hello = message({"version": 1, "purpose": {"LoginNote": "login 0 1 key - : forged"}})
    with connect_as("nobody") as caller:
        caller.sendall(hello)
        assert receive(caller) == {"Forbidden": "only root may add to the record of logins"}
    with connect() as caller:
        caller.sendall(hello.replace(b"forged", b"honest"))
        wait_until(lambda: set(last_logins()) == {"honest"}, "root's note")


def test_a_typed_name_forges_no_field(cluster, host, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    for name in "x method=key key=abc@pve", "method=key@pve":
        assert not host.pamtester(name, "wrong") and run("pveauth", "login", name, check=False).returncode
    assert len(syslog.lines("authentication failure")) >= 2
    assert "method=" not in syslog.text and "key=" not in syslog.text


def test_a_login_at_the_gateway_counts(site, sshd, syslog):
    assert site.client().gets_in()
    await_login("vic@pve", "key", key := fingerprint(public(sshd.key)))
    assert methods(syslog) == [f"vic@pve method=key key={key}"]
