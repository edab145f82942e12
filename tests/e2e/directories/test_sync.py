"""`realm sync`, against OpenLDAP and Samba, and against a scripted server for ranges and broken searches."""

import json
import re

import pytest

from harness import converse, run
from servers import faulty, samba as ad
from servers.openldap import GROUPS, PEOPLE, READER, SUFFIX, entry, generated, group, person, person_dn
from servers.scripted_ldap import ScriptedLdap, found

MAPPING = "email=mail,firstname=givenName,lastname=sn"
STAFF = (
    person("ann", "ann's secret", mail=["ann@example.test", "second@example.test"], givenName="Ann", sn="Ås"),
    person("bob"),
    group("ops", person_dn("ann"), person_dn("bob"), READER),
)


def records(cluster, kind):
    """The lines of one kind in user.cfg, as lists of fields by id."""
    lines = (line.split(":") for line in cluster.read("user.cfg").split("\n"))
    return {fields[1]: fields[2:-1] for fields in lines if fields[0] == kind and fields[1] != "root@pam"}


def members(cluster):
    groups = records(cluster, "group")
    return {name: set(filter(None, fields[0].split(","))) for name, fields in groups.items()}


def acl_subjects(cluster):
    lines = (line.split(":") for line in cluster.read("user.cfg").split("\n") if line.startswith("acl:"))
    return {subject for fields in lines for subject in fields[3].split(",")}


def files(cluster):
    return {file: file.read_bytes() for file in cluster.directory.rglob("*") if file.is_file()}


@pytest.fixture
def sync(pveauth):
    return lambda *options, realm="corp", **more: pveauth("realm", "sync", realm, *options, **more)


def test_users_and_groups_arrive_with_one_line_per_change(cluster, openldap, sync):
    openldap(*STAFF).add_realm(cluster, sync_attributes="email=MAIL,firstname=givenname,lastname=sn")
    done = sync("--scope", "both")
    assert done.stdout.splitlines() == [
        'add user ann@corp: firstname "Ann", lastname "Ås", email "ann@example.test"',
        'add user bob@corp: lastname "bob"',
        "add group ops-corp",
        "add member ann@corp to ops-corp",
        "add member bob@corp to ops-corp",
    ]
    assert records(cluster, "user")["ann@corp"] == ["1", "0", "Ann", "%C3%85s", "ann@example.test", "", ""]
    assert members(cluster) == {"ops-corp": {"ann@corp", "bob@corp"}}
    assert sync("--scope", "both").stdout == ""


def test_a_synced_user_logs_in_over_ssh(cluster, openldap, sync, pveauth, host, sshd):
    openldap(*STAFF).add_realm(cluster)
    cluster.append("user.cfg", "group:ops-corp:::", "acl:1:/:@ops-corp:PVESysAdmin:")
    host.setup()
    sync("--scope", "both")
    outcome = sshd.login("ann@corp", "ann's secret")
    assert outcome and "pve-ops-corp" in outcome.output


def test_a_preview_shows_the_same_changes_and_writes_nothing(cluster, openldap, sync):
    openldap(*STAFF).add_realm(cluster)
    cluster.add_user("gone@corp")
    before, options = files(cluster), ["--scope", "both", "--remove-vanished", "entry;acl"]
    preview = sync(*options, "--dry-run")
    assert files(cluster) == before
    assert "remove user gone@corp" in preview.stdout and preview.stdout == sync(*options).stdout


def test_json(cluster, openldap, sync):
    openldap(person("ann")).add_realm(cluster)
    changes = json.loads(sync("--scope", "users", "--output-format", "json").stdout)
    assert changes == [{"change": "add-user", "userid": "ann@corp", "fields": []}]


def test_progress_is_shown_only_on_a_terminal(cluster, openldap, sync):
    openldap(*STAFF).add_realm(cluster)
    outcome = converse(["sh", "-c", "pveauth realm sync corp --scope both --dry-run"], env={"TERM": "xterm"})
    assert outcome and "reading users" in outcome.output
    assert "reading" not in sync("--scope", "both").stderr


def test_scope(cluster, openldap, sync):
    openldap(*STAFF).add_realm(cluster)
    assert "scope" in sync(check=False).stderr and cluster.read("user.cfg") == ""
    cluster.add_user("bob@corp")
    cluster.add_user("gone@corp")
    sync("--scope", "groups", "--remove-vanished", "entry")
    assert set(records(cluster, "user")) == {"bob@corp", "gone@corp"}
    assert members(cluster) == {"ops-corp": {"ann@corp", "bob@corp"}}
    cluster.append("user.cfg", "group:gone-corp:::")
    sync("--scope", "users", "--remove-vanished", "entry")
    assert set(records(cluster, "user")) == {"ann@corp", "bob@corp"}
    assert members(cluster) == {"ops-corp": {"ann@corp", "bob@corp"}, "gone-corp": set()}


