"""`pveauth adopt`: what it moves, what it leaves, and what it refuses."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness import STATE_DIR, Service, converse, run
from scenes.accounts import entry, id_of
from scenes.command_line import PASSWORD, Cli
from scenes.identities import owner
from scenes.ssh_keys import fingerprint, make_key, public
from scenes.twin_site import (
    HOMES, MAIL, OLD_PASSWORD, TABLES, everything, give_jobs, give_mail, tree, write_as,
)

OLD, NEW, ASIDE = HOMES / "dan", HOMES / "dan@pve", HOMES / "dan@pve.before-adopt"
ADOPT, UNDO = "adopt dan dan@pve --yes", "adopt dan dan@pve --undo --yes"
cli = Cli()
pytestmark = pytest.mark.usefixtures("twin_dan")


def refused(line, saying):
    before = everything()
    cli.refuses(line, saying)
    assert everything() == before


@contextmanager
def mounted(place, *source):
    place.mkdir(exist_ok=True)
    run("mount", *(source or ("-t", "tmpfs", "-o", "mode=755", "tmpfs")), place)
    # It may be somewhere else by the end.
    handle = os.open(place, os.O_PATH)
    try:
        yield
    finally:
        run("umount", "--lazy", os.readlink(f"/proc/self/fd/{handle}"))
        os.close(handle)


def test_a_dry_run_and_a_no_change_nothing():
    before = everything()
    plan = cli("adopt dan dan@pve --dry-run")
    for line in f"{OLD} moves to {NEW}.", f"{MAIL}/dan moves to {MAIL}/dan@pve.", "Nothing was changed.":
        assert line in plan.splitlines()
    assert cli.attempt("adopt dan dan@pve", "n").returncode == 1
    refused("adopt dan dan@pve", "give --yes")
    assert everything() == before


def test_the_old_account_is_shut_until_the_undo(host, sshd, syslog):
    sshd.authorize("dan")
    run("usermod", "--expiredate", "2099-01-01", "dan")

    def ways_in():
        cron = host.pamtester("dan", service="cron", operations="acct_mgmt")
        password = host.pamtester("dan", OLD_PASSWORD, service="sshd", operations="authenticate")
        return [cron.ok, password.ok, sshd.login("dan", key=True, methods="publickey").ok]

    before = everything()
    assert ways_in() == [True] * 3
    cli(ADOPT)
    syslog.expect("changed;", "command=adopt dan dan@pve")
    assert ways_in() == [False] * 3
    assert "old diary" in host.su("dan@pve", PASSWORD, command="cat notes/diary").output
    assert "adopted dan already" in cli(ADOPT)
    cli(UNDO)
    assert ways_in() == [True] * 3 and everything() == before
    refused(UNDO, "no record")


def test_a_password_that_was_locked_stays_locked():
    run("usermod", "--lock", "dan")
    before = everything()
    cli.script(f"{ADOPT}\n{UNDO}")
    assert everything() == before


def test_an_account_that_was_opened_by_hand_is_shut_again():
    cli(ADOPT)
    adopted = everything()
    run("usermod", "--unlock", "--expiredate", "", "dan")
    cli(ADOPT)
    assert everything() == adopted


def test_deleting_the_old_account_touches_nothing_that_has_moved():
    cli(ADOPT)
    adopted = tree(HOMES, TABLES, MAIL)
    run("userdel", "--force", "--remove", "dan")
    assert tree(HOMES, TABLES, MAIL) == adopted
    refused(UNDO, "the local account dan is gone; make it again")


def test_a_new_account_with_the_old_name_and_uid_is_a_new_one(host):
    uid = id_of("dan")
    cli.script(f"{ADOPT}\nuser add eve@pve")
    run("userdel", "dan")
    host.add_account("dan", None, "--uid", str(uid), "--home-dir", str(HOMES / "second"))
    cli("adopt dan eve@pve --yes")
    assert owner(HOMES / "eve@pve") == id_of("eve@pve") and (NEW / "notes/diary").exists()


def test_what_the_user_has_already_is_kept():
    run("mkhomedir_helper", "dan@pve", "0077")
    write_as("dan@pve", "notes/diary", "new diary\n")
    write_as("dan@pve", "bin/tool", "new tool\n")
    give_jobs("dan", "0 3 * * * old job", "0 4 * * * copied job")
    give_jobs("dan@pve", "0 4 * * * copied job", "0 5 * * * new job")
    give_mail("dan@pve", "new mail\n")
    before = everything()

    cli(ADOPT)
    files = NEW / "notes/diary", NEW / "bin/tool", ASIDE / "notes/diary", *sorted(MAIL.glob("dan*"))
    assert run("cat", *files, user="dan@pve").stdout == "old diary\nnew tool\nnew diary\nnew mail\nold mail\n"
    jobs = run("crontab", "-l", user="dan@pve").stdout.splitlines()
    assert [job.split()[5] for job in jobs if not job.startswith("#")] == ["copied", "new", "old"]
    assert not (TABLES / "dan").exists()
    cli(UNDO)
    assert everything() == before


def test_an_undo_keeps_what_has_come_since():
    give_jobs("dan@pve", "0 5 * * * new job")
    cli(ADOPT)
    write_as("dan@pve", "later", "later file\n")
    give_jobs("dan@pve", "0 6 * * * later job")
    give_mail("dan", "later mail\n")
    cli("user delete dan@pve")
    cli(UNDO)
    assert run("cat", OLD / "later", *sorted(MAIL.glob("dan*")), user="dan").stdout == (
        "later file\nold mail\nlater mail\n"
    )
    assert "later job" in run("crontab", "-l", user="dan").stdout and not (TABLES / "dan@pve").exists()


def test_no_link_is_followed_and_no_mount_entered(scratch):
    (scratch / "outside").mkdir()
    (scratch / "outside/file").write_text("outside\n")
    run("chown", "-R", "dan:", scratch / "outside")
    run("ln", "-s", scratch / "outside", OLD / "link", user="dan")
    (OLD / "roots").write_text("root's\n")
    outside = tree(scratch)
    with mounted(OLD / "mount", "--bind", scratch / "outside"):
        shown = cli(ADOPT)
        assert f"{OLD}/mount is a mount" in shown and "The other files (2) of dan in /tmp" in shown
        assert (NEW / "mount/file").read_text() == "outside\n"
        assert tree(scratch) == outside
        assert (owner(NEW / "link"), owner(NEW / "roots")) == (id_of("dan@pve"), 0)


def test_a_home_that_is_a_mount_stays_where_it_is():
    with mounted(OLD):
        run("chown", "dan:", OLD)
        write_as("dan", "diary", "mounted diary\n")
        before = everything()
        assert f"{NEW} becomes a link to {OLD}." in cli(ADOPT)
        run("sh", "-c", "cd && touch . diary", user="dan@pve")
        cli(UNDO)
        assert everything() == before


def test_a_group_that_others_have_stays_on_the_files(host):
    """Its gid is also dan's uid, as happens once uids and gids are out of step."""
    uid = id_of("dan")
    run("groupmod", "--new-name", "team", "dan")
    host.add_account("eve", None, "--gid", "team")
    assert "dan is in the group team" in cli(ADOPT)
    assert tree(NEW)[f"{NEW}/notes"][:2] == (id_of("dan@pve"), uid)


