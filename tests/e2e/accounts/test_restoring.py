"""After a restore, a lost id file or a bad sync, no home or key changes hands, and one command mends it."""

import re
import shutil
from pathlib import Path

import pytest

from scenes.accounts import IDS, id_of, our_ids, user_lines
from scenes.command_line import PASSWORD, Cli
from harness import CONFIG_DIR, STATE_DIR, Service, run
from harness.manual import commands
from scenes.identities import (
    add_users, advised_commands, complaints, follow_advice, home, owner, reads_diary, replace_files,
    settle_in,
)
from servers.openldap import group, person, person_dn
from scenes.ssh_keys import fingerprint, make_key, public

# Not in the order of the alphabet, in which a new id file would list them.
NAMES = [f"{name}@pve" for name in ("zed", "mia", "ann", "uma", "bob")]
RECORD = STATE_DIR / "known-ids"


def keys(cli):
    return {(key["userid"], key["fingerprint"]) for key in cli.json("user key list")}


@pytest.fixture
def site(cli, host, scratch):
    """The first four have a home, and the last four a key."""
    add_users(cli, *NAMES)
    host.enable_nss()
    settle_in(*NAMES[:-1])
    for name in NAMES[1:]:
        cli(f"user key add {name} {make_key(scratch / name)}")
    return cli


def reinstall():
    shutil.rmtree(STATE_DIR)


def each_has_only_their_own_home(names):
    return all(owner(home(name)) == id_of(name) and reads_diary(name, name) for name in names)


def test_backing_up_and_restoring_as_the_manual_says(pmxcfs, cluster, host, sshd, scratch):
    cli = Cli()
    add_users(cli, "joe@pve")
    cli(f"user key add joe@pve {public(sshd.key)}")
    host.setup()
    settle_in("joe@pve")
    save_users, save_homes = commands("recovery.md", "Backing up")
    restore_homes, restore_users, repair = commands("recovery.md", "Restoring")
    run("bash", "-ec", save_users)
    add_users(cli, "tue@pve")
    settle_in("tue@pve")
    run("bash", "-ec", save_homes)
    assert {Path("/root", name).stat().st_mode & 0o777 for name in ("users.tar", "homes.tar")} == {0o600}

    (scratch / "empty").mkdir()
    pmxcfs.join_cluster_with(scratch / "empty")
    run("rm", "-r", STATE_DIR, home("joe@pve"), home("tue@pve"))
    run("bash", "-ec", restore_homes + restore_users)
    with Service():
        add_users(cli, "new@pve", "tue@pve")
        run("bash", "-ec", repair)
        assert "joe@pve" in sshd.login("joe@pve", key=True, command="cat diary").output
        assert "tue@pve" in sshd.login("tue@pve", PASSWORD, command="cat diary").output
        assert not reads_diary("new@pve", "tue@pve") and complaints() == []


@pytest.mark.parametrize("is_reinstalled", [True, False])
def test_a_backup_from_before_a_user_was_added(site, scratch, is_reinstalled):
    shutil.copytree(CONFIG_DIR, scratch / "backup")
    add_users(site, "tue@pve")
    settle_in("tue@pve")
    tue = id_of("tue@pve")
    replace_files(scratch / "backup")
    if is_reinstalled:
        reinstall()
    add_users(site, "new@pve")
    assert id_of("new@pve") > tue and f"{tue} tue@pve retired" in (CONFIG_DIR / IDS).read_text()
    assert complaints() == []
    add_users(site, "tue@pve")
    assert id_of("tue@pve") is None and owner(home("tue@pve")) == tue
    follow_advice("tue@pve has no account")
    assert each_has_only_their_own_home(["tue@pve", *NAMES[:-1]])


@pytest.mark.parametrize("is_reinstalled", [True, False])
def test_another_node_is_the_first_to_see_the_backup(site, scratch, is_reinstalled):
    shutil.copytree(CONFIG_DIR, scratch / "backup")
    add_users(site, "tue@pve")
    settle_in("tue@pve")
    shutil.copytree(STATE_DIR, scratch / "node2")
    replace_files(scratch / "backup")
    add_users(Cli("pveauth", "--state-dir", str(scratch / "node2")), "tue@pve")
    if is_reinstalled:
        reinstall()
    site("ids repair")
    assert each_has_only_their_own_home(["tue@pve"]) and complaints() == []