def test_the_realms_defaults_yield_to_the_command_line(cluster, openldap, sync):
    defaults = "scope=users,enable-new=0,remove-vanished=entry"
    openldap(*STAFF).add_realm(cluster, **{"sync-defaults-options": defaults})
    cluster.add_user("bob@corp")
    cluster.add_user("gone@corp")
    sync("--remove-vanished", "none")
    enabled = {name: fields[0] for name, fields in records(cluster, "user").items()}
    assert enabled == {"ann@corp": "0", "bob@corp": "1", "gone@corp": "1"}
    assert "remove user gone@corp" in sync("--enable-new", "1").stdout
    assert records(cluster, "user")["ann@corp"][0] == "0" and members(cluster) == {}


@pytest.mark.parametrize(("options", "removed"), [
    ("--remove-vanished none", ""), ("--remove-vanished acl", "acl"), ("--remove-vanished entry", "entry"),
    ("--remove-vanished properties", "properties"),
    ("--remove-vanished acl;entry;properties", "acl entry properties"),
    ("--remove-vanished entry,acl", "entry acl"), ("--remove-vanished acl;entries", "acl"),
    ("--full", ""), ("--full 1 --purge 1", ""), ("--purge --remove-vanished entry", "entry"), ("", ""),
])
def test_remove_vanished(cluster, openldap, sync, options, removed):
    openldap(*STAFF).add_realm(cluster, sync_attributes=MAPPING)
    cluster.add_realm("ad", "eu-corp", server1="127.0.0.1", domain="eu.test")
    cluster.append("user.cfg", "user:bob@corp:0:4000000000:Bob:Old:bob@old.test:a note:x:")
    cluster.add_user("gone@corp", groups=["gone-corp", "local"])
    cluster.add_user("other@pve", groups=["ops-corp", "ops-eu-corp"])
    secrets = {token: cluster.add_token(token) for token in ("bob@corp!ci", "gone@corp!ci")}
    for subject in "@gone-corp", "@ops-corp", "@ops-eu-corp", "bob@corp", *secrets:
        cluster.grant("/vms", subject, "PVEAuditor")

    said = sync("--scope", "both", *options.split()).stderr

    assert all((f"{older} does nothing" in said) == (older in options) for older in ("full", "purge"))
    users, groups, subjects = records(cluster, "user"), members(cluster), acl_subjects(cluster)
    kept = ["0", "4000000000", "Bob", "bob", "bob@old.test", "a note", "x"]
    assert users["bob@corp"] == (["0", "0", "", "bob", "", "", "x"] if "properties" in removed else kept)
    stays = "entry" not in removed
    assert ("gone@corp" in users, "gone-corp" in groups) == (stays,) * 2 and "gone@corp" in groups["local"]
    assert (secrets["gone@corp!ci"] in cluster.read("priv/token.cfg")) == stays
    assert ("gone@corp" in subjects, "@gone-corp" in subjects) == ("acl" not in removed,) * 2
    assert ("gone@corp!ci" in subjects) == stays
    assert groups["ops-corp"] == {"ann@corp", "bob@corp"} and groups["ops-eu-corp"] == {"other@pve"}
    assert subjects >= {"@ops-corp", "@ops-eu-corp", "bob@corp", "bob@corp!ci", "other@pve"}
    assert "bob@corp!ci" in records(cluster, "token")
    assert secrets["bob@corp!ci"] in cluster.read("priv/token.cfg")


def test_a_user_who_vanishes_and_returns_still_owes_the_second_factor(cluster, openldap, sync, host):
    server = openldap()
    server.add_realm(cluster)
    cluster.add_user("ann@corp")
    cluster.add_totp("ann@corp")
    assert "remove user ann@corp" in sync("--scope", "users", "--remove-vanished", "entry").stdout
    server.modify(STAFF[0])
    sync("--scope", "users")
    outcome = host.pamtester("ann@corp", "ann's secret", "", operations="authenticate")
    assert not outcome and len(outcome.prompts) == 2
    assert records(cluster, "user")["ann@corp"][-1] == "x"


def test_full_and_purge_in_domains_cfg_remove_nothing(cluster, openldap, sync):
    openldap().add_realm(cluster, **{"sync-defaults-options": "scope=both,full=1,purge=1"})
    cluster.add_user("gone@corp")
    assert "does nothing" in sync().stderr
    assert "gone@corp" in records(cluster, "user") and "gone@corp" in acl_subjects(cluster)


