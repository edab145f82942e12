"""Real directories that stop, hang, restart and vanish, under the service's open connections."""

import contextlib
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import run, wait_until
from harness.doors import UNAVAILABLE
from scenes.kept_helpers import BACK, LOST, Phone, warm_up
from servers import faulty
from servers.openldap import READER, person, person_dn
from servers.samba import DOMAIN, PASSWORD, account

ANN = person("ann", PASSWORD)


@pytest.fixture(autouse=True)
def node(pmxcfs, cluster, service):
    cluster.add_user("ann@corp")


@pytest.fixture
def ann(host):
    return lambda password=PASSWORD: host.pamtester("ann@corp", password)


@pytest.fixture(scope="module")
def controller(samba):
    samba.modify(account("ann"))
    return samba


def cause(fault, server, wire, mending):
    if fault == "stop":
        wire.close()
        server.stop()
        mending.callback(wire.open)
        mending.callback(server.start)
    elif fault == "hang":
        server.hang()
        mending.callback(server.resume)
    elif fault == "restart":
        with wire.gate:
            server.stop()
            server.start()
    else:
        wire.blackhole()
        mending.callback(wire.end_blackhole)


def fail_in_a_login(cluster, server, wire, name, ann, syslog, fault, moment):
    seconds = 2 if fault in ("hang", "blackhole") else 60
    cluster.append("pveauth.cfg", *(f"directory-{step}-timeout: {seconds}" for step in ("connect", "answer")))
    warm_up(wire, ann)
    syslog.clear()
    binds, has_failed = wire.binds(name), []
    in_the_bind = moment == "in the bind"
    with contextlib.ExitStack() as mending:

        def strike(request):
            if request.name == name or not in_the_bind:
                wire.before = lambda request: None
                cause(fault, server, wire, mending)
                has_failed.append(request)

        wire.before = strike
        outcome = ann()
        wait_until(lambda: has_failed, "the fault")
        is_spared = fault == "restart" and not in_the_bind
        assert bool(outcome) if is_spared else UNAVAILABLE in outcome.output
        assert wire.binds(name) == binds + (in_the_bind or is_spared)
        # A bind without an answer may be a push that was ignored.
        assert not (in_the_bind and syslog.lines(LOST))
        if fault != "restart":
            assert UNAVAILABLE in ann().output and UNAVAILABLE in ann("wrong").output
            assert len(syslog.lines(LOST, "realm=corp", f"127.0.0.1:{wire.port}")) == 1
            assert wire.binds(name) == binds + in_the_bind and not syslog.lines(BACK)
    if fault != "restart":
        wait_until(lambda: syslog.lines(BACK, "realm=corp"), "the server's return")
    wait_until(ann, "a login")
    assert not ann("wrong")


@pytest.mark.parametrize("moment", ["before the password", "in the bind"])
@pytest.mark.parametrize("fault", ["stop", "hang", "restart", "blackhole"])
def test_openldap_fails_in_a_login(cluster, openldap, tap, ann, syslog, fault, moment):
    server = openldap(ANN)
    wire = tap(server.port)
    server.add_realm(cluster, port=wire.port)
    fail_in_a_login(cluster, server, wire, person_dn("ann"), ann, syslog, fault, moment)


@pytest.mark.long
@pytest.mark.parametrize("fault, moment", [
    ("stop", "in the bind"), ("hang", "in the bind"),
    ("restart", "before the password"), ("blackhole", "before the password"),
])
def test_samba_fails_in_a_login(cluster, controller, tap, ann, syslog, fault, moment):
    wire = tap(636, tls=True)
    controller.add_realm(cluster, "corp", mode="ldap", port=wire.port)
    fail_in_a_login(cluster, controller, wire, f"ann@{DOMAIN}", ann, syslog, fault, moment)


def test_samba_restarts_between_logins(cluster, controller, ann):
    controller.add_realm(cluster, "corp")
    assert ann() and not ann("wrong") and ann()
    controller.stop()
    controller.start()
    assert ann()


