"""An OpenID realm's client for terminals."""

import pytest

from scenes.command_line import PASSWORD, Cli, files
from harness import CONFIG_DIR, run
from harness.doors import UNAVAILABLE
from harness.manual import commands
from scenes.placements import placed
from servers.oidc_provider import CALLBACK

FILE = "priv/realm/sso.terminal-client"
SET = "realm terminal-client set sso --client-id terminal --client-key"
SHOW, DELETE = "realm terminal-client show sso", "realm terminal-client delete sso"
KEY = "terminal secret"


@placed("ordinary", "service")
def test_terminals_use_their_client_and_browsers_the_realms(
    placement, cluster, provider, host, web_app, refusal
):
    cli = Cli()
    provider.add_realm(cluster, client_id="browser-only")
    cluster.add_user("ann@sso")
    domains = cluster.read("domains.cfg")
    cli(SET, KEY)
    assert cluster.read("domains.cfg") == domains and (CONFIG_DIR / FILE).stat().st_mode & 0o077 == 0
    assert host.pamtester("ann@sso", "", provider.approve("ann"))
    login = web_app.openid("sso", CALLBACK)
    assert "client_id=browser-only" in login.text
    assert login.finish(provider.sign_in(login.text, "ann")) == "ok ann@sso"
    cli(DELETE)
    assert "'browser-only'" in refusal("ann@sso", code=UNAVAILABLE)


def test_a_public_one_gets_no_key_and_only_its_own_tokens_count(cli, cluster, faulty, host, refusal):
    faulty.add_realm(cluster)
    cluster.add_user("ann@sso")
    cli("realm terminal-client set sso --client-id terminal")
    assert "audience" in refusal("ann@sso")
    faulty.claims["aud"] = ["terminal", "pve"]
    assert host.pamtester("ann@sso")
    assert not any(request.basic or "client_secret" in request.form for request in faulty.requests)


def test_the_key_is_never_shown(cli, cluster, faulty):
    faulty.add_realm(cluster)
    cli(SET, KEY)
    assert cli.json(SHOW) == {"issuer-url": faulty.url, "client-id": "terminal", "has-client-key": 1}
    assert "terminal" in cli(SHOW) and KEY not in cli(SHOW)
    cluster.write(FILE, f"{KEY}\n")
    damaged = cli.attempt(SHOW).stderr
    assert FILE in damaged and KEY not in damaged


def test_bad_requests_change_nothing(cli, cluster, faulty):
    cli.refuses(SET, "realm 'sso' does not exist", KEY)
    cli.refuses("realm terminal-client set pve --client-id a", "not of type openid")
    cli.refuses("realm terminal-client set ../../user --client-id a", "does not exist")
    faulty.add_realm(cluster)
    cli.refuses("realm terminal-client set sso", "--client-id is required")
    cli.refuses(SET, "client-key must be", "")
    cli.refuses(f"{SET} 'a\nclient-id: b'", "client-key must be")
    cli.refuses(SHOW, "does not exist")
    cli.refuses(DELETE, "does not exist")


def test_it_goes_with_its_realm_and_not_before(cli, cluster, faulty):
    adding = f"realm add sso --type openid --issuer-url {faulty.url} --client-id pve"
    cli(adding)
    cli(SET, KEY)
    for change in "--comment new --client-key k", "--delete client-key", "--delete password", "--password p":
        cli.attempt(f"realm modify sso {change}")
    assert FILE in files()
    cli("realm delete sso")
    assert FILE not in files()

    cli(adding)
    cli(SET, KEY)
    # As pveum deletes a realm.
    cluster.write("domains.cfg", "")
    cli(adding)
    assert FILE not in files()


@pytest.mark.parametrize("old, new, words", [
    ("issuer-url: http", "issuer-url: https", "was set for the provider"),
    ("client-id", "id", "has no client-id"),
])
def test_an_unfit_one_is_sent_nowhere(cli, cluster, faulty, refusal, realm_findings, old, new, words):
    faulty.add_realm(cluster)
    cli(SET, KEY)
    cluster.replace(FILE, old, new)
    assert words in refusal("ann@sso", code=UNAVAILABLE) and words in realm_findings("fault")
    assert not faulty.requests
    cli(DELETE)
    assert realm_findings("ok")


def test_doctor_tries_it(cli, cluster, provider, realm_findings):
    provider.add_realm(cluster, client_id="browser-only")
    assert "realm terminal-client set sso" in realm_findings("warning")
    cli(SET, "wrong")
    assert "'terminal': its id or key is wrong" in realm_findings("fault")
    cli(SET, KEY)
    assert "gives device codes" in realm_findings("ok")


def test_doctor_warns_if_it_would_name_other_accounts(cli, cluster, faulty, realm_findings):
    faulty.add_realm(cluster)
    faulty.discovery["subject_types_supported"] = ["pairwise"]
    cli(SET, KEY)
    assert "another account at a terminal" in realm_findings("warning")
    cli("realm terminal-client set sso --client-id pve")
    assert realm_findings("ok")


def test_it_is_a_credential_of_the_realm(cli, cluster, faulty, host):
    faulty.add_realm(cluster)
    for user in "boss@pve", "joe@pve":
        cluster.add_user(user, PASSWORD)
    cli("acl modify / --user boss@pve --role Administrator")
    host.enable_nss()
    cli(SET, KEY)
    for line in f"{SET} k", SHOW, DELETE:
        cli.acting_as("joe@pve").refuses(line, "permission denied")

    # As sudo starts it.
    boss = Cli("env", f"SUDO_UID={run('id', '-u', 'boss@pve').stdout.strip()}", "pveauth-sudo")
    boss.refuses(f"{SET} k", "sudo logs it", PASSWORD)
    boss.refuses(SET, "no answer", "new key")
    boss.refuses(DELETE, "wrong password", "not the password")
    boss(SET, "new key", PASSWORD)
    assert "client-key: new key" in cluster.read(FILE) and "terminal" in boss(SHOW)
    boss(DELETE, PASSWORD)
    assert FILE not in files()


def test_the_commands_of_the_manual(cli, cluster, faulty):
    faulty.add_realm(cluster)
    [script] = commands("realms.md", "A client for terminals")
    assert "has-client-key" in run("sh", "-ec", script, input="secret\n").stdout
