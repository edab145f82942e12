"""OpenID logins against the oidc-provider package."""

import subprocess
import urllib.parse

import pytest

from harness import converse, run
from servers.oidc_provider import CALLBACK
from scenes.ssh_keys import fingerprint, gets_in_alone, public

STAFF = {"scopes": "email profile staff", "groups_claim": "groups"}


def groups_of(cluster, user):
    lines = [line.split(":") for line in cluster.read("user.cfg").splitlines() if line.startswith("group:")]
    return {fields[1] for fields in lines if user in fields[2].split(",")}


def admit_group(cluster, group):
    cluster.append("user.cfg", f"group:{group}:::")
    cluster.grant("/nodes", f"@{group}", "PVESysAdmin")


def test_the_address_and_code_are_shown_before_the_wait(cluster, provider, door):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    # The answer approves with what it was shown, and nothing else ever does.
    outcome = door("ann@sso", "", provider.approve("ann"))
    assert outcome.ok and "ann@sso" in outcome.output, outcome.output
    assert len(outcome.prompts) == 2


def test_a_script_waits_for_the_approval(cluster, provider):
    provider.add_realm(cluster, client_id="public", client_key=None)
    cluster.add_user("ann@sso")
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["pveauth", "login", "ann@sso"], text=True, **pipes) as login:
        provider.approve("ann")(login.stdout.readline())
        assert login.wait() == 0, login.stdout.read()


def test_autocreate_then_a_second_connection(cluster, provider, host, sshd):
    provider.add_realm(cluster, autocreate=1, username_claim="email", **STAFF)
    provider.set_claims("7", email="ann@example.org", given_name="Zoë", family_name="A:B", groups=["ops"])
    admit_group(cluster, "ops-sso")
    host.setup(module_arguments="nodelay")

    first = sshd.login("ann@example.org@sso", "", provider.approve("7"))
    assert not first.ok and "now exists" in first.output and "connect again" in first.output, first.output
    assert "user:ann@example.org@sso:1:0:Zo%C3%AB:A%3AB:ann@example.org:::" in cluster.read("user.cfg")
    second = sshd.login("ann@example.org@sso", "", provider.approve("7"))
    assert second.ok and "(ann@example.org@sso)" in second.output and "pve-ops-sso" in second.output


def test_a_user_whom_a_new_group_admits_is_told_to_connect_again(cluster, provider, host, sshd):
    provider.add_realm(cluster, **STAFF)
    provider.set_claims("ann", groups=["ops"])
    cluster.add_user("ann@sso", may_log_in=False)
    admit_group(cluster, "ops-sso")
    host.setup(module_arguments="nodelay")
    assert "connect again" in sshd.login("ann@sso", "", provider.approve("ann")).output
    assert sshd.login("ann@sso", "", provider.approve("ann"))


def test_other_programs_go_on_after_autocreate(cluster, provider, host, syslog):
    provider.add_realm(cluster, autocreate=1, **STAFF)
    provider.set_claims("ann", groups=["ops"])
    admit_group(cluster, "ops-sso")
    host.setup(module_arguments="nodelay")
    assert "(ann@sso)" in host.login("ann@sso", "", provider.approve("ann")).output
    syslog.expect("changed; service=openid", "command=user add ann@sso --groups 'ops-sso'")


def test_su_and_sudo(cluster, provider, host):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    host.setup(module_arguments="nodelay")
    host.sudoers("ann@sso ALL=(ALL) ALL")
    assert "(ann@sso)" in host.su("ann@sso", "", provider.approve("ann")).output
    assert "uid=0(root)" in host.sudo("ann@sso", "", provider.approve("ann")).output


@pytest.mark.parametrize("claim, name", [
    (None, "7"), ("subject", "7"), ("username", "ann"), ("email", "ann@example.org"), ("badge", "b-12"),
])
def test_each_username_claim(cluster, provider, host, claim, name):
    provider.add_realm(cluster, username_claim=claim, scopes="email profile staff")
    provider.set_claims("7", preferred_username="ann", email="ann@example.org", badge="b-12")
    cluster.add_user(f"{name}@sso")
    assert host.pamtester(f"{name}@sso", "", provider.approve("7"))


def test_without_userinfo_only_the_token_counts(cluster, provider, refusal):
    provider.add_realm(cluster, username_claim="email", query_userinfo=0)
    provider.set_claims("7", email="ann@example.org")
    cluster.add_user("ann@example.org@sso")
    assert "claim 'email'" in refusal("ann@example.org@sso", "", provider.approve("7"))


