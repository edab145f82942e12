"""OpenID providers that misbehave, and tokens that must not pass."""

import subprocess
import time
import urllib.parse
from pathlib import Path

import pytest

from harness import free_port, wait_until
from harness.doors import UNAVAILABLE
from servers.faulty_provider import SILENCE
from servers.oidc_provider import CALLBACK


@pytest.fixture(autouse=True)
def ann(cluster):
    cluster.add_user("ann@sso")


def test_the_mock_is_accepted_when_nothing_is_wrong(cluster, faulty, host, syslog):
    faulty.add_realm(cluster, audiences="api", acr_values="mfa key", scopes="openid,staff")
    faulty.claims.update(aud=["pve", "api"], azp="pve", acr="mfa", email_verified="true")
    assert host.pamtester("ann@sso", "", arguments="debug")
    assert faulty.form("/device") == {"client_id": "pve", "scope": "openid staff", "acr_values": "mfa key"}
    assert "-secret" not in syslog.text


@pytest.mark.parametrize("claims, words", [
    ({"iss": "http://127.0.0.1:1"}, "issuer"),
    ({"aud": "other"}, "audience"),
    ({"aud": ["pve", "unlisted"]}, "audience"),
    ({"azp": "other"}, "client 'other'"),
    ({"exp": 1000}, "expired"),
    ({"iat": 4102444800}, "future"),
    ({"nbf": 4102444800}, "future"),
    ({"acr": "password"}, "acr"),
    ({"at_hash": "AAAAAAAAAAAAAAAAAAAAAA"}, "another access token"),
    ({"sub": "bob"}, "userinfo is not valid"),
])
def test_a_token_with_a_wrong_claim(cluster, faulty, refusal, claims, words):
    faulty.add_realm(cluster, acr_values="mfa")
    faulty.claims.update(claims)
    assert words in refusal("ann@sso", "")


@pytest.mark.parametrize("change", [{"key": "another"}, {"algorithm": "none"}, {"algorithm": "HS256"}])
def test_a_token_with_a_wrong_signature(cluster, faulty, refusal, change):
    faulty.add_realm(cluster)
    vars(faulty).update(change)
    assert "Signature verification failed" in refusal("ann@sso", "")