def test_a_server_that_is_back_serves_the_very_next_login(cluster, openldap, ann, syslog):
    server = openldap(ANN)
    server.add_realm(cluster, mode="ldaps")
    assert ann()
    server.stop()
    assert not ann() and not ann()
    server.start()
    assert ann() and ann()
    assert len(syslog.lines(LOST, "Connection refused")) == len(syslog.lines(LOST)) == 1
    assert len(syslog.lines(BACK)) == 1


def test_only_one_login_waits_for_server1(cluster, openldap, tap, ann, syslog):
    servers = openldap(ANN), openldap(ANN)
    first = tap(servers[0].port)
    second = tap(servers[1].port, "127.0.0.2", first.port)
    servers[0].add_realm(cluster, port=first.port, server2="127.0.0.2")
    cluster.write("pveauth.cfg", "directory-connect-timeout: 3\n")
    servers[0].hang()
    assert all(ann() for _ in range(10))
    # One login has waited, and the rest are the service's own tries.
    assert len(first.connections) < 10 and len(syslog.lines(LOST, "127.0.0.1")) == 1
    servers[0].resume()
    wait_until(lambda: syslog.lines(BACK, "127.0.0.1"), "the return of server1")
    assert ann() and (first.binds(person_dn("ann")), second.binds(person_dn("ann"))) == (1, 10)
    assert len(syslog.lines(LOST)) == len(syslog.lines(BACK)) == 1


@pytest.fixture
def crowd(cluster, host, sshd, pveauth):
    """Starts a login of ann's whenever sshd has room for it and for root, and checks that root gets in."""
    cluster.add_user("joe@pve", PASSWORD)
    # Far longer than the test takes, so that only turning logins away makes room.
    cluster.write("pveauth.cfg", "directory-connect-timeout: 600\ndirectory-answer-timeout: 600\n")
    sshd.max_startups = "10:100:10"

    def gather(pool, most_waiting, **options):
        host.setup(module_arguments="nodelay")
        pveauth("user", "key", "add", "ann@corp", sshd.key.with_suffix(".pub"))
        sshd.authorize("root")
        sshd.start()
        logins = []
        for _ in range(4):
            logins += [pool.submit(sshd.login, "ann@corp", PASSWORD, **options) for _ in range(3)]
            wait_until(lambda: sum(not login.done() for login in logins) <= most_waiting, "room", patience=60)
            assert sshd.login("root", key=True) and sshd.login("joe@pve", PASSWORD)
        return logins

    return gather


@pytest.mark.parametrize("server2", [None, "127.0.0.2"])
def test_root_gets_in_while_server1_hangs(cluster, openldap, tap, crowd, sshd, syslog, server2):
    hung, well = openldap(ANN), openldap(ANN)
    tap(well.port, "127.0.0.2", hung.port)
    hung.add_realm(cluster, server2=server2)
    well.add_realm(cluster, "other")
    cluster.add_user("ann@other")
    hung.hang()
    with ThreadPoolExecutor(12) as pool:
        try:
            logins = crowd(pool, 3)
            assert sshd.login("ann@other", PASSWORD)
            assert any(login.done() and login.result() for login in logins) == bool(server2)
            # No try has run out of time yet.
            assert not syslog.lines(LOST)
        finally:
            hung.resume()


def test_root_gets_in_while_keys_are_looked_up_without_the_service(cluster, openldap, crowd, service):
    server = openldap(ANN)
    server.add_realm(cluster)
    cluster.append("pveauth.cfg", "directory-keys: description")
    service.end()
    server.hang()
    with ThreadPoolExecutor(12) as pool:
        try:
            crowd(pool, 3, key=True, methods="publickey")
        finally:
            server.resume()


