"""The module and the C interface under accounts other than root."""

import time
from pathlib import Path

import pytest

from scenes.clients import CLIENT, GROUP, on_both_media
from scenes.command_line import PASSWORD
from harness import Service, run, totp, wait_until, wrong_totp
from harness.doors import UNAVAILABLE, WRONG
from harness.process import as_user
from servers.oidc_provider import CALLBACK
from servers.soft_key import SoftKey, use_samples

JOIN = f"usermod -aG {GROUP}"
SECOND_FACTOR_ONLY = 4


@pytest.fixture
def secret(cluster, host):
    """Joe's. Ann has no factor, and kim is a local account."""
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, PASSWORD, groups=["ops"])
    host.add_account("kim", "local password")
    secret = cluster.add_totp("joe@pve")
    host.setup()
    return secret


@on_both_media
def test_a_client_gets_roots_answer_from_every_call(placement, cluster, secret, client, c_daemon):
    token = f"PVEAPIToken=ann@pve!ci={cluster.add_token('ann@pve!ci')}"
    as_root, as_client = c_daemon(), c_daemon(CLIENT)
    assert run("cat", cluster.directory / "user.cfg", user=CLIENT, check=False).returncode == 1
    for expected, *call in [
        ("OK", "has", "joe@pve", "/nodes/node1", "Sys.Console"),
        ("NOT_FOUND", "has", "joe@pve", "/", "VM.Fly"),
        ("OK", "tree", "joe@pve", '["perm", "/", ["Sys.Console"]]', "-"),
        ("OK", "user", "joe@pve"),
        ("OK", "uid", run("id", "-u", "ann@pve").stdout.strip()),
        ("OK", "group", "ops"),
        ("OK", "users"),
        ("OK", "groups"),
        ("OK", "roles", "ann@pve!ci", "/nodes"),
        ("OK", "privileges", "ann@pve", "/nodes"),
        ("OK", "token", token),
        ("DENIED", "token", token[:-1]),
        ("INVALID", "token", "Bearer x"),
        ("OK", "login", "ann@pve", 0, "-", "-", PASSWORD),
        ("DENIED", "login", "ann@pve", 0, "VM.Audit", "/vms/100", PASSWORD),
        ("OK", "login", "ann@pve!ci", 2, "-", "-", token.rpartition("=")[2]),
        ("AUTH", "login", "ann@pve", 0, "-", "-", "wrong"),
    ]:
        answer = as_client(*call)
        assert answer[0] == expected and answer == as_root(*call), call
    code = totp(secret)
    assert as_client("login", "joe@pve", 0, "-", "-", PASSWORD, code) == ["OK", "joe@pve"]
    assert as_root("login", "joe@pve", 0, "-", "-", PASSWORD, code)[0] == "AUTH"


@on_both_media
def test_a_clients_handle_follows_the_files_and_the_service(placement, cluster, secret, client, c_daemon):
    ask = c_daemon(CLIENT)

    def a_second_later():
        time.sleep(1)
        return ask("has", "ann@pve", "/nodes/node1", "Sys.Console")

    assert a_second_later() == a_second_later() == ["OK", "yes"]
    cluster.replace("user.cfg", "ann@pve:1:", "ann@pve:0:")
    assert a_second_later() == ["OK", "no"]
    cluster.replace("user.cfg", "ann@pve:0:", "ann@pve:1:")
    assert a_second_later() == ["OK", "yes"]
    client.hang()
    result, allowed, cause = a_second_later()
    assert (result, allowed) == ("UNAVAILABLE", "no") and "systemctl restart pveauth.service" in cause
    client.end()
    result, allowed, cause = a_second_later()
    assert (result, allowed) == ("UNAVAILABLE", "no") and "systemctl start pveauth.service" in cause
    client.start()
    assert a_second_later() == ["OK", "yes"]
    cluster.write("pveauth.cfg", "release: 7\n")
    assert a_second_later() and ask("has", "ann@pve", "/", "Mapping.Use")[0] == "NOT_FOUND"
    cluster.append("user.cfg", "\0")
    assert a_second_later()[:2] == ["DAMAGED", "no"]


