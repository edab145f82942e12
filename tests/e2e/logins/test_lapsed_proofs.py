"""A prompt can stay open for long. What was proven before it must not outlast a reset or a deletion."""

import re
import time

import pytest

from scenes.clients import CLIENT, on_both_media
from scenes.command_line import PASSWORD, RESET, RESET_PASSWORD, Cli, after
from harness import STATE_DIR, converse, run, totp
from harness.process import as_user
from servers.soft_key import SoftKey, use_samples

STOLEN = "the thief's horse"
CHANGED = "have just been changed"


@pytest.fixture(params=["service", "sudo"])
def command(request, cluster, host, client):
    """The words with which a user runs pveauth."""
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    host.sudoers("ALL ALL=(root) NOPASSWD: /usr/local/bin/pveauth-sudo")
    return ["pveauth"] if request.param == "service" else ["sudo", "pveauth-sudo"]


@pytest.mark.parametrize("placement, command", [("child", "service"), ("ordinary", "sudo")], indirect=True)
def test_a_reset_password_is_not_overwritten(placement, command):
    answers = PASSWORD, after(RESET_PASSWORD, STOLEN), STOLEN
    thief = converse([*command, "passwd", "joe@pve"], *answers, user="joe@pve")
    assert not thief and CHANGED in thief.output, thief.output
    assert Cli().logs_in("joe@pve", RESET)


def test_a_reset_during_the_login_itself_counts_too(cluster, command):
    answers = PASSWORD, after(RESET_PASSWORD, totp(cluster.add_totp("joe@pve")))
    thief = converse([*command, "user", "token", "add", "joe@pve", "ci"], *answers, user="joe@pve")
    assert not thief and CHANGED in thief.output, thief.output
    assert "joe@pve!ci" not in cluster.read("user.cfg")


def test_a_factor_that_was_taken_away_enrols_no_other(cluster, command):
    def scan(shown):
        Cli()("user tfa delete joe@pve")
        return totp(re.search(r"Secret: (\w+)", shown)[1])

    answers = PASSWORD, totp(cluster.add_totp("joe@pve")), scan
    thief = converse([*command, "user", "tfa", "add", "joe@pve", "--type", "totp"], *answers, user="joe@pve")
    assert not thief and CHANGED in thief.output, thief.output
    assert Cli().json("user tfa list joe@pve") == []


@pytest.mark.parametrize("placement, reset", [
    ("child", RESET_PASSWORD), ("ordinary", "user tfa delete joe@pve"),
], indirect=["placement"])
def test_the_hosts_passwd_does_not_outlast_a_reset_either(placement, cluster, host, reset):
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    thief = host.passwd("joe@pve", PASSWORD, totp(secret), after(reset, STOLEN), STOLEN, caller="joe@pve")
    assert not thief and CHANGED in thief.output, thief.output


def test_a_replaced_old_style_key_counts_as_a_factor(cluster, command):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    old, new = "JBSWY3DPEHPK3PXP", "MFRGGZDFMZTWQ2LK"
    Cli()(f"user modify joe@pve --keys {old}")
    answers = PASSWORD, totp(old), after(f"user modify joe@pve --keys {new}", STOLEN), STOLEN
    thief = converse([*command, "passwd", "joe@pve"], *answers, user="joe@pve")
    assert not thief and CHANGED in thief.output, thief.output


def test_the_last_recovery_key_and_the_changes_of_others_end_no_proof(cluster, command):
    for_joe = Cli().json("user tfa add joe@pve --type recovery")["recovery"]
    assert all(Cli().logs_in("joe@pve", PASSWORD, key) for key in for_joe[1:])
    others = f"""
        user add ann@pve --password '{RESET}'
        user tfa add ann@pve --type recovery
        user modify joe@pve --comment busy
    """
    answers = PASSWORD, for_joe[0], after(others, RESET), RESET
    joe = converse([*command, "passwd", "joe@pve"], *answers, user="joe@pve")
    assert joe, joe.output


def test_a_name_that_is_made_again_gets_nothing_from_its_former_holder(cluster, command):
    again = f"user delete joe@pve\nuser add joe@pve --password '{PASSWORD}'"
    answers = PASSWORD, after(again, STOLEN), STOLEN
    former = converse([*command, "passwd", "joe@pve"], *answers, user="joe@pve")
    assert not former and "was deleted, and joe@pve is now another" in former.output, former.output
    assert Cli().logs_in("joe@pve", PASSWORD)


@on_both_media
def test_a_stale_snapshot_does_not_let_a_former_holder_pass_for_the_next(
    placement, cluster, host, client, c_daemon
):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    uid, daemons = run("id", "-u", "joe@pve").stdout.strip(), [c_daemon(), c_daemon(CLIENT)]
    assert [ask("uid", uid)[:2] for ask in daemons] == [["OK", "joe@pve"]] * 2
    snapshot, ids_before = STATE_DIR / "accounts", cluster.read("pveauth-ids.cfg")
    # Nothing can be renamed over a mount point.
    run("mount", "--bind", snapshot, snapshot)
    try:
        Cli().script("user delete joe@pve\nuser add joe@pve\nacl modify / -user joe@pve -role Administrator")
        former = Cli("pveauth", user="joe@pve")
        for line in "group add ops", "user list":
            former.refuses(line, "was deleted, and joe@pve is now another")
        # The id file is written after user.cfg, and a handle has a second to notice each.
        ids = cluster.read("pveauth-ids.cfg")
        cluster.write("pveauth-ids.cfg", ids_before)
        time.sleep(1)
        assert [ask("uid", uid)[0] for ask in daemons] == ["OK"] * 2
        cluster.write("pveauth-ids.cfg", ids)
        time.sleep(1)
        assert [ask("uid", uid)[0] for ask in daemons] == ["NOT_FOUND"] * 2
    finally:
        run("umount", snapshot)


@pytest.mark.parametrize("caller", [None, CLIENT])
def test_an_enrolment_in_a_browser_does_not_outlast_the_password(cluster, client, web_app, caller):
    use_samples(cluster)
    cluster.add_user("joe@pve", "secret")
    web_app.wrapper = as_user(caller)
    enrolment = web_app.enrol("joe@pve", caller="joe@pve", password="secret")
    Cli()(RESET_PASSWORD)
    assert CHANGED in enrolment.finish(SoftKey.new().create(enrolment.challenge))
    assert "joe@pve" not in cluster.read("priv/tfa.cfg")


def test_an_enrolment_in_a_browser_does_not_pass_to_the_next_holder_of_the_name(cluster, web_app):
    use_samples(cluster)
    cluster.add_user("joe@pve", "secret")
    run("pveauth", "refresh")
    hashes = cluster.read("priv/shadow.cfg")
    enrolment = web_app.enrol("joe@pve", caller="joe@pve", password="secret")
    Cli().script("user delete joe@pve\nuser add joe@pve")
    # In the files, a user of a directory has the same credentials before and after, too.
    cluster.write("priv/shadow.cfg", hashes)
    assert "has just been deleted" in enrolment.finish(SoftKey.new().create(enrolment.challenge))
