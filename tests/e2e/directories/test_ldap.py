"""Logins to an ldap realm, against OpenLDAP, and against scripted servers for the faults it cannot show."""

import contextlib
import shutil
import socket
import time
from pathlib import Path

import pytest

from harness import free_port, run, totp
from harness.doors import UNAVAILABLE, WRONG
from servers import faulty, scripted_ldap
from servers.certificates import Authority
from servers.openldap import PEOPLE, READER, READER_PASSWORD, SUFFIX, person
from servers.scripted_ldap import BIND_DONE, ScriptedLdap, found, result

PASSWORD = "pässwörd of ann"
ANN = person("ann", PASSWORD)
TLS_MODES = ["ldaps", "ldap+starttls"]
# The limit on a name look-up is 15 s; the rest is for a loaded machine.
DEADLINE = 30
ENDLESS_REPLY = b"\x30\x83\x01\x00\x00"


@pytest.fixture(autouse=True)
def ann(cluster):
    cluster.add_user("ann@corp")


def add_realm(cluster, port, kind="ldap", **options):
    where = {"base_dn": PEOPLE, "user_attr": "uid"} if kind == "ldap" else {"domain": "example.test"}
    cluster.add_realm(kind, "corp", **{"server1": "127.0.0.1", "port": port, **where, **options})


def test_login(cluster, openldap, door):
    openldap(ANN).add_realm(cluster)
    assert door("ann@corp", PASSWORD)
    assert not door("ann@corp", "wrong")


@pytest.mark.parametrize("door", ["sshd"], indirect=True)
def test_the_realm_can_demand_a_code_too(cluster, openldap, door):
    openldap(ANN).add_realm(cluster, tfa="type=oath")
    secret = cluster.add_totp("ann@corp")
    assert not door("ann@corp", PASSWORD, "")
    assert door("ann@corp", PASSWORD, totp(secret))


def test_no_password_is_logged(cluster, openldap, host, syslog):
    openldap(ANN).add_realm(cluster)
    assert host.pamtester("ann@corp", PASSWORD, arguments="debug")
    assert not host.pamtester("ann@corp", "a wrong guess", arguments="debug")
    syslog.expect("ann@corp", "wrong password")
    assert not any(secret in syslog.text for secret in (PASSWORD, "a wrong guess", READER_PASSWORD))


def test_the_sync_filter_plays_no_part(cluster, openldap, host):
    openldap(ANN).add_realm(cluster, filter="(uid=nobody)")
    assert host.pamtester("ann@corp", PASSWORD)


def test_anonymous_search(cluster, openldap, host):
    openldap(ANN, anonymous="read").add_realm(cluster, bind_dn=None)
    assert host.pamtester("ann@corp", PASSWORD)


def test_the_bind_password_has_two_places(cluster, openldap, host, refusal):
    openldap(ANN).add_realm(cluster)
    cluster.write("priv/ldap/corp.pw", f"{READER_PASSWORD}\nonly the first line counts\n")
    cluster.write("priv/realm/corp.pw", "stale\n")
    assert "bind_dn" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    (cluster.directory / "priv/realm/corp.pw").unlink()
    assert host.pamtester("ann@corp", PASSWORD)
    (cluster.directory / "priv/ldap/corp.pw").unlink()
    assert "priv/realm/corp.pw" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)


@pytest.mark.parametrize("rdn", ['CN="Doe, Jo"', r"CN=Doe\, Jo"])
def test_a_bind_dn_with_a_comma(cluster, openldap, pveauth, host, rdn):
    server = openldap(ANN, person("jo", "jo's secret", dn=rf"cn=Doe\, Jo,{SUFFIX}", cn="Doe, Jo"))
    pveauth(
        "realm", "add", "corp", "--type", "ldap", "--server1", "127.0.0.1", "--port", server.port,
        "--base_dn", PEOPLE, "--user_attr", "uid", "--bind_dn", f"{rdn},{SUFFIX}",
        "--password", "jo's secret", "--check-connection",
    )
    assert f"\tbind_dn {rdn},{SUFFIX}\n" in cluster.read("domains.cfg")
    assert host.pamtester("ann@corp", PASSWORD)