def test_a_clients_checks_run_in_its_own_process(pmxcfs, cluster, secret, client, ask_program, scratch):
    trace, start = scratch / "trace", time.monotonic()
    strace = ["strace", "-f", "-e", "trace=connect,clone,clone3,vfork", "-o", trace, *as_user(CLIENT)]
    answers = run(*strace, ask_program, input="has\tann@pve\t/nodes\tSys.Console\n" * 2000).stdout
    assert answers == "0\tyes\n" * 2000
    assert 1 <= trace.read_text().count("/run/pveauth/socket") <= 2 + (time.monotonic() - start) / 0.4
    assert "clone" not in trace.read_text() and "vfork" not in trace.read_text()

    uid, start = run("id", "-u", "ann@pve").stdout, time.monotonic()
    assert run(*strace, ask_program, input=f"uid\t{uid}" * 500).stdout.count("0\tann@pve\t") == 500
    assert trace.read_text().count("/run/pveauth/socket") <= 2 * (2 + (time.monotonic() - start) / 0.4)


def test_a_client_is_told_what_ails_the_cluster(pmxcfs, cluster, secret, client, c_daemon):
    ask = c_daemon(CLIENT)
    assert ask("users")[0] == "OK"
    for fault, words in (pmxcfs.hang, "hangs"), (pmxcfs.shut_down, "is stopped"):
        fault()
        time.sleep(1)
        for call in [("has", "ann@pve", "/", "Sys.Console"), ("login", "ann@pve", 0, "-", "-", PASSWORD)]:
            result, _, cause = ask(*call)
            assert result == "UNAVAILABLE" and words in cause, call
        pmxcfs.recover()
        time.sleep(1)
        assert ask("has", "ann@pve", "/nodes", "Sys.Console") == ["OK", "yes"]


def test_any_other_account_logs_itself_in_and_learns_nothing(pmxcfs, cluster, secret, client, c_daemon):
    cluster.add_user("kim@pam")
    token_secret = cluster.add_token("joe@pve!ci")
    joe, kim = c_daemon("joe@pve"), c_daemon("kim")
    assert joe("login", "joe@pve", 0, "-", "-", PASSWORD, totp(secret)) == ["OK", "joe@pve"]
    assert kim("login", "kim@pam", 0, "-", "-", "local password") == ["OK", "kim@pam"]
    for call in [
        ("login", "ann@pve", 0, "-", "-", PASSWORD),
        ("login", "kim@pam", 0, "-", "-", "local password"),
        ("login", "joe@pve!ci", 2, "-", "-", token_secret),
        ("token", f"PVEAPIToken=joe@pve!ci={token_secret}"),
        ("ticket", "PVE:joe@pve:6B49F910::AAAA"),
        ("has", "joe@pve", "/nodes", "Sys.Console"),
        ("users",),
    ]:
        result, _, cause = joe(*call)
        assert result == "UNPRIVILEGED" and f"{JOIN} joe@pve" in cause, call


def test_only_root_skips_the_password(cluster, secret, client, c_daemon, host):
    for caller in CLIENT, "joe@pve":
        result, _, cause = c_daemon(caller)("login", "joe@pve", SECOND_FACTOR_ONLY, "-", "-", totp(secret))
        assert result == "UNPRIVILEGED" and "only root" in cause
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))


def test_the_group_is_the_processs_own_and_only_that_of_the_group_file(cluster, secret, client, ask_program):
    gid = run("getent", "group", GROUP).stdout.split(":")[2]
    many = ",".join(map(str, range(5000, 5300)))

    def may_ask(*ids):
        return run("setpriv", "--reuid=4242", *ids, ask_program, input="groups\n").stdout == "0\tops\n"

    assert may_ask(f"--regid={gid}", "--clear-groups") and may_ask("--regid=4242", f"--groups={many},{gid}")
    assert not may_ask("--regid=4242", f"--groups={many}")
    run("groupmod", "--new-name", f"{GROUP}2", GROUP)
    assert not may_ask(f"--regid={gid}", "--clear-groups")


def test_www_data_still_asks_about_permissions_without_the_service(pmxcfs, cluster, secret, c_daemon, host):
    cluster.add_user("www-data@pam", may_log_in=False)

    def check():
        ask = c_daemon("www-data")
        assert ask("has", "ann@pve", "/nodes", "Sys.Console") == ["OK", "yes"]
        assert host.pamtester("ann@pve", operations="acct_mgmt", caller="www-data")
        run("pveauth", "check", "ann@pve", "/nodes", "Sys.Console", user="www-data")
        return ask("login", "ann@pve", 0, "-", "-", PASSWORD)[2]

    assert "systemctl start pveauth.service" in check()
    with Service():
        assert f"{JOIN} www-data" in check()