def test_keys_move_only_when_asked_for(sshd, scratch):
    limited, odd, own = (make_key(scratch / name) for name in ("limited", "odd", "own"))
    lines = "", 'command="echo limited" ', 'environment="A=b" ', ""
    files = public(sshd.key), limited, odd, own
    write_as("dan", ".ssh/authorized_keys", "".join(a + b.read_text() for a, b in zip(lines, files)))
    cli(f"user key add dan@pve {own}")

    def stored():
        return set(cli.column("user key list dan@pve", "fingerprint"))

    assert "The keys (2) of dan stop working" in cli(ADOPT)
    assert stored() == {fingerprint(own)} and not sshd.login("dan@pve", key=True, methods="publickey")
    assert "authorized_keys: line 3" in cli(f"{ADOPT} --keys")
    assert stored() == set(map(fingerprint, files)) - {fingerprint(odd)}
    assert sshd.login("dan@pve", key=True, methods="publickey")
    assert 'command="echo limited" ' in cli("key-command dan@pve")
    cli(UNDO)
    assert stored() == {fingerprint(own)}


@pytest.mark.parametrize("making", [
    "ln -s {0} .ssh", "mkdir .ssh; ln -s {0}/authorized_keys .ssh", "mkdir .ssh; mkfifo .ssh/authorized_keys",
    "install -Dm666 {0}/authorized_keys .ssh/authorized_keys",
])
def test_keys_come_only_from_a_plain_file_of_the_accounts_own(scratch, making):
    shutil.copy(make_key(scratch / "other"), scratch / "authorized_keys")
    run("sh", "-c", f"cd; {making.format(scratch)}", user="dan")
    assert f"Skipped in {OLD}/.ssh/authorized_keys" in cli(f"{ADOPT} --keys")
    assert cli.json("user key list") == []


def test_the_shell_replaces_no_choice_and_no_restriction():
    run("usermod", "--shell", "/bin/dash", "dan")
    cli(ADOPT)
    assert entry("passwd", "dan@pve")[6] == "/bin/dash"
    cli(UNDO)
    assert entry("passwd", "dan@pve")[6] == "/bin/bash"
    cli("user shell dan@pve /bin/rbash")
    assert "keeps the shell /bin/rbash, and does not get /bin/dash" in cli(ADOPT)
    cli(UNDO)
    assert entry("passwd", "dan@pve")[6] == "/bin/rbash"


