"""A restriction holds when a file is lost, a cache is stale, or the login takes another way."""

import pytest

from scenes.accounts import entry
from scenes.command_line import PASSWORD, SECRET, Cli
from harness import Host, converse, run, totp, wrong_totp
from harness.paths import CHECKOUT
from servers.openldap import person, person_dn
from servers.samba import ADMINISTRATOR, DISABLED_ACCOUNT, account


@pytest.mark.parametrize("door, content", [("sshd", None), ("c", ""), ("command", "\n")], indirect=["door"])
def test_a_user_with_the_marker_is_refused_while_tfa_cfg_is_lost(cluster, door, content):
    cluster.add_user("joe@pve", PASSWORD, keys="x")
    cluster.add_user("ann@pve", PASSWORD)
    if content is not None:
        cluster.write("priv/tfa.cfg", content)
    assert not door("joe@pve", PASSWORD) and door("ann@pve", PASSWORD)


def test_a_stale_marker_beside_a_sound_file_is_harmless(cluster, door):
    cluster.add_user("joe@pve", PASSWORD, keys="x")
    cluster.write("priv/tfa.cfg", '{"users":{}}')
    assert door("joe@pve", PASSWORD)


def test_no_write_makes_a_lost_tfa_cfg_look_sound(cli, cluster):
    cluster.add_user("joe@pve", PASSWORD, keys="x")
    cluster.add_user("ann@pve", PASSWORD)
    cli.refuses("user tfa add ann@pve --type recovery", "missing or empty")
    assert "joe@pve" in cli.attempt("doctor").stdout
    cli("user tfa delete joe@pve")
    assert cli.logs_in("joe@pve", PASSWORD)


def test_a_login_with_an_old_style_key_does_not_make_it_look_sound_either(cli, cluster):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    cluster.add_user("ann@pve", PASSWORD, keys=SECRET)
    cluster.add_user("joe@pve", PASSWORD, keys="x")
    for _ in range(9):
        assert not cli.logs_in("ann@pve", PASSWORD, wrong_totp(SECRET))
    assert cluster.read("priv/tfa.cfg") == ""


def test_a_local_account_with_the_marker_is_refused_while_tfa_cfg_is_lost(cluster, host):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam", keys="x")
    host.setup("--local-accounts", module_arguments="nodelay")
    assert not host.su("lou", PASSWORD)


def test_a_disabled_local_account_stays_barred_without_the_files(cluster, host):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam", enable=False)
    host.setup("--local-accounts", module_arguments="nodelay")
    run("rm", "-r", *cluster.directory.iterdir())
    assert not host.su("lou", PASSWORD)


@pytest.mark.parametrize("placement", ["ordinary", "child"], indirect=True)
def test_a_stale_snapshot_gives_no_group_that_user_cfg_does_not(
    placement, cluster, host, sshd, syslog, pveauth
):
    for name in "joe@pve", "ann@pve":
        cluster.add_user(name, PASSWORD, groups=["admin"])
    host.setup(module_arguments="nodelay")
    sshd.authorize("joe@pve")
    sshd.take_own_keys()
    assert sshd.login("joe@pve", key=True, methods="publickey")
    cluster.replace("user.cfg", "group:admin:joe@pve::\n", "group:other:joe@pve::\n")
    assert "joe@pve" in entry("group", "pve-admin")[3]
    assert not sshd.login("joe@pve", PASSWORD) and not sshd.login("joe@pve", key=True, methods="publickey")
    assert not host.su("joe@pve", PASSWORD) and sshd.login("ann@pve", PASSWORD)
    syslog.expect("no longer in the group pve-admin", "pveauth refresh")
    pveauth("refresh")
    outcome = sshd.login("joe@pve", PASSWORD)
    assert outcome and "pve-other" in outcome.output and "pve-admin" not in outcome.output


