"""What follows on a node once a directory has said that a user is gone or disabled, and what never does."""

import contextlib
import json
import os
from pathlib import Path

import pytest

from scenes.directory_sites import PASSWORD, RECORDS, name_of, on, record_of
from harness import Service, run, totp, wait_until
from scenes.relay import Caller, Refused
from servers import samba as ad
from servers.openldap import GROUPS, PEOPLE, READER, SUFFIX, entry, group, person
from servers.scripted_ldap import BIND, BIND_DONE, ScriptedLdap, found, result
from scenes.ssh_keys import public

ELSEWHERE = f"ou=Elsewhere,{SUFFIX}"


@pytest.fixture
def staff(corp, cluster, host, sshd):
    corp.settings("end-sessions: 1")
    cluster.add_user("canary@pve")
    host.setup(module_arguments="nodelay")
    run("pveauth", "user", "key", "add", corp.ann, public(sshd.key))
    return corp


def cron_takes(host, user):
    return host.pamtester(user, service="cron", operations="acct_mgmt").ok


def by_key(sshd, user):
    return sshd.login(user, key=True, methods="publickey")


def explained(user):
    return json.loads(run("pveauth", "explain", user, "/", "--output-format", "json").stdout)


def ends(process):
    return wait_until(lambda: process.poll() is not None, "the end of a process")


@pytest.fixture
def survives(staff, cluster, host, sessions):
    """Whether ann's process outlasts that of a user who is disabled only now, and cron still takes her."""
    process = sessions.start("sleep", "600", user=staff.ann)

    def check():
        canary = sessions.start("sh", "-c", "trap '' HUP TERM; exec sleep 600", user="canary@pve")
        run("pveauth", "user", "modify", "canary@pve", "--enable", "0")
        with Service():
            ends(canary)
        run("pveauth", "user", "modify", "canary@pve", "--enable", "1")
        is_unmarked = "left-directory" not in explained(staff.ann)
        return process.poll() is None and is_unmarked and cron_takes(host, staff.ann)

    return check


@pytest.mark.parametrize("change", ["disable", "delete"])
def test_the_service_finds_a_leaver_and_ends_her_sessions(staff, host, sessions, syslog, change):
    ann, bob = sessions.connect(staff.ann), sessions.start("sleep", "600", user=staff.bob)
    getattr(staff, change)(staff.ann)
    reason = "the account is disabled in the directory" if change == "disable" else "has no such user"
    with Service():
        ends(ann.master)
        syslog.expect("left the directory", f"user={staff.ann}", reason)
        syslog.expect("sessions ended", f"user={staff.ann}", reason)
    assert bob.poll() is None and cron_takes(host, staff.bob) and not cron_takes(host, staff.ann)
    assert reason in run("pveauth", "explain", staff.ann, "/").stdout
    # The last word stands while the directory is down.
    staff.server.stop()
    assert not cron_takes(host, staff.ann) and cron_takes(host, staff.bob)


@pytest.mark.parametrize("placement, first", [
    ("ordinary", "cron"), ("service", "key"), ("service", "password"),
], indirect=["placement"])
@on("slapd")
def test_a_user_who_is_enabled_again_gets_in_again(placement, staff, host, sshd, first):
    ann = staff.ann
    host.sudoers(f'"{ann}" ALL=(ALL) NOPASSWD: ALL')
    staff.disable(ann)
    assert not by_key(sshd, ann) and not cron_takes(host, ann) and not host.sudo(ann)
    if placement == "service":
        assert "disabled in the directory" in run("pveauth", "user", "list", user=ann, check=False).stderr
    staff.enable(ann)
    doors = {
        "cron": lambda: cron_takes(host, ann),
        "key": lambda: by_key(sshd, ann),
        "password": lambda: sshd.login(ann, PASSWORD),
    }
    assert doors[first]() and "left-directory" not in explained(ann) and host.sudo(ann)


@on("slapd")
def test_a_leaver_stays_barred_while_her_record_cannot_be_written(staff, host, sshd):
    assert host.pamtester(staff.bob, PASSWORD)
    staff.disable(staff.ann)
    assert not by_key(sshd, staff.ann)
    run("mount", "--bind", "-o", "ro", RECORDS, RECORDS)
    try:
        assert not cron_takes(host, staff.ann) and cron_takes(host, staff.bob)
    finally:
        run("umount", RECORDS)
    # A file that others could write is not opened, but it could be removed.
    record_of(staff.ann).chmod(0o666)
    assert not by_key(sshd, staff.ann) and not cron_takes(host, staff.ann)


