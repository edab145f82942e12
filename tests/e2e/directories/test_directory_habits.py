"""What works with Proxmox's LDAP and TLS libraries works here, and `doctor` tries it as a login would."""

import os
import shutil
import ssl
from pathlib import Path

import pytest

from harness import run
from harness.doors import UNAVAILABLE
from servers.certificates import Authority
from servers.openldap import PEOPLE, SUFFIX, entry, person, person_dn
from servers.scripted_ldap import ScriptedLdap, found
from servers.twins import compat_copy, own_group

PASSWORD = "secret of ann"
ANN = person("ann", PASSWORD, title="Staff")
NAMESAKE_DN = f"cn=Ann Other,{PEOPLE}"
NAMESAKE = person("ann", "of the other", dn=NAMESAKE_DN, cn="Ann Other")


@pytest.fixture(autouse=True)
def ann(cluster):
    cluster.add_user("ann@corp")


@pytest.mark.parametrize(("twin", "options"), [
    pytest.param(compat_copy("ann"), {}, id="FreeIPA"),
    pytest.param(compat_copy("ann"), {"filter": "(title=Boss)"}, id="FreeIPA, outside the filter"),
    pytest.param(compat_copy("ann"), {"filter": "(!(title=*))"}, id="FreeIPA, the copy in the filter"),
    pytest.param(own_group("ann"), {"user_attr": "cn"}, id="authentik"),
    pytest.param(own_group("ann"), {"user_attr": "cn", "filter": "title=Boss"}, id="authentik, filtered"),
    pytest.param(compat_copy("ann") + own_group("ann"), {"user_attr": "cn"}, id="both"),
    pytest.param(NAMESAKE, {"filter": "title=Staff"}, id="a namesake outside the filter"),
    pytest.param(compat_copy("ann", title="Staff") + NAMESAKE, {"filter": "title=Staff"}, id="and a copy"),
])
def test_the_users_own_entry_is_told_from_its_twins(cluster, openldap, host, twin, options):
    server = openldap(twin, ANN)
    server.add_realm(cluster, base_dn=SUFFIX, **options)
    assert host.pamtester("ann@corp", PASSWORD)
    assert not host.pamtester("ann@corp", "of the other")


def test_a_user_who_is_only_in_the_compat_tree_logs_in(cluster, openldap, host):
    openldap(compat_copy("ann", password=PASSWORD), own_group("ann")).add_realm(
        cluster, base_dn=SUFFIX, user_attr="cn"
    )
    assert host.pamtester("ann@corp", PASSWORD)


@pytest.mark.parametrize("options", [{}, {"filter": "(title=Boss)"}, {"user_classes": "device"}])
def test_two_people_of_one_name_are_refused_and_named(cluster, openldap, refusal, realm_findings, options):
    server = openldap(compat_copy("ann"), ANN, NAMESAKE)
    server.add_realm(cluster, base_dn=SUFFIX, **options)
    for said in refusal("ann@corp", PASSWORD), realm_findings("warning"):
        assert person_dn("ann") in said and NAMESAKE_DN in said and "compat" not in said
    assert f'BIND dn="{person_dn("ann")}"' not in server.log


@pytest.mark.parametrize("owner", [person("ann"), compat_copy("ann")], ids=["own entry", "only in compat"])
def test_an_entry_that_has_taken_anothers_name_does_not_win(cluster, openldap, refusal, owner):
    eve = person("eve", "secret of eve", uid=["eve", "ann"], title="Staff")
    openldap(owner, eve).add_realm(cluster, base_dn=SUFFIX, filter="title=Staff")
    assert "more than one" in refusal("ann@corp", "secret of eve")


def test_an_account_outside_the_classes_keeps_its_name(cluster, openldap, refusal):
    ann = entry(person_dn("ann"), objectClass="account", uid="ann")
    eve = person("eve", "secret of eve", uid=["eve", "ann"])
    openldap(ann, eve).add_realm(cluster, base_dn=SUFFIX, user_classes="person")
    assert "more than one" in refusal("ann@corp", "secret of eve")


def test_a_group_takes_no_name_from_a_person_with_another_dn(cluster, openldap, host):
    ann = person("asmith", PASSWORD, cn="ann")
    openldap(ann, own_group("ann")).add_realm(cluster, base_dn=SUFFIX, user_attr="cn")
    assert host.pamtester("ann@corp", PASSWORD)