def test_another_node_has_handed_out_the_id_of_a_home_here(site, cluster):
    run("install", "-d", "-m", "700", "-o", 70006, home("tue@pve"))
    cluster.add_user("new@pve")
    cluster.replace(IDS, "end 6", "70006 new@pve\nend 7")
    site("refresh")
    assert id_of("new@pve") is None
    follow_advice("has belonged to tue@pve")
    assert id_of("new@pve") == 70006 != owner(home("tue@pve"))


def test_no_id_is_handed_out_that_owns_any_home(site):
    run("install", "-d", "-o", 70006, "-g", 70007, "/home/old-laptop")
    site("user add new@pve")
    assert id_of("new@pve") == 70008 and complaints() == []


@pytest.fixture
def handed_on(site):
    site("user delete zed@pve")
    run("chown", "-R", "mia@pve:", home("zed@pve"))


def test_a_leavers_home_may_be_handed_to_a_colleague(site, handed_on):
    site("user add new@pve")
    assert site("ids repair") == "There is nothing to repair.\n" and reads_diary("mia@pve", "zed@pve")
    assert [complaint["severity"] for complaint in complaints()] == ["warning"]
    home("zed@pve").rename("/home/from-zed")
    assert complaints() == []
    reinstall()
    assert site.attempt("refresh").stderr == "" and id_of("mia@pve")


def test_a_leavers_home_that_nobody_meant_to_hand_on(handed_on):
    follow_advice("the home of zed@pve")
    assert not reads_diary("mia@pve", "zed@pve") and owner(home("zed@pve")) == 70001


def test_a_node_that_never_knew_the_leaver_accepts_no_hand_over(site, handed_on):
    reinstall()
    site("refresh")
    assert id_of("mia@pve") is None
    follow_advice("mia@pve has no account")
    assert not reads_diary("mia@pve", "zed@pve") and reads_diary("mia@pve", "mia@pve")


def test_a_predecessors_home_in_a_former_place_is_not_handed_on(site, cluster):
    cluster.append("pveauth.cfg", "home: /var/lib/people/{user}")
    site.script("user delete zed@pve\nuser add zed@pve")
    assert id_of("zed@pve") and site("ids repair") == "There is nothing to repair.\n"
    assert not reads_diary("zed@pve", "zed@pve") and complaints() == []


def test_homes_that_are_not_ours_prove_nothing(cli, cluster, host, scratch):
    host.add_account("lou@example.test", None, "--badname", "--uid=70001", "--gid=users")
    run("install", "-d", "-o", 1_234_500_001, home("kim@example.test"))
    assert cli.attempt("user add joe@pve").stderr == ""
    host.enable_nss()
    # Anybody can make a directory here.
    scratch.chmod(0o1777)
    run("install", "-d", "-o", 70003, scratch / "joe@pve")
    cluster.append("pveauth.cfg", f"home: {scratch}/{{user}}")
    cli("user add ann@pve")
    assert (id_of("joe@pve"), id_of("ann@pve")) == (70002, 70004)


@pytest.mark.parametrize("is_reinstalled", [True, False])
@pytest.mark.parametrize("damage", [None, "pveauth-ids 1\n7000"])
def test_a_lost_id_file(site, cluster, damage, is_reinstalled):
    ids, keys_before = {name: id_of(name) for name in NAMES}, keys(site)
    cluster.write(IDS, damage) if damage else (CONFIG_DIR / IDS).unlink()
    if is_reinstalled:
        reinstall()
    refreshed = site.attempt("refresh")
    assert refreshed.returncode == 1 and "pveauth ids repair" in refreshed.stderr
    assert all(id_of(name) in (None, ids[name]) for name in NAMES)
    follow_advice(IDS)
    assert {name: id_of(name) for name in NAMES} == ids and keys(site) == keys_before
    assert each_has_only_their_own_home(NAMES[:-1])
    assert not damage or (STATE_DIR / "damaged-ids").read_text() == damage


def test_the_id_file_comes_back_from_a_backup(site, cluster):
    backup, before = cluster.read(IDS), our_ids()
    (CONFIG_DIR / IDS).unlink()
    site.attempt("refresh")
    assert "backup" in complaints()[0]["remedy"]
    cluster.write(IDS, backup)
    assert complaints() == [] and our_ids() == before