@pytest.mark.parametrize("returns_as", ["ann", "ANN"])
def test_a_user_who_returns_is_still_under_no_access(cluster, openldap, sync, pveauth, returns_as):
    server = openldap()
    server.add_realm(cluster, **{"case-sensitive": 0})
    cluster.add_user("ann@corp", groups=["barred"])
    cluster.grant("/vms", "ann@corp", "PVEAuditor")
    cluster.grant("/vms/100", "@barred", "NoAccess")
    assert "remove user ann@corp" in sync("--scope", "both", "--remove-vanished", "entry").stdout
    server.modify(person(returns_as))
    sync("--scope", "both")
    answers = [pveauth("check", "ann@corp", f"/vms/{id}", "VM.Audit", check=False) for id in (100, 101)]
    assert [answer.returncode for answer in answers] == [1, 0]


@pytest.mark.parametrize("order", [("compat", "accounts"), ("accounts", "compat")])
def test_freeipas_copies_take_nobody_out_of_a_group(cluster, listen, sync, order):
    joe = {tree: f"uid=joe,cn=users,cn={tree},{SUFFIX}" for tree in order}
    fields = {"compat": {}, "accounts": {"email": ["joe@example.test"]}}
    listed = {"compat": {"memberUid": ["joe"]}, "accounts": {"member": [joe["accounts"]]}}

    def search(base, _attributes):
        if base == PEOPLE:
            return [found(joe[tree], {"sAMAccountName": ["joe"], **fields[tree]}) for tree in order]
        return [found(f"cn=ops,cn=groups,cn={tree},{SUFFIX}", listed[tree]) for tree in order]

    add_scripted_realm(cluster, listen(ScriptedLdap(search)))
    cluster.add_user("joe@corp", groups=["ops-corp"])
    assert "skipped" not in sync("--scope", "both", "--remove-vanished", "entry;properties").stderr
    assert members(cluster) == {"ops-corp": {"joe@corp"}}
    assert records(cluster, "user")["joe@corp"][4] == "joe@example.test"


def test_a_group_may_name_either_entry_of_a_user(cluster, openldap, sync):
    twin = f"cn=twin,{PEOPLE}"
    entries = person("joe"), person("joe", dn=twin, cn="twin")
    openldap(*entries, group("one", person_dn("joe")), group("two", twin)).add_realm(cluster)
    assert "another entry is joe@corp too" in sync("--scope", "both").stderr
    assert members(cluster) == {"one-corp": {"joe@corp"}, "two-corp": {"joe@corp"}}


@pytest.mark.parametrize(("remove", "enable"), [("properties", "0"), ("none", "1")])
def test_with_properties_the_directory_enables_nobody_again(cluster, openldap, sync, remove, enable):
    server = openldap(person("ann", title="TRUE"), person("bob", title="FALSE"), person("new", title="TRUE"))
    server.add_realm(cluster, sync_attributes="enable=title")
    cluster.append("user.cfg", "user:ann@corp:0:0::::::", "user:bob@corp:1:0::::::")
    said = sync("--scope", "users", "--remove-vanished", remove, "--enable-new", "0").stderr
    enabled = {name: fields[0] for name, fields in records(cluster, "user").items()}
    assert enabled == {"ann@corp": enable, "bob@corp": "0", "new@corp": "0"}
    assert ("ann@corp stays disabled" in said) == (enable == "0")


def test_filters_classes_and_names(cluster, openldap, sync):
    openldap(
        person("ann", title="Admin"), person("bob", title="Guest"),
        entry(f"uid=robot,{PEOPLE}", objectClass="account", uid="robot", description="Admin"),
        entry(f"cn=Team Blue,{GROUPS}", objectClass="groupOfUniqueNames", cn="Team Blue", ou="blue",
              uniqueMember=[person_dn("ann") + "#'01'B", person_dn("bob")]),
        entry(f"cn=red,{GROUPS}", objectClass="groupOfUniqueNames", cn="red", uniqueMember=person_dn("ann")),
        group("ops", person_dn("ann"), ou="ops"),
    ).add_realm(
        cluster, filter="|(title=Admin)(description=Admin)", user_classes="person, account",
        group_classes="groupOfUniqueNames", group_filter="(ou=*)", group_name_attr="ou",
    )
    sync("--scope", "both")
    assert set(records(cluster, "user")) == {"ann@corp", "robot@corp"}
    assert members(cluster) == {"blue-corp": {"ann@corp"}}


