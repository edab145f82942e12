"""Users, tokens, groups, roles, pools, ACLs and realms, where the recorded scenarios stop."""

import json
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD, SECRET, cells, files
from harness import CONFIG_DIR, free_port, run, totp, wait_until
from servers.openldap import READER, READER_PASSWORD

LDAP = "--type ldap --server1 127.0.0.1 --base_dn dc=example,dc=test --user_attr uid"


def test_refusals_name_the_cause_and_change_nothing(cli):
    cli.script(f"""
        user add ann@pve --password '{PASSWORD}'
        user token add ann@pve ci
        group add ops
        role add Looker
        pool add dev
        pool add dev/web
        pool modify dev --vms 100 --storage nfs1
        realm add win --type ad --domain d --server1 127.0.0.1 --case-sensitive 0
        user add Joe@win
    """)
    taken = ["user add ann@pve", "user add root@pam", "user add joe@win", "group add ops", "role add Looker",
             "role add PVEAdmin", "pool add dev", f"realm add win {LDAP}", f"realm add pve {LDAP}",
             "user token add ann@pve ci", "pool modify dev --vms 100", "pool modify dev/web --vms 101,100"]
    missing = ["user add ann@nowhere", "passwd bob@pve", "user token list bob@pve",
               "user token add bob@pve ci", "user token modify ann@pve cd", "group modify dev",
               "user modify ann@pve --comment new --groups ops,dev", "role modify X", "pool delete ops",
               "pool add a/b", "role delete X",
               "pool modify dev --delete --vms 101", "realm modify corp", "realm delete corp",
               "acl modify / -token 'ann@pve!cd' -role Looker", "acl modify / -group ops,dev -role Looker",
               "acl delete / -user bob@pve -role Looker", "user add bob@pam --password 12345678"]
    for line, saying in {
        **dict.fromkeys(taken, "already exists"), **dict.fromkeys(missing, "does not exist"),
        "user delete root@pam": "cannot be deleted", "realm delete pve": "cannot be deleted",
        "user add bob@win --password 12345678": "cannot be set here", "passwd Joe@win": "cannot be set here",
        f"passwd ann@pve --password {'x' * 65}": "8 to 64", "passwd ann@pve": "no answer",
        "user add a,b@pve --groups ops": "a,b@pve", "user modify ann@pve --expire -1": "'-1'",
        f"user modify ann@pve --comment {'x' * 2049}": "2048", "user modify ann@pve --keys v2-AAAA": "keys",
        "user token add ann@pve 1x": "'1x'", "user token modify ann@pve ci --delete colour": "'colour'",
        "role modify Looker --privs VM.Audit,VM.Fly": "VM.Fly", "pool add a/b/c/d": "a/b/c/d",
        "pool delete dev": "dev/web", "pool modify dev --comment new --vms 101,99": "'99'",
        "acl modify /access/realms/pve -user ann@pve -role Looker": "/access/realm/",
        "realm add corp --type ldap --server1 a --base_dn b": "user_attr", f"realm add c/d {LDAP}": "c/d",
        "realm add corp --server1 a": "--type", f"realm add corp {LDAP} --client-id x": "client-id",
        "realm modify win --delete domain": "domain", "realm modify pve --tfa ''": "empty",
        "realm modify win --port 65536": "65536", "realm modify win --server2 'a b'": "'a b'",
        "realm modify pve --tfa type=oath,digits=5": "digits", "realm modify win --mode tls": "'tls'",
        "realm modify win --sync-defaults-options scope=all": "all",
        f"realm modify pve --tfa type=yubico,url=http://127.0.0.1/{'x' * 128}": "128",
        "realm add sso --type openid --issuer-url example.org --client-id x": "example.org",
    }.items():
        cli.refuses(line, saying)


@pytest.mark.parametrize("name", ['"Doe, Jo"', r"Doe\, Jo"])
def test_a_bind_dn_with_a_comma_comes_back_unchanged(cli, cluster, name):
    dn = f"CN={name},OU=Service Accounts,DC=example,DC=org"
    cli(f"realm add corp {LDAP} --bind_dn {shlex.quote(dn)}")
    cli("realm modify corp --comment rewritten")
    assert f"\tbind_dn {dn}\n" in cluster.read("domains.cfg")


def test_twenty_thousand_acl_entries(cli, cluster):
    cluster.add_user("ann@pve", PASSWORD)
    cluster.append("user.cfg", *(f"acl:1:/vms/{100 + n}:ann@pve:PVETemplateUser:" for n in range(20_000)))
    listing = json.loads(run("pveauth", "user", "perm", "ann@pve", "--output-format=json", timeout=30).stdout)
    assert len(listing) == 20_001 and listing["/vms/20099"] == {"VM.Audit": 1, "VM.Clone": 1}
    run("pveauth", "login", "ann@pve", input=PASSWORD, timeout=30)


