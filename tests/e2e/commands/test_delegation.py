"""--as, pveauth-sudo behind the shipped sudoers file, and pveauth run by the user."""

import time
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD, SECRET, Cli
from harness import run, totp, wrong_totp
from scenes.released import BUILT

DENIED = "permission denied"
NEW = "another password"


@pytest.fixture(autouse=True)
def site(cli):
    """The delegation example of Proxmox's manual, with a customer and an administrator."""
    cli.script(f"""
        group add customers
        group add admin
        user add joe@pve --password '{PASSWORD}'
        user add cid@pve --password '{PASSWORD}' --groups customers --keys MFRGGZDFMZTWQ2LK
        user add boss@pve --password '{PASSWORD}' --groups admin
        acl modify / -group admin -role Administrator
        acl modify /access/realm/pve -user joe@pve -role PVEUserAdmin
        acl modify /access/groups/customers -user joe@pve -role PVEUserAdmin
    """)


@pytest.fixture
def through_sudo(cli, cluster, host):
    cluster.append("pveauth.cfg", "login-privilege: none")
    host.setup()
    host.sudoers(Path("/usr/local/share/pveauth/pveauth.sudoers").read_text())
    run("visudo", "--check")
    return lambda user: Cli("sudo", "-n", "pveauth-sudo", user=user)


@pytest.fixture
def through_service(cli, cluster, host, service):
    cluster.append("pveauth.cfg", "login-privilege: none")
    host.setup()
    return lambda user: Cli("pveauth", user=user)


@pytest.fixture(params=["sudo", "service"])
def as_user(request):
    return request.getfixturevalue(f"through_{request.param}")


@pytest.fixture(params=["--as", "sudo", "service"])
def acting_as(request, cli):
    return cli.acting_as if request.param == "--as" else request.getfixturevalue(f"through_{request.param}")


def test_joe_manages_customers_and_nothing_else(cli, acting_as):
    joe = acting_as("joe@pve")
    joe("user add new@pve --groups customers --password", PASSWORD, PASSWORD)
    joe("user token add new@pve ci", PASSWORD)
    joe.script("user modify new@pve --groups customers --comment changed\nuser delete cid@pve")
    assert cli.logs_in("new@pve", PASSWORD)
    for line in [
        "user add x@pve", "user add x@pve -groups admin", "user add x@pve -groups customers,admin",
        "user add x@pam -groups customers", "user modify new@pve -groups admin -append",
        "user modify joe@pve -groups admin", "user modify joe@pve -groups customers",
        "user modify boss@pve -groups customers", "user modify new@pve -enable 0", "user delete boss@pve",
        "passwd boss@pve", "passwd root@pam", "user token add boss@pve ci", "user token list boss@pve",
        "user tfa add boss@pve -type recovery", "user tfa delete boss@pve", "user tfa unlock boss@pve",
        "user tfa list boss@pve", "group add x", "group modify admin", "group delete admin", "role add X",
        "role modify X", "role delete X", "pool add x", "pool modify x", "pool delete x", "pool list x",
        "acl modify / -user joe@pve -role Administrator", "acl delete / -group admin -role Administrator",
        "acl modify /access/groups/customers -user new@pve -role PVEUserAdmin", "realm modify pve -default",
        "realm add xx -type ad -domain d -server1 127.0.0.1 -check-connection", "realm delete xx",
        "user permissions boss@pve", "user token permissions boss@pve ci", "check boss@pve / Sys.Audit",
        "explain boss@pve /", "who-can / Sys.Audit", "user delete missing@pve",
    ]:
        joe.refuses(line, DENIED, PASSWORD, NEW)


def test_listings_hold_only_what_the_caller_may_see(cli, acting_as):
    cli.script("""
        pool add seen
        pool add hidden
        acl modify /pool/seen -user joe@pve -role PVEPoolAdmin
        user tfa add boss@pve --type recovery
        realm modify pam --tfa type=yubico,id=1,key=c2VjcmV0,url=http://127.0.0.1:9/
        realm add sso --type openid --issuer-url http://127.0.0.1:9 --client-id x --client-key c2VjcmV0
    """)
    joe, cid = acting_as("joe@pve"), acting_as("cid@pve")
    assert joe.column("user list", "userid") == ["cid@pve", "joe@pve"]
    assert joe.column("user list --full", "keys") == ["x", None]
    assert joe.column("group list", "groupid") == ["customers"]
    assert joe.column("pool list", "poolid") == ["seen"]
    assert joe.column("acl list", "path") == ["/pool/seen"]
    assert joe("user tfa list") == "" != acting_as("boss@pve")("user tfa list")
    assert "/access/realm/pve" in joe.json("user permissions")
    assert joe("explain joe@pve /pool/seen Pool.Audit").startswith("yes")
    assert cid.column("user list", "userid") == ["cid@pve"] and cid.json("group list") == []
    assert cid("role list") == cli("role list")
    assert cid.column("realm list", "realm") == ["pam", "pve", "sso"]
    assert "c2VjcmV0" not in str(cid.json("realm list"))