def test_no_user_or_realm_takes_all_places_for_pushes(cluster, openldap, tap, crowd, sshd, service, syslog):
    names = ["ann", "bob", "cid", "dan"]
    server = openldap(*(person(name, PASSWORD) for name in names))
    wire = tap(server.port)
    for realm in "corp", "other":
        server.add_realm(cluster, realm, port=wire.port)
    for user in "bob@corp", "cid@corp", "dan@other":
        cluster.add_user(user)
    phone = Phone(wire, *map(person_dn, names))

    def late_binds():
        inodes = [file.stat().st_ino for file in Path("/run/pveauth/private").glob("ssh-user-*")]
        locks = Path("/proc/locks").read_text()
        return sum(bool(re.search(rf"WRITE {service.pid} \S+:{inode} ", locks)) for inode in inodes)

    with ThreadPoolExecutor(16) as pool:

        def push(user, late):
            login = pool.submit(sshd.login, user, PASSWORD)
            wait_until(lambda: late_binds() == late if late else login.done(), "a place, or a refusal")
            return login

        try:
            anns = crowd(pool, 2)
            wait_until(lambda: late_binds() == 2, "ann's places")
            others = [push("bob@corp", 3), push("cid@corp", 4), push("cid@corp", None), push("dan@other", 5)]
            assert sshd.login("root", key=True) and sshd.login("joe@pve", PASSWORD)
        finally:
            phone.approved.set()
    assert sum(bool(login.result()) for login in anns) == 2
    assert [bool(login.result()) for login in others] == [True, True, False, True]
    assert syslog.lines("cid@corp", "too many ssh logins wait") and not syslog.lines(LOST)


def test_a_controller_that_hangs_leads_to_the_next_address(cluster, openldap, listen, tap, ann, syslog):
    server = openldap(ANN)
    wire = tap(server.port, "127.0.0.3")
    hung = listen(faulty.stay_silent, "127.0.0.2", wire.port)
    with open("/etc/hosts", "a") as hosts:
        hosts.write("127.0.0.2 corp.test\n127.0.0.3 corp.test\n")
    server.add_realm(cluster, server1="corp.test", port=wire.port)
    cluster.write("pveauth.cfg", "directory-connect-timeout: 4\n")
    assert ann() and hung.connections == 1 and not syslog.lines(LOST)


def test_a_fault_of_this_node_at_one_address_is_no_outage(cluster, ann, syslog):
    with open("/etc/hosts", "a") as hosts:
        hosts.write("127.0.0.2 corp.test\n10.0.0.1 corp.test\n")
    cluster.add_realm("ad", "corp", server1="corp.test", domain="test", mode="ldap")
    run("ip", "route", "add", "prohibit", "10.0.0.1")
    try:
        assert UNAVAILABLE in ann().output and not syslog.lines(LOST)
    finally:
        run("ip", "route", "del", "prohibit", "10.0.0.1")
    assert UNAVAILABLE in ann().output and syslog.expect(LOST)


@pytest.mark.parametrize("mode", ["ldap", "ldaps"])
def test_a_server_that_hangs_up_is_not_lost(cluster, listen, ann, syslog, mode):
    servers = {"server1": "127.0.0.1", "server2": "127.0.0.2", "port": listen(faulty.hang_up).port}
    cluster.add_realm("ad", "corp", **servers, domain="test", mode=mode)
    assert UNAVAILABLE in ann().output
    assert len(syslog.lines(LOST)) == len(syslog.lines(LOST, f"server={mode}://127.0.0.2")) == 1


def test_an_outage_ends_with_the_servers_first_answer(cluster, openldap, tap, ann, syslog):
    server = openldap(ANN)
    wire = tap(server.port)
    server.add_realm(cluster, port=wire.port)
    cluster.write("pveauth.cfg", "directory-connect-timeout: 2\n")
    server.hang()
    assert not ann() and syslog.lines(LOST)
    reader = Phone(wire, READER)
    server.resume()
    try:
        wait_until(lambda: wire.binds(READER), "the service's try")
        wait_until(lambda: not ann() and syslog.lines("ann@corp", "slow to answer again"), "the new cause")
        assert not syslog.lines(BACK)
    finally:
        reader.approved.set()