def test_deleting_a_user_leaves_no_trace_and_spares_a_similar_name(cli, cluster):
    cli("group add ops")
    for user in ["ann@pve", "joann@pve"]:
        cli.script(f"""
            user add {user} --groups ops --password '{PASSWORD}'
            user token add {user} ci
            user tfa add {user} --type recovery
            acl modify / --users {user} --tokens {user}!ci --roles PVEAuditor
        """)
    cli("user delete ann@pve")
    mentions = {"user.cfg": 5, "priv/shadow.cfg": 1, "priv/token.cfg": 1, "priv/tfa.cfg": 1}
    for name, count in mentions.items():
        assert re.findall(r"\w*ann:", cluster.read(name).replace("@", ":")) == ["joann:"] * count


def test_a_new_user_does_not_inherit_a_leftover_password(cli, cluster):
    cluster.add_user("ann@pve", PASSWORD)
    cluster.write("user.cfg", "")
    cli("user add ann@pve")
    assert not cli.logs_in("ann@pve", PASSWORD)


@pytest.mark.parametrize("role", ["Looker", "PVE_Looker"])
def test_a_name_made_again_does_not_get_the_old_entries(cli, role):
    making = f"role add {role} --privs VM.Audit\ngroup add ops\npool add dev"
    cli.script(f"""{making}
        user add ann@pve
        acl modify /vms -user ann@pve -role {role}
        acl modify /vms -group ops -role PVEAdmin
        acl modify /pool/dev -user ann@pve -role PVEAdmin
        acl modify /pool/dev2 -user ann@pve -role PVEAdmin
        pool delete dev
        group delete ops
        role delete {role}
    """)
    assert cli.column("acl list", "path") == ["/pool/dev2"]
    cli.script(making)
    assert cli.column("acl list", "path") == ["/pool/dev2"]


def test_entries_of_an_unknown_user_can_be_deleted(cli, cluster):
    cluster.grant("/anywhere", "gone@pve", "PVEAdmin")
    cli("acl delete /anywhere -user gone@pve -role PVEAdmin")
    assert cli("acl list") == ""


def test_acl_paths(cli):
    cli("group add g")
    for path in "/access/realm /nodes/n1 /pool/a/b/c /mapping/pci/gpu /sdn/zones/z/v/4094 /sdn/dns/x".split():
        cli(f"acl modify {path} -group g -role NoAccess")
    for path in "/access/x /nodes/a/b /pool/a/b/c/d /vms/0100 /mapping/a/b/c /sdn/zones/z/v/x /sdn/x".split():
        cli.refuses(f"acl modify {path} -group g -role NoAccess", path)


def test_token_secrets(cli, cluster):
    cli("user add ann@pve")
    first = cli.json("user token add ann@pve ci --comment old --expire 4102444800")["value"]
    changed = cli.json("user token modify ann@pve ci --regenerate --delete comment,expire")
    second = changed.pop("value")
    assert changed == {"expire": 0, "full-tokenid": "ann@pve!ci", "privsep": 1} and second != first
    assert cluster.read("priv/token.cfg") == f"ann@pve!ci {second}\n"
    assert cells(cli("user list --full"))[1][11] == '[{"expire":0,"privsep":1,"tokenid":"ci"}]'
    cli("user token delete ann@pve ci")
    assert cluster.read("priv/token.cfg") == ""


def test_pools_without_an_inventory_take_any_id_and_vanished_members_do_not_count(cli, cluster):
    listed = cluster.read(".vmlist")
    (CONFIG_DIR / ".vmlist").unlink()
    cli.script("pool add dev\npool modify dev --vms 500")
    assert cli.json("pool list --poolid dev")[0]["members"] == [{"vmid": 500}]
    cli.refuses("pool delete dev", "'500'")
    cluster.write(".vmlist", listed)
    cli("pool delete dev")


def test_the_bind_password_follows_its_realm(cli, cluster):
    def stored():
        return {name: content for name, content in files().items() if name.endswith(".pw")}

    cluster.write("priv/ldap/corp.pw", "left over")
    cli(f"realm add corp {LDAP}")
    assert stored() == {}
    for removal in ["realm modify corp --delete password", "realm delete corp"]:
        cli("realm modify corp --password", "bind secret")
        cli("realm modify corp --port 1389")
        assert stored() == {"priv/realm/corp.pw": b"bind secret"}
        cli(removal)
        assert stored() == {}