def test_a_later_releases_id_file_is_not_made_anew(site, cluster):
    cluster.write(IDS, "pveauth-ids 2\n")
    for line in "ids repair", "ids rebuild":
        site.refuses(line, "needs a newer pveauth")


def test_a_name_that_is_made_again_while_the_id_file_is_lost_is_new(site, cluster):
    (CONFIG_DIR / IDS).unlink()
    site.script("user delete zed@pve\nuser add zed@pve\nids repair")
    assert id_of("zed@pve") is None and "had another holder" in complaints()[0]["message"]


def test_an_old_id_file_does_not_give_a_name_back_to_its_former_holder(site, cluster, scratch):
    backup = cluster.read(IDS)
    # As a sync does, this leaves the keys.
    cluster.replace("user.cfg", "user:bob@pve:1:0::::::\n", "")
    site("user add bob@pve")
    successor = id_of("bob@pve")
    shutil.copytree(STATE_DIR, scratch / "node2")
    cluster.write(IDS, backup)
    site("refresh")
    assert id_of("bob@pve") is None
    assert "bob@pve has no account" in site.attempt(f"refresh --state-dir {scratch}/node2").stderr
    assert "password may be" in site("ids repair")
    assert id_of("bob@pve") == successor and site("user key list bob@pve") == ""
    assert site.attempt(f"refresh --state-dir {scratch}/node2").stderr == ""


def test_the_last_release_has_already_made_a_lost_id_file_anew(site, released, scratch):
    before = keys(site)
    (CONFIG_DIR / IDS).unlink()
    reinstall()
    released.install("pveauth")
    site("refresh")
    released.upgrade()
    assert keys(site) != before and not reads_diary("zed@pve", "zed@pve")
    site.refuses(f"user key add bob@pve {make_key(scratch / 'new')}", "holds the keys of mia@pve")
    site("user delete bob@pve")
    follow_advice("holds SSH keys of mia@pve")
    assert keys(site) == {key for key in before if key[0] != "bob@pve"}
    assert each_has_only_their_own_home(NAMES[:-1])


@pytest.mark.parametrize("content", ["pveauth known ids 2\n", "pveauth known ids 1\nnonsense\n"])
def test_a_record_that_cannot_be_read_is_left_alone_and_admits_nobody_new(site, content):
    RECORD.write_text(content)
    site.script("user add new@pve\nuser delete bob@pve")
    assert id_of("zed@pve") and not id_of("new@pve") and not id_of("bob@pve")
    assert RECORD.read_text() == content
    site.refuses("ids repair", "remove it, then run `pveauth refresh`")
    assert any(str(RECORD) in complaint["message"] for complaint in complaints())
    RECORD.unlink()
    follow_advice("stale")
    assert id_of("new@pve")


@pytest.fixture
def badly_synced(cli, cluster, host, openldap, scratch):
    """Thirty users and a group were removed. Returns the ids that everybody had."""
    names = [f"user{number}" for number in range(31)]
    openldap(*map(person, names), group("ops", *map(person_dn, names)), names=None).add_realm(cluster)
    cli.script("realm sync corp --scope both\nuser add joe@pve")
    host.enable_nss()
    before = our_ids()
    settle_in("user1@corp", "user2@corp")
    for name in "user2@corp", "user3@corp":
        cli(f"user key add {name} {make_key(scratch / name)}")
    cli.script("""
        realm modify corp --filter (uid=user0) --group_filter (cn=none)
        realm sync corp --scope both --remove-vanished entry
        realm modify corp --delete filter,group_filter
        user delete joe@pve
        user add joe@pve
    """)
    assert id_of("user1@corp") is None
    return before


def test_a_bad_sync_is_undone_as_the_manual_says(badly_synced, cli, scratch):
    cli.refuses("ids restore --realm corp", "sync or add them first")
    run("bash", "-ec", *commands("recovery.md", "After a bad sync"))
    assert our_ids() == {**badly_synced, "joe@pve": id_of("joe@pve")} != badly_synced
    assert keys(cli) == {(name, fingerprint(public(scratch / name))) for name in ("user2@corp", "user3@corp")}
    assert each_has_only_their_own_home(["user1@corp", "user2@corp"]) and complaints() == []
    cli.refuses("ids restore --realm corp", "sync or add them first")