@pytest.mark.long
def test_passwords_and_factors_take_the_callers_whole_login(cli, acting_as):
    joe, cid = acting_as("joe@pve"), acting_as("cid@pve")
    for caller, line in [
        (cid, "passwd cid@pve"), (joe, "passwd cid@pve"), (cid, "user tfa add cid@pve --type recovery"),
        (joe, "user tfa delete cid@pve"), (joe, "user modify cid@pve -groups customers -keys x"),
    ]:
        caller.refuses(line, "wrong password", "not the password", NEW)
    cid.refuses("passwd cid@pve", "no answer")
    keys = cid.json("user tfa add cid@pve --type recovery", PASSWORD)["recovery"]
    for line in ["passwd cid@pve", "user tfa delete cid@pve", "user tfa add cid@pve --type totp"]:
        cid.refuses(line, "the answer is no TOTP code", PASSWORD, NEW, NEW)
    cid("passwd cid@pve", PASSWORD, keys[0], NEW)
    assert not cli.logs_in("cid@pve", NEW) and cli.logs_in("cid@pve", NEW, keys[1])
    joe("user tfa delete cid@pve", PASSWORD)
    joe("passwd cid@pve", PASSWORD, "a third password")
    assert cli.logs_in("cid@pve", "a third password")


def test_root_may_give_the_callers_password_as_an_argument(cli):
    joe = cli.acting_as("joe@pve")
    joe(f"user tfa delete cid@pve --password '{PASSWORD}'")
    joe(f"passwd cid@pve --confirmation-password '{PASSWORD}'", NEW)
    assert cli.logs_in("cid@pve", NEW)


def test_a_wrong_password_is_delayed_and_logged(acting_as, syslog):
    cid, began = acting_as("cid@pve"), time.monotonic()
    cid.refuses("passwd cid@pve", "wrong password", "not the password")
    assert time.monotonic() - began >= 2
    syslog.expect("authentication failure", "user=cid@pve", "wrong password")
    assert "not the password" not in syslog.text


def test_wrong_codes_count_towards_the_lockout_and_a_plain_user_cannot_lift_it(cli, cluster, acting_as):
    secret, cid = cluster.add_totp("cid@pve"), acting_as("cid@pve")
    for _ in range(7):
        assert not cli.logs_in("cid@pve", PASSWORD, wrong_totp(secret))
    assert "TOTP is now locked" in cid.attempt("user tfa delete cid@pve", PASSWORD, wrong_totp(secret)).stderr
    cid.refuses("user tfa unlock cid@pve", "User.Modify", PASSWORD, totp(secret))
    acting_as("joe@pve")("user tfa unlock cid@pve", PASSWORD)
    assert cli.logs_in("cid@pve", PASSWORD, totp(secret))


@pytest.mark.long
def test_no_credential_changes_for_a_user_who_has_shown_nothing(cli, host, as_user):
    host.add_account("alice", PASSWORD)
    host.sudoers("alice ALL = (root) NOPASSWD:NOSETENV: /usr/local/bin/pveauth-sudo")
    cli.script("""
        user add alice@pam --groups admin
        user token add alice@pam old
        realm add win --type ad --domain d --server1 127.0.0.1
        user add plain@win
        user add guarded@win
        user tfa add guarded@win --type recovery
    """)
    alice = as_user("alice")
    for line in [
        "user token add alice@pam ci --privsep 0", "user token modify alice@pam old --privsep 0",
        "user token modify alice@pam old --regenerate", "user token delete alice@pam old",
        "user token add cid@pve ci", "user add new@pve --password", "user add new@pve --keys x",
        "user tfa unlock cid@pve", "realm modify pve --tfa type=oath", "realm modify pve --delete tfa",
        "realm modify win --password", "realm modify win --server1 127.0.0.2 --check-connection",
        "realm add xx --type ad --domain d --server1 127.0.0.1", "realm delete win",
        "user delete alice@pam", "user delete guarded@win",
    ]:
        alice.refuses(line, "no answer")
    alice.script("realm modify win --comment ours\nuser delete plain@win\nuser delete cid@pve")
    alice("user delete guarded@win", PASSWORD)
    alice("realm delete win", PASSWORD)
    assert alice.json("user token add alice@pam ci --privsep 0", PASSWORD)["value"]


