"""Names that one layer takes for the same, and another does not: letter case, encodings and short names."""

import json
from pathlib import Path

import pytest

from scenes.accounts import PROGRAMS, entry, id_of
from scenes.command_line import PASSWORD, Cli
from harness import LIBDIR, run, totp

LATIN1, UTF8 = "zo\udceb@pve", "zoë@pve"
OTHER = "another password"


def is_root_by_sudo(user: str) -> bool:
    return run("sudo", "-n", "id", "-u", user=user, check=False).stdout == "0\n"


@pytest.fixture
def site(cli, cluster, host):
    cluster.append("pveauth.cfg", "login-privilege: none")
    cli.script(f"group add admin\nuser add joe@pve --password '{PASSWORD}'")
    host.setup(module_arguments="nodelay")


def test_a_user_in_another_case_does_not_get_the_elders_sudo(site, cli, host, sshd):
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    cli(f"user add JOE@pve --password '{OTHER}'")
    assert entry("passwd", "JOE@pve") is None and is_root_by_sudo("joe@pve")
    assert not sshd.login("JOE@pve", OTHER) and sshd.login("joe@pve", PASSWORD)
    assert "from the older joe@pve" in cli.attempt("doctor").stdout


def test_a_group_in_another_case_does_not_get_the_elders_sudo(site, cli, host):
    host.sudoers("%pve-admin ALL=(ALL) NOPASSWD: ALL")
    cli.script("group add Admin\nuser add eve@pve --groups Admin\nuser modify joe@pve --groups admin")
    assert entry("group", "pve-Admin") is None
    assert is_root_by_sudo("joe@pve") and not is_root_by_sudo("eve@pve")
    assert "pve-Admin" in cli.attempt("doctor").stdout


def test_the_elder_keeps_the_account_whatever_the_order_of_the_file(site, cli):
    cli.script("user add ann@pve\nuser add Ann@pve\nuser add Bob@pve\nuser add bob@pve\nrefresh")
    assert [bool(id_of(f"{name}@pve")) for name in ("ann", "Ann", "Bob", "bob")] == [True, False, True, False]


def test_the_junior_does_not_inherit_when_the_elder_is_deleted(site, cli, host):
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    cli.script("user add JOE@pve\nuser delete joe@pve\nrefresh")
    assert entry("passwd", "JOE@pve") is None


def test_a_local_name_in_another_case_is_not_taken(site, cli, host):
    host.add_account("Lou@pve", None, "--badname")
    run("groupadd", "PVE-ops")
    cli.script("user add lou@pve\ngroup add ops")
    assert entry("passwd", "lou@pve") is None and entry("group", "pve-ops") is None


def test_a_short_name_is_no_local_name_in_another_case(site, cli, cluster):
    cluster.append("pveauth.cfg", "short-names: pve")
    cli("user add Root@pve")
    assert id_of("Root@pve") and entry("passwd", "Root") is None and id_of("joe") == id_of("joe@pve")


def test_a_user_who_may_not_log_in_takes_no_short_name(cli, cluster, host):
    cluster.append("pveauth.cfg", "short-names: pve")
    cluster.add_user("newdb@pve", may_log_in=False)
    cluster.add_user("joe@pve")
    host.setup()
    assert id_of("joe") and id_of("newdb@pve") and entry("passwd", "newdb") is None
    host.add_account("newdb")


@pytest.fixture
def twins(cli, cluster):
    cluster.add_user(LATIN1, PASSWORD)
    cluster.add_user(UTF8, OTHER, groups=["admin"])
    cluster.add_user("joe@pve", PASSWORD, groups=["admin"])
    cluster.grant("/", "@admin", "Administrator")


def test_a_name_in_two_encodings_admits_nobody_and_harms_nobody_else(twins, cli, door):
    assert not door(UTF8, PASSWORD) and not door(UTF8, OTHER)
    assert door("joe@pve", PASSWORD)


def test_a_name_in_two_encodings_holds_nothing(twins, cli, host):
    host.setup()
    for name in UTF8, "zoÃ«@pve":
        assert entry("passwd", name) is None and cli.attempt(f"check {name} /nodes Sys.Console").returncode
    assert "two encodings" in cli.attempt("doctor").stdout


@pytest.mark.parametrize("deleted, password", [(UTF8, OTHER), ("zoÃ«@pve", PASSWORD)])
def test_writes_go_on_beside_two_encodings_and_either_can_be_deleted(twins, cli, cluster, deleted, password):
    cli.script(f"user add ann@pve --password '{PASSWORD}'\nuser token add ann@pve ci")
    assert all(f"user:{name}:" in cluster.read("user.cfg") for name in (LATIN1, UTF8))
    cli(f"user delete {deleted}")
    assert [cli.logs_in(UTF8, tried) for tried in (PASSWORD, OTHER)] == [
        PASSWORD == password,
        OTHER == password,
    ]


