"""The habits of providers that cannot be run here, played by a mock after their source or documents."""

import hashlib
import urllib.parse

import pytest

from harness.doors import UNAVAILABLE
from servers.faulty_provider import DISCOVERY, HANG_UP, SILENCE, Http
from servers.oidc_provider import CALLBACK
from servers.soft_key import base64url

BOTH = ["client_secret_basic", "client_secret_post"]
INVALID_CLIENT = Http(401, {"error": "invalid_client"})
KEY = "k: 100%+"


@pytest.fixture(autouse=True)
def ann(cluster):
    cluster.add_user("ann@sso")


def in_form(request):
    given = request.form.get("client_id"), request.form.get("client_secret")
    return given == ("pve", KEY) and not request.basic


def in_header(request):
    return request.basic == ("pve", KEY) and "client_secret" not in request.form


def dex():
    """Keeps the form's key at the start, and compares it only once the person has approved."""
    kept = []

    def gate(request):
        if request.path == "/device":
            kept.append(in_form(request))
        elif not kept[-1]:
            return {"error": "expired_token"}

    return gate


def okta(request):
    if request.basic and "client_id" in request.form:
        return Http(401, {"error": "invalid_request", "error_description": "multiple client credentials"})
    return None if in_header(request) else INVALID_CLIENT


def entra(request):
    has_key = request.basic or "client_secret" in request.form
    return INVALID_CLIENT if has_key and request.path == "/token" else None


def only(is_right, refusal=INVALID_CLIENT, paths=("/device", "/token")):
    return lambda request: refusal if request.path in paths and not is_right(request) else None


@pytest.mark.parametrize("gate, offered", [
    pytest.param(dex(), BOTH, id="Dex"),
    pytest.param(okta, BOTH, id="Okta"),
    pytest.param(okta, None, id="Okta, with no list"),
    pytest.param(entra, BOTH, id="Entra ID"),
    pytest.param(only(in_header), BOTH, id="Authelia, registered for the header"),
    pytest.param(only(in_form), BOTH, id="Authelia, registered for the form"),
    pytest.param(only(in_form), ["client_secret_basic"], id="the form, though not listed"),
    pytest.param(only(lambda asked: in_header(asked) and "client_id" in asked.form), BOTH, id="both"),
    pytest.param(only(in_header, paths=["/token"]), BOTH, id="checked only when polled"),
    pytest.param(only(in_header, Http(403)), BOTH, id="a refusal without words"),
])
def test_each_way_of_authenticating_the_client(cluster, faulty, host, syslog, gate, offered):
    faulty.add_realm(cluster, client_key=KEY)
    faulty.gate, faulty.discovery["token_endpoint_auth_methods_supported"] = gate, offered
    assert host.pamtester("ann@sso", arguments="debug")
    assert KEY not in syslog.text


def test_the_way_that_worked_is_kept_for_the_polls(cluster, faulty, host):
    faulty.add_realm(cluster, client_key=KEY)
    faulty.gate, faulty.discovery["token_endpoint_auth_methods_supported"] = okta, BOTH
    faulty.first["/token"] = [Http(401, {"error": "authorization_pending"})]
    assert host.pamtester("ann@sso")
    assert (len(faulty.times("/device")), len(faulty.times("/token"))) == (3, 2)


@pytest.mark.parametrize("gate", [okta, only(in_form)], ids=["header", "form"])
def test_the_browser_flow_finds_the_way_too(cluster, faulty, web_app, gate):
    faulty.add_realm(cluster, client_key=KEY)
    faulty.gate = gate
    login = web_app.openid("sso", CALLBACK)
    asked = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(login.text).query))
    faulty.claims["nonce"] = asked["nonce"]
    assert login.finish(f"state={asked['state']}&code=c") == "ok ann@sso"