@on("samba")
def test_a_bind_tells_of_a_leaver_where_the_realm_cannot_search(staff, host):
    staff.point(bind_dn=None)
    staff.disable(staff.ann)
    assert not host.pamtester(staff.ann, PASSWORD) and not cron_takes(host, staff.ann)
    staff.enable(staff.ann)
    assert host.pamtester(staff.ann, PASSWORD) and cron_takes(host, staff.ann)


@on("slapd")
def test_a_leaver_who_has_only_a_cron_job_is_found_too(staff, host):
    table = Path("/var/spool/cron/crontabs") / staff.ann
    with contextlib.ExitStack() as stack:
        stack.callback(table.unlink, missing_ok=True)
        run("crontab", "-", input="0 3 * * * id\n", user=staff.ann)
        staff.disable(staff.ann)
        stack.enter_context(Service())
        wait_until(lambda: not cron_takes(host, staff.ann), "cron's refusal")


@on("slapd")
def test_a_leaver_at_the_prompt_for_her_code_is_refused(staff, cluster, host):
    secret = cluster.add_totp(staff.ann)

    def code_after_leaving(_prompt):
        staff.delete(staff.ann)
        assert not host.pamtester(staff.ann, PASSWORD)
        return totp(secret)

    assert not host.pamtester(staff.ann, PASSWORD, code_after_leaving, operations="authenticate")


@on("slapd")
def test_a_name_that_is_made_again_has_not_left(staff, cluster, sshd):
    staff.disable(staff.ann)
    assert not by_key(sshd, staff.ann) and "left-directory" in explained(staff.ann)
    run("pveauth", "user", "delete", staff.ann)
    run("pveauth", "user", "add", staff.ann)
    assert "left-directory" not in explained(staff.ann)


@on("slapd")
def test_the_only_user_of_a_realm_can_leave_too(staff, host, sshd):
    run("pveauth", "user", "delete", staff.bob)
    assert by_key(sshd, staff.ann)
    staff.delete(staff.ann)
    assert not by_key(sshd, staff.ann) and not cron_takes(host, staff.ann)


@on("slapd")
def test_an_outage_ends_nothing(staff, sshd, survives):
    assert by_key(sshd, staff.ann)
    staff.server.stop()
    assert not by_key(sshd, staff.ann) and survives()


def test_a_lock_that_wrong_passwords_cause_ends_nothing(staff, host, sshd, survives):
    staff.lock_after_wrong_passwords()
    staff.settings("end-sessions: 1", "directory-grace: 1h")
    for _ in range(ad.LOCKOUT_THRESHOLD):
        assert not host.pamtester(staff.ann, "a guess")
    assert not host.pamtester(staff.ann, PASSWORD)
    assert by_key(sshd, staff.ann) and survives()


@on("slapd")
def test_a_namesake_ends_nothing(staff, sshd, survives):
    staff.modify(person(name_of(staff.ann), dn=f"cn={name_of(staff.ann)},{PEOPLE}"))
    assert not by_key(sshd, staff.ann) and survives()


@on("slapd")
@pytest.mark.parametrize("is_known", [True, False], ids=["after a login", "never seen"])
def test_a_search_that_finds_none_of_the_realms_users_ends_nothing(staff, sshd, survives, is_known):
    staff.modify(
        entry(ELSEWHERE, objectClass="organizationalUnit", ou="Elsewhere")
        + person("stranger", dn=f"uid=stranger,{ELSEWHERE}", mail="stranger@example.test")
        + group(name_of(staff.bob), READER)
    )
    assert not is_known or by_key(sshd, staff.ann)
    wrong_settings = [
        {"base_dn": f"ou=Typo,{SUFFIX}"}, {"base_dn": GROUPS, "user_attr": "cn"}, {"bind_dn": None},
        {"base_dn": SUFFIX, "user_attr": "mail"}, {"base_dn": ELSEWHERE},
    ]
    for wrong in wrong_settings:
        staff.point(**wrong)
        assert not by_key(sshd, staff.ann) and "left-directory" not in explained(staff.ann), wrong
    assert survives()