def test_a_user_is_asked_for_a_secret_and_never_gives_it_as_an_argument(cli, as_user, syslog):
    boss = as_user("boss@pve")
    for line in [
        "user add new@pve --password hunter222", "user add new@pve -pass=hunter222",
        "passwd cid@pve --confirmation-password hunter222", "user tfa delete cid@pve --password hunter222",
        f"user tfa add cid@pve --type totp --secret {SECRET}", f"user modify cid@pve --keys {SECRET}",
        "realm modify pve --tfa type=yubico,id=1,key=c2VjcmV0,url=http://127.0.0.1:9/",
        "realm add sso --type openid --issuer-url http://127.0.0.1:9 --client-id x --client-key hunter222",
    ]:
        boss.refuses(line, "treat that value as disclosed", PASSWORD, NEW)
    syslog.clear()
    boss("user tfa add cid@pve --type totp --secret", SECRET, PASSWORD, totp(SECRET))
    assert cli.logs_in("cid@pve", PASSWORD, totp(SECRET, 1))
    assert syslog.lines("user tfa add", "--secret") and SECRET not in syslog.text


def test_a_caller_who_is_not_active_can_do_nothing(cli, host):
    host.enable_nss()
    # sudo's own PAM stack would refuse first, so the entry point is started as sudo starts it.
    behind_sudo = Cli("env", f"SUDO_UID={run('id', '-u', 'boss@pve').stdout.strip()}", "pveauth-sudo")
    behind_sudo("group add first")
    for change, saying in [("-enable 0", "disabled"), ("-enable 1 -expire 1", "expired")]:
        cli(f"user modify boss@pve {change}")
        for line in ["role list", "group add x", "passwd boss@pve"]:
            cli.acting_as("boss@pve").refuses(line, saying, PASSWORD, NEW)
            behind_sudo.refuses(line, saying, PASSWORD, NEW)


def test_some_things_are_for_root_alone(cli, host):
    host.add_account("alice", PASSWORD)
    host.add_account("bob", PASSWORD)
    cli.script("user add alice@pam\nrealm add win --type ad --domain d --server1 127.0.0.1")
    boss = cli.acting_as("boss@pve")
    for line in [
        "passwd root@pam", "passwd alice@pam", f"user add bob@pam --password '{NEW}'",
        "user tfa add root@pam --type recovery", "user tfa delete root@pam", "user modify root@pam --keys x",
        "user token add root@pam all --privsep 0", "realm modify win --capath /tmp",
        "realm modify win --cert /a", "realm add xx --type ad --domain d --server1 s --certkey /a",
        "refresh", "login joe@pve", "setup --yes",
    ]:
        boss.refuses(line, "only root@pam", PASSWORD, NEW)
    boss("realm modify win --port 1389")
    cli.acting_as("alice@pam")("passwd alice@pam", PASSWORD, NEW)
    assert host.su("alice", NEW).ok and host.su("bob", PASSWORD).ok
    cli.acting_as("nobody@pve").refuses("role list", "does not exist")


def test_without_permissions_modify_a_caller_passes_on_only_what_they_hold(cli):
    cli("acl modify /vms/100 -user joe@pve -role PVEVMAdmin -propagate 0")
    cli("acl modify /vms/100 -user boss@pve -role NoAccess")
    joe = cli.acting_as("joe@pve")
    joe("acl modify /vms/100 -user cid@pve -role PVEVMUser -propagate 0")
    for line in [
        "modify /vms/100 -user cid@pve -role PVEVMUser",
        "modify /vms/101 -user cid@pve -role PVEVMUser -prop 0",
        "modify /vms/100 -user joe@pve -role PVEVMUser,PVEAdmin -prop 0",
        "modify /vms/100 -user cid@pve -role NoAccess -prop 0",
        "delete /vms/100 -user boss@pve -role NoAccess",
    ]:
        joe.refuses(f"acl {line}", DENIED)
    joe("acl delete /vms/100 -user cid@pve -role PVEVMUser")