def test_someone_else_at_the_provider_changes_nothing(cluster, provider, refusal):
    provider.add_realm(cluster, autocreate=1)
    cluster.add_user("ann@sso")
    before = cluster.read("user.cfg")
    assert "vouches for bob@sso" in refusal("ann@sso", "", provider.approve("bob"))
    assert cluster.read("user.cfg") == before


def test_a_denied_flow(cluster, provider, refusal):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    assert "denied" in refusal("ann@sso", "", provider.approve("ann", deny=True))


def test_the_provider_cannot_admit_an_unknown_or_disabled_user(cluster, provider, refusal):
    provider.add_realm(cluster, groups_autocreate=1, **STAFF)
    provider.set_claims("ann", groups=["ops"])
    cluster.add_user("ann@sso", enable=False)
    before = cluster.read("user.cfg")
    assert "disabled" in refusal("ann@sso", "", provider.approve("ann"))
    assert "no such user" in refusal("bob@sso", "", provider.approve("bob"))
    assert cluster.read("user.cfg") == before


@pytest.mark.parametrize("options, words", [
    ({"client_key": "wrong"}, "invalid_client"), ({"client_id": "browser-only"}, "device flow"),
])
def test_a_client_that_the_provider_turns_away(cluster, provider, pveauth, options, words):
    provider.add_realm(cluster, **options)
    done = pveauth("login", "ann@sso", input="\n", check=False)
    assert done.returncode != 0 and words in done.stderr


def test_only_valid_group_names_are_joined(cluster, provider, host, syslog, pveauth):
    provider.add_realm(cluster, groups_autocreate=1, **STAFF)
    provider.set_claims("ann", groups=["ops", "a:b", "Team Blue"])
    cluster.add_user("ann@sso")
    assert host.pamtester("ann@sso", "", provider.approve("ann"))
    assert groups_of(cluster, "ann@sso") == {"ops-sso"} and cluster.read("user.cfg").count("group:") == 1
    assert syslog.expect("skipped", "a:b") and syslog.expect("skipped", "Team Blue")
    assert pveauth("group", "add", "a:b", check=False).returncode != 0


@pytest.mark.parametrize("overwrite, kept", [(0, {"old-sso", "local"}), (1, set())])
def test_groups_are_added_or_replaced(cluster, provider, host, overwrite, kept):
    provider.add_realm(cluster, groups_overwrite=overwrite, **STAFF)
    provider.set_claims("ann", groups=["ops", "missing"])
    cluster.add_user("ann@sso", groups=["old-sso", "local"])
    cluster.add_user("bob@sso", groups=["old-sso", "ops-sso"])
    assert host.pamtester("ann@sso", "", provider.approve("ann"))
    assert groups_of(cluster, "ann@sso") == {"ops-sso"} | kept
    assert groups_of(cluster, "bob@sso") == {"old-sso", "ops-sso"}
    assert "missing" not in cluster.read("user.cfg")


@pytest.mark.parametrize("claimed, admitted", [
    (["ops"], True), (["ops", "more"], True), (["more"], False), ([], False), (["ops", "barred"], False),
])
def test_without_quorum_stale_groups_give_nothing_extra(pmxcfs, cluster, provider, host, claimed, admitted):
    provider.add_realm(cluster, groups_overwrite=1, groups_autocreate=1, **STAFF)
    provider.set_claims("ann", groups=claimed)
    cluster.add_user("ann@sso", groups=["ops-sso"], may_log_in=False)
    admit_group(cluster, "ops-sso")
    cluster.append("user.cfg", "group:barred-sso:::")
    cluster.grant("/nodes", "@barred-sso", "NoAccess")
    pmxcfs.lose_quorum()
    assert host.pamtester("ann@sso", "", provider.approve("ann")).ok == admitted


def scan(shown, image):
    """Reads the QR code as a camera would see it on a dark terminal."""
    rows = [line for line in shown.splitlines() if "█" in line]
    halves = [[block in lit for block in row] for row in rows for lit in ("█▀", "█▄")]
    pixels = b"".join(bytes(255 * lit for lit in half for _ in range(4)) * 4 for half in halves)
    image.write_bytes(b"P5 %d %d 255\n" % (len(rows[0]) * 4, len(halves) * 4) + pixels)
    return run("zbarimg", "--quiet", "--raw", "--nodbus", image).stdout.strip()