@on("slapd")
def test_a_base_dn_or_filter_that_leaves_some_users_out_ends_nothing(staff, host, sshd, survives):
    assert host.pamtester(staff.ann, PASSWORD)
    staff.point(filter=f"uid={name_of(staff.bob)}")
    assert cron_takes(host, staff.ann)
    staff.point(base_dn=staff.dn(staff.bob))
    assert not by_key(sshd, staff.ann) and survives()


@on("slapd")
def test_a_bind_dn_that_sees_only_itself_ends_nothing(staff, cluster, sshd, survives):
    staff.point(base_dn=SUFFIX, user_attr="cn")
    cluster.add_user("reader@corp")
    assert by_key(sshd, staff.ann)
    staff.server.edit_configuration("access to *", f'access to dn.subtree="{PEOPLE}" by * auth\naccess to *')
    assert not by_key(sshd, staff.ann) and survives()
    assert '"word":"refused"' in record_of(staff.ann).read_text()


@on("samba")
def test_a_domains_user_outside_base_dn_has_not_left(staff, host, sshd, survives):
    staff.point(base_dn=staff.dn(staff.bob))
    assert host.pamtester(staff.ann, PASSWORD)
    assert not by_key(sshd, staff.ann) and survives()


@on("samba")
def test_a_domains_user_who_logs_in_by_password_alone_can_leave(staff, host):
    assert host.pamtester(staff.ann, PASSWORD)
    staff.delete(staff.ann)
    staff.settings("directory-grace: 1h")
    assert not host.pamtester(staff.ann, PASSWORD) and not cron_takes(host, staff.ann)


def test_a_user_whom_only_the_bind_knows_has_not_left(cluster, listen, host):
    """As one of another domain in the forest."""
    bob = found("CN=bob,DC=test", {"userAccountControl": ["512"]})
    server = ScriptedLdap(default_base="DC=test")
    server.search = lambda *_: [bob] if b"bob" in server.filters[-1] else []
    cluster.add_realm("ad", "corp", server1="127.0.0.1", port=listen(server).port, domain="t", bind_dn="r@t")
    cluster.write("priv/realm/corp.pw", "secret\n")
    cluster.write("pveauth.cfg", "directory-keys: sshPublicKey\n")
    for user in "ann@corp", "bob@corp":
        cluster.add_user(user)
    for _ in range(2):
        assert host.pamtester("ann@corp", PASSWORD)
        assert "no such user" in run("pveauth", "key-command", "ann@corp").stderr
        assert "left-directory" not in explained("ann@corp")


@on("slapd")
def test_a_wrong_server_or_a_stale_replica_ends_nothing(staff, openldap, tap, sshd, survives, syslog):
    behind = tap(openldap(person(name_of(staff.bob))).port)
    tap(staff.server.port, "127.0.0.2", behind.port)
    staff.point(port=behind.port, server2="127.0.0.2")
    assert not by_key(sshd, staff.ann) and "left-directory" not in explained(staff.ann)
    staff.point()
    assert by_key(sshd, staff.ann)
    staff.point(port=behind.port)
    assert not by_key(sshd, staff.ann) and survives()
    with Service():
        wait_until(lambda: syslog.lines("warning", f"user modify {staff.ann} --enable 0"), "the warning")


@on("slapd")
def test_a_disabled_user_has_left_under_a_new_bind_dn_and_whatever_else_is_in_doubt(staff, sessions):
    connection = sessions.connect(staff.ann)
    staff.disable(staff.ann)
    staff.point(bind_dn=READER.upper())
    staff.settings("end-sessions: 1", "login-path: /node/x")
    with Service():
        ends(connection.master)


class Domain(ScriptedLdap):
    """It checks passwords. `flags` has the userAccountControl of those whom a search finds."""

    def __init__(self, **flags):
        super().__init__(self.find, default_base="DC=test")
        self.flags, self.reader_password = flags, "secret"

    def find(self, *_):
        named = [name for name in self.flags if name.encode() in self.filters[-1]]
        return [found(f"CN={name},DC=test", self.attributes(name)) for name in named]

    def attributes(self, name):
        return {"userAccountControl": [str(self.flags[name])]} if self.flags[name] else {}

    def _replies(self, operation, fields):
        if operation != BIND:
            return super()._replies(operation, fields)
        self.binds.append((fields[1], fields[2]))
        right = {b"r@t": self.reader_password, b"": ""}.get(fields[1], PASSWORD)
        return [result(BIND_DONE) if fields[2] == right.encode() else result(BIND_DONE, 49)]

    def readers_binds(self):
        return sum(name == b"r@t" for name, _ in self.binds)