def test_a_pool_is_no_way_to_reach_a_guest(cli):
    cli.script("""
        pool add mine
        pool add theirs
        pool modify theirs --vms 101
        acl modify /pool/mine -user joe@pve -role PVEAdmin
        acl modify /vms/101 -user joe@pve -role PVEVMAdmin
    """)
    joe = cli.acting_as("joe@pve")
    for members in ["--vms 100", "--storage local", "--vms 101 --allow-move"]:
        joe.refuses(f"pool modify mine {members}", DENIED)
    cli("pool modify theirs --vms 101 --delete")
    joe("pool modify mine --vms 101")


def test_a_role_through_a_pool_is_enough_to_remove_its_entries_on_the_pools_members(cli):
    cli.script("""
        pool add dev
        pool modify dev --vms 100 --storage nfs1
        acl modify /pool/dev -user joe@pve -role PVEVMAdmin,PVEDatastoreAdmin
        acl modify /vms/100 -user cid@pve -role PVEVMUser,Administrator
        acl modify /vms/101 -user cid@pve -role PVEVMUser
        acl modify /storage/nfs1 -user cid@pve -role PVEDatastoreUser
    """)
    joe = cli.acting_as("joe@pve")
    joe("acl delete /vms/100 -user cid@pve -role PVEVMUser")
    joe("acl delete /storage/nfs1 -user cid@pve -role PVEDatastoreUser")
    joe.refuses("acl delete /vms/100 -user cid@pve -role Administrator", DENIED)
    joe.refuses("acl delete /vms/101 -user cid@pve -role PVEVMUser", DENIED)
    left = {(entry["path"], entry["roleid"]) for entry in cli.json("acl list") if entry["ugid"] == "cid@pve"}
    assert left == {("/vms/100", "Administrator"), ("/vms/101", "PVEVMUser")}


def test_leftovers_of_a_name_are_no_way_up(cli, cluster):
    cluster.append("user.cfg", "acl:1:/:old@pve,@former:Administrator:", "group:admin:older@pve::")
    cli("acl modify /access/groups -user cid@pve -role PVEUserAdmin")
    for name in ["old@pve", "older@pve"]:
        cli.acting_as("joe@pve").refuses(f"user add {name} --groups customers", DENIED)
    cli.acting_as("cid@pve").refuses("group add former", DENIED)
    cli.acting_as("boss@pve")("user add old@pve")


def test_nobody_leaves_a_group_that_holds_them_back(cli):
    cli.script("""
        group add barred
        acl modify /vms -group barred -role NoAccess
        user modify joe@pve -groups customers,barred
    """)
    cli.acting_as("joe@pve").refuses("user modify joe@pve -groups customers", "/access/groups/barred")


def test_the_sudo_entry_takes_no_global_option_and_only_its_commands(through_sudo, scratch):
    boss = through_sudo("boss@pve")
    for option in ["--as root@pam", "-a=root@pam", f"--config-dir {scratch}", f"--state-dir={scratch}"]:
        boss.refuses(f"{option} user list", "not allowed")
    for line in ["user list --as root@pam", f"user list --config-dir {scratch}"]:
        boss.refuses(line, "not allowed")
    for line in ["setup", "setu --undo", "ref", "ids restore x", "log joe@pve", "doc", "complete -- user"]:
        boss.refuses(line, "cannot be run through")
    assert "user add" in boss("help") and "setup" not in boss("help") and "--as" not in boss("help")


def test_the_caller_cannot_choose_who_they_are(through_sudo):
    listing = ["pveauth-sudo", "user", "list", "--noborder", "--noheader"]
    assert run("sudo", "-n", "SUDO_UID=0", *listing, user="cid@pve", check=False).returncode == 1
    assert run("sudo", "-n", "pveauth", "user", "list", user="cid@pve", check=False).returncode == 1
    assert run("sudo", "-n", *listing, user="cid@pve", env={"SUDO_UID": "0"}).stdout.count("\n") == 1
    assert "through sudo" in run(*listing, user="cid@pve", env={"SUDO_UID": "0"}, check=False).stderr
    assert "through sudo" in run(*listing, check=False).stderr


