"""With the cluster file system stopped, killed, hung or without quorum, everything says just that."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scenes.accounts import id_of
from scenes.faults import PASSWORD, RECOVERY_KEYS, add_joe, enrol
from harness import CHECKOUT, CONFIG_DIR, Sshd, run, totp, wait_until
from harness.service import children
from scenes.placements import placed
from scenes.races import SUCCESS, UNAVAILABLE, Logins

OUTAGES = {"shut_down": "file system is stopped", "kill": "file system has died", "hang": "file system hangs"}
COMMANDS = [
    "user list", "acl list", "realm list", "pool list", "user tfa list", "user token list joe@pve",
    "check joe@pve /nodes Sys.Console", "explain joe@pve /nodes", "who-can /nodes Sys.Console",
    "user permissions joe@pve", "user add ann@pve", "user tfa unlock joe@pve", "login joe@pve", "refresh",
    "ids rebuild", "ids restore joe@pve", "setup --yes", "doctor",
]
C_CALLS = [
    "has\tjoe@pve\t/nodes\tSys.Console", "users", "user\tjoe@pve", "token\tPVEAPIToken=joe@pve!ci=x",
    f"login\tjoe@pve\t0\t-\t-\t{PASSWORD}",
]
C_UNAVAILABLE = "11"
# The workers that may be stuck on a mount: three for reads and three for writes. The service keeps two more.
MOST_WORKERS = 8


def processes():
    return len(list(Path("/proc").glob("[0-9]*")))


@placed("service", "child")
@pytest.mark.parametrize("outage", OUTAGES)
def test_everything_names_an_outage_and_works_after_it(outage, placement, pmxcfs, cluster, host, syslog):
    secret = add_joe(cluster).totp
    host.setup(module_arguments="nodelay")
    program, words = host.compile(CHECKOUT / "tests/e2e/programs/ask.c"), OUTAGES[outage]
    with subprocess.Popen(
        [program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as handle:
        def ask(line):
            handle.stdin.write(line + "\n")
            return handle.stdout.readline().strip()

        assert ask(C_CALLS[0]) == "0\tyes"
        getattr(pmxcfs, outage)()
        for command in COMMANDS:
            done = run("pveauth", *command.split(), check=False, input=f"{PASSWORD}\n")
            said = done.stdout + done.stderr
            assert done.returncode != 0 and words in said and "rebuild" not in said, (command, said)
            assert done.stdout == "" or command == "doctor", command
        wait_until(lambda: ask(C_CALLS[0]) != "0\tyes", "the handle to notice", patience=20)
        for line in C_CALLS:
            answer = ask(line)
            assert answer.startswith(C_UNAVAILABLE) and words in answer, line
        assert words in run(program, check=False).stdout

        assert not host.pamtester("joe@pve", PASSWORD) and not host.su("joe@pve", PASSWORD)
        assert len(syslog.lines("authentication failure", words)) == 4
        assert id_of("joe@pve") == 70001
        assert outage != "shut_down" or os.listdir(CONFIG_DIR) == []
        pmxcfs.recover()
        wait_until(lambda: ask(C_CALLS[0]) == "0\tyes", "the handle to recover", patience=20)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))


def test_during_an_outage_the_snapshot_says_which_names_are_ours(pmxcfs, cluster, host):
    add_joe(cluster)
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="o=x", user_attr="uid")
    host.enable_nss()
    host.service("mixed", "auth [ignore=ignore default=die] pam_pve.so nodelay\nauth required pam_permit.so")
    pmxcfs.kill()
    assert host.pamtester("somebody@elsewhere", service="mixed", operations="authenticate")
    assert not host.pamtester("somebody@corp", service="mixed", operations="authenticate")


@placed("service", "child")
def test_without_quorum_changes_say_so_and_logins_go_on(placement, pmxcfs, cluster, host, syslog):
    secret = add_joe(cluster).totp
    host.setup(module_arguments="nodelay")
    (CONFIG_DIR / "priv/lock/file-user_cfg").mkdir(parents=True)
    pmxcfs.lose_quorum()
    for command, status in [
        ("user add ann@pve", 2),
        ("user tfa unlock joe@pve", 2),
        ("user list", 0),
        ("doctor", 1),
    ]:
        done = run("pveauth", *command.split(), check=False)
        assert done.returncode == status and "no quorum" in done.stdout + done.stderr, command
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))
    syslog.expect("recorded on this node alone", "no quorum")
    assert not host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0])
    syslog.expect("authentication failure", "no quorum")


@placed("service", "child")
def test_while_writes_block_logins_go_on_and_few_workers_wait(placement, pmxcfs, cluster, host, syslog):
    users = [f"u{number}@pve" for number in range(20)]
    secrets = enrol(cluster, users)
    host.enable_nss()
    logins = Logins(host)
    pmxcfs.block_writes()
    attempts = [(user, PASSWORD, totp(secret)) for user, secret in secrets.items()]
    assert logins.run(attempts, side_by_side=10) == [(SUCCESS, 2)] * len(users)
    assert SUCCESS not in dict(logins.run(attempts))
    syslog.expect("recorded on this node alone", "a write to /etc/pve gave no answer")
    assert "file system hangs" in run("pveauth", "user", "add", "ann@pve", check=False).stderr
    assert "has not returned" in run("pveauth", "doctor", check=False).stdout
    wait_until(lambda: len(children()) <= MOST_WORKERS, "workers to end", patience=20)
    pmxcfs.recover()
    # What the stuck workers got in the end, they give back.
    wait_until(
        lambda: run("pveauth", "user", "add", "ann@pve", check=False).returncode == 0, "a write", patience=30
    )
    wait_until(lambda: os.listdir(CONFIG_DIR / "priv/lock") == [], "the locks to go", patience=20)


def abandon_logins(sshd: Sshd, count: int) -> None:
    """Clients that give up a second after they have asked for a prompt."""
    client = [
        "timeout", "-s", "KILL", "1", "ssh", "-F", "none", "-p", sshd.port, "-oStrictHostKeyChecking=no",
        "-oUserKnownHostsFile=/dev/null", "-oKexAlgorithms=curve25519-sha256", "-oNumberOfPasswordPrompts=1",
        "-oPreferredAuthentications=keyboard-interactive", "-l", "joe@pve", "127.0.0.1", "true",
    ]
    with ThreadPoolExecutor(10) as pool:
        attempts = list(pool.map(lambda _: run(*client, check=False, start_new_session=True), range(count)))
    assert all(attempt.returncode != 0 for attempt in attempts)


# Thirty that stayed would be far more than the workers, and than sshd lets wait without dropping some.
@pytest.mark.parametrize("hung, attempts", [
    ("pmxcfs with the service", 100), ("pmxcfs", 30), ("the mount alone", 30), ("the service", 30),
])
def test_root_gets_in_after_abandoned_attempts(hung, attempts, request, pmxcfs, cluster, host, sshd):
    secret = add_joe(cluster).totp
    host.setup()
    sshd.max_startups = "10:30:100"
    sshd.authorize("root")
    sshd.start()
    service = request.getfixturevalue("service") if "service" in hung else None
    if hung == "the mount alone":
        pmxcfs.refuse_ipc()
    before = processes()
    (service if hung == "the service" else pmxcfs).hang()
    abandon_logins(sshd, attempts)
    wait_until(lambda: processes() <= before + MOST_WORKERS, "the attempts to end", patience=30)
    assert all(sshd.login("root", key=True) for _ in range(3))
    if hung == "the service":
        assert sshd.login("joe@pve", PASSWORD, totp(secret))
        assert "does not answer" in run("pveauth", "doctor", check=False).stdout
    else:
        assert Logins(host).run([("joe@pve", PASSWORD)]) == [(UNAVAILABLE, 0)]
        pmxcfs.recover()
        assert sshd.login("joe@pve", PASSWORD, totp(secret))


def test_a_restart_with_other_files_is_not_answered_from_the_old_ones(pmxcfs, cluster, host, service):
    cluster.add_user("joe@pve", PASSWORD)
    assert host.pamtester("joe@pve", PASSWORD)
    service.hang()
    cluster.replace("user.cfg", "joe@pve:1:", "joe@pve:0:")
    pmxcfs.shut_down()
    pmxcfs.recover()
    service.resume()
    assert not host.pamtester("joe@pve", PASSWORD)


def test_doctor_warns_of_a_file_near_the_limit_and_of_a_missing_ipc(pmxcfs, cluster):
    add_joe(cluster)
    assert "has room in every file" in run("pveauth", "doctor", check=False).stdout
    cluster.append("priv/tfa.cfg", " " * 990_000)
    assert "priv/tfa.cfg has 94 % of the 1 MiB" in run("pveauth", "doctor", check=False).stdout
    pmxcfs.refuse_ipc()
    assert "read through the mount" in run("pveauth", "doctor", check=False).stdout