def test_the_qr_code_comes_on_request_or_where_it_can_be_drawn(cluster, provider, host, sshd, scratch):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    host.setup(module_arguments="nodelay")

    def by_phone(prompt):
        provider.sign_in(scan(prompt, scratch / "code.pgm"), "ann")
        return ""

    over_ssh = sshd.login("ann@sso", "", "q", by_phone)
    assert over_ssh.ok and "█" not in over_ssh.prompts[1]
    assert converse(["pveauth", "login", "ann@sso"], "", by_phone)
    plain = converse(["pveauth", "login", "ann@sso"], "", provider.approve("ann"), env={"LC_ALL": "C"})
    assert plain.ok and plain.output.isascii()


def test_the_browser_flow(cluster, provider, web_app):
    provider.add_realm(cluster, autocreate=1, prompt="login", **STAFF)
    provider.set_claims("ann", groups=["ops"])
    admit_group(cluster, "ops-sso")
    login = web_app.openid("sso", CALLBACK)
    asked = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(login.text).query))
    assert (asked["code_challenge_method"], asked["prompt"]) == ("S256", "login") and asked["nonce"]
    callback = provider.sign_in(login.text, "ann")
    assert login.finish(callback) == "ok ann@sso"
    assert "one attempt" in login.finish(callback)

    without_group = web_app.openid("sso", CALLBACK)
    assert without_group.finish(provider.sign_in(without_group.text, "bob")).startswith("permission denied")


def test_an_answer_finishes_only_its_own_login(cluster, provider, web_app):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    first, second, third = (web_app.openid("sso", CALLBACK) for _ in range(3))
    callback = provider.sign_in(first.text, "ann")
    assert "state" in second.finish(callback)

    def state(url):
        return urllib.parse.parse_qs(urllib.parse.urlsplit(url).query)["state"][0]

    # With the right state, only PKCE ties the code to its login.
    assert "invalid_grant" in third.finish(callback.replace(state(callback), state(third.text)))


def test_the_browser_flow_names_what_is_wrong(cluster, provider, web_app):
    provider.add_realm(cluster)
    assert "does not exist" in web_app.openid("nope", CALLBACK).begun
    assert "not of type openid" in web_app.openid("pve", CALLBACK).begun
    assert "redirect URL" in web_app.openid("sso", "callback").begun
    assert "redirect_url is NULL" in web_app.openid("sso", "-").begun
    login = web_app.openid("sso", CALLBACK)
    callback = provider.sign_in(login.text, "ann")
    cluster.replace("domains.cfg", "client-id pve", "client-id public")
    assert "realm was changed" in login.finish(callback)


def test_a_claim_reaches_no_group_of_another_realm_and_cannot_fill_user_cfg(cluster, provider, host):
    provider.add_realm(cluster, groups_autocreate=1, autocreate=1, **STAFF)
    cluster.add_realm("ad", "eu-sso", domain="example.test", server1="127.0.0.1")
    provider.set_claims("ann", groups=["ops", "ops-eu"], given_name="x" * 5000)
    assert host.pamtester("ann@sso", "", provider.approve("ann"), arguments="require=none")
    assert groups_of(cluster, "ann@sso") == {"ops-sso"} and len(cluster.read("user.cfg")) < 1000


def test_a_key_is_followed_by_an_approval(cluster, provider, host, sshd):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    host.setup(module_arguments="nodelay")
    run("pveauth", "user", "key", "add", "ann@sso", public(sshd.key))
    assert not gets_in_alone(sshd, "ann@sso") and not sshd.login("ann@sso", "not Enter", key=True)
    assert sshd.login("ann@sso", "", provider.approve("ann"), key=True)


def test_a_key_that_is_deleted_in_mid_login_does_not_pass_for_one_from_a_home(cluster, provider, host, sshd):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    host.service("sshd", "auth required pam_pve.so nodelay second_factor_only")
    shown = ("-E", f"SSH_AUTH_INFO_0=publickey {public(sshd.key).read_text().strip()}")
    after_a_key = {"service": "sshd", "operations": "authenticate", "options": shown}
    assert host.pamtester("ann@sso", **after_a_key)
    run("pveauth", "user", "key", "add", "ann@sso", public(sshd.key))
    run("pveauth", "user", "key", "delete", "ann@sso", fingerprint(sshd.key))
    assert not host.pamtester("ann@sso", "not Enter", **after_a_key)
