"""pveauth, run by a user who has neither root nor sudo. test_delegation.py has the rules of delegation."""

import os
import re
import signal
import subprocess
import time

import pytest

from scenes.command_line import PASSWORD, SECRET, Cli
from harness import Cluster, converse, run, totp, wait_until
from harness.manual import commands
from harness.process import as_user
from harness.service import children
from scenes.ssh_keys import fingerprint, make_key, public, teach_the_client
from scenes.tickets import install_key

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@pytest.fixture
def joe(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    return Cli("pveauth", user="joe@pve")


def test_a_user_without_sudo_enrols_totp_and_a_key_over_ssh(pmxcfs, joe, client, without_sudo, sshd, syslog):
    key = public(sshd.key).read_text()
    assert sshd.login("joe@pve", PASSWORD, command=f"echo '{key}' >laptop.pub")
    teach_the_client(sshd)
    found = {}

    def scan(shown):
        found["secret"] = re.search(r"Secret: (\w+)", shown)[1]
        assert "█" in shown
        return totp(found["secret"])

    def next_code(_):
        return totp(found["secret"], 1)

    # A third code would take a wait of 30 s.
    def recovery_key(_):
        return found["keys"].pop()

    def note_keys(shown):
        found["keys"] = re.findall(r"(?m)^\w{4}-\w{4}-\w{4}-\w{4}$", shown)
        return PASSWORD

    script = "set -e\n" + commands("people.md", "Enrolling your own factor and key")[0]
    answers = [PASSWORD, PASSWORD, scan, PASSWORD, next_code, note_keys, recovery_key]
    session = converse(["ssh", "-t", "-oPubkeyAuthentication=no", "joe@pve@node1", script], *answers)
    assert session.ok and len(session.prompts) == len(answers), session.output
    assert PASSWORD not in session.output and fingerprint(public(sshd.key)) in session.output
    syslog.expect("changed; service=pveauth rhost=127.0.0.1 user=joe@pve account=joe@pve command=user key")

    by_key = sshd.login("joe@pve", recovery_key, key=True)
    assert by_key.ok and len(by_key.prompts) == 1 and "Second factor" in by_key.prompts[0]


def test_the_user_reads_their_own_files_and_no_others(pmxcfs, joe, client, scratch):
    key = make_key(scratch / "roots")
    key.chmod(0o600)
    joe.refuses(f"user key add joe@pve {key}", "Permission denied", PASSWORD)
    joe.refuses("user key add joe@pve /etc/pve/priv/shadow.cfg", "Permission denied", PASSWORD)
    key.chmod(0o644)
    relative = ["sh", "-c", f'cd {scratch} && exec pveauth "$@"', "-"]
    Cli(*relative, user="joe@pve")(f"user key add joe@pve {key.name}", PASSWORD)
    joe("user key add joe@pve", PASSWORD, make_key(scratch / "piped").read_text())
    assert len(joe.json("user key list joe@pve")) == 2


def test_whoever_may_not_ask_is_told_what_to_do(joe, client, host):
    host.add_account("kim")
    Cli("pveauth", user="kim").refuses("user list", "ask root to run `pveauth user add kim@pam`")
    nameless = Cli("setpriv", "--reuid=4242", "--regid=4242", "--clear-groups", "pveauth")
    nameless.refuses("user list", "no account has the user id 4242")
    for line in "doctor", "refresh", "setup --yes", "login joe@pve", "ids rebuild", "key-command joe@pve":
        joe.refuses(line, "only root may run")
    for option in "--as root@pam", "--config-dir /etc/pve", "--state-dir /tmp":
        joe.refuses(f"{option} user list", "only root may give it")
    joe.refuses(f"user tfa add joe@pve --type totp --secret {SECRET}", "other users can see it", PASSWORD)
    client.hang()
    joe.refuses("user list", "systemctl restart pveauth.service")
    client.end()
    joe.refuses("user list", "systemctl start pveauth.service")
    assert "user key add" in joe("help") and joe("oathkeygen") and joe("completion bash") and joe("--version")


def test_statuses_streams_and_the_programs_name_are_those_of_a_local_command(joe, client, scratch):
    assert joe.attempt("check joe@pve /nodes Sys.Console").returncode == 0
    assert joe.attempt("check joe@pve / Sys.Console").returncode == 1
    (scratch / "pveum").symlink_to("/usr/local/bin/pveauth")
    failed = Cli(str(scratch / "pveum"), user="joe@pve").attempt("group add ops")
    assert (failed.returncode, failed.stdout) == (2, "")
    assert failed.stderr.startswith("pveum: permission denied")
    assert joe("user permissions") == Cli().acting_as("joe@pve")("user permissions")
    joe.refuses("passwd joe@pve", "do not match", PASSWORD, "another horse", "another mare")
    joe("passwd joe@pve", PASSWORD, "another horse")
    assert Cli().logs_in("joe@pve", "another horse")


def test_a_users_own_directory_needs_no_service(joe, scratch):
    own = Cluster(scratch / "own").directory
    run("chown", "-R", "joe@pve", scratch)
    mine = Cli("pveauth", "--config-dir", str(own), "--state-dir", str(scratch / "state"), user="joe@pve")
    mine("user add new@pve")
    assert mine.column("user list", "userid") == ["new@pve", "root@pam"]


def test_a_user_who_stops_reading_or_answering_holds_no_lock_and_loses_nothing(pmxcfs, cluster, joe, client):
    cluster.grant("/", "joe@pve", "Administrator")
    cluster.append("user.cfg", *(f"group:g{number}::{'x' * 200}:" for number in range(3000)))
    command = [*as_user("joe@pve"), "pveauth"]
    with (
        subprocess.Popen([*command, "group", "list"], **PIPES) as listing,
        subprocess.Popen([*command, "passwd", "joe@pve"], **PIPES) as prompting,
    ):
        assert listing.stdout.read(1) and prompting.stderr.readline().startswith(b"Your password")
        Cli()("user modify joe@pve --enable 0")
        # Longer than any message may take between the service and a login.
        with pytest.raises(subprocess.TimeoutExpired):
            listing.wait(6)
        assert listing.stdout.read().count(b"x" * 200) == 3000 and listing.wait() == 0
        complaint = prompting.communicate(f"{PASSWORD}\nanother horse\n".encode())[1]
        assert prompting.returncode == 2 and b"disabled" in complaint


def test_a_command_ends_with_its_user(joe, client):
    with subprocess.Popen([*as_user("joe@pve"), "pveauth", "passwd", "joe@pve"], **PIPES) as command:
        assert command.stderr.readline().startswith(b"Your password") and children()
        command.kill()
    wait_until(lambda: not children(), "the command to end", patience=20)


@pytest.mark.parametrize("line, held", [
    ("group add ops", "file-user_cfg"),
    ("realm terminal-client set sso --client-id cli", "file-user_cfg"),
    ("user token add joe@pve ci", "file-priv_token_cfg"),
])
def test_an_interrupted_command_changes_nothing(pmxcfs, cluster, joe, client, line, held):
    cluster.grant("/", "joe@pve", "Administrator")
    cluster.add_realm("openid", "sso", **{"issuer-url": "http://127.0.0.1:9", "client-id": "pve"})
    lock = cluster.directory / "priv/lock" / held
    lock.mkdir(parents=True)
    with subprocess.Popen([*as_user("joe@pve"), "pveauth", *line.split()], **PIPES) as command:
        command.stdin.write(f"{PASSWORD}\n".encode())
        command.stdin.flush()
        in_queue = "grep -q OFDLCK /proc/$(pgrep -xf '.*pveauthd --command')/fdinfo/*"
        wait_until(lambda: run("sh", "-c", in_queue, check=False).returncode == 0, "the command to queue")
        # Time to get from its first lock to an inner one.
        time.sleep(1)
        command.kill()
    lock.rmdir()
    wait_until(lambda: not run("pgrep", "-f", "pveauthd --command", check=False).stdout, "its end")
    assert Cli().json("group list") == [] and cluster.read("priv/realm/sso.terminal-client") == ""
    assert "joe@pve!ci" not in cluster.read("user.cfg") + cluster.read("priv/token.cfg")


def test_a_command_that_is_told_to_stop_under_a_lock_finishes_and_logs(pmxcfs, cluster, joe, client, syslog):
    cluster.grant("/", "joe@pve", "Administrator")
    cluster.add_user("ann@pve", PASSWORD)
    inner = cluster.directory / "priv/lock/file-priv_shadow_cfg"
    inner.mkdir(parents=True)
    with subprocess.Popen([*as_user("joe@pve"), "pveauth", "user", "delete", "ann@pve"], **PIPES):
        # Only the command takes this lock.
        wait_until(inner.with_name("file-priv_tfa_cfg").exists, "its first lock")
        time.sleep(1)
        os.kill(int(run("pgrep", "-xf", ".*pveauthd --command").stdout), signal.SIGTERM)
        inner.rmdir()
    assert "ann" not in cluster.read("user.cfg") + cluster.read("priv/shadow.cfg")
    syslog.expect("changed;", "user=joe@pve", "command=user delete ann@pve")


def test_an_inactive_user_waits_for_no_lock(cluster, joe, client):
    (cluster.directory / "priv/lock/file-user_cfg").mkdir(parents=True)
    uid = run("id", "-u", "joe@pve").stdout.strip()
    cluster.replace("user.cfg", "joe@pve:1:", "joe@pve:0:")
    disabled = Cli("setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "pveauth")
    disabled.refuses("group add ops", "'joe@pve' is disabled")


def test_a_user_is_not_told_who_approved_their_code(cluster, provider, joe, client, syslog):
    provider.add_realm(cluster)
    cluster.add_user("ann@sso")
    install_key(cluster)
    run("pveauth", "refresh")
    for command in ["ticket", "ann@sso"], ["user", "token", "add", "ann@sso", "ci"]:
        tricked = converse(["pveauth", *command], "", provider.approve("bob"), user="ann@sso")
        assert not tricked and "someone else" in tricked.output and "bob" not in tricked.output
    assert len(syslog.lines("vouches for bob@sso")) == 2
