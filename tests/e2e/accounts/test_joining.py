"""A join replaces /etc/pve, and an id or a name may then be somebody else's."""

import fcntl
import os
import shutil
from pathlib import Path

import pytest

from scenes.accounts import IDS, id_of
from scenes.clients import CLIENT
from scenes.command_line import PASSWORD, Cli, after, files
from harness import CONFIG_DIR, STATE_DIR, Service, converse, run, totp, wait_until
from harness.manual import commands
from scenes.identities import (
    OtherCluster, add_users, complaints, follow_advice, home, owner, reads_diary, settle_in,
)
from scenes.ssh_keys import public

THEIRS = "another horse"
JOE, KIM, OPS = 70001, 70002, 70003
CRONTAB = Path("/var/spool/cron/crontabs/joe@pve")


def set_up_alone(host):
    cli = Cli()
    add_users(cli, "joe@pve", "kim@pve")
    cli.script("group add ops\nuser modify joe@pve --groups ops")
    host.setup(module_arguments="nodelay")
    settle_in("joe@pve", "kim@pve")
    assert [id_of("joe@pve"), id_of("kim@pve"), id_of("pve-ops", "group")] == [JOE, KIM, OPS]
    return cli


@pytest.fixture
def alone(cli, host):
    yield set_up_alone(host)
    CRONTAB.unlink(missing_ok=True)


@pytest.fixture
def other(scratch):
    """Ann has Joe's id, Bob has Kim's, and admins has that of ops. Eve's is new to the node."""
    cluster = OtherCluster(scratch)
    add_users(cluster.cli, "ann@pve", "bob@pve", password=THEIRS)
    cluster.cli.script("group add admins\nuser modify ann@pve --groups admins")
    cluster.cli("acl modify / --groups admins --roles Administrator")
    add_users(cluster.cli, "eve@pve", password=THEIRS)
    return cluster


def as_uid(uid, *command):
    """As a process that has had this uid since before the join."""
    return run("setpriv", "--reuid", uid, "--regid", uid, "--clear-groups", *command, check=False, cwd="/")


def acts_as_a_user(uid):
    return as_uid(uid, "pveauth", "user", "list").returncode == 0


def test_joining_as_the_manual_says(pmxcfs, cluster, host, other, sshd, sessions):
    set_up_alone(host)
    add_users(other.cli, "joe@pve", password=THEIRS)
    process = sessions.start("sleep", 600, user="joe@pve")
    preview, repair = commands("install.md", "Joining a cluster")
    with Service():
        assert acts_as_a_user(JOE)
        pmxcfs.join_cluster_with(other.files.directory)
        wait_until(lambda: id_of("eve@pve"), "the cluster's accounts")
        assert sshd.login("eve@pve", THEIRS)
        assert not sshd.login("ann@pve", THEIRS) and not sshd.login("joe@pve", THEIRS)
        change = as_uid(JOE, *"pveauth acl modify / --users eve@pve --roles Administrator".split())
        assert change.returncode == 2 and not acts_as_a_user(JOE)
        assert any("ann@pve" in c["message"] and "joe@pve" in c["message"] for c in complaints())

        said = run("bash", "-ec", preview).stdout
        assert f"The processes (1) that have {JOE} are ended. {JOE} is left to ann@pve." in said
        assert owner(home("joe@pve")) == JOE and process.poll() is None
        run("bash", "-ec", repair)
        assert process.poll() is not None and complaints() == []
        assert f"uid={JOE}(ann@pve)" in sshd.login("ann@pve", THEIRS).output
        assert "joe@pve" in sshd.login("joe@pve", THEIRS, command="cat diary").output
        assert not reads_diary("ann@pve", "joe@pve") and not reads_diary("bob@pve", "kim@pve")


def test_a_dry_run_changes_nothing(alone, other):
    other.replace_ours()
    before = files(), run("find", STATE_DIR, "/home", "-printf", "%p %U %G %T@\n").stdout
    assert "kim@pve" in alone("ids repair --dry-run")
    assert (files(), run("find", STATE_DIR, "/home", "-printf", "%p %U %G %T@\n").stdout) == before


