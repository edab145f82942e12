"""WebAuthn and U2F through the C interface, with a browser's JSON."""

import base64
import json

import pytest

from harness import need
from servers.oidc_provider import CALLBACK
from servers.soft_key import APP_ID, ORIGIN, RP_ID, SAMPLES, SETTINGS, SoftKey, base64url, use_samples

REFUSED = "authentication failed: "
SECOND_FACTOR_ONLY = 4


@pytest.mark.parametrize("file", SAMPLES["files"])
@pytest.mark.parametrize("name", ["es256", "rs256"])
def test_the_assertions_that_proxmox_accepted(cluster, web_app, file, name):
    use_samples(cluster, file)
    recorded = SAMPLES["files"][file]["accepted-webauthn-assertions"][name]
    assert "another challenge" in web_app.login("webauthn@pve").finish(json.dumps(recorded))
    (web_app.stage() / "challenge").write_bytes(base64.urlsafe_b64decode(recorded["challenge"] + "="))
    assert web_app.login("webauthn@pve").finish(json.dumps(recorded)) == "ok webauthn@pve"


def test_chromium_enrols_and_logs_in(cluster, chromium, web_app):
    cluster.write("datacenter.cfg", f"webauthn: rp=Test,id=localhost,origin={chromium.origin}\n")
    cluster.add_user("ann@pve", "secret")
    enrolment = web_app.enrol("ann@pve", caller="ann@pve", password="secret")
    assert enrolment.finish(chromium.credentials("create", enrolment.request)) == "ok"
    assert "InvalidStateError" in chromium.credentials("create", web_app.enrol("ann@pve").request)

    for _ in range(2):
        login = web_app.login("ann@pve")
        answer = chromium.credentials("get", login.request)
        assert login.finish(answer) == "ok ann@pve"
    assert "one attempt" in login.finish(answer)
    assert "another challenge" in web_app.login("ann@pve").finish(answer)


@pytest.mark.parametrize("setting, origin, accepted", [
    ("", ORIGIN, True),
    ("", f"https://node1.{RP_ID}:8006", True),
    (",allow-subdomains=0", f"https://node1.{RP_ID}:8006", False),
    ("", f"https://x{RP_ID}:8006", False),
    ("", f"https://{RP_ID}", False),
    ("", f"http://{RP_ID}:8006", False),
    ("", "pveauth:terminal", False),
])
def test_origins(cluster, web_app, setting, origin, accepted):
    use_samples(cluster)
    cluster.replace("datacenter.cfg", "\nu2f:", f"{setting}\nu2f:")
    login = web_app.login("webauthn@pve", origin=origin)
    result = login.finish(SoftKey.sample("es256").get(login.challenge, origin))
    assert result == "ok webauthn@pve" if accepted else "another origin" in result


def test_the_pages_origin_stands_in_for_a_missing_setting(cluster, web_app):
    use_samples(cluster)
    cluster.write("datacenter.cfg", SETTINGS.replace(f",origin={ORIGIN}", ""))
    login = web_app.login("webauthn@pve", origin=ORIGIN)
    assert login.finish(SoftKey.sample("es256").get(login.challenge)) == "ok webauthn@pve"
    assert "not at or below" in web_app.login("webauthn@pve", origin="https://example.org").begun


def test_u2f_through_either_browser_interface(cluster, web_app):
    use_samples(cluster)
    key = SoftKey.sample("u2f")
    login = web_app.login("u2f@pve")
    keys = [{"version": "U2F_V2", "keyHandle": base64url(key.id)}]
    assert login.request["u2f"] == {"appId": APP_ID, "challenge": login.challenge, "registeredKeys": keys}
    assert login.finish("u2f:" + key.u2f_sign(login.challenge)) == "ok u2f@pve"
    login = web_app.login("u2f@pve")
    assert login.request["publicKey"]["extensions"] == {"appid": APP_ID}
    assert login.finish(key.get(login.challenge)) == "ok u2f@pve"


@pytest.mark.parametrize("name, sign", [("es256", SoftKey.get), ("u2f", SoftKey.u2f_sign)])
def test_wrong_answers(cluster, web_app, name, sign):
    use_samples(cluster)

    def attempt(challenge=None, origin=ORIGIN, **changes):
        login, key = web_app.login(SAMPLES["keys"][name]["user"]), SoftKey.sample(name)
        vars(key).update(changes)
        return login.finish(sign(key, challenge or login.challenge, origin))

    assert "another challenge" in attempt(challenge=base64url(bytes(32)))
    assert "another origin" in attempt(origin="https://example.org")
    assert "presence" in attempt(flags=0)
    assert "signature is wrong" in attempt(private=SoftKey.new().private)
    assert "not one of this user's" in attempt(id=bytes(32))
    assert attempt(rp_id="example.org").startswith(REFUSED)
    assert attempt().startswith("ok")
    assert "counter went back" in attempt(counter=50)