@on_both_media
def test_a_screen_locker_unlocks_for_its_own_user_alone(placement, secret, client, host, syslog):
    host.service("locker", "@include common-auth\n@include common-account")

    def unlock(user, *answers):
        return host.pamtester(user, *answers, service="locker", caller="joe@pve")

    assert unlock("joe@pve", PASSWORD, totp(secret))
    assert len(syslog.lines("authentication succeeded")) == 1
    syslog.expect("pveauthd[", "succeeded; service=locker rhost=- user=joe@pve account=joe@pve")
    assert WRONG in unlock("joe@pve", PASSWORD, wrong_totp(secret)).output
    other = unlock("ann@pve", PASSWORD)
    assert other.prompts == [] and UNAVAILABLE in other.output and JOIN in other.output
    client.end()
    down = unlock("joe@pve", PASSWORD)
    assert down.prompts == [] and UNAVAILABLE in down.output
    assert "systemctl start pveauth.service" in down.output


def test_a_short_name_unlocks_too(cluster, secret, client, host):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    run("pveauth", "refresh")
    assert host.pamtester("ann", PASSWORD, caller="ann@pve")
    assert JOIN in host.pamtester("ann", PASSWORD, caller="joe@pve").output


def test_a_local_accounts_locker_asks_for_its_factor_and_nobody_elses_does(cluster, secret, client, host):
    cluster.add_user("kim@pam")
    own = cluster.add_totp("kim@pam")
    host.add_account("lee")
    host.setup("--local-accounts")
    host.service("locker", "auth requisite pam_pve.so realm=pam\nauth required pam_permit.so")

    def unlock(user, caller, *answers):
        return host.pamtester(user, *answers, service="locker", operations="authenticate", caller=caller)

    assert not unlock("kim", "kim", wrong_totp(own))
    for caller in CLIENT, "lee":
        refused = unlock("kim", caller, totp(own))
        assert not refused and refused.prompts == [] and unlock("lee", caller)
    assert unlock("kim", "kim", totp(own))
    client.end()
    assert unlock("lee", "lee") and not unlock("kim", "kim", totp(own, 1))


def test_under_include_root_no_daemon_admits_root_unchecked(cluster, secret, client, host):
    cluster.add_user("root@pam")
    cluster.add_totp("root@pam")
    host.add_account("lee")
    host.service("site", "auth requisite pam_pve.so realm=pam include_root\nauth required pam_permit.so")

    def log_in(user, caller):
        return host.pamtester(user, service="site", operations="authenticate", caller=caller)

    assert not log_in("root", CLIENT) and JOIN in log_in("root", "lee").output
    factors = cluster.read("priv/tfa.cfg")
    for damage in "", "{":
        cluster.write("priv/tfa.cfg", damage)
        assert log_in("root", None) and not log_in("root", CLIENT)
    cluster.write("priv/tfa.cfg", factors)
    client.end()
    assert "systemctl start pveauth.service" in log_in("root", CLIENT).output
    assert not log_in("root", CLIENT) and not log_in("root", "lee") and log_in("lee", CLIENT)
    for argument in "config_dir=/nowhere", "nodelay=1":
        words = f"realm=pam include_root {argument}"
        host.service("site", f"auth requisite pam_pve.so {words}\nauth required pam_permit.so")
        assert "root's second factor cannot be checked" in log_in("root", CLIENT).output
        assert log_in("root", None) and not log_in("root", CLIENT)


def test_a_clients_login_is_one_line_in_each_log(pmxcfs, cluster, secret, client, host, syslog):
    def attempt(password, caller):
        return host.pamtester("ann@pve", password, options=("-I", "rhost=192.0.2.7"), caller=caller)

    assert attempt(PASSWORD, CLIENT) and not attempt("wrong", CLIENT) and attempt(PASSWORD, "ann@pve")
    fields = "service=pveauth-test rhost={} user=ann@pve account={}".format
    expected = [
        f"authentication succeeded; {fields('192.0.2.7', CLIENT)} method=password",
        f"authentication failure; {fields('192.0.2.7', CLIENT)} reason=wrong password",
        f"authentication succeeded; {fields('-', 'ann@pve')} method=password",
    ]
    assert [line.partition("]: ")[2] for line in syslog.lines("authentication")] == expected
    wait_until(lambda: any(entry.endswith(expected[-1]) for entry in pmxcfs.cluster_log()), "the cluster log")
    assert [entry.partition(": ")[2] for entry in pmxcfs.cluster_log() if "authentic" in entry] == expected


def test_a_password_changes_only_after_the_whole_login(cluster, secret, client, host, syslog):
    new = ["another horse"] * 2
    for code, caller in (wrong_totp(secret), CLIENT), (totp(secret), "joe@pve"):
        outcome = host.pamtester("joe@pve", PASSWORD, code, *new, operations="chauthtok", caller=caller)
        assert outcome.ok == (caller == "joe@pve")
    assert ["account=joe@pve" in line for line in syslog.lines("password changed")] == [True]
    assert host.pamtester("joe@pve", new[0], totp(secret, 1))