def test_enable_expire_and_keys_come_from_the_directory(cluster, openldap, sync):
    secret = "JBSWY3DPEHPK3PXP"
    server = openldap(person("ann", title="FALSE", roomNumber="4000000000", carLicense=secret))
    server.add_realm(cluster, sync_attributes="enable=title,expire=roomNumber,keys=carLicense")
    cluster.add_user("ann@corp")
    assert secret not in sync("--scope", "users").stdout
    assert records(cluster, "user") == {"ann@corp": ["0", "4000000000", "", "", "", "", secret]}


def test_a_realm_that_ignores_case_keeps_the_stored_spelling(cluster, openldap, sync):
    openldap(*STAFF).add_realm(cluster, **{"case-sensitive": 0})
    cluster.add_user("Ann@corp")
    sync("--scope", "both", "--remove-vanished", "acl;entry;properties")
    assert set(records(cluster, "user")) == members(cluster)["ops-corp"] == {"Ann@corp", "bob@corp"}
    assert "Ann@corp" in acl_subjects(cluster)


def test_hostile_text_stays_text(cluster, openldap, sync, host):
    forged = "x:\nacl:1:/:eve@corp:Administrator:\x1b[2J"
    bad_names = ["a:b", "a b", "a/b", "root@pam,x", "a;b", "a\nb", "\x1b[2J", "x" * 64]
    openldap(
        person("eve", dn=f"cn=twin,{PEOPLE}", cn="twin"),
        person("eve", givenName=forged, mail=forged, title=forged, audio=b"\xff\xfe"),
        *map(person, bad_names),
        group("ops", *map(person_dn, ["eve", *bad_names])), group("Team Blue", person_dn("eve")),
    ).add_realm(
        cluster, sync_attributes="firstname=givenName,email=mail,keys=title,expire=title,comment=audio"
    )
    done = sync("--scope", "both")
    assert all(line.isprintable() for line in (done.stdout + done.stderr).split("\n"))
    assert len(done.stdout.splitlines()) == 3 and done.stderr.count("skipped") == len(bad_names) + 6
    escaped = "x%3A%0Aacl%3A1%3A/%3Aeve@corp%3AAdministrator%3A%1B[2J"
    assert records(cluster, "user") == {"eve@corp": ["1", "0", escaped, "", "", "", ""]}
    assert members(cluster) == {"ops-corp": {"eve@corp"}} and acl_subjects(cluster) == set()
    host.enable_nss()
    line = run("getent", "passwd", "eve@corp").stdout[:-1]
    assert line.count(":") == 6 and line.isprintable()


def test_a_user_whose_entry_is_skipped_has_not_vanished(cluster, openldap, sync):
    openldap(person("doe,jo")).add_realm(cluster)
    cluster.add_user("doe,jo@corp", may_log_in=False)
    done = sync("--scope", "users", "--remove-vanished", "entry")
    assert "skipped" in done.stderr and "doe,jo@corp" in records(cluster, "user")


def test_more_users_than_a_page_holds(cluster, openldap, sync):
    openldap(generated(1300, per_group=2)).add_realm(cluster, server1="127.0.0.2", server2="127.0.0.1")
    sync("--scope", "both")
    assert len(records(cluster, "user")) == 1300
    assert [len(names) for names in members(cluster).values()] == [2] * 650


@pytest.mark.parametrize(("settings", "options", "cause"), [
    ("sizelimit size.prtotal=550", {}, "sizeLimitExceeded"),
    ("", {"group_dn": f"ou=Nowhere,{PEOPLE}"}, "noSuchObject"),
    ("", {"filter": "(uid=a"}, "filter"),
    ("", {"bind_dn": f"cn=nobody,{PEOPLE}"}, "invalidCredentials"),
    ("", {"sync-defaults-options": "remove-vanished=all"}, "remove-vanished"),
])
def test_a_search_that_fails_changes_nothing(cluster, openldap, sync, settings, options, cause):
    openldap(generated(600), settings=settings).add_realm(cluster, **options)
    cluster.add_user("gone@corp")
    before = files(cluster)
    done = sync("--scope", "both", "--remove-vanished", "entry", check=False)
    assert done.returncode != 0 and cause in done.stderr and files(cluster) == before


def add_scripted_realm(cluster, server):
    options = {"base_dn": PEOPLE, "group_dn": GROUPS, "domain": "example.test"}
    cluster.add_realm("ad", "corp", server1="127.0.0.1", port=server.port, **options)


