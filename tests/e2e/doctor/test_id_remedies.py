"""Each thing that doctor advises about ids is done, and then doctor is content.

test_joining.py and test_restoring.py do the same for `ids repair` and `ids restore --all`.
"""

from pathlib import Path

import pytest

from scenes.accounts import id_of, user_lines
from harness import run
from scenes.identities import add_users, complaints, follow_advice, home, reads_diary, settle_in
from scenes.ssh_keys import make_key


@pytest.fixture(autouse=True)
def joe(cli, host):
    add_users(cli, "joe@pve")
    host.enable_nss()


def assert_advised(saying, advice):
    found = complaints()
    assert any(saying in complaint["message"] and advice in complaint["remedy"] for complaint in found), found


@pytest.mark.parametrize("name, saying, advice", [
    ("a,b@pve", "unsafe", "make it again under a plain name"),
    ("JOE@pve", "letter case", "make it again under a name of its own"),
])
def test_a_name_that_can_have_no_account(cli, cluster, name, saying, advice):
    cluster.append("user.cfg", *user_lines(name))
    cli("refresh")
    assert_advised(saying, advice)
    cli.script(f"user delete {name}\nuser add other@pve")
    assert complaints() == []


def test_a_name_in_two_encodings(cli, cluster):
    cluster.append("user.cfg", *user_lines("zo\udceb@pve", "zoë@pve"))
    cli("refresh")
    assert_advised("has no account here", "delete the one that is not in use, then run `pveauth refresh`")
    cli.script("user delete zoÃ«@pve\nrefresh")
    assert complaints() == [] and id_of("zoë@pve")


def test_a_full_range(cli, cluster):
    cluster.append("pveauth.cfg", "id-range: 70000-70001")
    cli("user add ann@pve")
    assert_advised("70000-70001 is full", "mend the cause, then run `pveauth refresh`")
    cluster.replace("pveauth.cfg", "70001", "70009")
    cli("refresh")
    assert complaints() == [] and id_of("ann@pve")


def test_a_clash_with_a_local_account(cli):
    run("useradd", "--non-unique", "--uid=70001", "--gid=users", "squatter")
    cli("refresh")
    assert_advised("'squatter' has the uid", "renumber the local entry, then run `pveauth refresh`")
    run("usermod", "--uid=1500", "squatter")
    cli("refresh")
    assert complaints() == [] and id_of("joe@pve")


@pytest.fixture
def made_again(joe, cli):
    settle_in("joe@pve")
    cli.script("user delete joe@pve\nuser add joe@pve")


def test_leftovers_are_removed(made_again):
    home("joe@pve").rename(home("joe@pve.old"))
    follow_advice("stale", "pveauth refresh")
    assert id_of("joe@pve")


def test_leftovers_are_the_same_persons(made_again):
    follow_advice("had another holder", "pveauth ids restore joe")
    assert reads_diary("joe@pve", "joe@pve")


def test_leftovers_are_meant_for_the_new_holder(made_again, cli):
    assert cli("ids repair") == "There is nothing to repair.\n"
    assert_advised("had another holder", "`pveauth ids admit joe@pve`")
    cli("ids admit joe@pve")
    assert not reads_diary("joe@pve", "joe@pve")
    follow_advice("the home of joe@pve")
    assert reads_diary("joe@pve", "joe@pve")


@pytest.mark.parametrize("command, count", [("pveauth ids restore joe", 1), ("rm ", 0)])
def test_the_keys_of_a_user_whom_proxmox_deleted(cli, cluster, scratch, command, count):
    cli(f"user key add joe@pve {make_key(scratch / 'key')}")
    cluster.replace("user.cfg", "user:joe@pve:1:0::::::\n", "")
    cli("user add joe@pve")
    follow_advice("SSH keys of joe@pve", command)
    assert len(cli.json("user key list")) == count


def test_a_home_of_roots_is_given_to_its_user():
    home("joe@pve").mkdir()
    follow_advice("belongs to uid 0")


def test_a_home_of_roots_is_moved_away():
    home("joe@pve").mkdir()
    assert_advised("belongs to uid 0", "move it away")
    home("joe@pve").rename(Path("/home/away"))
    assert complaints() == []