def test_the_files_of_a_user_whom_the_cluster_lacks_wait_for_her(alone, other):
    other.replace_ours()
    alone.attempt("refresh")
    follow_advice("bob@pve has no account")
    assert run("getent", "passwd", owner(home("kim@pve")), check=False).stdout == ""
    assert alone("ids repair") == "There is nothing to repair.\n"
    add_users(alone, "kim@pve")
    assert id_of("kim@pve") is None
    follow_advice("kim@pve has no account", "pveauth ids restore kim")
    assert reads_diary("kim@pve", "kim@pve")


def test_a_namesake_gets_nothing_of_the_nodes_user(alone, other, host, sshd):
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    add_users(other.cli, "joe@pve", password=THEIRS)
    other.replace_ours()
    alone.refuses("ids repair --different jo@pve", "nothing of 'jo@pve' is in dispute")
    alone("ids repair --different joe@pve")
    assert id_of("ann@pve") == JOE and not sshd.login("joe@pve", THEIRS)
    assert "/etc/sudoers.d/test" in complaints()[0]["message"]
    home("joe@pve").rename(home("joe@pve.old"))
    Path("/etc/sudoers.d/test").unlink()
    follow_advice("stale")
    assert sshd.login("joe@pve", THEIRS) and owner(home("joe@pve.old")) not in (JOE, id_of("joe@pve"))


def test_a_bulk_restore_does_not_undo_a_repair(alone, other):
    add_users(other.cli, "joe@pve", password=THEIRS)
    other.replace_ours()
    alone("ids repair --different joe@pve")
    add_users(alone, "kim@pve")
    before = (CONFIG_DIR / IDS).read_text()
    assert alone("ids restore --all").count("is passed over") == 2
    assert (CONFIG_DIR / IDS).read_text() == before


@pytest.mark.parametrize("stuck", ["joe@pve", "kim@pve"])
@pytest.mark.parametrize("option", ["", "--different joe@pve"])
def test_a_repair_that_was_cut_off_remembers_who_is_different(alone, other, cluster, stuck, option):
    add_users(other.cli, "joe@pve", password=THEIRS)
    other.replace_ours()
    run("mount", "--bind", "-o", "ro", home(stuck), home(stuck))
    try:
        assert "Read-only" in alone.attempt("ids repair --different joe@pve").stderr
    finally:
        run("umount", home(stuck))
    alone(f"ids repair {option}")
    assert "70005 joe@pve\n" in cluster.read(IDS) and id_of("joe@pve") is None
    assert f"{owner(home('joe@pve') / 'diary')} joe@pve retired" in cluster.read(IDS)
    assert "joe@pve" not in (STATE_DIR / "different-people").read_text()


@pytest.mark.parametrize("is_copied", [True, False])
def test_a_repair_of_trial_directories_leaves_the_node_alone(alone, other, scratch, sessions, is_copied):
    process = sessions.start("sleep", 600, user="joe@pve")
    copy = shutil.copytree(CONFIG_DIR, scratch / "copy")
    config = copy if is_copied else CONFIG_DIR
    trial = Cli("pveauth", "--config-dir", str(config), "--state-dir", str(scratch / "state"))
    trial("refresh")
    shutil.copytree(other.files.directory, config, dirs_exist_ok=True)
    assert "kim@pve" in trial("ids repair --dry-run")
    trial.refuses("ids repair", "only with --dry-run")
    assert owner(home("joe@pve")) == JOE and process.poll() is None