def big_group(lose_the_rest=False):
    names = [f"user{number}" for number in range(1501)]
    dns = [f"CN={name},OU=Staff,DC=example,DC=org" for name in names]

    def search(base, attributes):
        if base == PEOPLE:
            return [found(dn, {"sAMAccountName": [name]}) for dn, name in zip(dns, names)]
        if base == GROUPS:
            part = {"member": [], "member;range=0-1499": [dn.lower() for dn in dns[:1500]]}
        else:
            assert attributes == ["member;range=1500-*"]
            part = {} if lose_the_rest else {"member;range=1500-*": dns[1500:]}
        return [found(f"CN=all,{GROUPS}", part)]

    return ScriptedLdap(search)


def test_ranged_members_in_another_case_are_all_found(cluster, listen, sync):
    add_scripted_realm(cluster, listen(big_group()))
    sync("--scope", "both")
    assert members(cluster) == {"all-corp": {f"user{number}@corp" for number in range(1501)}}


@pytest.mark.parametrize(("behaviour", "cause"), [
    pytest.param(big_group(lose_the_rest=True), "range", id="a range is missing"),
    pytest.param(ScriptedLdap(lambda *_: [found("CN=ann"), None]), "closed", id="cut"),
    pytest.param(faulty.stay_silent, "no answer", id="silent"),
])
def test_a_search_that_is_cut_short_changes_nothing(cluster, listen, sync, behaviour, cause):
    add_scripted_realm(cluster, listen(behaviour))
    cluster.add_user("gone@corp")
    if behaviour is faulty.stay_silent:
        cluster.write("pveauth.cfg", "directory-connect-timeout: 1s\n")
    before = files(cluster)
    done = sync("--scope", "both", "--remove-vanished", "entry", check=False)
    assert done.returncode != 0 and cause in done.stderr and files(cluster) == before


def test_the_directory_is_asked_before_user_cfg_is_locked_or_read(cluster, listen, sync, pveauth):
    def search(*_):
        pveauth("user", "add", "meanwhile@pve")
        return [found("CN=ann", {"sAMAccountName": ["ann"]})]

    add_scripted_realm(cluster, listen(ScriptedLdap(search)))
    sync("--scope", "users")
    assert set(records(cluster, "user")) == {"ann@corp", "meanwhile@pve"}


def test_a_delegate_needs_both_privileges(cluster, openldap, pveauth):
    server = openldap(*STAFF)
    server.add_realm(cluster)
    cluster.add_user("joe@pve")
    command = ["--as", "joe@pve", "realm", "sync", "corp", "--scope", "users"]
    before = cluster.read("user.cfg")
    for path in "/access/realm/corp", "/access/groups":
        cluster.write("user.cfg", before)
        cluster.grant(path, "joe@pve", "PVEUserAdmin")
        assert pveauth(*command, "--dry-run", check=False).returncode != 0
    assert "BIND" not in server.log
    cluster.grant("/access/realm/corp", "joe@pve", "PVEUserAdmin")
    assert "add user ann@corp" in pveauth(*command).stdout


@pytest.mark.parametrize(("realm", "cause"), [("pve", "ldap or ad"), ("nowhere", "does not exist")])
def test_only_a_directory_can_be_synced(cluster, sync, realm, cause):
    assert cause in sync("--scope", "both", realm=realm, check=False).stderr


def test_active_directory(cluster, samba, sync, host):
    names = [f"user{number}" for number in range(510)]
    leaver = f"CN=user509,{ad.USERS}"
    samba.modify(
        ad.account("Ann", givenName="Ann", mail="ann@example.test"),
        *(ad.account(name, password=None) for name in names),
        entry(f"CN=ops,{ad.USERS}", objectClass="group", member=[f"cn=ann,{ad.USERS}", leaver]),
    )
    samba.add_realm(cluster, bind_dn=ad.ADMINISTRATOR, sync_attributes=MAPPING)
    done = sync("--scope", "both", realm="office")
    users = records(cluster, "user")
    assert set(users) >= {f"{name}@office" for name in names}
    assert users["Ann@office"][2:5] == ["Ann", "", "ann@example.test"]
    assert members(cluster)["ops-office"] == {"Ann@office", "user509@office"}
    assert re.search('skipped the group .*"Domain Admins" is not a valid', done.stderr)
    assert host.pamtester("Ann@office", ad.PASSWORD, operations="authenticate")

    samba.modify(f"dn: {leaver}\nchangetype: delete\n")
    assert sync("--scope", "both", "--remove-vanished", "entry", realm="office").stdout.splitlines() == [
        "remove user user509@office", "remove member user509@office from ops-office",
    ]