@pytest.mark.parametrize(("changed", "cause"), [
    (["--password", "wrong"], "invalidCredentials"),
    (["--base_dn", f"ou=Nowhere,{SUFFIX}"], "noSuchObject"),
    (["--server1", "127.0.0.2"], "refused"),
])
def test_a_failed_connection_check_adds_no_realm(cluster, openldap, pveauth, changed, cause):
    done = pveauth(
        "realm", "add", "corp", "--type", "ldap", "--server1", "127.0.0.1", "--port", openldap().port,
        "--base_dn", PEOPLE, "--user_attr", "uid", "--bind_dn", READER, "--password", READER_PASSWORD,
        "--check-connection", *changed, check=False,
    )
    assert done.returncode != 0 and cause in done.stderr
    assert "corp" not in cluster.read("domains.cfg")


def test_an_empty_password_is_refused_though_the_server_takes_it(cluster, openldap, refusal):
    server = openldap(ANN, settings="allow bind_anon_dn")
    server.add_realm(cluster)
    run("ldapwhoami", "-x", "-H", f"ldap://127.0.0.1:{server.port}", "-D", f"uid=ann,{PEOPLE}", "-w", "")
    assert "empty" in refusal("ann@corp", "")


@pytest.mark.parametrize("entries", [[], [found("")]], ids=["no entry", "an entry without a DN"])
def test_a_user_who_left_the_directory_is_never_bound(cluster, listen, refusal, entries):
    server = ScriptedLdap(search=lambda *_: entries)
    add_realm(cluster, listen(server).port)
    assert "no such user" in refusal("ann@corp", "anything")
    refusal("ann@corp", "")
    assert server.binds == []


def test_an_inactive_user_is_never_bound(cluster, listen, host):
    server = ScriptedLdap(search=lambda *_: [found("uid=any")])
    add_realm(cluster, listen(server).port)
    cluster.add_user("off@corp", enable=False)
    assert not host.pamtester("off@corp", "secret") and not host.pamtester("unknown@corp", "secret")
    assert host.pamtester("ann@corp", "secret")
    assert server.binds == [(b"uid=any", b"secret")]


@pytest.mark.parametrize("name", ["a*", "*", "ann)(uid=*", r"\61nn", "(ann)"])
def test_a_name_is_no_pattern(cluster, openldap, host, refusal, name):
    server = openldap(ANN)
    server.add_realm(cluster)
    cluster.add_user(f"{name}@corp")
    assert "no such user" in refusal(f"{name}@corp", PASSWORD)
    server.modify(person(name, "its own"))
    assert host.pamtester(f"{name}@corp", "its own", operations="authenticate")


def test_letter_case_matters_by_default(cluster, openldap, host):
    openldap(ANN).add_realm(cluster)
    assert not host.pamtester("Ann@corp", PASSWORD)


def test_a_realm_can_ignore_letter_case(cluster, openldap, door):
    openldap(ANN).add_realm(cluster, **{"case-sensitive": 0})
    secret = cluster.add_totp("ann@corp")
    assert not door("ANN@corp", PASSWORD, "")
    outcome = door("ANN@corp", PASSWORD, totp(secret))
    assert outcome and "ann@corp" in outcome.output


def test_two_stored_spellings_are_a_refusal(cluster, openldap, host):
    openldap(ANN).add_realm(cluster, **{"case-sensitive": 0})
    cluster.add_user("Ann@corp")
    assert not any(host.pamtester(name, PASSWORD) for name in ("ann@corp", "Ann@corp", "ANN@corp"))


@pytest.mark.parametrize("mode, server1", [
    ("ldaps", "localhost"), ("ldap+starttls", "127.0.0.1"), ("ldaps", "::1"),
])
def test_tls_with_a_verified_certificate(cluster, openldap, authority, host, mode, server1):
    server = openldap(ANN, settings="security tls=128")
    server.add_realm(cluster, server1=server1, mode=mode, verify=1, capath=authority.certificate)
    assert host.pamtester("ann@corp", PASSWORD)


def test_secure_means_ldaps_and_checks_nothing_without_verify(cluster, openldap, host):
    openldap(ANN, names="DNS:other.test", settings="security tls=128").add_realm(cluster, secure=1)
    assert host.pamtester("ann@corp", PASSWORD)


def test_capath_may_be_a_directory(cluster, openldap, authority, host, scratch):
    shutil.copy(authority.certificate, scratch)
    (scratch / "README").write_text("not a certificate")
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1, capath=scratch)
    assert host.pamtester("ann@corp", PASSWORD)