def test_a_local_account_acts_as_its_pam_user(cli, host, through_sudo):
    host.add_account("alice")
    host.sudoers("alice ALL = (root) NOPASSWD:NOSETENV: /usr/local/bin/pveauth-sudo")
    through_sudo("alice").refuses("user list", "'alice@pam' does not exist")
    cli("user add alice@pam")
    assert through_sudo("alice").column("user list", "userid") == ["alice@pam"]


def test_nobody_can_fill_user_cfg_with_their_tokens(cli):
    cid = cli.acting_as("cid@pve")
    cid.refuses(f"user token add cid@pve ci --comment {'é' * 2000}", "8 KiB")
    cid.refuses(f"user token add cid@pve {'n' * 9000}", "8 KiB")
    cli(f"user token add cid@pve big --comment {'x' * 9000}")
    cid.refuses("user token add cid@pve ci", "8 KiB")
    cid.script("user token delete cid@pve big\nuser token add cid@pve ci")


def test_a_propagating_entry_is_changed_only_by_one_who_could_give_it(cli):
    cli.script("""
        pool add p1
        acl modify /pool/p1 -user joe@pve -role PVEPoolAdmin -propagate 0
        acl modify /pool/p1 -user cid@pve -role PVEPoolAdmin
        acl modify /pool/p1 -user cid@pve -role PVEPoolUser -propagate 0
    """)
    joe = cli.acting_as("joe@pve")
    joe.refuses("acl delete /pool/p1 -user cid@pve -role PVEPoolAdmin", DENIED)
    joe.refuses("acl modify /pool/p1 -user cid@pve -role PVEPoolAdmin -propagate 0", DENIED)
    joe("acl delete /pool/p1 -user cid@pve -role PVEPoolUser")


def test_a_local_account_gives_its_factor_before_any_change(cli, cluster, host, as_user):
    host.add_account("kim", PASSWORD)
    host.sudoers("kim ALL = (root) NOPASSWD:NOSETENV: /usr/local/bin/pveauth-sudo")
    cli("user add kim@pam --groups admin")
    kim = as_user("kim")
    kim("group add before")
    secret = cluster.add_totp("kim@pam")
    assert "before" in kim.column("group list", "groupid")
    grant = "acl modify / --users cid@pve --roles Administrator"
    kim.refuses(grant, "no answer")
    kim.refuses(grant, "no answer", PASSWORD)
    kim(grant, PASSWORD, totp(secret))
    assert kim.json("user token add kim@pam ci", PASSWORD, totp(secret, 1))["value"]


def as_sudo_starts_it(user, *wrapper):
    return Cli("env", f"SUDO_UID={run('id', '-u', user).stdout.strip()}", *wrapper, "pveauth-sudo")


@pytest.mark.long
def test_under_any_memory_limit_a_change_is_logged_or_not_made(cluster, host, syslog):
    cluster.append("user.cfg", *(f"user:user{number}@pve:1:0::::::" for number in range(5000)))
    host.enable_nss()
    for kilobytes in range(2000, 10000, 250):
        line = f"group add under{kilobytes}"
        as_sudo_starts_it("boss@pve", "prlimit", f"--data={kilobytes << 10}").attempt(line)
        if f"under{kilobytes}" in cluster.read("user.cfg"):
            syslog.expect("changed;", line)
    as_sudo_starts_it("boss@pve", "prlimit", f"--data={4 << 20}:")("group add soft")
    syslog.expect("changed;", "group add soft")


@pytest.mark.parametrize("as_user, line", [
    ("sudo", "user delete Kim@win"), ("service", "user add kim@win"),
], indirect=["as_user"])
def test_a_factor_that_a_sync_has_kept_is_not_shed_without_confirmation(cli, cluster, as_user, line):
    cli.script("""
        realm add win --type ad --domain d --server1 127.0.0.1 --case-sensitive 0
        user add Kim@win
        user tfa add Kim@win --type recovery
    """)
    # As a sync removes her.
    cluster.replace("user.cfg", "user:Kim@win:1:0:::::x:\n", "")
    cli("refresh")
    boss = as_user("boss@pve")
    boss.refuses(line, "no answer")
    boss(line, PASSWORD)


def test_a_user_who_is_added_again_has_the_marker_of_the_factor_that_was_kept(cli, cluster):
    cli.script("user add kim@pve\nuser tfa add kim@pve --type recovery")
    line = "user:kim@pve:1:0:::::x:\n"
    cluster.replace("user.cfg", line, "")
    cli("user add kim@pve")
    assert line in cluster.read("user.cfg")