def test_a_snapshot_that_gives_less_stops_nobody(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    cluster.append("user.cfg", "group:admin:joe@pve::")
    assert host.su("joe@pve", PASSWORD)


def test_an_acl_past_the_limit_stops_no_login(cluster, door):
    cluster.add_user("joe@pve", PASSWORD)
    assert door("joe@pve", PASSWORD)
    roles, groups = [f"R{n}" for n in range(1000)], [f"g{n}" for n in range(1500)]
    cluster.append("user.cfg", *(f"role:{r}:VM.Audit:" for r in roles), *(f"group:{g}:::" for g in groups))
    cluster.grant("/vms", ",".join(f"@{group}" for group in groups), ",".join(roles))
    Cli().refuses("acl list", "too many entries")
    Cli()("refresh")
    assert door("joe@pve", PASSWORD)


@pytest.mark.parametrize("fields", ["0:0", "1:1000"], ids=["disabled", "expired"])
def test_an_inactive_root_is_refused_by_the_library_but_not_by_the_host(cluster, host, fields):
    run("chpasswd", input=f"root:{PASSWORD}\n")
    cluster.add_user("root@pam")
    host.setup("--local-accounts", module_arguments="include_root")
    program = host.compile(CHECKOUT / "tests/e2e/programs/log_in.c")
    assert converse([program, "root@pam"], PASSWORD)
    cluster.replace("user.cfg", "root@pam:1:0", f"root@pam:{fields}")
    assert not converse([program, "root@pam"], PASSWORD) and not Cli().logs_in("root@pam", PASSWORD)
    assert host.su("root", PASSWORD)


def by_key(host: Host, sshd, *users: str):
    host.setup(module_arguments="nodelay")
    sshd.take_own_keys()
    for user in users:
        sshd.authorize(user)
    return lambda user: sshd.login(user, key=True, methods="publickey")


def test_a_key_ends_with_the_users_entry_in_the_directory(cluster, host, sshd, openldap, syslog):
    server = openldap(person("ann", PASSWORD))
    server.add_realm(cluster)
    cluster.add_user("ann@corp")
    logs_in = by_key(host, sshd, "ann@corp")
    assert logs_in("ann@corp")
    server.delete(person_dn("ann"))
    assert not logs_in("ann@corp")
    syslog.expect("ann@corp", "no such user")


def test_a_key_opens_nothing_while_the_directory_is_down(cluster, host, sshd, openldap):
    server = openldap(person("ann", PASSWORD))
    server.add_realm(cluster)
    cluster.add_user("ann@corp")
    cluster.add_user("joe@pve")
    logs_in = by_key(host, sshd, "ann@corp", "joe@pve")
    server.close()
    assert not logs_in("ann@corp") and logs_in("joe@pve")


def test_a_key_and_a_code_end_with_the_entry_too(cluster, host, openldap):
    server = openldap(person("ann", PASSWORD))
    server.add_realm(cluster)
    cluster.add_user("ann@corp")
    secret = cluster.add_totp("ann@corp")
    after_a_key = {"arguments": "second_factor_only", "options": ("-E", "SSH_AUTH_INFO_0=publickey k")}
    assert host.pamtester("ann@corp", totp(secret), **after_a_key)
    server.delete(person_dn("ann"))
    assert not host.pamtester("ann@corp", totp(secret, 1), **after_a_key)


def test_a_key_opens_no_account_that_active_directory_has_closed(cluster, host, sshd, samba):
    samba.modify(
        account("keyed"), account("keyed-off", userAccountControl=DISABLED_ACCOUNT),
        account("keyed-old", accountExpires="1000000"),
    )
    samba.add_realm(cluster, bind_dn=ADMINISTRATOR)
    users = [f"{name}@office" for name in ("keyed", "keyed-off", "keyed-old", "keyed-gone")]
    for user in users:
        cluster.add_user(user)
    logs_in = by_key(host, sshd, *users)
    assert [bool(logs_in(user)) for user in users] == [True, False, False, False]


@pytest.mark.parametrize("placement", ["ordinary", "service"], indirect=True)
def test_a_daemon_without_root_is_left_alone_for_a_name_of_no_realm_of_ours(placement, cluster, host):
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="dc=test", user_attr="uid")
    cluster.add_user("ann@corp")
    host.setup()
    host.service("daemon", "auth [ignore=ignore default=die] pam_pve.so nodelay\nauth required pam_permit.so")
    ask = {"service": "daemon", "operations": "authenticate", "caller": "nobody"}
    assert host.pamtester("bob@example.org", **ask)
    assert not host.pamtester("bob@corp", **ask) and not host.pamtester("ann@corp", **ask)