@pytest.mark.parametrize("saying, command", [
    ("user1@corp has no account", "pveauth ids restore --all"),
    ("SSH keys of user3@corp", "pveauth ids restore --realm"),
])
def test_doctor_advises_one_command_after_a_bad_sync(badly_synced, cli, saying, command):
    cli("realm sync corp --scope both")
    ids = (CONFIG_DIR / IDS).read_text()
    assert cli("ids restore --all --dry-run").count(" again, ") == 32
    assert (CONFIG_DIR / IDS).read_text() == ids
    follow_advice(saying, command)
    assert len(keys(cli)) == 2


def let_days_pass(days):
    def earlier(found):
        return f"{found[1]}{int(found[2]) - days * 86400}"

    path = CONFIG_DIR / IDS
    path.write_text(re.sub(r"(?m)^(#.* deleted \w+ )(\d+)$", earlier, path.read_text()))


@pytest.mark.parametrize("is_by_the_last_release", [False, True])
def test_only_recent_deletions_are_undone_in_bulk(cli, cluster, host, released, is_by_the_last_release):
    if is_by_the_last_release:
        released.install("pveauth")
    cli.script("user add joe@pve\ngroup add ops\nuser delete joe@pve\ngroup delete ops")
    let_days_pass(365)
    if is_by_the_last_release:
        released.upgrade()
    lines = list(user_lines(*(f"user{number}@pve" for number in range(2000))))
    cluster.append("user.cfg", *lines)
    cli.script("user add joe@pve\ngroup add ops")
    host.enable_nss()
    before, everyone = our_ids(), cluster.read("user.cfg")
    cluster.write("user.cfg", re.sub(r"(?m)^user:user\d*[1-9]@.*\n", "", everyone))
    cli("refresh")
    let_days_pass(28)
    cluster.write("user.cfg", everyone)
    said = cli("ids restore --all")
    assert said.count(" again, ") == 1800 and our_ids() == before
    assert re.findall(r"(\S+) is passed over", said) == ["joe@pve", "@ops"]
    assert "70001" in cli("ids restore joe@pve")


def test_an_id_from_a_nodes_record_is_not_restored_in_bulk(site, scratch):
    shutil.copytree(CONFIG_DIR, scratch / "backup")
    add_users(site, "tue@pve")
    replace_files(scratch / "backup")
    site.script("refresh\nuser add tue@pve")
    assert "tue@pve is passed over" in site("ids restore --all")


def test_a_successor_who_has_settled_in_is_passed_over(site, cluster, scratch):
    shutil.rmtree(home("zed@pve"))
    site.script("user delete uma@pve\nuser add uma@pve")
    let_days_pass(31)
    for name in "zed@pve", "bob@pve", "ann@pve":
        site.script(f"user delete {name}\nuser add {name}")
    settle_in("zed@pve")
    site(f"user key add bob@pve {public(scratch / 'bob@pve')}")
    before, said = our_ids(), site("ids restore --all")
    assert said.count("is passed over") == 3 and our_ids() == {**before, "ann@pve": 70003}
    site.script("ids restore zed@pve\nids restore uma@pve")
    follow_advice("the home of zed@pve")
    assert each_has_only_their_own_home(["zed@pve"])


@pytest.mark.parametrize("line, saying", [
    ("ids restore", "give either a name"),
    ("ids restore joe@pve --all", "give either a name"),
    ("ids restore joe@pve --dry-run", "give either a name"),
    ("ids restore --all --id 70001", "give either a name"),
    ("ids restore --realm nowhere", "nowhere"),
    ("ids repair --also /nowhere", "/nowhere"),
])
def test_bad_arguments(cli, line, saying):
    cli("user add joe@pve")
    cli.refuses(line, saying)


def test_ids_restore_is_advised_only_where_it_works(site, host):
    host.sudoers("bob@pve ALL=(ALL) ALL")
    site.script("user delete bob@pve\nuser add Bob@pve")
    assert not any("restore" in command for command in advised_commands("Bob@pve has no account"))
    follow_advice("Bob@pve has no account", "pveauth ids admit")
