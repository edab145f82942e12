"""The setting `directory-keys`: SSH keys count only from the entry that the user's password is tried on."""

import pytest

from harness import run, totp
from servers.openldap import PEOPLE, SUFFIX, entry, person, person_dn
from servers.samba import ADMINISTRATOR, DISABLED_ACCOUNT, DOMAIN, USERS, account
from servers.scripted_ldap import ScriptedLdap, found
from servers.twins import compat_copy
from scenes.ssh_keys import make_key

SCHEMA = """
attributetype (1.3.6.1.4.1.24552.500.1.1.1.13 NAME 'sshPublicKey'
    EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40)
attributetype (2.16.840.1.113730.3.1.610 NAME 'nsAccountLock' SYNTAX 1.3.6.1.4.1.1466.115.121.1.15)
"""
WITH_KEYS = ["inetOrgPerson", "extensibleObject"]
NAMESAKE_DN = f"cn=ann,{PEOPLE}"


def bare(file):
    return " ".join(file.read_text().split()[:2])


@pytest.fixture
def key(sshd):
    return bare(sshd.key.with_suffix(".pub"))


@pytest.fixture
def other_key(scratch):
    return bare(make_key(scratch / "other"))


@pytest.fixture
def directory(cluster, openldap):
    def start(*entries, **options):
        server = openldap(*entries, settings=SCHEMA)
        server.add_realm(cluster, base_dn=SUFFIX, **options)
        cluster.write("pveauth.cfg", "directory-keys: sshPublicKey\n")
        cluster.add_user("ann@corp")
        return server

    return start


def ann(keys, **attributes):
    return person("ann", objectClass=WITH_KEYS, sshPublicKey=keys, **attributes)


def offered(user="ann@corp"):
    return run("pveauth", "key-command", "--", user).stdout.splitlines()


def change(attribute, line=""):
    return f"dn: {person_dn('ann')}\nchangetype: modify\nreplace: {attribute}\n{line}\n"


@pytest.mark.parametrize("end", [
    pytest.param(lambda server: server.modify(change("sshPublicKey")), id="key removed"),
    pytest.param(lambda server: server.delete(person_dn("ann")), id="entry gone"),
    pytest.param(lambda server: server.modify(change("nsAccountLock", "nsAccountLock: TRUE")), id="disabled"),
    pytest.param(lambda server: server.modify(person("ann", dn=NAMESAKE_DN)), id="a namesake"),
    pytest.param(lambda server: server.close(), id="directory down"),
])
def test_a_key_in_the_attribute_admits_until(directory, host, sshd, key, authority, end):
    server = directory(ann(f"{key} ann@laptop"), mode="ldaps", verify=1, capath=authority.certificate)
    host.setup(module_arguments="nodelay")
    assert sshd.login("ann@corp", key=True, methods="publickey")
    end(server)
    assert not sshd.login("ann@corp", key=True, methods="publickey")
    assert run("pveauth", "key-command", "--", "ann@corp", check=False).stdout == ""


def test_a_key_from_the_directory_spares_no_second_factor(cluster, directory, host, sshd, key):
    directory(ann(key))
    secret = cluster.add_totp("ann@corp")
    host.setup(module_arguments="nodelay")
    assert not sshd.login("ann@corp", key=True, methods="publickey")
    assert sshd.login("ann@corp", totp(secret), key=True)


def test_the_key_of_a_namesake_admits_nobody(directory, host, sshd, key, other_key):
    directory(ann(key, dn=NAMESAKE_DN), ann(other_key, title="Staff"), filter="title=Staff")
    host.setup(module_arguments="nodelay")
    assert offered() == [other_key]
    assert not sshd.login("ann@corp", key=True, methods="publickey")


@pytest.mark.parametrize("has_own", [True, False])
def test_no_key_comes_from_a_copy_or_a_group(directory, key, other_key, has_own):
    copy = compat_copy("ann", objectClass=WITH_KEYS, sshPublicKey=other_key)
    group = entry(
        f"cn=ann,{SUFFIX}", objectClass=["groupOfNames", "extensibleObject"], cn="ann", member=SUFFIX,
        sshPublicKey=other_key,
    )
    directory(copy, group, ann([key] * has_own), user_attr="cn")
    assert offered() == [key] * has_own


def test_a_name_is_no_pattern(cluster, directory, key):
    directory(ann(key))
    cluster.add_user("a*@corp")
    done = run("pveauth", "key-command", "--", "a*@corp")
    assert done.stdout == "" and "no such user" in done.stderr


def test_bad_values_among_good_ones_are_skipped(directory, key, other_key):
    bad = ["junk", b"\xff\xfe", key[:-8], f"cert-authority {key}", "ssh-rsa " + key.split()[1]]
    directory(ann([bad[0], f"{key} laptop\n", *bad[1:], other_key]))
    assert offered() == [key, other_key]


def test_a_value_that_is_marked_as_an_ssh_key_logs_in(directory, host, sshd, key):
    directory(ann(["X509:<I>CN=Office<SR>01", f"SSHKey:{key} ann@laptop"]))
    host.setup()
    assert sshd.login("ann@corp", key=True, methods="publickey")


def test_a_plain_copy_of_a_key_lifts_no_limit_from_either_side(directory, key, other_key):
    directory(ann([key, f"SSHKey: no-pty {other_key}"]))
    run("pveauth", "user", "key", "add", "ann@corp", input=f"restrict {key}\n{other_key}\n")
    assert offered() == [f"restrict {key}", f"no-pty {other_key}"]


def test_keys_from_active_directory(cluster, samba, key):
    team = f"CN=Team,{USERS}"
    samba.modify(
        account("joe", altSecurityIdentities=key),
        account("off", altSecurityIdentities=key, userAccountControl=DISABLED_ACCOUNT),
        entry(team, objectClass="container"),
        entry(f"CN=kim,{team}", objectClass="user", sAMAccountName="kim", altSecurityIdentities=key,
              userAccountControl="544"),
    )
    samba.add_realm(cluster, bind_dn=ADMINISTRATOR)
    samba.add_realm(cluster, "team", bind_dn=ADMINISTRATOR, base_dn=team)
    cluster.write("pveauth.cfg", "directory-keys: altSecurityIdentities\n")
    users = ["joe@office", f"joe@{DOMAIN}@office", "kim@team", "off@office", "joe@team"]
    for user in users:
        cluster.add_user(user)
    assert [offered(user) for user in users] == [[key], [key], [key], [], []]


def test_no_key_counts_if_an_account_outside_base_dn_has_the_principal_name(cluster, listen, key):
    """A bind under that name would mean the other account. Samba lets no two accounts clash like this."""
    own = found(f"CN=kim,{USERS}", {"userAccountControl": ["512"], "sshPublicKey": [key]})
    in_domain = [own]
    server = ScriptedLdap(lambda base, _: [own] if base == USERS else in_domain, default_base="DC=test")
    port = listen(server).port
    cluster.add_realm("ad", "office", server1="127.0.0.1", port=port, domain=DOMAIN, base_dn=USERS)
    cluster.write("pveauth.cfg", "directory-keys: sshPublicKey\n")
    cluster.add_user("kim@office")
    assert offered("kim@office") == [key]
    in_domain.append(found("CN=Kim Other,DC=test"))
    assert offered("kim@office") == []