def test_the_filter_never_chooses_an_account_outside_the_classes(cluster, openldap, refusal):
    classes = ["account", "simpleSecurityObject"]
    robot = entry(person_dn("ann"), objectClass=classes, uid="ann", userPassword="of the robot")
    openldap(robot, NAMESAKE).add_realm(cluster, base_dn=SUFFIX, filter="(!(cn=Ann Other))")
    assert "more than one" in refusal("ann@corp", "of the robot")


def test_neither_a_copy_nor_an_account_outside_the_classes_displaces_the_other(cluster, openldap, refusal):
    classes = ["account", "simpleSecurityObject"]
    ann = entry(person_dn("ann"), objectClass=classes, uid="ann", userPassword=PASSWORD)
    openldap(compat_copy("ann", password="of the copy"), ann).add_realm(cluster, base_dn=SUFFIX)
    assert "more than one" in refusal("ann@corp", PASSWORD)
    assert "more than one" in refusal("ann@corp", "of the copy")


def test_the_filter_never_chooses_a_copy(cluster, openldap, refusal):
    server = openldap(compat_copy("ann", password=PASSWORD), NAMESAKE)
    server.add_realm(cluster, base_dn=SUFFIX, filter="(!(cn=Ann Other))")
    assert "more than one" in refusal("ann@corp", PASSWORD)


def test_a_size_limit_hides_no_twin(cluster, openldap, refusal):
    openldap(ANN, NAMESAKE, settings="sizelimit 1").add_realm(cluster)
    assert "more than one" in refusal("ann@corp", PASSWORD, code=UNAVAILABLE)


def test_an_issuing_authority_is_an_anchor_without_its_root(cluster, openldap, authority, host, scratch):
    issuer, sibling = (Authority(scratch, name, parent=authority) for name in ("issuer", "sibling"))
    server = openldap(ANN, issuer=issuer)
    server.add_realm(cluster, mode="ldaps", verify=1, capath=issuer.certificate)
    assert host.pamtester("ann@corp", PASSWORD)
    cluster.replace("domains.cfg", str(issuer.certificate), str(sibling.certificate))
    assert not host.pamtester("ann@corp", PASSWORD)
    cluster.replace("domains.cfg", str(sibling.certificate), str(scratch / "slapd.pem"))
    assert host.pamtester("ann@corp", PASSWORD)


@pytest.fixture
def named_server():
    hosts = Path("/etc/hosts")
    before = hosts.read_text()
    hosts.write_text(f"{before}\n127.0.0.1 ldap.example.test\n")
    yield "ldap.example.test"
    hosts.write_text(before)


@pytest.mark.parametrize(("common_name", "names", "passes"), [
    ("LDAP.example.test", "DNS:other.test", True),
    ("*.example.test", "DNS:*.example.test", True),
    ("*.example.test", "DNS:other.test", False),
    ("other.test", "DNS:l*.example.test,DNS:*.test", False),
])
def test_the_common_name_counts_beside_dns_names(
    cluster, openldap, authority, named_server, host, common_name, names, passes
):
    server = openldap(ANN, common_name=common_name, names=names)
    server.add_realm(cluster, server1=named_server, mode="ldaps", verify=1, capath=authority.certificate)
    assert host.pamtester("ann@corp", PASSWORD).ok == passes
    assert ("BIND" in server.log) == passes


def test_foreign_and_broken_files_among_the_roots_are_skipped(cluster, openldap, authority, host, scratch):
    roots, sound = scratch / "roots", authority.certificate.read_bytes()
    roots.mkdir()
    for name, owner, mode in ("foreign", 1234, 0o644), ("nobodys", 65534, 0o600), ("open", 0, 0o666):
        (roots / name).write_text("anything")
        os.chown(roots / name, owner, owner)
        (roots / name).chmod(mode)
    (roots / "dangling").symlink_to("nowhere")
    (roots / "der").write_bytes(ssl.PEM_cert_to_DER_cert(sound.decode()))
    os.mkfifo(roots / "pipe")
    with open(roots / "huge", "wb") as huge:
        huge.truncate(1 << 30)
    begin, end = b"-----BEGIN CERTIFICATE-----\n", b"-----END CERTIFICATE-----\n"
    broken = b"# F\xfcr\n" + begin + b"!\n" + end + begin + b"AAAA\n" + end + begin
    (roots / "bundle").write_bytes(broken + sound)
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1, capath=roots)
    assert host.pamtester("ann@corp", PASSWORD)