def test_flags_and_types(cluster, web_app):
    use_samples(cluster)
    key = SoftKey.sample("es256")
    login = web_app.login("webauthn@pve")
    assert login.finish(key.get(login.challenge, kind="webauthn.create")).startswith(REFUSED)
    # A passkey that is verified and backed up, although tfa.cfg says that it cannot be.
    key.flags = 0x1D
    login = web_app.login("webauthn@pve")
    assert login.finish(key.get(login.challenge)) == "ok webauthn@pve"


def test_a_challenge_is_good_for_one_attempt_within_two_minutes(cluster, web_app):
    use_samples(cluster)
    key, stage = SoftKey.sample("es256"), web_app.stage()
    spoilt, late = (web_app.login("webauthn@pve") for _ in range(2))
    enrolment = web_app.enrol("u2f@pve")
    assert "expected the JSON" in spoilt.finish("{}")
    assert "one attempt" in spoilt.finish(key.get(spoilt.challenge))
    (stage / "seconds-later").write_text("121")
    assert "older than 120 s" in late.finish(key.get(late.challenge))
    assert "older than 120 s" in enrolment.finish(SoftKey.new().create(enrolment.challenge))


def test_the_key_is_only_part_of_a_login(cluster, web_app):
    use_samples(cluster)
    cluster.add_user("joe@pve", "secret")
    key = SoftKey.sample("es256")
    assert web_app.login("webauthn@pve", "wrong").begun.startswith(REFUSED)
    assert web_app.login("nobody@pve").begun.startswith(REFUSED)
    assert "password is NULL" in web_app.login("webauthn@pve", "-").begun
    assert "unchecked" in web_app.login("webauthn@pve", "wrong", flags=SECOND_FACTOR_ONLY).begun
    assert "no security key" in web_app.login("joe@pve").begun

    first, second, third = (web_app.login("webauthn@pve", "-", flags=SECOND_FACTOR_ONLY) for _ in range(3))
    assert first.finish(key.get(first.challenge)) == "ok webauthn@pve"
    cluster.grant("/nodes", "webauthn@pve", "NoAccess")
    assert second.finish(key.get(second.challenge)).startswith("permission denied")
    cluster.replace("user.cfg", "user:webauthn@pve:1", "user:webauthn@pve:0")
    assert "disabled" in third.finish(key.get(third.challenge))


def test_enrolment_stores_what_release_7_wrote_for_the_same_key(cluster, web_app, syslog):
    use_samples(cluster, "tfa-pve7.cfg")
    key = SoftKey.sample("rs256")
    key.counter, key.step = 0, 0
    enrolment = web_app.enrol("u2f@pve")
    assert enrolment.finish(key.create(enrolment.challenge)) == "ok"
    syslog.expect("changed; service=", "user=root@pam command=user tfa add u2f@pve --type webauthn")
    users = json.loads(cluster.read("priv/tfa.cfg"))["users"]
    assert users["u2f@pve"]["webauthn"][0]["entry"] == users["webauthn@pve"]["webauthn"][1]["entry"]


def test_refused_enrolments(cluster, web_app):
    use_samples(cluster)
    before = cluster.read("priv/tfa.cfg")

    def attempt(key, challenge=None, origin=ORIGIN):
        enrolment = web_app.enrol("webauthn@pve")
        return enrolment.finish(key.create(challenge or enrolment.challenge, origin))

    assert "another challenge" in attempt(SoftKey.new(), challenge=base64url(bytes(32)))
    assert "another origin" in attempt(SoftKey.new(), origin="https://example.org")
    assert "already exists" in attempt(SoftKey.sample("es256"))
    assert "at most 64 KiB" in web_app.enrol("u2f@pve").finish("[" * 70_000)
    assert web_app.enrol("u2f@pve", "webauthn@pve", "secret").begun.startswith("permission denied")
    assert "wrong password" in web_app.enrol("u2f@pve", "u2f@pve", "guess").begun
    cluster.add_realm("pve", "pve", tfa="type=oath")
    assert "enforces TOTP" in web_app.enrol("u2f@pve").begun
    assert cluster.read("priv/tfa.cfg") == before


def test_the_handles_are_clean_under_valgrind(cluster, provider, web_app):
    need("valgrind")
    use_samples(cluster)
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    web_app.wrapper = ["valgrind", "--quiet", "--error-exitcode=9", "--leak-check=full"]
    key = SoftKey.new()
    enrolment = web_app.enrol("u2f@pve")
    assert enrolment.finish(key.create(enrolment.challenge)) == "ok"
    login = web_app.login("u2f@pve")
    assert login.finish(key.get(login.challenge)) == "ok u2f@pve"
    login = web_app.openid("sso", CALLBACK)
    assert login.finish(provider.sign_in(login.text, "ann")) == "ok ann@sso"
    assert "login is NULL" in web_app.openid("-", CALLBACK).finish("code=c")
