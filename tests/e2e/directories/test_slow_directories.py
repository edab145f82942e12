"""Directories that take their time: every wait allows for it, and no password is tried twice."""

import socket

import pytest

from harness import run
from harness.doors import UNAVAILABLE
from scenes.placements import placed
from servers import faulty
from servers.openldap import PEOPLE, READER, person, person_dn
from servers.scripted_ldap import BIND, BIND_DONE, BUSY, ScriptedLdap, result
from servers.slow_ldap import SlowLdap

PASSWORD = "secret of ann"
ANN = person("ann", PASSWORD)


@pytest.fixture
def slow_realm(openldap, listen):
    """Makes the realm with a slow server1, and gives server2."""

    def start(cluster, **delays):
        server = openldap(ANN)
        first = listen(SlowLdap(server.port, **delays))
        server.add_realm(cluster, port=first.port, server2="127.0.0.2")
        cluster.add_user("ann@corp")
        return listen(ScriptedLdap(), "127.0.0.2", first.port)

    return start


def active_directory(cluster, listen, behaviour):
    """Gives the binds that reach server2."""
    first, second = listen(behaviour), ScriptedLdap()
    listen(second, "127.0.0.2", first.port)
    cluster.add_realm("ad", "corp", server1="127.0.0.1", server2="127.0.0.2", port=first.port, domain="test")
    cluster.add_user("ann@corp")
    return second.binds


@placed("service")
def test_a_bind_may_wait_for_a_phone(placement, cluster, slow_realm, host):
    second = slow_realm(cluster, binds={person_dn("ann"): 11})
    assert host.pamtester("ann@corp", PASSWORD)
    assert second.connections == 0


@placed("service", "child")
def test_the_caller_hears_from_the_service_during_a_slow_bind(placement, cluster, slow_realm, host, scratch):
    """Otherwise it would give up after two minutes, whatever the settings allow."""
    slow_realm(cluster, binds={person_dn("ann"): 2.5})
    host.service("slow", "auth required pam_pve.so")
    login = ["pamtester", "slow", "ann@corp", "authenticate"]
    run("strace", "-o", scratch / "calls", "-e", "trace=recvfrom", *login, input=PASSWORD + "\n")
    assert "Alive" in (scratch / "calls").read_text()


def test_only_the_first_answer_must_come_within_the_connect_timeout(cluster, slow_realm, host):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    second = slow_realm(cluster, binds={READER: 1.5, person_dn("ann"): 1.5}, searches={PEOPLE: 1.5})
    cluster.replace("domains.cfg", "\tserver2 127.0.0.2\n", "")
    assert host.pamtester("ann@corp", PASSWORD)
    assert second.connections == 0


def test_a_search_that_hangs_leads_to_server2(cluster, slow_realm, refusal):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    second = slow_realm(cluster, searches={PEOPLE: 30})
    assert "no such user" in refusal("ann@corp", PASSWORD)
    assert second.connections == 1


def test_a_bind_that_runs_out_of_time_is_not_repeated(cluster, slow_realm, refusal):
    cluster.write("pveauth.cfg", "directory-answer-timeout: 2\n")
    second = slow_realm(cluster, binds={person_dn("ann"): 30})
    assert "bind: no answer within 2 s" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert second.connections == 0


@pytest.mark.parametrize(
    "reply", [None, b"\xff\x00", result(BIND_DONE, 3), result(BIND_DONE, 80)],
    ids=["hang-up", "garbage", "timeLimitExceeded", "other"],
)
def test_a_bind_without_a_verdict_is_not_repeated(cluster, listen, refusal, reply):
    repeated = active_directory(cluster, listen, ScriptedLdap(bind_reply=reply))
    refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert repeated == []


@pytest.mark.parametrize(
    "behaviour", [faulty.stay_silent, faulty.hang_up, ScriptedLdap(bind_reply=result(BIND_DONE, BUSY))],
    ids=["silent", "hanging up", "busy"],
)
def test_server2_stands_in_for_a_controller_that_took_no_password(cluster, listen, host, behaviour):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    binds = active_directory(cluster, listen, behaviour)
    assert host.pamtester("ann@corp", PASSWORD)
    assert binds == [(b"ann@test", PASSWORD.encode())]


def test_a_proxy_that_wants_a_bind_first(cluster, listen, host):
    def proxy(connection):
        if connection.recv(6, socket.MSG_PEEK)[5] == BIND:
            ScriptedLdap()(connection)

    cluster.add_realm("ad", "corp", server1="127.0.0.1", port=listen(proxy).port, domain="test")
    cluster.add_user("ann@corp")
    assert host.pamtester("ann@corp", PASSWORD)


def test_a_dead_first_name_server_takes_no_time_from_the_connection(cluster, openldap, name_servers, host):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 2s\n")
    openldap(ANN).add_realm(cluster, server1="ldap.example.test", server2="127.0.0.2")
    cluster.add_user("ann@corp")
    assert host.pamtester("ann@corp", PASSWORD)
    assert name_servers.asked == ["ldap.example.test"]


def test_a_sync_waits_for_its_first_entry(cluster, slow_realm):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    second = slow_realm(cluster, searches={PEOPLE: 8})
    cluster.write("user.cfg", "")
    run("pveauth", "realm", "sync", "corp", "--scope", "users")
    assert "user:ann@corp:" in cluster.read("user.cfg") and second.connections == 0