def test_the_system_roots_are_the_default_whatever_the_environment(cluster, openldap, authority, pveauth):
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1)
    root = authority.certificate
    environment = {"SSL_CERT_FILE": str(root), "SSL_CERT_DIR": str(root.parent)}
    done = pveauth("login", "ann@corp", input=PASSWORD, env=environment, check=False)
    assert done.returncode != 0 and "certificate verify failed" in done.stdout + done.stderr
    with authority.trusted_by_the_system():
        pveauth("login", "ann@corp", input=PASSWORD)


@pytest.mark.parametrize("mode", TLS_MODES)
def test_a_certificate_from_the_wrong_authority(cluster, openldap, refusal, scratch, mode):
    server = openldap(ANN)
    server.add_realm(cluster, mode=mode, verify=1, capath=Authority(scratch, "other").certificate)
    assert "certificate verify failed" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert "BIND" not in server.log


@pytest.mark.parametrize("mode, server1, cause", [
    ("ldap+starttls", "localhost", "hostname mismatch"),
    ("ldaps", "127.0.0.1", "IP address mismatch"), ("ldap+starttls", "::1", "IP address mismatch"),
])
def test_a_certificate_for_the_wrong_name(cluster, openldap, authority, refusal, mode, server1, cause):
    server = openldap(ANN, names="DNS:other.test,IP:::2")
    server.add_realm(cluster, server1=server1, mode=mode, verify=1, capath=authority.certificate)
    assert cause in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert "BIND" not in server.log


def test_a_failed_starttls_never_goes_on_in_the_clear(cluster, openldap, refusal):
    server = openldap(ANN, names=None)
    server.add_realm(cluster, mode="ldap+starttls")
    assert "StartTLS" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert "BIND" not in server.log


def test_sslversion_is_the_oldest_that_will_do(cluster, openldap, host, refusal):
    server = openldap(ANN, settings="TLSCipherSuite NORMAL:-VERS-TLS1.3")
    server.add_realm(cluster, mode="ldaps", sslversion="tlsv1_3")
    assert "TLS handshake" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    cluster.replace("domains.cfg", "tlsv1_3", "tlsv1")
    assert host.pamtester("ann@corp", PASSWORD)


@pytest.mark.parametrize("bind_dn", [READER, None], ids=["with bind_dn", "as the only identity"])
def test_a_client_certificate(cluster, openldap, authority, host, refusal, scratch, bind_dn):
    server = openldap(ANN, settings=f"TLSCACertificateFile {authority.certificate}\nTLSVerifyClient demand")
    certificate, key = authority.issue("client")
    old_style_key = scratch / "key"
    run("openssl", "pkey", "-traditional", "-in", key, "-out", old_style_key)
    server.add_realm(cluster, mode="ldaps", bind_dn=bind_dn, cert=certificate, certkey=old_style_key)
    assert host.pamtester("ann@corp", PASSWORD)
    cluster.write("domains.cfg", "")
    server.add_realm(cluster, mode="ldaps", bind_dn=bind_dn)
    refusal("ann@corp", PASSWORD, code=UNAVAILABLE)


@pytest.mark.parametrize("option", ["capath", "cert", "certkey"])
def test_tls_files_must_be_trusted_and_sound(cluster, openldap, authority, refusal, scratch, option):
    files = dict(zip(["capath", "cert", "certkey"], [authority.certificate, *authority.issue("client")]))
    file = files[option] = Path(shutil.copy(files[option], scratch))
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1, **files)
    file.chmod(0o666)
    assert f"{file} is not trusted" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    file.chmod(0o600)
    file.write_text("junk")
    assert f"{file} holds no" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)


@pytest.mark.parametrize("key", ["mode", "verify", "secure", "tfa"])
def test_a_misspelt_safeguard_closes_the_realm(cluster, openldap, host, syslog, key):
    server = openldap(ANN)
    server.add_realm(cluster, port=server.port, **{key: "ldpas"})
    assert not host.pamtester("ann@corp", PASSWORD)
    syslog.expect("corp", key)
    assert "BIND" not in server.log


def test_server2_stands_in_for_one_that_refuses_connections(cluster, openldap, host):
    openldap(ANN).add_realm(cluster, server1="127.0.0.2", server2="127.0.0.1")
    assert host.pamtester("ann@corp", PASSWORD)


def nested(depth):
    heads = (b"\x30\x84" + (6 * level).to_bytes(4, "big") for level in reversed(range(depth)))
    return b"".join(heads)


