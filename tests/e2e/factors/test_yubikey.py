"""YubiKey OTPs, against yubiserver, and against a scripted server for forged replies."""

import json
import re
import ssl
import time
import urllib.parse
import urllib.request
from pathlib import Path

import pytest

from harness import free_port
from harness.doors import UNAVAILABLE
from servers import faulty
from servers.yubico import API_KEY, PATH, ScriptedYubico, YubiKey, signature, signed, tfa_option

PASSWORD = "correct horse"
PUBLIC_ID = "vvcccccccccb"
COUNTS = Path("/run/pve-private/tfa-challenges/joe@pve")


def enrol(cluster, tfa, **state):
    cluster.add_realm("pve", "pve", tfa=tfa)
    cluster.add_user("joe@pve", PASSWORD, keys="x")
    entry = {"id": "key", "created": 1750000000, "entry": PUBLIC_ID}
    cluster.write("priv/tfa.cfg", json.dumps({"users": {"joe@pve": {"yubico": [entry], **state}}}))


@pytest.fixture
def otp():
    return YubiKey(PUBLIC_ID).touch()


def test_an_otp_works_once(cluster, yubiserver, door):
    enrol(cluster, tfa_option(yubiserver.port))
    key = yubiserver.add_key(PUBLIC_ID)
    first = key.touch()
    assert door("joe@pve", PASSWORD, first)
    assert not door("joe@pve", PASSWORD, first)
    assert door("joe@pve", PASSWORD, key.touch())


def test_an_otp_is_no_use_without_the_password(cluster, yubiserver, host, refusal):
    enrol(cluster, tfa_option(yubiserver.port))
    otp = yubiserver.add_key(PUBLIC_ID).touch()
    refusal("joe@pve", "wrong", otp)
    assert host.pamtester("joe@pve", PASSWORD, otp)
    assert "REPLAYED_OTP" in refusal("joe@pve", PASSWORD, otp)


def test_someone_elses_key_and_a_made_up_otp(cluster, yubiserver, refusal):
    enrol(cluster, tfa_option(yubiserver.port))
    yubiserver.add_key(PUBLIC_ID)
    refusal("joe@pve", PASSWORD, yubiserver.add_key("vvcccccccccd").touch())
    assert "BAD_OTP" in refusal("joe@pve", PASSWORD, PUBLIC_ID + "cbdefghijklnrtuv" * 2)


def test_a_public_id_in_user_cfg_and_caps_lock(cluster, yubiserver, host):
    cluster.add_realm("pve", "pve", tfa=tfa_option(yubiserver.port))
    cluster.add_user("joe@pve", PASSWORD, keys=f"vvcccccccccd {PUBLIC_ID}")
    assert host.pamtester("joe@pve", PASSWORD, yubiserver.add_key(PUBLIC_ID).touch().upper())


def test_append_code(cluster, yubiserver, host):
    enrol(cluster, tfa_option(yubiserver.port))
    otp = yubiserver.add_key(PUBLIC_ID).touch()
    outcome = host.pamtester("joe@pve", PASSWORD + otp, arguments="append_code")
    assert outcome and len(outcome.prompts) == 1


def test_a_key_enrolled_with_the_command_logs_in(cluster, yubiserver, pveauth, host):
    cluster.add_realm("pve", "pve", tfa=tfa_option(yubiserver.port))
    cluster.add_user("joe@pve", PASSWORD)
    key = yubiserver.add_key(PUBLIC_ID)
    pveauth("user", "tfa", "add", "joe@pve", "--type", "yubico", input=key.touch() + "\n")
    assert host.pamtester("joe@pve", PASSWORD, key.touch())


def test_the_request_is_signed_and_has_a_fresh_nonce(cluster, listen, host, syslog, otp):
    server = ScriptedYubico()
    enrol(cluster, tfa_option(listen(server).port))
    for _ in range(2):
        assert host.pamtester("joe@pve", PASSWORD, otp, arguments="debug")
    first, second = server.requests
    assert first == {"id": "1", "otp": otp, "nonce": first["nonce"], "h": signature(first)}
    assert re.fullmatch("[0-9a-f]{40}", first["nonce"]) and first["nonce"] != second["nonce"]
    assert otp not in syslog.text and API_KEY not in syslog.text