def test_pkce_is_sent_where_discovery_lists_it(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.discovery["code_challenge_methods_supported"] = ["plain"]
    assert host.pamtester("ann@sso")
    assert "code_challenge" not in faulty.form("/device") and "code_verifier" not in faulty.form("/token")
    faulty.discovery["code_challenge_methods_supported"].append("S256")
    verifiers = set()
    for _ in range(2):
        faulty.requests.clear()
        assert host.pamtester("ann@sso")
        start, verifier = faulty.form("/device"), faulty.form("/token")["code_verifier"]
        assert start["code_challenge_method"] == "S256"
        assert start["code_challenge"] == base64url(hashlib.sha256(verifier.encode()).digest())
        verifiers.add(verifier)
    assert len(verifiers) == 2


def test_no_code_is_spent_before_a_prompt_is_answered(cluster, faulty, door):
    faulty.add_realm(cluster)
    early = []
    assert door("ann@sso", lambda _: early.extend(faulty.requests) or "")
    assert not early and len(faulty.times("/device")) == 1


def test_whoever_tries_passwords_over_ssh_spends_no_code(cluster, faulty, host, sshd):
    faulty.add_realm(cluster)
    host.setup(module_arguments="nodelay")
    for user in "ann@sso", "nobody@sso":
        outcome = sshd.login(user, "hunter2")
        assert not outcome.ok and "takes no password" in outcome.output
    assert not sshd.login("ann@sso", "", methods="password")
    assert not faulty.requests


def test_known_and_unknown_names_see_the_same_prompts(cluster, faulty, host, sshd):
    faulty.add_realm(cluster)
    faulty.replies["/token"] = {"error": "access_denied"}
    host.setup(module_arguments="nodelay")
    for answers in ["    "], ["yes", "x"]:
        assert sshd.login("ann@sso", *answers).prompts == sshd.login("bob@sso", *answers).prompts


def test_a_realm_that_changes_during_the_login_admits_nobody(cluster, faulty, refusal):
    faulty.add_realm(cluster)

    def change(_):
        cluster.replace("domains.cfg", "client-id pve", "client-id other")
        return ""

    assert "realm was changed" in refusal("ann@sso", "", change, code=UNAVAILABLE)


@pytest.mark.parametrize("reply, words", [
    pytest.param(Http(429, {"error": "slow_down"}), "(HTTP 429); try again later", id="authentik"),
    pytest.param(Http(403, {"error_code": "rate_limit_exceeded"}), "(HTTP 403)", id="Google"),
    pytest.param(Http(429, headers={"Retry-After": "90"}), "try again in 90 s", id="a proxy"),
])
def test_a_limit_on_codes_is_explained(cluster, faulty, host, syslog, realm_findings, reply, words):
    faulty.add_realm(cluster)
    faulty.replies["/device"] = reply
    outcome = host.pamtester("ann@sso")
    assert UNAVAILABLE in outcome.output and "too many requests for codes" in outcome.output
    assert syslog.expect("too many requests", words) and len(faulty.times("/device")) == 1
    assert words in realm_findings("warning")


def test_a_limit_that_outlasts_the_code_is_no_expiry(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    faulty.replies["/token"] = Http(429, headers={"Retry-After": "3600"})
    assert "too many requests" in refusal("ann@sso", code=UNAVAILABLE)


def test_a_limit_on_polls_is_waited_out(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.replies["/device"]["expires_in"] = 1
    faulty.first["/token"] = [Http(429)]
    assert host.pamtester("ann@sso")


def test_one_mishap_at_each_step_is_tried_again(cluster, faulty, host):
    faulty.add_realm(cluster)
    faulty.first = {
        DISCOVERY: [Http(502)], "/keys": [HANG_UP], "/device": [{"error": "temporarily_unavailable"}],
        "/token": [Http(502), Http(503), {"error": "authorization_pending"}, SILENCE],
        "/userinfo": [Http(504)],
    }
    assert host.pamtester("ann@sso")
    assert not any(faulty.first.values())


def test_a_provider_that_stays_down_is_given_up(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    faulty.replies["/token"] = Http(502)
    assert "502 Bad Gateway (tried 3 times)" in refusal("ann@sso", code=UNAVAILABLE)


def test_a_dead_first_name_server_is_waited_out_once_a_step(cluster, faulty, name_servers, host):
    faulty.use_name("id.example.test")
    faulty.add_realm(cluster)
    assert host.pamtester("ann@sso")
    assert name_servers.asked == ["id.example.test"] * 2


@pytest.mark.parametrize("changes", [
    {"verification_uri": None, "verification_url": "http://127.0.0.1/activate"},
    {"expires_in": "600", "interval": "1", "verification_uri_complete": ""},
    {"expires_in": 599.5, "interval": 0, "user_code": 1234, "verification_uri_complete": None, "error": ""},
    {"expires_in": None, "interval": 1e300, "verification_uri_complete": "http://127.0.0.1/\x1b[2J"},
    {"expires_in": -1, "interval": 2**63},
], ids=["Google", "texts", "numbers", "lacking", "out of range"])
def test_a_sloppy_device_code(cluster, faulty, host, changes):
    faulty.add_realm(cluster)
    faulty.replies["/device"].update(changes)
    outcome = host.pamtester("ann@sso")
    assert outcome.ok and "/activate" in outcome.output and "or open" not in outcome.output


def test_sloppy_replies_around_a_sound_token(cluster, faulty, host):
    faulty.add_realm(cluster, username_claim="username")
    for name in "authorization_endpoint", "response_types_supported", "subject_types_supported":
        del faulty.discovery[name]
    faulty.discovery.update(id_token_signing_alg_values_supported=["XY1", "RS256"], op_tos_uri="")
    plain = {"Content-Type": "text/plain"}
    keys = {"keys": [{"kty": "new"}, *faulty.replies["/keys"]["keys"]]}
    tokens = {**faulty.token_reply(), "token_type": None, "expires_in": "60", "scope": ["openid"]}
    faulty.first["/token"] = [Http(200, {"error": "authorization_pending"})]
    faulty.replies.update({
        DISCOVERY: Http(301, headers={"Location": "/moved"}), "/moved": Http(200, faulty.discovery, plain),
        "/keys": Http(200, keys, plain), "/token": Http(200, tokens, plain),
        "/userinfo": b'\xef\xbb\xbf{"sub":"ann","preferred_username":"ann","updated_at":"","address":""}',
    })
    assert host.pamtester("ann@sso")


@pytest.mark.parametrize("claims", [
    {"exp": None}, {"exp": "never"}, {"aud": None}, {"iss": None}, {"sub": 7},
])
def test_a_sloppy_token_is_not_let_through(cluster, faulty, refusal, claims):
    faulty.add_realm(cluster)
    faulty.claims.update(claims)
    assert "the ID token is not valid" in refusal("ann@sso")


def test_without_a_list_of_algorithms_a_token_still_needs_its_signature(cluster, faulty, host, refusal):
    faulty.add_realm(cluster)
    del faulty.discovery["id_token_signing_alg_values_supported"]
    assert host.pamtester("ann@sso")
    faulty.algorithm = "none"
    assert "the ID token is not valid" in refusal("ann@sso")


def test_userinfo_must_name_the_subject_and_may_be_signed(cluster, faulty, host, refusal):
    faulty.add_realm(cluster, username_claim="badge")
    faulty.replies["/userinfo"] = {"badge": "ann"}
    assert "userinfo is not valid" in refusal("ann@sso")
    claims, kind = {**faulty.claims, "badge": "ann"}, {"Content-Type": "application/jwt"}
    faulty.replies["/token"] = faulty.token_reply()
    faulty.replies["/userinfo"] = Http(200, faulty.sign(claims).encode(), kind)
    assert host.pamtester("ann@sso")
    faulty.key = "another"
    faulty.replies["/userinfo"] = Http(200, faulty.sign(claims).encode(), kind)
    assert "userinfo is not valid" in refusal("ann@sso")


def test_no_redirect_takes_a_secret_elsewhere_or_goes_on_for_ever(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    for path in "/userinfo", "/token", "/device":
        faulty.replies[path] = Http(307, headers={"Location": "/elsewhere"})
        assert "307" in refusal("ann@sso", code=UNAVAILABLE)
    assert not faulty.times("/elsewhere")
    faulty.replies["/keys"] = Http(302, headers={"Location": "/keys"})
    assert "more than 5 redirects" in refusal("ann@sso", code=UNAVAILABLE)


def test_no_redirect_leaves_https(cluster, faulty, authority, refusal):
    faulty.use_tls(*authority.issue("provider"))
    faulty.add_realm(cluster)
    faulty.replies["/keys"] = Http(302, headers={"Location": faulty.url.replace("https", "http")})
    with authority.trusted_by_the_system():
        assert "from HTTPS to HTTP" in refusal("ann@sso", code=UNAVAILABLE)


def test_entras_word_for_a_denial(cluster, faulty, refusal):
    faulty.add_realm(cluster)
    faulty.poll_errors = ["authorization_declined"]
    assert "denied at the provider" in refusal("ann@sso")


@pytest.mark.parametrize("setting, claims, name", [
    ("username", {"username": "ann", "preferred_username": "bob"}, "ann"),
    ("username", {"username": None, "preferred_username": "bob"}, "bob"),
    ("subject", {"subject": "bob"}, "bob"),
    (None, {"subject": "bob"}, "ann"),
])
def test_the_account_is_the_one_that_the_web_interface_picks(cluster, faulty, host, setting, claims, name):
    cluster.add_user("bob@sso")
    faulty.add_realm(cluster, username_claim=setting)
    faulty.replies["/userinfo"].update(claims)
    assert [user for user in ("ann", "bob") if host.pamtester(f"{user}@sso")] == [name]


def test_a_claim_that_is_no_name_does_not_make_way_for_another(cluster, faulty, refusal):
    faulty.add_realm(cluster, username_claim="username")
    faulty.claims.update(username=["bob"], preferred_username="ann")
    assert "no text in the claim 'username'" in refusal("ann@sso")


def test_another_persons_name_is_not_told(cluster, faulty, host):
    faulty.add_realm(cluster)
    outcome = host.pamtester("bob@sso")
    assert not outcome.ok and "someone else" in outcome.output and "ann@" not in outcome.output


@pytest.mark.parametrize("claims, words", [
    ({"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"endpoint": "/g"}}}, "too many"),
    ({"hasgroups": True}, "no claim"),
    ({"groups": None}, "no claim"),
    ({"groups": "ops,dev"}, "not a list"),
    ({"groups": {"ops": {}}}, "not a list"),
])
def test_without_a_list_of_groups_none_is_changed(cluster, faulty, host, syslog, claims, words):
    faulty.add_realm(cluster, groups_claim="groups", groups_overwrite=1, groups_autocreate=1)
    cluster.append("user.cfg", "group:ops-sso:ann@sso::", "group:barred:ann@sso::")
    faulty.claims.update(claims)
    before = cluster.read("user.cfg")
    assert host.pamtester("ann@sso")
    assert cluster.read("user.cfg") == before and syslog.expect(words, "no group was changed")


@pytest.mark.parametrize("groups, line", [([], "group:42-sso:::"), ([42], "group:42-sso:ann@sso::")])
def test_an_empty_list_means_no_group_and_a_number_is_a_name(cluster, faulty, host, groups, line):
    faulty.add_realm(cluster, groups_claim="groups", groups_overwrite=1)
    cluster.append("user.cfg", "group:42-sso:ann@sso::")
    faulty.claims["groups"] = groups
    assert host.pamtester("ann@sso") and line in cluster.read("user.cfg")


@pytest.mark.parametrize("path, reply, severity, words", [
    ("/device", {"error": "unauthorized_client"}, "warning", "does not let the client 'pve' use"),
    ("/device", {"error": "invalid_grant"}, "warning", "allow the client the device authorization grant"),
    ("/device", INVALID_CLIENT, "fault", "its id or key is wrong"),
    ("/token", INVALID_CLIENT, "fault", "its id or key is wrong"),
    ("/device", {"error": "invalid_scope"}, "fault", "invalid_scope"),
    ("/token", {"error": "authorization_pending"}, "ok", "gives device codes"),
])
def test_doctor_asks_for_a_code_and_polls_once(cluster, faulty, realm_findings, path, reply, severity, words):
    faulty.add_realm(cluster)
    faulty.replies[path] = reply
    assert words in realm_findings(severity)


def test_doctor_gives_the_refusal_that_tells_most(cluster, faulty, realm_findings):
    faulty.add_realm(cluster, client_key=KEY)
    faulty.discovery["token_endpoint_auth_methods_supported"] = BOTH
    faulty.gate = lambda request: okta(request) or {"error": "unauthorized_client"}
    assert "unauthorized_client" in realm_findings("warning")