@pytest.mark.parametrize("behaviour", [
    pytest.param(faulty.stay_silent, id="silent"),
    pytest.param(faulty.drip_after(ENDLESS_REPLY), id="dripping"),
    pytest.param(faulty.hang_up, id="hanging up"),
    pytest.param(faulty.answer_with(nested(200_000)), id="overflowing the parser's stack"),
    pytest.param(ScriptedLdap(bind_reply=result(BIND_DONE, scripted_ldap.BUSY)), id="busy"),
    pytest.param(ScriptedLdap(search=lambda *_: iter(lambda: found("uid=ann"), None)), id="endless"),
])
def test_server2_stands_in_for_one_that_misbehaves(cluster, openldap, listen, host, behaviour):
    server = openldap(ANN)
    cluster.write("pveauth.cfg", "directory-connect-timeout: 2s\n")
    first = listen(behaviour, "127.0.0.2", server.port)
    server.add_realm(cluster, server1="127.0.0.2", server2="127.0.0.1")
    assert host.pamtester("ann@corp", PASSWORD)
    assert first.connections == 1


def test_server2_stands_in_when_the_resolver_hangs(cluster, openldap, host, scratch):
    openldap(ANN).add_realm(cluster, server1="ldap1.example.test", server2="127.0.0.1")
    (scratch / "resolv.conf").write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    with contextlib.ExitStack() as cleanup:
        name_server = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        name_server.bind(("127.0.0.1", 53))
        run("mount", "--bind", scratch / "resolv.conf", "/etc/resolv.conf")
        cleanup.callback(run, "umount", "/etc/resolv.conf")
        start = time.monotonic()
        assert host.pamtester("ann@corp", PASSWORD)
        assert time.monotonic() - start < DEADLINE
        assert b"ldap1" in name_server.recv(512, socket.MSG_DONTWAIT)


def test_a_wrong_password_does_not_lead_to_server2(cluster, openldap, listen, refusal):
    server = openldap(ANN)
    second = listen(ScriptedLdap(), "127.0.0.2", server.port)
    server.add_realm(cluster, server2="127.0.0.2")
    refusal("ann@corp", "wrong", code=WRONG)
    cluster.write("priv/realm/corp.pw", "wrong\n")
    refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
    assert second.connections == 0


@pytest.mark.parametrize(("kind", "mode", "user"), [
    ("ldap", "ldaps", "ann@corp"), ("ldap", "ldap+starttls", "ann@corp"), ("ad", "ldap", "unknown@corp"),
])
def test_a_server_that_never_answers(cluster, listen, refusal, kind, mode, user):
    add_realm(cluster, listen(faulty.stay_silent).port, kind, mode=mode)
    cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    start = time.monotonic()
    assert "no answer within 1 s" in refusal(user, PASSWORD, code=UNAVAILABLE)
    assert time.monotonic() - start < DEADLINE


def test_an_outage_looks_the_same_for_every_name(cluster, host, syslog):
    add_realm(cluster, free_port(), server2="127.0.0.2")
    cluster.add_user("off@corp", enable=False)
    outputs = {host.pamtester(f"{name}@corp", PASSWORD).output for name in ("ann", "off", "unknown")}
    assert len(outputs) == 1 and UNAVAILABLE in outputs.pop()
    syslog.expect("ann@corp", "127.0.0.1", "127.0.0.2", "Connection refused")


@pytest.mark.parametrize(("dn", "code", "diagnostic"), [
    (b"uid=\xe4nn", 0, b""), (b"uid=ann", 49, b"ung\xfcltig"), (b"uid=ann", 0, b"\xff"),
])
def test_a_reply_that_is_not_utf8(cluster, listen, refusal, dn, code, diagnostic):
    server = ScriptedLdap(lambda *_: [found(dn)], result(BIND_DONE, code, diagnostic))
    add_realm(cluster, listen(server).port)
    assert "not UTF-8" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)


def test_the_servers_words_cannot_forge_a_log_line(cluster, listen, refusal):
    words = b"no\nAccepted password for root\x1b[2J" + b"x" * 10_000
    add_realm(cluster, listen(ScriptedLdap(bind_reply=result(BIND_DONE, 49, words))).port, "ad")
    line = refusal("ann@corp", PASSWORD)
    assert line.isprintable() and len(line) < 1000
