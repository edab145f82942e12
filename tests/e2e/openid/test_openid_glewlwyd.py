"""OpenID logins against Glewlwyd, which holds each client to one way of authenticating."""

import pytest

from servers.oidc_provider import CALLBACK

ANN = "Ann.Lee@Example.org@sso"


@pytest.fixture(autouse=True)
def ann(cluster):
    cluster.add_user(ANN)


@pytest.mark.parametrize("client", ["basic", "post", "public"])
def test_each_kind_of_client_passes_both_flows_and_doctor(
    cluster, glewlwyd, host, web_app, realm_findings, client
):
    glewlwyd.add_realm(cluster, client)
    outcome = host.pamtester(ANN, "", glewlwyd.approve)
    assert outcome.ok, outcome.output
    login = web_app.openid("sso", CALLBACK)
    assert login.finish(glewlwyd.sign_in(login.text)) == f"ok {ANN}"
    assert "gives device codes" in realm_findings("ok")


def test_the_spelling_of_the_name_is_told_after_approval(cluster, glewlwyd, door):
    glewlwyd.add_realm(cluster, "basic")
    outcome = door(ANN.lower(), "", glewlwyd.approve)
    assert not outcome.ok and f"spells your name {ANN}" in outcome.output + "".join(outcome.prompts[2:])
    assert "Ann.Lee" not in "".join(outcome.prompts[:2])
    assert door(ANN, "", glewlwyd.approve)


def test_a_client_for_terminals_beside_one_for_browsers(cluster, glewlwyd, host, pveauth, realm_findings):
    glewlwyd.add_realm(cluster, "browser-only")
    assert "unauthorized_client" in realm_findings("warning")
    pveauth("realm", "terminal-client", "set", "sso", "--client-id", "public")
    assert host.pamtester(ANN, "", glewlwyd.approve)