@pytest.mark.parametrize("fault, saying", [("deleted", "does not exist"), ("closed", "is closed")])
def test_a_caller_whose_realm_is_gone_can_do_nothing(cli, cluster, host, fault, saying):
    cli.script("realm add win --type ad --domain d --server1 127.0.0.1\nuser add eve@win --groups admin")
    host.enable_nss()
    callers = [cli.acting_as("eve@win"), as_sudo_starts_it("eve@win")]
    assert all(eve("role list") for eve in callers)
    if fault == "deleted":
        cli("realm delete win")
    else:
        cluster.replace("domains.cfg", "\tserver1 127.0.0.1\n", "")
    for eve in callers:
        for line in "role list", "acl modify / --users cid@pve --roles Administrator":
            eve.refuses(line, saying)
    cli("user modify eve@win --enable 0")


def test_a_caller_without_permission_waits_for_no_lock(cli, cluster):
    for lock in "file-user_cfg", "file-priv_tfa_cfg":
        (cluster.directory / "priv/lock" / lock).mkdir(parents=True)
    for line in [
        "user add x@pve", "user modify boss@pve", "user delete boss@pve", "passwd boss@pve",
        "user token add boss@pve ci", "user token modify boss@pve ci", "user token delete boss@pve ci",
        "user tfa add boss@pve -type recovery", "user tfa delete boss@pve", "user tfa unlock boss@pve",
        "user key add boss@pve", "user key delete boss@pve x", "group add x", "group modify admin",
        "group delete admin", "role add X", "role modify X", "role delete X", "pool add x", "pool modify x",
        "pool delete x", "acl modify / -user cid@pve -role NoAccess", "acl delete / -group admin -role X",
        "realm add xx -type ad", "realm modify pve -comment x", "realm delete xx", "realm sync xx",
        "realm terminal-client set xx -client-id x", "realm terminal-client delete xx",
    ]:
        cli.acting_as("cid@pve").refuses(line, DENIED)


def within_100_megabytes(user):
    return Cli("prlimit", f"--data={100 << 20}", "pveauth").acting_as(user)


def test_long_lists_are_not_multiplied(cli):
    names = ",".join(f"n{number}" for number in range(3000))
    for verb in "modify", "delete":
        line = f"acl {verb} / --groups {names} --roles {names}"
        within_100_megabytes("cid@pve").refuses(line, DENIED)
        within_100_megabytes("boss@pve").refuses(line, "role 'n0' does not exist")
        repeats = f"-group {'admin,' * 3000} -role {'Administrator,' * 3000}"
        within_100_megabytes("boss@pve")(f"acl {verb} /vms {repeats}")


def test_one_command_makes_no_more_entries_than_a_file_can_hold(cli, cluster):
    users = [f"user{number}@pve" for number in range(5000)]
    cluster.append("user.cfg", *(f"user:{user}:1:0::::::" for user in users))
    roles = ",".join(cli.column("role list", "roleid"))
    line = f"acl modify /pool/{'p' * 4000} --users {','.join(users)} --roles {roles}"
    within_100_megabytes("boss@pve").refuses(line, "too many entries")


def test_root_can_disable_a_user_who_has_filled_user_cfg_with_long_paths(cli, cluster):
    users = [f"u{number}@pve" for number in range(100)]
    cluster.append("user.cfg", *(f"user:{user}:1:0::::::" for user in users))
    cli.script("pool add dev\nacl modify /pool/dev -user joe@pve -role Administrator")
    entries = f"--users {','.join(users)} --roles {','.join(cli.column('role list', 'roleid')[:14])}"
    for letter in "abcdefghijklmnop":
        cli.acting_as("joe@pve").attempt(f"acl modify /pool/dev/{letter * 4000} {entries}")
    assert "a" * 4000 in cluster.read("user.cfg") and cli.logs_in("boss@pve", PASSWORD)
    assert Cli(BUILT / "pveauth").logs_in("boss@pve", PASSWORD)
    cli("user modify joe@pve --enable 0")
    assert not cli.logs_in("joe@pve", PASSWORD)


def test_hiding_secrets_does_not_make_an_error_grow_without_end():
    line = f"user delete {'--userid x@:d ' * 30} --userid boss@pve"
    within_100_megabytes("cid@pve").refuses(line, "(hidden)")
