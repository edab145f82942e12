"""Doctor's remedies for realms and their servers mend what it has found."""

import pytest

from scenes.command_line import PASSWORD
from harness import free_port
from scenes.remedies import advised
from servers import samba as ad
from servers.faulty_provider import Http
from servers.openldap import PEOPLE, SUFFIX, person
from servers.yubico import tfa_option
from scenes.ssh_keys import make_key

ANN = person("ann", PASSWORD)


@pytest.fixture(autouse=True)
def healthy(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()


@pytest.fixture
def directory(cluster, openldap, pveauth):
    server = openldap(ANN, person("ann", PASSWORD, dn=f"uid=ann,{SUFFIX}"))
    server.add_realm(cluster)
    cluster.add_user("ann@corp")
    with advised("run `pveauth setup` again", "not set up for realm 'corp'") as remedy:
        remedy.run()
    return server


@pytest.fixture
def sso(cluster, faulty, host):
    faulty.add_realm(cluster)
    host.setup()
    return faulty


def test_mending_a_directorys_settings(directory, cluster, pveauth):
    pveauth("realm", "modify", "corp", "--user_attr", "mail")
    with advised("check base_dn, user_attr and bind_dn with") as remedy:
        remedy.run(more="--user_attr uid")
    pveauth("realm", "modify", "corp", "--base_dn", SUFFIX)
    with advised("narrow base_dn, user_classes or filter") as remedy:
        remedy.run(more=f"--base_dn {PEOPLE}")
    pveauth("realm", "modify", "corp", "--port", free_port())
    with advised("check the server and the way to it, or ") as remedy:
        remedy.run(more=f"--port {directory.port}")
    pveauth("realm", "modify", "corp", "--server2", "127.0.0.2")
    with advised("check the server and the way to it", "only one server"):
        pveauth("realm", "modify", "corp", "--server2", "::1")


def test_setting_a_value_again_that_proxmox_drops(directory, cluster):
    cluster.replace("domains.cfg", "\tuser_attr", "\tverify yes\n\tuser_attr")
    with advised("or remove it with `--delete ") as remedy:
        remedy.run(0, VALUE="1")
    cluster.write("pveauth.cfg", "release: 7\n")
    cluster.replace("domains.cfg", PEOPLE, "o=a/b")
    with advised("set it again with `pveauth realm modify", "and the whole realm") as remedy:
        remedy.run(VALUE=PEOPLE)


def test_mending_a_yubico_account(cluster, yubiserver):
    cluster.replace("user.cfg", "joe@pve:1:0::::::", "joe@pve:1:0:::::cccccccccccb:")
    cluster.add_realm("pve", "pve", tfa=tfa_option(yubiserver.port, key="b3RoZXI="))
    with advised("mend its settings with", "no YubiKey works") as remedy:
        remedy.run(more=f"--tfa {tfa_option(yubiserver.port)}")
        remedy.on("pveauth", "refresh")


def test_changing_the_provider(sso):
    endpoint = sso.discovery.pop("device_authorization_endpoint")
    with advised("turn on the device authorization grant"):
        sso.discovery["device_authorization_endpoint"] = endpoint
    sso.gate = lambda _: Http(429, {"error": "slow_down"})
    with advised("raise the provider's limit"):
        sso.gate = lambda _: None


def test_naming_a_client_for_terminals(sso, cluster, pveauth):
    def admits(client):
        def gate(request):
            is_it = (request.basic or [request.form.get("client_id")])[0] == client
            return None if is_it else {"error": error}
        return gate

    error, sso.gate = "unauthorized_client", admits("terminal")
    with advised("allow the client the device authorization grant") as remedy:
        remedy.run(more="--client-id terminal")
    error = "invalid_client"
    pveauth("realm", "terminal-client", "set", "sso", "--client-id", "slip")
    with advised("check the client's id and key") as remedy:
        remedy.run(more="--client-id terminal")
    sso.gate = lambda _: None
    sso.discovery["subject_types_supported"] = ["pairwise"]
    with advised("give the realm's own client-id to") as remedy:
        remedy.run(more="--client-id pve")
    (file,) = cluster.directory.glob("priv/**/*sso*")
    file.write_text("damaged")
    with advised(", or `pveauth realm terminal-client delete") as remedy:
        remedy.run(1)


def test_giving_an_active_directory_realm_an_account_for_keys(cluster, host, samba, pveauth, scratch):
    samba.modify(ad.account("kim"))
    samba.add_realm(cluster)
    cluster.add_user("kim@office")
    host.setup()
    pveauth("user", "key", "add", "kim@office", make_key(scratch / "key"))
    with advised(" --bind_dn DN --password`") as remedy:
        remedy.run(DN=f"'{ad.ADMINISTRATOR}'", input=f"{ad.ADMINISTRATOR_PASSWORD}\n")