def test_a_reply_without_an_id_token(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    faulty.replies["/token"] = {"access_token": "access-secret", "token_type": "Bearer"}
    assert "sent none" in refusal("ann@sso", "")


def test_userinfo_cannot_overrule_the_token(cluster, faulty, refusal):
    faulty.add_realm(cluster, username_claim="username")
    faulty.claims["preferred_username"] = "bob"
    faulty.replies["/userinfo"]["preferred_username"] = "ann"
    assert "vouches for bob@sso" in refusal("ann@sso", "")


def test_polling_waits_for_enter_and_slows_down_when_told(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.poll_errors = ["authorization_pending", "slow_down"]
    early_polls = []
    assert host.pamtester("ann@sso", "", lambda _: early_polls.extend(faulty.times("/token")) or "")
    first, second, third = faulty.times("/token")
    assert not early_polls and second - first >= 1 and third - second >= 6


@pytest.mark.parametrize("error", ["expired_token", "authorization_pending"])
def test_a_code_expires_whether_or_not_the_provider_says_so(cluster, faulty, refusal, error):
    faulty.add_realm(cluster)
    faulty.replies["/device"].update(expires_in=1, interval=3600)
    faulty.replies["/token"] = {"error": error}
    assert "expired" in refusal("ann@sso", "")


def test_polling_ends_with_the_login(cluster, faulty):
    faulty.add_realm(cluster)
    faulty.replies["/token"] = {"error": "authorization_pending"}
    with subprocess.Popen(["pveauth", "login", "ann@sso"], stdin=subprocess.PIPE) as login:
        login.stdin.write(b"\n")
        login.stdin.flush()
        wait_until(lambda: faulty.times("/token"), "the first poll")
        helper = Path(f"/proc/{login.pid}/task/{login.pid}/children").read_text().strip()
        login.kill()
    assert helper.isdigit()
    wait_until(lambda: not Path(f"/proc/{helper}/exe").exists(), "the helper's end")


def test_a_provider_without_the_device_flow_is_named_as_such(cluster, faulty, door):
    faulty.add_realm(cluster)
    del faulty.discovery["device_authorization_endpoint"]
    outcome = door("ann@sso")
    assert not outcome.ok and "device flow" in outcome.output + "".join(outcome.prompts)


@pytest.mark.parametrize("path, reply, words", [
    ("/token", SILENCE, "no answer within 5 s (tried 2 times)"),
    ("/keys", b"\xff\xfe", "discovery"),
    ("/device", b" " * (2 << 20), "larger than 1 MiB"),
    ("/token", {"error": "invalid_grant", "error_description": "a\nb"}, "invalid_grant: a b"),
    ("/userinfo", {"error": "gone"}, "query-userinfo"),
], ids=["silent", "not-json", "huge", "error", "userinfo"])
def test_a_broken_provider_is_a_refusal_with_its_cause(cluster, faulty, refusal, path, reply, words):
    faulty.add_realm(cluster)
    faulty.replies[path] = reply
    start = time.monotonic()
    assert words in refusal("ann@sso", "", code=UNAVAILABLE)
    assert time.monotonic() - start < 60


def test_discovery_must_name_the_configured_issuer(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    faulty.discovery["issuer"] += "/other"
    assert "unexpected issuer" in refusal("ann@sso", code=UNAVAILABLE)


def test_escape_codes_from_a_provider_never_reach_the_terminal(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.replies["/device"]["user_code"] = "\x1b[2J"
    outcome = host.pamtester("ann@sso", "")
    assert not outcome.ok and "\x1b" not in outcome.output


def test_the_client_key_goes_into_the_form_if_the_provider_wants_it_there(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.discovery["token_endpoint_auth_methods_supported"] = ["client_secret_post"]
    assert host.pamtester("ann@sso", "")
    assert faulty.form("/token")["client_secret"] == "k"


def test_requests_go_through_the_datacenter_proxy(cluster, faulty, provider, host, refusal):
    provider.add_realm(cluster)
    cluster.write("datacenter.cfg", f"http_proxy: {faulty.url}\n")
    assert host.pamtester("ann@sso", "", provider.approve("ann"))
    assert set(faulty.tunnels) == {provider.url.removeprefix("http://")}
    cluster.write("datacenter.cfg", f"http_proxy: http://127.0.0.1:{free_port()}\n")
    assert "refused" in refusal("ann@sso", code=UNAVAILABLE)


def test_https_needs_a_trusted_certificate(cluster, faulty, authority, host, refusal):
    faulty.use_tls(*authority.issue("provider"))
    faulty.add_realm(cluster)
    assert "certificate verify failed" in refusal("ann@sso", code=UNAVAILABLE)
    with authority.trusted_by_the_system():
        assert host.pamtester("ann@sso", "")


@pytest.mark.parametrize("nonce, callback, result", [
    ("{nonce}", "code=c", "ok ann@sso"),
    ("other", "code=c", "nonce mismatch"),
    (None, "code=c", "missing nonce"),
    ("{nonce}", "code=c&iss=http://127.0.0.1:1", "comes from the issuer"),
    ("{nonce}", "error=access_denied", "denied at the provider"),
    ("{nonce}", "", "no code"),
])
def test_the_browser_flow_checks_nonce_and_callback(cluster, faulty, web_app, nonce, callback, result):
    faulty.add_realm(cluster)
    login = web_app.openid("sso", CALLBACK)
    asked = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(login.text).query))
    faulty.claims["nonce"] = nonce and nonce.format(**asked)
    assert result in login.finish(f"state={asked['state']}&{callback}")