def test_a_foreign_file_in_etc_ssl_vouches_for_nobody(cluster, openldap, authority, host, refusal):
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1)
    foreign = Path(shutil.copy(authority.certificate, "/etc/ssl/certs/foreign.pem"))
    try:
        os.chown(foreign, 1234, 1234)
        said = refusal("ann@corp", PASSWORD, code=UNAVAILABLE)
        assert "verify failed" in said and f"{foreign} is not trusted" in said
        with authority.trusted_by_the_system():
            assert host.pamtester("ann@corp", PASSWORD)
    finally:
        foreign.unlink()


def test_attribute_names_outside_the_standard_are_sent(cluster, listen, host):
    """OpenLDAP can hold no such attribute."""
    server = ScriptedLdap(lambda *_: [found("uid=bob", {"user_id": ["bob"]})])
    cluster.add_realm(
        "ldap", "corp", server1="127.0.0.1", port=listen(server).port, base_dn=PEOPLE, user_attr="user_id",
        filter="(first_name=Ann)",
    )
    assert host.pamtester("ann@corp", PASSWORD)
    assert b"\x04\x07user_id\x04\x03ann" in server.filters
    run("pveauth", "realm", "sync", "corp", "--scope", "users")
    assert b"\x04\x0afirst_name\x04\x03Ann" in server.filters[-1] and "bob@corp" in cluster.read("user.cfg")


@pytest.mark.parametrize("text", [
    "(|(first_name=Ann)(title=Staff))", "( title =St*f)", "(title:caseExactMatch:=Staff)",
    "&(2.5.4.12=Staff) (uid=a*)",
])
def test_a_real_server_understands_the_filters(cluster, openldap, text):
    openldap(ANN, person("bob", title="STAFFER")).add_realm(cluster, filter=text)
    cluster.write("user.cfg", "")
    run("pveauth", "realm", "sync", "corp", "--scope", "users")
    assert "ann@corp" in cluster.read("user.cfg") and "bob@corp" not in cluster.read("user.cfg")


def test_user_attr_may_name_a_matching_rule(cluster, openldap, host):
    openldap(ANN).add_realm(cluster, user_attr="uid:caseExactMatch:")
    cluster.add_user("Ann@corp")
    assert host.pamtester("ann@corp", PASSWORD, operations="authenticate")
    assert not host.pamtester("Ann@corp", PASSWORD, operations="authenticate")


def test_base_dn_may_be_an_alias(cluster, openldap, host):
    alias = f"ou=Staff,{SUFFIX}"
    link = entry(alias, objectClass=["alias", "extensibleObject"], ou="Staff", aliasedObjectName=PEOPLE)
    openldap(ANN, link).add_realm(cluster, base_dn=alias)
    assert host.pamtester("ann@corp", PASSWORD)


def test_doctor_binds_as_no_user_of_a_sound_realm(cluster, openldap, realm_findings):
    server = openldap(ANN, anonymous="read")
    server.add_realm(cluster, bind_dn=None, server2="::1")
    cluster.add_user("gone@corp")
    assert "realm 'corp' answers" in realm_findings("ok")
    assert 'filter="(uid=ann)"' in server.log and 'BIND dn="uid=' not in server.log


@pytest.mark.parametrize(("server", "options", "cause"), [
    ({}, {"user_attr": "mail"}, "finds none of the users"),
    ({}, {"bind_dn": None}, "may need a bind_dn"),
    ({"anonymous": "read"}, {"bind_dn": None, "base_dn": f"ou=Nowhere,{SUFFIX}"}, "noSuchObject"),
    ({"anonymous": "read", "settings": "security simple_bind=128"}, {"bind_dn": None}, "demands TLS"),
])
def test_doctor_meets_what_a_login_meets(cluster, openldap, host, realm_findings, server, options, cause):
    openldap(ANN, **server).add_realm(cluster, **options)
    assert not host.pamtester("ann@corp", PASSWORD)
    assert cause in realm_findings("fault")


@pytest.mark.parametrize("dead", ["server1", "server2"])
def test_doctor_tries_both_servers(cluster, openldap, realm_findings, dead):
    openldap(ANN).add_realm(cluster, **{"server2": "127.0.0.1", dead: "127.0.0.2"})
    assert "only one server that works: ldap://127.0.0.2" in realm_findings("warning")