@pytest.mark.parametrize(("body", "cause"), [
    pytest.param(lambda request: signed(request, "another secret"), "signature", id="wrong key"),
    pytest.param(lambda request: signed(request).partition(b"\n")[2], "signature", id="unsigned"),
    pytest.param(lambda request: signed(request, status="BAD_OTP") + b"status=OK", "signature", id="added"),
    pytest.param(lambda request: signed(request, nonce=""), "nonce", id="no nonce"),
    pytest.param(lambda request: signed(request, otp=PUBLIC_ID + "c" * 32), "another OTP", id="other OTP"),
    pytest.param(lambda request: signed(request, otp=""), "another OTP", id="no OTP"),
])
def test_a_forged_reply(cluster, listen, refusal, otp, body, cause):
    enrol(cluster, tfa_option(listen(ScriptedYubico(body)).port))
    assert cause in refusal("joe@pve", PASSWORD, otp)


def test_a_recorded_reply_cannot_be_played_again(cluster, listen, host, refusal, otp):
    server = ScriptedYubico(lambda _: signed(server.requests[0]))
    enrol(cluster, tfa_option(listen(server).port))
    assert host.pamtester("joe@pve", PASSWORD, otp)
    assert "replayed" in refusal("joe@pve", PASSWORD, otp)


def without_a_key(status):
    """As Yubico's server answers before it has found the client's key."""
    return lambda request: signed(request, "", status=status, otp="", nonce="")


def in_turn(*behaviours):
    left = list(behaviours)
    return lambda connection: left.pop(0)(connection)


@pytest.mark.parametrize(("behaviour", "cause", "tries"), [
    pytest.param(faulty.drip_after(b"HTTP/1.1 200 OK\r\n\r\n"), "no answer within 5 s", 2, id="dripping"),
    pytest.param(ScriptedYubico(lambda request: signed(request) + b"x=\xff"), "not UTF-8", 1, id="not UTF-8"),
    pytest.param(ScriptedYubico(lambda request: signed(request) + b" " * 2**20), "1 MiB", 1, id="too large"),
    pytest.param(ScriptedYubico(lambda _: b"<html>Sign in to this network"), "no status", 1, id="a portal"),
    pytest.param(ScriptedYubico(lambda asked: signed(asked, status="BACKEND_ERROR")), "_ERROR", 3, id="ill"),
    pytest.param(ScriptedYubico(without_a_key("BACKEND_ERROR")), "in trouble", 3, id="no database"),
    pytest.param(ScriptedYubico(without_a_key("NO_SUCH_CLIENT")), "the realm's id", 1, id="unknown id"),
    pytest.param(ScriptedYubico(without_a_key("MISSING_PARAMETER")), "id and url", 1, id="bad id"),
    pytest.param(
        ScriptedYubico(lambda asked: signed(asked, "its", status="BAD_SIGNATURE")), "key", 1, id="bad key"
    ),
    pytest.param(ScriptedYubico(head="500 Oops"), "500", 3, id="HTTP error"),
    pytest.param(ScriptedYubico(head="429 Busy\r\nRetry-After: 9"), "too many requests", 1, id="429"),
    pytest.param(ScriptedYubico(head="302 Found\r\nLocation: /elsewhere"), "302", 1, id="redirect"),
])
def test_no_usable_answer_is_an_outage_and_no_failure(cluster, listen, refusal, otp, behaviour, cause, tries):
    server = listen(behaviour)
    enrol(cluster, tfa_option(server.port))
    line = refusal("joe@pve", PASSWORD, otp, code=UNAVAILABLE)
    assert cause in line and otp not in line
    assert server.connections == tries and not COUNTS.exists()


def test_a_refusal_that_is_signed_with_an_empty_key_is_a_failure(cluster, listen, refusal, otp):
    enrol(cluster, tfa_option(listen(ScriptedYubico(without_a_key("BAD_OTP"))).port))
    assert "refused the OTP" in refusal("joe@pve", PASSWORD, otp)
    assert json.loads(COUNTS.read_text())["tfa_failures"] == 1


@pytest.mark.parametrize("mishap", [
    ScriptedYubico(head="502 Bad Gateway"), ScriptedYubico(without_a_key("BACKEND_ERROR")), faulty.hang_up,
    faulty.stay_silent,
], ids=["502", "no database", "hung up", "silent"])
def test_one_mishap_is_tried_again(cluster, listen, host, otp, mishap):
    enrol(cluster, tfa_option(listen(in_turn(mishap, ScriptedYubico())).port))
    assert host.pamtester("joe@pve", PASSWORD, otp)