def test_rights_are_listed_and_not_copied(cluster, host):
    run("usermod", "--groups", "adm,plugdev", "dan")
    host.sudoers("dan ALL=(ALL) NOPASSWD: /usr/bin/id")
    Path("/etc/cron.d/dans").write_text("0 1 * * * dan true\n")
    cluster.add_user("dan@pam")
    cluster.append("pveauth.cfg", "local-groups: plugdev=Sys.Audit")
    cluster.replace("user.cfg", "acl:1:/nodes:dan@pve:PVESysAdmin:\n", "")
    shown = cli(ADOPT)
    for words in [
        "dan is in the group adm, which dan@pve does not get", "which dan@pve has only with Sys.Audit",
        "/etc/sudoers.d/test names dan", "/etc/cron.d/dans has jobs for dan", "The user dan@pam keeps",
        "`pveauth config set local-groups 'plugdev=Sys.Audit adm=Sys.Syslog sudo=Sys.Modify'`",
        "dan@pve has no shell on this node", "Make sure that root can",
    ]:
        assert words in shown, shown
    assert run("id", "-Gn", "dan@pve").stdout.split() == ["dan@pve", "pveauth"]


def test_accounts_that_are_no_persons_own_are_refused(cluster, host):
    cluster.add_user("dan@pam")
    cluster.add_user("new@pve")
    host.add_account("service", None, "--system")
    for pair, saying in [
        ("root dan@pve", "so it is root"), ("service dan@pve", "a system account"),
        ("nobody dan@pve", "a system account"), ("dan@pve dan@pve", "local account 'dan@pve' does not exist"),
        ("dan eve@pve", "user 'eve@pve' does not exist"), ("dan dan@pam", "itself an account of the host"),
        ("dan new@pve", "has no account on this node"), ("dan@pam dan@pve", "without a realm"),
        ("dan@pve dan", "give the local name first"),
    ]:
        refused(f"adopt {pair} --yes", saying)
    run("useradd", "--non-unique", "--uid", id_of("dan"), "alias")
    refused(ADOPT, "shares the uid")


def test_a_home_that_is_not_the_accounts_alone_is_refused(cluster, host):
    host.add_account("eve")
    run("ln", "-s", OLD, HOMES / "eve/link", user="eve")
    for account, home, saying in [
        ("dan", "/usr", "belongs to uid 0"), ("dan", HOMES / "eve/link", "only root may be able to replace"),
        ("eve", OLD / "notes", "holds the home of eve"),
    ]:
        run("usermod", "--home", home, account)
        refused(ADOPT, saying)
        run("usermod", "--home", HOMES / account, account)
    with mounted(NEW):
        refused(ADOPT, "is a mount; unmount it")
    cli("config set home /nonexistent")
    refused(ADOPT, "has nowhere to go")


def test_one_account_goes_to_one_user(host):
    cli("user add eve@pve")
    host.add_account("eve")
    cli(ADOPT)
    for pair in "dan eve@pve", "eve dan@pve":
        refused(f"adopt {pair} --yes", "has adopted dan")
    cli.script("user delete dan@pve\nuser add dan@pve")
    refused(UNDO, "and now has")


def test_only_root_adopts_and_only_on_this_node(cluster, host, scratch):
    cluster.grant("/", "dan@pve", "Administrator")
    before = everything()
    with Service():
        Cli(user="dan@pve").refuses(ADOPT, "only root")
    Cli("env", "SUDO_UID=0", "pveauth-sudo").refuses(ADOPT, "cannot be run through")
    cli.acting_as("dan@pve").refuses(ADOPT, "only root")
    cli.refuses(f"{ADOPT} --state-dir {scratch}/state", "no other directories")
    assert everything() == before


@pytest.mark.parametrize("user", ["dan", "dan@pve"])
def test_an_account_with_a_process_is_refused(sessions, user):
    process = sessions.start("sleep", "600", user=user)
    for line in ADOPT, "adopt dan dan@pve --dry-run":
        refused(line, f"{user} has processes: {process.pid} (sleep)")
    assert process.poll() is None


@pytest.mark.parametrize("meanwhile", ["process", "crontab"])
def test_what_happens_while_the_question_waits_is_noticed(sessions, meanwhile):
    seen = []

    def late_yes(_):
        if meanwhile == "process":
            sessions.start("sleep", "600", user="dan")
        else:
            give_jobs("dan@pve", "@daily a")
        seen.append(everything())
        cli.refuses(ADOPT, "is running on this node")
        return "y"

    outcome = converse(["pveauth", "adopt", "dan", "dan@pve"], late_yes)
    assert outcome.status == 2 and "nothing has been moved" in outcome.output, outcome.output
    assert [everything()] == seen


def test_a_record_of_a_later_release_is_left_alone():
    cli(ADOPT)
    record = STATE_DIR / "private/adoptions"
    content = json.loads(record.read_text())
    assert content["version"] == 1 and record.stat().st_mode & 0o077 == 0
    record.write_text(json.dumps({**content, "version": 2}))
    for line in ADOPT, UNDO:
        refused(line, "of version 2, which needs a later pveauth")