def test_a_client_logs_in_and_enrols_with_a_browser(pmxcfs, cluster, client, web_app, syslog):
    use_samples(cluster)
    cluster.add_user("ann@pve", "secret")
    web_app.wrapper, key = as_user(CLIENT), SoftKey.new()
    enrolment = web_app.enrol("ann@pve", caller="ann@pve", password="secret")
    assert enrolment.finish(key.create(enrolment.challenge)) == "ok"
    syslog.expect("changed; service=browser_calls", f"account={CLIENT} command=user tfa add ann@pve")

    # Now she has a factor, and root's word is root's alone.
    assert "log ann@pve in first" in web_app.enrol("ann@pve", caller="ann@pve", password="secret").begun
    assert web_app.enrol("ann@pve").begun.startswith("permission denied")
    syslog.expect("authentication failure", f"user=root@pam account={CLIENT}")
    assert web_app.login("ann@pve", "wrong").begun.startswith("authentication failed")
    assert "only root" in web_app.login("ann@pve", "-", flags=SECOND_FACTOR_ONLY).begun
    login = web_app.login("ann@pve")
    answer = key.get(login.challenge)
    assert login.finish(answer) == "ok ann@pve"
    assert "one attempt" in login.finish(answer)
    assert web_app.enrol("ann@pve", caller="ann@pve", password="secret").challenge

    login = web_app.login("ann@pve")
    client.end()
    client.start()
    assert "begin again" in login.finish(key.get(login.challenge))


def test_another_account_uses_a_browser_only_for_its_own_key(cluster, client, host, web_app):
    use_samples(cluster)
    host.enable_nss()
    web_app.wrapper = as_user("webauthn@pve")
    login = web_app.login("webauthn@pve")
    assert login.finish(SoftKey.sample("es256").get(login.challenge)) == "ok webauthn@pve"
    enrolment = web_app.enrol("webauthn@pve", caller="webauthn@pve", password="secret")
    for refused in web_app.login("u2f@pve"), web_app.openid("sso", CALLBACK), enrolment:
        assert JOIN in refused.begun


@pytest.mark.parametrize("caller", [None, CLIENT])
def test_a_buffer_that_is_too_small_loses_no_browser_login(cluster, provider, client, web_app, caller):
    use_samples(cluster)
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    web_app.wrapper = as_user(caller)
    by_key = web_app.login("webauthn@pve")
    by_provider, misused = (web_app.openid("sso", CALLBACK) for _ in "12")
    for login, answer, user in [
        (by_key, SoftKey.sample("es256").get(by_key.challenge), "webauthn@pve"),
        (by_provider, provider.sign_in(by_provider.text, "ann"), "ann@sso"),
    ]:
        assert "too small" in login.finish(f"small {answer}")
        assert login.finish(answer) == f"ok {user}"
        assert "one attempt" in login.finish(answer)
    assert "too small" in misused.finish(f"small {provider.sign_in(misused.text, 'ann')}")
    assert "one attempt" in misused.finish(f"{CALLBACK}?code=x")


def test_setup_makes_the_group_and_undo_keeps_one_with_members(cluster, host, pveauth):
    def exists():
        return f"\n{GROUP}:" in Path("/etc/group").read_text()

    host.setup()
    assert exists() and int(run("getent", "group", GROUP).stdout.split(":")[2]) < 1000
    run("groupdel", GROUP)
    assert f"lacks {GROUP}" in pveauth("doctor", check=False).stdout
    pveauth("setup", "--upgrade")
    assert exists()
    pveauth("setup", "--undo")
    assert not exists()
    host.setup()
    host.add_account(CLIENT, None, f"--groups={GROUP}")
    assert f"may ask about every user: {CLIENT}" in pveauth("doctor", check=False).stdout
    pveauth("setup", "--undo")
    assert exists()


def test_warnings_and_faults_go_to_the_log_and_not_to_a_user(pmxcfs, cluster, secret, client, host, syslog):
    cluster.append("pveauth.cfg", "no-such-setting: 1")
    assert host.pamtester("ann@pve", PASSWORD, caller="ann@pve")
    assert syslog.lines("pveauthd[", "no-such-setting") == syslog.lines("no-such-setting") != []
    cluster.write("priv/tfa.cfg", "{")
    shown = host.pamtester("ann@pve", PASSWORD, caller="ann@pve").output
    assert "the system's log says why" in shown and "tfa.cfg" not in shown
    syslog.expect("authentication failure", "tfa.cfg")
