"""Dates and short names on a command line."""

from harness import Service
from scenes.accounts import id_of
from scenes.command_line import Cli, cells
from scenes.ssh_keys import make_key

IN_BERLIN = Cli("env", "TZ=CET-1", "pveauth")
END_OF_JANUARY_2097 = 4_010_511_599


def test_a_date_is_taken_for_users_tokens_and_keys(cli, scratch):
    IN_BERLIN("user add joe@pve --expire 2097-01-31")
    token = IN_BERLIN.json("user token add joe@pve ci --expire 2097-01-31")
    IN_BERLIN(f"user key add joe@pve {make_key(scratch / 'laptop')} --expire 2097-01-31")
    assert token["info"]["expire"] == str(END_OF_JANUARY_2097)
    for listing in "user list", "user token list joe@pve", "user key list":
        assert cli.column(listing, "expire")[0] == END_OF_JANUARY_2097
    assert "2097-01-31 23:59:59" in cells(IN_BERLIN("user key list"))[1]
    for of_pveum in "user list", "user token list joe@pve":
        assert str(END_OF_JANUARY_2097) in cells(IN_BERLIN(of_pveum))[1]


def test_a_delegates_date_is_in_the_nodes_zone(cluster, host):
    cluster.add_user("joe@pve")
    cluster.grant("/", "joe@pve", "Administrator")
    host.setup()
    root, far_east = Cli("env", "-u", "TZ", "pveauth"), ("env", "TZ=FAR-13:45")
    joes_uid = f"SUDO_UID={id_of('joe@pve')}"
    root("user add by-root@pve --expire 2097-01-31")
    Cli(*far_east, joes_uid, "pveauth-sudo")("user add by-sudo@pve --expire 2097-01-31")
    with Service():
        Cli(*far_east, "pveauth", user="joe@pve")("user add by-service@pve --expire 2097-01-31")
    by_root, *by_joe = root.column("user list", "expire")[:3]
    assert by_root and by_joe == [by_root] * 2


def test_an_unlikely_expiry_is_questioned(cli):
    cli("user add joe@pve")
    cli.refuses("user modify joe@pve --expire 20270131", "write 2027-01-31")
    cli.refuses("user modify joe@pve --expire 01/02/2027", "such as 2027-01-31")
    for typed, warning in [("30", "means 1970-01-01"), ("1801436399000", "59055"), ("2020-01-31", "passed")]:
        done = IN_BERLIN.attempt(f"user modify joe@pve --expire {typed}")
        assert done.returncode == 0 and warning in done.stderr, done
    for of_a_script in 0, 1, 1_500_000_000, 4_102_444_800:
        assert not cli.attempt(f"user modify joe@pve --expire {of_a_script}").stderr
        assert cli.column("user list", "expire")[0] == of_a_script


def test_a_short_name_means_what_it_means_to_a_login(cli, cluster, host, scratch, syslog):
    cluster.add_user("joe@pve")
    cluster.add_user("dan@pve")
    cluster.add_totp("joe@pve")
    cli.refuses("user tfa unlock joe", "expected NAME@REALM")
    cluster.append("pveauth.cfg", "short-names: pve")
    host.add_account("dan")
    cli.script(f"""
        user key add joe {make_key(scratch / 'laptop')}
        user tfa unlock joe
        user token add joe ci
        acl modify /vms --users joe,dan@pve --tokens joe!ci --roles PVEVMUser
        check joe!ci /vms/100 VM.Console
    """)
    syslog.expect("command=user tfa unlock joe@pve")
    assert cli("explain joe /vms VM.Console").startswith("yes: joe@pve has")
    assert cli.acting_as("joe").column("user key list", "userid") == ["joe@pve"]
    cli.refuses("user modify dan --enable 0", "expected NAME@REALM")
    cli.refuses("user add kim", "expected NAME@REALM")