def test_one_repair_at_a_time(alone, other):
    other.replace_ours()
    with open("/run/pveauth-repair.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        alone.refuses("ids repair", "another `pveauth ids repair` is running")
    alone("ids repair")
    assert id_of("ann@pve") == JOE


def test_a_mount_among_the_homes_is_not_entered_unless_it_is_named(alone, other):
    shared = Path("/home/shared")
    run("install", "-D", "-o", JOE, "/dev/null", shared / "file")
    other.replace_ours()
    run("mount", "--bind", shared, shared)
    try:
        named = alone.attempt(f"ids repair --dry-run --also {shared}")
        assert f"{shared} is a mount" not in named.stderr
        done = alone.attempt("ids repair")
    finally:
        run("umount", shared)
    assert done.returncode == 0 and f"{shared} is a mount" in done.stderr
    assert owner(shared / "file") == JOE != owner(home("joe@pve"))


def test_a_user_whom_the_node_had_deleted_is_no_namesakes_past(alone, other):
    alone("user delete kim@pve")
    add_users(other.cli, "kim@pve", password=THEIRS)
    other.replace_ours()
    alone("ids repair")
    assert id_of("kim@pve") is None and not reads_diary("bob@pve", "kim@pve")


def test_two_people_swap_their_ids_even_if_the_repair_is_cut_off(alone, scratch):
    other = OtherCluster(scratch)
    add_users(other.cli, "kim@pve", "joe@pve")
    other.replace_ours()
    diary = home("kim@pve") / "diary"
    run("mount", "--bind", "-o", "ro", home("kim@pve"), home("kim@pve"))
    try:
        failed = alone.attempt("ids repair")
    finally:
        run("umount", home("kim@pve"))
    assert failed.returncode == 2 and "Read-only" in failed.stderr
    assert owner(home("joe@pve")) != JOE and owner(diary) == KIM
    assert id_of("joe@pve") is None and id_of("kim@pve") is None
    alone("ids repair")
    assert (id_of("kim@pve"), id_of("joe@pve")) == (JOE, KIM) and complaints() == []
    assert reads_diary("joe@pve", "joe@pve") and reads_diary("kim@pve", "kim@pve")
    assert not reads_diary("joe@pve", "kim@pve") and not reads_diary("kim@pve", "joe@pve")


def test_a_group_does_not_get_the_files_or_processes_of_another(alone, other, host, sessions):
    shared = Path("/home/shared")
    run("install", "-d", "-m", "2770", "-g", OPS, shared)
    member = sessions.start("setpriv", "--reuid=nobody", "--regid=nogroup", f"--groups={OPS}", "sleep", 600)
    bystander = sessions.start("sleep", 600, user="nobody")
    other.replace_ours()
    alone.attempt("refresh")
    assert id_of("pve-admins", "group") is None
    follow_advice("the group pve-admins")
    assert member.poll() is not None and bystander.poll() is None
    assert id_of("pve-admins", "group") == OPS and shared.stat().st_mode & 0o7777 == 0o2770
    assert owner(shared) == 0 and run("ls", shared, user="ann@pve", check=False).returncode


def test_a_repair_follows_no_link_and_enters_no_mount(alone, other, tmp_path):
    outside, joes = Path("/var/lib/elsewhere"), home("joe@pve")
    run("install", "-D", "-o", JOE, "/dev/null", outside / "file")
    run("install", "-m", "4755", "-o", JOE, "/bin/true", tmp_path / "set-uid")
    (joes / "roots").touch()
    script = f"cd; ln -s {outside} folder; ln -s {outside}/file file; mkdir bound; mkfifo pipe"
    run("sh", "-ec", script, user="joe@pve")
    other.replace_ours()
    run("mount", "--bind", outside, joes / "bound")
    try:
        alone.refuses(f"ids repair --also {joes}/folder", f"leads to {outside}")
        done = alone.attempt("ids repair")
        assert done.returncode == 0 and f"{joes}/bound is a mount" in done.stderr
        assert owner(outside / "file") == JOE and owner(joes / "roots") == 0
    finally:
        run("umount", joes / "bound")
        shutil.rmtree(outside)
    changed = [joes / "folder", joes / "file", joes / "pipe", tmp_path / "set-uid"]
    assert set(map(owner, changed)) == {owner(joes)} != {JOE}
    assert (tmp_path / "set-uid").stat().st_mode & 0o7777 == 0o755


def test_other_directories_and_the_nodes_old_place_for_homes(alone, other, cluster):
    places = [Path("/var/lib/people/joe@pve/home"), Path("/var/lib/project")]
    cluster.append("pveauth.cfg", "home: /var/lib/people/{user}/home")
    alone("refresh")
    run("install", "-d", "-o", JOE, *places)
    try:
        other.replace_ours()
        alone("ids repair --also /var/lib/project")
        assert set(map(owner, places)) == {owner(home("joe@pve"))} != {JOE}
    finally:
        run("rm", "-r", "/var/lib/people", "/var/lib/project")


def test_what_a_repair_cannot_mend_stops_it_before_any_change(alone, other, host):
    other.replace_ours()
    alone.attempt("refresh")
    host.sudoers(f"#{JOE} ALL=(ALL) NOPASSWD: ALL")
    alone.refuses("ids repair", f"/etc/sudoers.d/test names joe@pve as #{JOE}")
    host.sudoers("")
    as_uid(JOE, "mkdir", "-p", home("joe@pve") / ("d/" * 600))
    alone.refuses("ids repair", "/home/joe@pve/d/d has over 500 levels")
    run("rm", "-r", home("joe@pve") / "d")
    other.files.append("pveauth.cfg", "id-range: 70000-70004")
    other.replace_ours()
    alone.refuses("ids repair", "the id-range is full")
    assert owner(home("joe@pve")) == JOE and id_of("ann@pve") is None


def test_what_a_local_account_has_under_the_id_stays_its_own(alone, other, host, sessions):
    other.replace_ours()
    host.add_account("lou", None, "--non-unique", f"--uid={JOE}", "--gid=users")
    process = sessions.start("sleep", 600, user="lou")
    alone("ids repair")
    assert owner(home("lou")) == JOE and process.poll() is None and id_of("bob@pve") == KIM


def test_cron_and_sudo_wait_for_the_repair(alone, other, host):
    run("crontab", "-", input="* * * * * id\n", user="joe@pve")
    os.utime(CRONTAB, (0, 0))
    host.sudoers("joe@pve ALL=(ALL) NOPASSWD: ALL")
    add_users(other.cli, "joe@pve", password=THEIRS)
    other.replace_ours()
    for _ in "before a refresh", "after it":
        assert not host.pamtester("joe@pve", service="cron", operations="acct_mgmt")
        assert as_uid(JOE, "sudo", "-n", "true").returncode == 1
        alone.attempt("refresh")
    alone("ids repair")
    assert host.pamtester("joe@pve", service="cron", operations="acct_mgmt")
    assert [as_uid(id_of(name), "sudo", "-n", "true").returncode for name in ("joe@pve", "ann@pve")] == [0, 1]
    assert owner(CRONTAB) == id_of("joe@pve") and CRONTAB.stat().st_mtime > 0


@pytest.mark.parametrize("is_refreshed", [False, True])
def test_an_old_uid_stands_for_no_user(alone, other, client, c_daemon, is_refreshed):
    add_users(other.cli, "joe@pve", password=THEIRS)
    daemons, snapshot = [c_daemon(), c_daemon(CLIENT)], STATE_DIR / "accounts"
    assert acts_as_a_user(JOE) and [ask("uid", JOE)[:2] for ask in daemons] == [["OK", "joe@pve"]] * 2
    client.hang()
    other.replace_ours()
    if not is_refreshed:
        # Nothing can be renamed over a mount point.
        run("mount", "--bind", snapshot, snapshot)
    client.resume()
    alone.attempt("refresh")
    assert not acts_as_a_user(JOE)
    for ask in daemons:
        wait_until(lambda: ask("uid", JOE)[0] == "NOT_FOUND", "the handle to notice", patience=20)


def test_a_command_that_waits_at_a_prompt_does_not_outlast_the_join(alone, other, client):
    add_users(other.cli, "joe@pve")

    def join(prompt):
        client.hang()
        other.replace_ours()
        client.resume()
        return after("refresh", PASSWORD)(prompt)

    waiting = converse(["pveauth", "passwd", "joe@pve"], join, "a new one", "a new one", user="joe@pve")
    assert not waiting and "permission denied" in waiting.output
    alone("ids repair")
    assert alone.logs_in("joe@pve", PASSWORD)


def test_end_sessions_does_not_judge_a_process_as_the_ids_new_holder(alone, other, sessions, syslog):
    add_users(other.cli, "off@pve")
    other.cli.script("user modify ann@pve --enable 0\nuser modify off@pve --enable 0")
    other.files.append("pveauth.cfg", "end-sessions: 1")
    joes = sessions.start("sleep", 600, user="joe@pve")
    other.replace_ours()
    alone("refresh")
    barred = sessions.start("sleep", 600, user="off@pve")
    with Service():
        wait_until(lambda: barred.poll() is not None, "the end of a session")
    assert joes.poll() is None and not syslog.lines("sessions ended", "ann@pve")


def test_a_remembered_factor_does_not_pass_to_a_namesake(alone, other, cluster, sshd):
    add_users(other.cli, "joe@pve")
    secret = cluster.add_totp("joe@pve")
    other.files.add_totp("joe@pve")
    other.files.write("priv/tfa.cfg", cluster.read("priv/tfa.cfg"))
    for site, cli in (cluster, alone), (other.files, other.cli):
        site.append("pveauth.cfg", "remember-factor: 8h")
        cli.script(f"user key add joe@pve {public(sshd.key)}\nrefresh")
    assert sshd.login("joe@pve", totp(secret), key=True) and sshd.login("joe@pve", key=True).prompts == []
    other.replace_ours()
    alone("ids repair")
    refused = sshd.login("joe@pve", "000000", key=True)
    assert not refused and refused.prompts


def test_a_node_that_has_only_the_last_releases_snapshot(released, cli, host, other):
    released.install("pveauth")
    add_users(cli, "joe@pve", "kim@pve")
    cli("group add ops")
    host.enable_nss()
    released.upgrade()
    assert not (STATE_DIR / "known-ids").exists()
    other.replace_ours()
    for _ in range(2):
        cli("refresh")
        assert [id_of(name, "group") for name in ("ann@pve", "bob@pve", "pve-admins")] == [None] * 3
    follow_advice("ann@pve has no account")
    released.install("pveauth")
    assert cli.attempt("user add new@pve").stderr == "" and id_of("ann@pve") == JOE


def test_a_home_that_the_last_release_has_already_handed_on(released, cli, host, other):
    released.install("pveauth")
    add_users(cli, "joe@pve")
    host.enable_nss()
    settle_in("joe@pve")
    add_users(other.cli, "joe@pve")
    other.replace_ours()
    cli("refresh")
    settle_in("ann@pve")
    assert reads_diary("ann@pve", "joe@pve")
    released.upgrade()
    follow_advice("the home of joe@pve")
    assert reads_diary("joe@pve", "joe@pve") and reads_diary("ann@pve", "ann@pve")
    assert not reads_diary("ann@pve", "joe@pve")


@pytest.mark.parametrize("name", ["priv/tfa.cfg", "domains.cfg"])
def test_a_file_that_only_the_lone_node_had(pmxcfs, cluster, host, other, name):
    cli = set_up_alone(host)
    cluster.add_totp("joe@pve") if "tfa" in name else cluster.add_realm("pve", "pve")
    assert host.pamtester("kim@pve", PASSWORD)
    pmxcfs.join_cluster_with(other.files.directory)
    cli.attempt("refresh")
    follow_advice(f"{name} is missing", "pveauth ids repair")
    assert host.pamtester("ann@pve", THEIRS) and not (CONFIG_DIR / name).exists()


def test_a_repair_does_not_give_up_factors_that_were_lost(alone, cluster, host):
    cluster.add_totp("joe@pve")
    assert host.pamtester("kim@pve", PASSWORD)
    (CONFIG_DIR / "priv/tfa.cfg").unlink()
    assert alone("ids repair") == "There is nothing to repair.\n"
    assert not host.pamtester("joe@pve", PASSWORD)


def test_a_cluster_that_has_no_users_yet(pmxcfs, cluster, host, scratch):
    cli = set_up_alone(host)
    (scratch / "empty").mkdir()
    pmxcfs.join_cluster_with(scratch / "empty")
    follow_advice("has lost user.cfg")
    add_users(cli, "ann@pve", "joe@pve")
    assert id_of("ann@pve") > OPS and id_of("joe@pve") is None
    assert f"{JOE} joe@pve retired" in cluster.read(IDS)


def test_root_gets_in_while_the_ids_are_in_dispute(alone, other, host):
    run("chpasswd", input=f"root:{PASSWORD}\n")
    other.replace_ours()
    for _ in "before a refresh", "after it":
        assert "uid=0(root)" in host.su("root", PASSWORD).output
        alone("refresh")


def test_leaving_as_the_manual_says(pmxcfs, cluster, host, sshd):
    cli = set_up_alone(host)
    add_users(cli, "ann@pve")
    cli(f"user key add joe@pve {public(sshd.key)}")
    pmxcfs.join()
    with Service():
        assert sshd.login("ann@pve", PASSWORD)
        pmxcfs.leave_cluster()
        assert sshd.login("ann@pve", PASSWORD)
        run("bash", "-ec", *commands("install.md", "Leaving a cluster"))
        assert not sshd.login("ann@pve", PASSWORD) and home("ann@pve").exists()
        assert "joe@pve" in sshd.login("joe@pve", key=True, command="cat diary").output