def test_older_sync_defaults_are_stored_in_the_present_form(cli, cluster):
    cli(f"realm add corp {LDAP} --sync-defaults-options scope=users,purge=1,full=yes,enable-new=off")
    assert "enable-new=0,remove-vanished=entry;properties;acl,scope=users\n" in cluster.read("domains.cfg")


def test_check_connection(cli, openldap):
    server = openldap(anonymous="read")
    adding = f"realm add corp {LDAP} --check-connection --bind_dn {READER}"
    cli.refuses(f"{adding} --port {free_port()} --password '{READER_PASSWORD}'", "127.0.0.1")
    cli.refuses(f"{adding} --port {server.port} --password wrong", "reader")
    cli(f"{adding} --port {server.port} --password '{READER_PASSWORD}'")
    cli("realm modify corp --comment 'with the stored password' --check-connection")


def test_a_file_that_would_grow_too_large_stops_the_others_too(cli, cluster):
    cluster.write(".version", "{}")
    cluster.write("user.cfg", "user:root@pam:1:0::::" + "x" * ((1 << 20) - 40) + "::\n")
    cli.refuses(f"user add ann@pve --password '{PASSWORD}'", "1 MiB")


def is_asleep(process):
    return Path(f"/proc/{process.pid}/stat").read_text().split()[2] == "S"


def test_a_change_waits_for_proxmoxs_lock_and_judges_what_it_finds_then(cli, cluster):
    cli.script("user add joe@pve\nacl modify / -user joe@pve -role Administrator")
    lock = CONFIG_DIR / "priv/lock/file-user_cfg"
    lock.mkdir()
    with subprocess.Popen("pveauth --as joe@pve group add ops".split(), stderr=subprocess.PIPE) as waiting:
        wait_until(lambda: is_asleep(waiting), "the wait for the lock")
        cluster.replace("user.cfg", "Administrator", "PVEAuditor")
        lock.rmdir()
        assert b"Group.Allocate" in waiting.communicate()[1]


def test_an_interrupted_change_leaves_no_lock_behind(cli, cluster):
    cli("user add ann@pve")
    locks = CONFIG_DIR / "priv/lock"
    (locks / "file-priv_token_cfg").mkdir()
    with subprocess.Popen("pveauth user token add ann@pve ci".split()) as waiting:
        wait_until(lambda: (locks / "file-user_cfg").exists() and is_asleep(waiting), "the inner lock")
        waiting.terminate()
        (locks / "file-priv_token_cfg").rmdir()
    assert waiting.returncode == -signal.SIGTERM and not any(locks.iterdir())
    assert "ann@pve!ci" in cluster.read("user.cfg") and "ann@pve!ci" in cluster.read("priv/token.cfg")


def test_a_new_user_with_leftover_factors_gets_a_warning(cli, cluster):
    cli.script("user add ann@pve\nuser tfa add ann@pve --type recovery")
    cluster.write("user.cfg", "")
    assert "user tfa delete" in cli.attempt("user add ann@pve").stderr
    assert cli.attempt("user add bob@pve").stderr == ""


def test_faults_in_user_cfg_are_reported_with_their_line(cli, cluster):
    cluster.write("user.cfg", "user:ann@pve:1:0:\nuser:bob@pve:1:soon:\n")
    assert "user.cfg: line 2: skipped user 'bob@pve'" in cli.attempt("user list").stderr


def test_a_user_made_with_pveauth_alone_logs_in_through_sshd(cli, host, sshd):
    host.setup(module_arguments="nodelay")
    cli.script("group add ops\nacl modify /nodes -group ops -role PVESysAdmin\nuser add joe@pve -group ops")
    cli("passwd joe@pve", PASSWORD)
    first = totp(SECRET)
    cli(f"user tfa add joe@pve --type totp --secret {SECRET}", first)
    assert not sshd.login("joe@pve", PASSWORD, first).ok
    login = sshd.login("joe@pve", PASSWORD, lambda _: totp(SECRET, 1))
    assert login.ok and "(joe@pve)" in login.output and "(pve-ops)" in login.output


def test_a_write_says_what_it_drops_and_never_replaces_a_file_of_garbage(cli, cluster):
    cluster.write("user.cfg", "user:ann@pve:1:soon:\n")
    assert "no longer in user.cfg" in cli.attempt("group add ops").stderr
    cluster.write("user.cfg", "this is another file\n")
    cli.refuses("group add ops", "no line that is understood")


def test_check_in_a_misspelt_directory_is_an_error_not_a_no(cli):
    cli.refuses("--config-dir /etc/pev check joe@pve / VM.Audit", "/etc/pev")


def test_a_prefix_that_is_unique_in_pveum_stays_so(cli):
    assert cli("re list") == cli("realm list")