@pytest.fixture
def domain(cluster, listen, host):
    server = Domain(ann=ad.NORMAL_ACCOUNT, bob=ad.NORMAL_ACCOUNT)
    server.port = listen(server).port
    cluster.add_realm("ad", "corp", server1="127.0.0.1", port=server.port, domain="t", bind_dn="r@t")
    cluster.write("priv/realm/corp.pw", "secret\n")
    cluster.write("pveauth.cfg", "directory-keys: sshPublicKey\ndirectory-grace: 1h\n")
    cluster.append("user.cfg", "user:root@pam:1:0::::::")
    for user in "ann@corp", "bob@corp":
        cluster.add_user(user)
    host.setup(module_arguments="nodelay")
    return server


def has_left(user):
    """After a search."""
    run("pveauth", "key-command", user)
    return "left-directory" in explained(user)


def test_a_stale_bind_password_is_tried_once_in_half_an_hour(domain, cluster, host, sessions, syslog):
    def log_in_and_guess():
        assert host.pamtester("ann@corp", PASSWORD) and not host.pamtester("nobody@corp", "a guess")

    domain.reader_password = "new"
    for _ in range(2):
        log_in_and_guess()
    sessions.start("sleep", "600", user="ann@corp")
    with Service():
        wait_until(lambda: syslog.lines("user=ann@corp", "bind_dn was refused"), "the round")
    assert domain.readers_binds() == 1
    mark = RECORDS / "corp.refused"
    os.utime(mark, (0, mark.stat().st_mtime - 1801))
    log_in_and_guess()
    assert domain.readers_binds() == 2
    cluster.write("priv/realm/corp.pw", "new\n")
    domain.flags["ann"] = ad.DISABLED_ACCOUNT
    with Service():
        wait_until(lambda: syslog.lines("left the directory", "user=ann@corp"), "the round")


def test_one_users_fault_hides_no_leaver(domain, sessions, syslog):
    domain.flags.update(ann=None, bob=ad.DISABLED_ACCOUNT)
    for user in "ann@corp", "bob@corp":
        sessions.start("sleep", "600", user=user)
    with Service():
        wait_until(lambda: syslog.lines("left the directory", "user=bob@corp"), "the round")
    assert syslog.lines("user=ann@corp", "may not read userAccountControl")


def test_an_accepted_bind_disproves_gone_for_good(domain, host):
    assert not has_left("ann@corp")
    del domain.flags["ann"]
    assert has_left("ann@corp")
    assert host.pamtester("ann@corp", PASSWORD) and not has_left("ann@corp")


def test_one_replicas_disabled_ends_nothing(domain, cluster, listen):
    behind = listen(Domain(ann=ad.DISABLED_ACCOUNT))
    listen(domain, "127.0.0.2", behind.port)
    cluster.write("domains.cfg", "")
    servers = {"server1": "127.0.0.1", "server2": "127.0.0.2", "port": behind.port}
    cluster.add_realm("ad", "corp", domain="t", bind_dn="r@t", **servers)
    assert not has_left("ann@corp") and '"word":"refused"' in record_of("ann@corp").read_text()
    domain.flags["ann"] = ad.DISABLED_ACCOUNT
    assert has_left("ann@corp")


def test_the_veto_does_not_lose_a_lost_server_again(domain, cluster, sessions, syslog):
    cluster.write("domains.cfg", "")
    servers = {"server1": "127.0.0.2", "server2": "127.0.0.1", "port": domain.port}
    cluster.add_realm("ad", "corp", domain="t", bind_dn="r@t", **servers)
    assert not has_left("ann@corp")
    del domain.flags["ann"]
    sessions.start("sleep", "600", user="ann@corp")
    with Service():
        wait_until(lambda: syslog.lines("left the directory", "user=ann@corp"), "the round")
    assert len(syslog.lines("directory server lost")) == 1


@on("slapd")
def test_a_leaver_loses_guest_commands(corp, relay, host):
    ann = Caller(corp.ann)
    assert ann.call("GET", "/cluster/resources") is not None
    corp.delete(corp.ann)
    assert not host.pamtester(corp.ann, PASSWORD)
    with pytest.raises(Refused, match="has no such user"):
        ann.call("GET", "/cluster/resources")
    assert Caller(corp.bob).call("GET", "/cluster/resources") is not None