def test_an_otp_that_a_lost_try_used_up_neither_admits_nor_counts(cluster, yubiserver, listen, refusal):
    def passed_on(request):
        address = f"http://127.0.0.1:{yubiserver.port}{PATH}?{urllib.parse.urlencode(request)}"
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address).read()

    gateway = in_turn(ScriptedYubico(passed_on, "502 Bad Gateway"), ScriptedYubico(passed_on))
    enrol(cluster, tfa_option(listen(gateway).port))
    otp = yubiserver.add_key(PUBLIC_ID).touch()
    assert "used the OTP up" in refusal("joe@pve", PASSWORD, otp, code=UNAVAILABLE)
    assert not COUNTS.exists()


def test_a_dead_first_name_server_is_waited_out(cluster, listen, name_servers, host, otp):
    enrol(cluster, tfa_option(listen(ScriptedYubico()).port, origin="http://otp.example.test"))
    assert host.pamtester("joe@pve", PASSWORD, otp)
    assert name_servers.asked == ["otp.example.test"]


def test_doctor_asks_the_server_whether_it_knows_the_id_and_key(cluster, yubiserver, realm_findings):
    enrol(cluster, tfa_option(yubiserver.port))
    assert "knows its id and key" in realm_findings("ok")
    cluster.replace("domains.cfg", API_KEY, "b3RoZXI=")
    assert "id or key is wrong" in realm_findings("fault")
    cluster.replace("domains.cfg", f":{yubiserver.port}/", f":{free_port()}/")
    assert "no YubiKey works in realm 'pve'" in realm_findings("fault")


@pytest.mark.parametrize(("body", "key", "cause"), [
    (without_a_key("NO_SUCH_CLIENT"), API_KEY, "does not know the realm's id"),
    (signed, API_KEY, "accepts an OTP that no key has made"),
    (signed, "not*base64", "not base64"),
])
def test_doctor_names_a_yubico_account_that_cannot_work(cluster, listen, realm_findings, body, key, cause):
    enrol(cluster, tfa_option(listen(ScriptedYubico(body)).port, key))
    assert cause in realm_findings("fault")


def test_https_is_verified(cluster, listen, authority, host, refusal, otp):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue("yubico", "DNS:localhost"))
    server = listen(lambda connection: ScriptedYubico()(context.wrap_socket(connection, server_side=True)))
    enrol(cluster, tfa_option(server.port, origin="https://localhost"))
    assert "certificate verify failed" in refusal("joe@pve", PASSWORD, otp, code=UNAVAILABLE)
    with authority.trusted_by_the_system():
        assert host.pamtester("joe@pve", PASSWORD, otp)
        cluster.replace("domains.cfg", "localhost", "127.0.0.1")
        assert "mismatch" in refusal("joe@pve", PASSWORD, otp, code=UNAVAILABLE)


def test_the_callers_proxy_is_not_used(cluster, listen, pveauth, otp):
    enrol(cluster, tfa_option(listen(ScriptedYubico()).port))
    proxy = dict.fromkeys(["http_proxy", "HTTP_PROXY", "ALL_PROXY"], f"http://127.0.0.1:{free_port()}")
    pveauth("login", "joe@pve", input=f"{PASSWORD}\n{otp}\n", env={**proxy, "no_proxy": "", "NO_PROXY": ""})


@pytest.mark.parametrize("key", ["", "=", "not*base64"])
def test_a_realm_without_a_usable_key_asks_no_server(cluster, listen, host, otp, key):
    server = listen(ScriptedYubico(lambda request: signed(request, "")))
    enrol(cluster, tfa_option(server.port, key))
    assert not host.pamtester("joe@pve", PASSWORD, otp)
    assert server.connections == 0


def test_an_otp_cannot_add_to_the_request(cluster, listen, refusal):
    server = listen(ScriptedYubico())
    enrol(cluster, tfa_option(server.port))
    refusal("joe@pve", PASSWORD, f"{PUBLIC_ID}&otp=".ljust(44, "c"))
    assert server.connections == 0


def test_a_lock_holds_for_yubikeys_too(cluster, listen, refusal, otp):
    enrol(cluster, tfa_option(listen(ScriptedYubico()).port), **{"tfa-locked-until": int(time.time()) + 3600})
    assert "locked" in refusal("joe@pve", PASSWORD, otp)