@pytest.mark.parametrize("leaves, keeps_uid", [(LATIN1, False), (UTF8, True)])
def test_the_other_encoding_does_not_take_the_uid_over(cluster, host, pveauth, leaves, keeps_uid):
    cluster.add_user(LATIN1)
    host.enable_nss()
    first = id_of(UTF8)
    cluster.add_user(UTF8)
    pveauth("refresh")
    cluster.replace("user.cfg", leaves, "gone@pve")
    pveauth("refresh")
    assert first and id_of(UTF8) and (id_of(UTF8) == first) == keeps_uid


def test_a_name_in_utf8_owes_the_factor_that_proxmox_files_under_its_latin1_reading(cli, cluster):
    cluster.add_user(UTF8, PASSWORD)
    secret = cluster.add_totp(UTF8)
    factors = json.loads(cluster.read("priv/tfa.cfg"))["users"][UTF8]
    cluster.write("priv/tfa.cfg", json.dumps({"users": {"zoÃ«@pve": factors}}))
    assert not cli.logs_in(UTF8, PASSWORD) and cli.logs_in(UTF8, PASSWORD, totp(secret))
    cli(f"user tfa add {UTF8} --type recovery")
    assert list(json.loads(cluster.read("priv/tfa.cfg"))["users"]) == ["zoÃ«@pve"]


def test_a_name_with_a_nul_is_the_only_one_lost(cluster, door):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("jo\0e@pve", OTHER)
    cluster.add_user("zed@pve", PASSWORD)
    assert door("joe@pve", PASSWORD) and door("zed@pve", PASSWORD) and not door("joe@pve", OTHER)
    done = Cli().attempt("user add ann@pve")
    assert done.returncode == 0 and "jo\\0e@pve" in done.stderr and "user:zed@pve" in cluster.read("user.cfg")


@pytest.fixture
def source_that_ignores_case():
    library = LIBDIR / "libnss_anycase.so.2"
    run("cc", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", library, PROGRAMS / "nss_any_case.c")
    run("ldconfig")
    run("sed", "-i", "s/^passwd:.*/passwd: files anycase/", "/etc/nsswitch.conf")
    yield
    library.unlink()
    run("ldconfig")


def test_a_local_account_owes_its_factor_under_every_spelling(source_that_ignores_case, cluster, host, sshd):
    cluster.add_user("dora@pam")
    secret = cluster.add_totp("dora@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    # The source's own module would check her password.
    stack = Path("/etc/pam.d/common-auth")
    stack.write_text(stack.read_text().replace("pam_unix.so", "pam_permit.so"))
    assert not sshd.login("DORA", "") and sshd.login("DORA", totp(secret))
    cluster.write("pveauth.cfg", "require-factor: 1\n")
    cluster.write("user.cfg", "user:DORA@pam:1:0::::::\n" + cluster.read("user.cfg"))
    assert sshd.login("dora", totp(secret, 1))
    cluster.replace("user.cfg", "dora@pam:1", "dora@pam:0")
    assert not host.pamtester("Dora", service="sshd", operations="acct_mgmt")


def test_an_entry_in_another_spelling_binds_the_account(source_that_ignores_case, cluster, host):
    cluster.add_user("Dora@pam", enable=False)
    host.setup("--local-accounts", module_arguments="nodelay")
    assert not host.pamtester("dora", service="sshd", operations="acct_mgmt")
    cluster.replace("user.cfg", "Dora@pam:0", "Dora@pam:1")
    run("pveauth", "refresh")
    assert host.pamtester("dora", service="sshd", operations="acct_mgmt")


def test_a_name_in_latin1_does_not_get_the_factors_that_its_deleted_twin_left(cli, cluster):
    cluster.add_user(LATIN1, PASSWORD)
    cluster.add_user("joe@pve")
    secret = cluster.add_totp("joe@pve")
    cluster.replace("priv/tfa.cfg", "joe@pve", "zoÃ«@pve")
    assert cli.logs_in(UTF8, PASSWORD) and secret not in cli(f"user tfa list {UTF8}")


def test_an_id_that_waits_for_its_name_keeps_that_names_sudo_from_another_case(site, cli, host):
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    cli.script("user delete joe@pve\nids restore joe@pve\nuser add JOE@pve")
    assert entry("passwd", "JOE@pve") is None


def test_a_stale_snapshot_leads_nobody_to_the_account_of_another_case(cluster, host):
    cluster.add_realm("pve", "pve", **{"case-sensitive": 0})
    cluster.add_user("joe@pve")
    host.setup()
    assert host.pamtester("joe@pve", operations="acct_mgmt")
    cluster.replace("user.cfg", "joe@pve", "Joe@pve")
    assert id_of("Joe@pve") and not host.pamtester("Joe@pve", operations="acct_mgmt")
