"""pveauthd: who gets to talk to it, and what its end or a hang does to logins."""

import json
import os
import random
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from scenes.accounts import SNAPSHOT, id_of
from scenes.faults import PASSWORD, RECOVERY_KEYS, add_joe, contents, enrol
from harness import CONFIG_DIR, STATE_DIR, Service, need, run, totp, wait_until
from harness.process import as_user
from scenes.node_files import await_node_file
from harness.service import PING, PROGRAM, SOCKET, children, connect, directory, message, receive
from scenes.placements import placed
from scenes.races import SUCCESS, Logins

LOCKS = CONFIG_DIR / "priv/lock"
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


def files_of(path):
    purpose = {"config_dir": directory(path), "can_be_stopped": False, "suspects_hang": False}
    return message({"version": 1, "purpose": {"Files": purpose}})


def traced(scratch, calls, *command, **options):
    need("strace")
    run("strace", "-f", "-o", scratch / "trace", f"--trace={calls}", *command, **options)
    return (scratch / "trace").read_text()


def at_the_second_prompt(host):
    # A state directory that appears between the caller's look and the service's sends the login to a child.
    STATE_DIR.mkdir(exist_ok=True)
    host.service("waiting", "auth required pam_pve.so nodelay")
    login = subprocess.Popen(["pamtester", "waiting", "joe@pve", "authenticate"], bufsize=0, **PIPES)
    assert login.stderr.read(1000) == b"Password: "
    login.stdin.write(f"{PASSWORD}\n".encode())
    assert login.stderr.read(1000).startswith(b"Second factor")
    return login


@placed("ordinary", "service", "child")
def test_where_a_login_runs(placement, cluster, host, scratch):
    secret = add_joe(cluster).totp
    host.service("traced", "auth required pam_pve.so nodelay\naccount required pam_pve.so")
    command = ["pamtester", "traced", "joe@pve", "authenticate", "acct_mgmt"]
    trace = traced(scratch, "openat,execve", *command, input=f"{PASSWORD}\n{totp(secret)}\n")
    own = [line for line in trace.splitlines() if line.split()[0] == trace.split()[0]]
    assert any("/etc/pve/" in line for line in own) == (placement == "ordinary")
    assert ("--child" in trace) == (placement == "child")
    assert not any("libqb" in line for line in own)


def test_a_local_login_asks_neither_the_service_nor_the_cluster(pmxcfs, cluster, host, service, scratch):
    add_joe(cluster)
    host.add_account("lee", "local password")
    host.setup()
    command = ["pamtester", "login", "lee", "authenticate", "acct_mgmt"]
    trace = traced(scratch, "%file,connect", *command, input="local password\n")
    assert "pam_pve.so" in trace
    assert [
        word for word in ("/etc/pve", "/run/pveauth", "libqb", "pveauthd", "mountinfo") if word in trace
    ] == []


def test_logins_open_no_file_on_the_mount_and_an_idle_service_writes_nothing(pmxcfs, cluster, host):
    add_joe(cluster)
    cluster.add_user("ann@pve", PASSWORD)
    host.enable_nss()
    with Service() as service:
        logins = Logins(host)
        await_node_file()
        time.sleep(1)
        before, snapshot = pmxcfs.counts(), SNAPSHOT.stat().st_ino
        assert logins.run([("ann@pve", PASSWORD)] * 20) == [(SUCCESS, 1)] * 20
        written = service.status("io", "write_bytes"), contents(STATE_DIR)
        time.sleep(1)
        assert written == (service.status("io", "write_bytes"), contents(STATE_DIR))
    changed = {call for call, count in pmxcfs.counts().items() if count != before.get(call)}
    assert changed.isdisjoint({"open", "read", "create", "write", "mkdir", "rename"}) and "ipc" in changed
    assert SNAPSHOT.stat().st_ino == snapshot


def test_a_code_rewrites_only_its_own_entry_and_sets_off_no_refresh(pmxcfs, cluster, host):
    secret = enrol(cluster, ["ann@pve", "joe@pve", "zoe@pve"])["joe@pve"]
    cluster.write("priv/tfa.cfg", before := json.dumps(json.loads(cluster.read("priv/tfa.cfg")), indent=3))
    host.enable_nss()
    need("strace")
    with Service() as service:
        await_node_file()
        time.sleep(0.5)
        # Every refresh reads this file, and nothing else in an idle service does.
        strace = ["strace", "-fq", "-P", "/etc/passwd", "-p", str(service.pid), "--trace=openat"]
        with subprocess.Popen(strace, stderr=subprocess.PIPE, text=True) as watch:
            time.sleep(0.3)
            assert host.pamtester("joe@pve", PASSWORD, totp(secret))
            time.sleep(1.5)
            watch.terminate()
            assert "openat" not in watch.stderr.read()
    after = cluster.read("priv/tfa.cfg")
    assert "last-count" in after
    start, end = before.index('"joe@pve"'), before.index('"zoe@pve"')
    assert after.startswith(before[:start]) and after.endswith(before[end:])


def test_a_new_factor_of_a_local_account_is_noted_without_a_refresh(pmxcfs, cluster, host):
    cluster.add_user("kim@pam", keys="x")
    cluster.add_user("lee@pam")
    cluster.add_totp("lee@pam")
    owing = STATE_DIR / "local-factors"
    with Service():
        wait_until(lambda: owing.exists() and "lee" in owing.read_text(), "the first refresh")
        time.sleep(1)
        cluster.replace("priv/tfa.cfg", "lee@pam", "kim@pam")
        wait_until(lambda: owing.read_text().split()[4:] == ["kim"], "the list to follow", patience=20)


def test_the_old_command_is_the_service_too_and_a_second_one_takes_over(pmxcfs, cluster, host, service):
    add_joe(cluster)
    with subprocess.Popen(["pveauth", "refresh", "--watch"]) as second:
        try:
            time.sleep(0.6)
            assert service.answers()
            service.end()
            cluster.add_user("ann@pve")
            host.enable_nss()

            def listener():
                with socket.socket(socket.AF_UNIX) as caller:
                    if caller.connect_ex(str(SOCKET)) == 0:
                        return int.from_bytes(
                            caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)[:4], "little"
                        )

            assert wait_until(listener, "the second service") == second.pid
            assert id_of("ann@pve")
        finally:
            second.kill()


def test_a_socket_that_is_not_roots_gets_no_password(pmxcfs, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    SOCKET.parent.mkdir(exist_ok=True)
    SOCKET.parent.chmod(0o777)
    listen = (
        f"import socket; s = socket.socket(socket.AF_UNIX); s.bind('{SOCKET}'); s.listen(); print(flush=True)"
    )
    program = f"{listen}; print(s.accept()[0].recv(99))"
    with subprocess.Popen(["/usr/bin/python3", "-c", program], user="nobody", **PIPES) as impostor:
        impostor.stdout.readline()
        assert host.pamtester("joe@pve", PASSWORD)
        assert impostor.stdout.read() == b"b''\n"


def test_an_ipc_that_is_not_roots_is_not_believed(pmxcfs, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    pmxcfs.refuse_ipc()
    name = b"\0pve2".ljust(108, b"\0")
    listen = f"import socket; s = socket.socket(socket.AF_UNIX); s.bind({name}); s.listen(99)"
    program = f"{listen}; print(flush=True); first = s.accept(); print('asked', flush=True); input()"
    with subprocess.Popen(["/usr/bin/python3", "-c", program], user="nobody", **PIPES) as impostor:
        impostor.stdout.readline()
        assert host.pamtester("joe@pve", PASSWORD)
        assert impostor.communicate(b"\n", timeout=10)[0] == b"asked\n"


BAD_FIRST_MESSAGES = {
    "noise": random.Random(1).randbytes(300),
    "no JSON": message(b"{{{{"),
    "deep": message(b"[" * 100_000),
    "oversized": b"\xff\xff\xff\x7f\0\0\0\0",
    "oversized attachment": b"\2\0\0\0\0\0\0\1{}",
    "nothing": b"",
    "stalled header": b"\x10\0",
    "stalled body": message(PING)[:-3],
}


def test_bad_messages_are_cut_off_and_hold_up_nobody(pmxcfs, cluster, host, service):
    cluster.add_user("joe@pve", PASSWORD)
    with ExitStack() as stack:
        callers = {name: stack.enter_context(connect()) for name in BAD_FIRST_MESSAGES}
        for name, caller in callers.items():
            caller.sendall(BAD_FIRST_MESSAGES[name])
        assert host.pamtester("joe@pve", PASSWORD)
        assert {name: receive(caller) for name, caller in callers.items()} == dict.fromkeys(callers)
    assert service.answers()


@pytest.mark.parametrize("hello, reason", [
    ({"version": 2, "anything": []}, "version 1, not 2"), ({"version": 1, "purpose": "Reboot"}, "malformed"),
])
def test_a_request_that_is_not_understood_is_declined(service, hello, reason):
    with connect() as caller:
        caller.sendall(message(hello))
        assert reason in receive(caller)["Declined"]


def test_the_service_reads_only_its_own_directory_and_writes_for_nobody(pmxcfs, cluster, service):
    add_joe(cluster)
    with connect() as caller:
        caller.sendall(files_of("/etc"))
        assert "other directories" in receive(caller)["Declined"]
    for operation, outcome in [
        ({"Read": "user.cfg"}, "Attached"),
        ({"Read": "../shadow"}, "Failed"),
        ({"Read": "/etc/shadow"}, "Failed"),
        ({"Remove": "user.cfg"}, "Failed"),
        ({"Lock": "priv/lock/file-user_cfg"}, "Failed"),
    ]:
        with connect() as caller:
            caller.sendall(files_of(CONFIG_DIR) + message(operation))
            assert receive(caller) == "Accepted" and list(receive(caller)) == [outcome], operation


def test_callers_past_the_limit_log_in_through_a_child(pmxcfs, cluster, host, service):
    cluster.add_user("joe@pve", PASSWORD)
    run("pveauth", "refresh")
    request = {
        "config_dir": directory(CONFIG_DIR), "state_dir": directory(STATE_DIR), "step": "Authenticate",
        "name": "joe@pve", "shares_failures": True, "append_code": False, "allow_tokens": False,
        "second_factor_only": False, "has_fixed_account": False, "draws_blocks": False,
    }
    with ExitStack() as stack:
        welcomes = []
        for _ in range(512):
            caller = stack.enter_context(connect())
            caller.sendall(message({"version": 1, "purpose": {"Login": request}}))
            welcomes.append(receive(caller))
        assert set(welcomes) == {"Accepted"}
        assert "too many" in receive(stack.enter_context(connect()))["Declined"]
        assert host.pamtester("joe@pve", PASSWORD)


@pytest.mark.parametrize("fate", ["killed", "restarted", "hung"])
def test_a_login_whose_service_goes_is_refused_and_spends_nothing(
    fate, pmxcfs, cluster, host, service, syslog
):
    add_joe(cluster)
    before = cluster.read("priv/tfa.cfg")
    with at_the_second_prompt(host) as login:
        if fate == "hung":
            service.hang()
        else:
            service.end(signal.SIGKILL if fate == "killed" else signal.SIGTERM)
        if fate == "restarted":
            service.start()
        login.communicate(f"{RECOVERY_KEYS[0]}\n".encode())
    assert login.returncode == 1
    syslog.expect("pveauthd broke off the login")
    if fate == "hung":
        service.resume()
        time.sleep(1)
    assert cluster.read("priv/tfa.cfg") == before
    assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0])


@pytest.mark.parametrize("by", [signal.SIGKILL, signal.SIGTERM])
def test_a_service_that_ends_under_a_lock_leaves_no_lock(by, pmxcfs, cluster, host, service):
    add_joe(cluster)
    before = contents()["priv/tfa.cfg"]
    counts = Path("/run/pve-private/tfa-challenges")
    counts.mkdir(mode=0o700, parents=True)
    # While the user's counters are locked, the login waits with the cluster's lock in its hand.
    with subprocess.Popen(["flock", counts / "joe@pve", "cat"], **PIPES), at_the_second_prompt(host) as login:
        login.stdin.write(f"{RECOVERY_KEYS[0]}\n".encode())
        wait_until((LOCKS / "file-priv_tfa_cfg").exists, "the lock")
        for worker in children() if by == signal.SIGTERM else []:
            os.kill(worker, by)
        service.end(by)
        assert login.wait() == 1
        wait_until(lambda: not os.listdir(LOCKS) and not children(), "the lock to go", patience=20)
    assert contents()["priv/tfa.cfg"] == before


def test_killing_the_service_at_any_moment_admits_nobody_twice_and_loses_nothing(
    pmxcfs, cluster, host, service
):
    users = [f"u{number}@pve" for number in range(12)]
    secrets = enrol(cluster, users)
    logins, chance = Logins(host), random.Random(1)
    attempts = [(user, PASSWORD, code) for user in users for code in [totp(secrets[user])] * 3 + ["x"] * 3]
    with ThreadPoolExecutor() as pool:
        running = pool.submit(logins.run, attempts)
        while not running.done():
            time.sleep(chance.uniform(0.01, 0.08))
            service.end()
            service.start()
    admitted = [attempt for attempt, (status, _) in zip(attempts, running.result()) if status == SUCCESS]
    assert admitted and len(admitted) == len(set(admitted)) and all(code != "x" for *_, code in admitted)
    wait_until(lambda: not os.listdir(LOCKS), "the locks to go", patience=20)
    assert set(json.loads(cluster.read("priv/tfa.cfg"))["users"]) == set(users)
    assert {status for status, _ in logins.run([(u, PASSWORD, totp(secrets[u], 1)) for u in users])} == {
        SUCCESS
    }


@placed("ordinary", "service", "child")
@pytest.mark.parametrize("by", [signal.SIGSTOP, signal.SIGKILL])
def test_a_user_who_stops_or_kills_passwd_holds_up_nobody(by, placement, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup(module_arguments="nodelay")
    uid = id_of("joe@pve")
    # passwd takes the lock of user.cfg, and then waits for this one.
    (LOCKS / "file-priv_shadow_cfg").mkdir(parents=True)
    with subprocess.Popen(
        ["passwd"], user=uid, group=uid, extra_groups=[], start_new_session=True, **PIPES
    ) as passwd:
        try:
            passwd.stdin.write(f"{PASSWORD}\nanother horse\nanother horse\n".encode())
            passwd.stdin.flush()
            wait_until((LOCKS / "file-user_cfg").exists, "passwd to take its first lock")
            # Every process that he may signal.
            subprocess.run(
                ["/usr/bin/python3", "-c", f"import os; os.kill(-1, {int(by)})"], user=uid, check=True
            )
            (LOCKS / "file-priv_shadow_cfg").rmdir()
            run("pveauth", "user", "modify", "joe@pve", "--enable", "0")
            assert "user:joe@pve:0:" in cluster.read("user.cfg")
        finally:
            passwd.kill()


def test_a_child_is_free_of_what_its_caller_chose(cluster, host, scratch):
    secret = add_joe(cluster).totp
    host.setup(module_arguments="nodelay")
    limits = [
        "prlimit",
        "--fsize=0:unlimited",
        "--cpu=50:unlimited",
        "nice",
        "-n19",
        "env",
        "--ignore-signal=TERM",
    ]
    command = [
        "sh",
        "-c",
        'umask 777; exec 9</etc/hostname; exec "$@"',
        "-",
        *limits,
        "su",
        "joe@pve",
        "-c",
        "id",
    ]
    with subprocess.Popen(command, user="nobody", group="nogroup", cwd="/", bufsize=0, **PIPES) as su:
        assert su.stderr.read(1000) == b"Password: "
        child = Path(f"/proc/{wait_until(children, 'the child')[0]}")
        status = dict(line.split(":\t", 1) for line in (child / "status").read_text().splitlines())
        stat = (child / "stat").read_text().split()
        assert [status[field].split() for field in ("Uid", "Gid")] == [["0"] * 4] * 2
        assert (status["Umask"], int(status["SigIgn"], 16) >> (signal.SIGTERM - 1) & 1) == ("0022", 0)
        assert (stat[5], stat[18]) == (child.name, "0"), "its own session, and no niceness"
        assert "9" not in os.listdir(child / "fd")
        shown = su.communicate(f"{PASSWORD}\n{totp(secret)}\n".encode())[0]
    assert b"joe@pve" in shown and "last-count" in cluster.read("priv/tfa.cfg")


WITH_SLOW_TIMERS = (
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(29, 6 * 10**8); os.execvp(sys.argv[1], sys.argv[1:])"
)


def test_a_child_does_not_inherit_slow_timers(cluster, host):
    add_joe(cluster)
    host.setup(module_arguments="nodelay")
    command = ["/usr/bin/python3", "-c", WITH_SLOW_TIMERS, "su", "joe@pve"]
    with subprocess.Popen(command, user="nobody", cwd="/", bufsize=0, **PIPES) as su:
        assert su.stderr.read(1000) == b"Password: "
        assert Path(f"/proc/{children()[0]}/timerslack_ns").read_text() == "50000\n"


def test_no_limit_on_descriptors_spares_root_its_factor(cluster, host):
    run("chpasswd", input="root:local password\n")
    cluster.add_user("root@pam")
    cluster.add_totp("root@pam")
    host.setup("--local-accounts", module_arguments="nodelay include_root")
    unprivileged = ["setpriv", "--bounding-set=-sys_resource", *as_user("nobody")]
    for most in range(4, 18):
        su = [*unprivileged, "prlimit", f"--nofile={most}:{most}", "su", "-c", "id"]
        assert "uid=0" not in run(*su, input="local password\n", check=False).stdout, most


@placed("service", "child")
def test_an_abandoned_openid_login_stops_asking_the_provider(placement, cluster, provider, host):
    provider.add_realm(cluster)
    host.service("leaving", "auth required pam_pve.so nodelay")
    with subprocess.Popen(
        ["pamtester", "leaving", "nobody@sso", "authenticate"], bufsize=0, **PIPES
    ) as login:
        login.stdin.write(b"\n\n")
        while b"when you are done" not in login.stderr.read(1000):
            assert login.poll() is None
        wait_until(lambda: run("pgrep", "-f", "pveauth-helper openid", check=False).stdout, "the polling")
        login.kill()
    wait_until(lambda: not run("pgrep", "pveauth-helper", check=False).stdout, "its end", patience=20)


def test_su_is_refused_when_no_child_can_start(cluster, host, syslog):
    host.add_account("kim", "local password")
    cluster.add_user("kim@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    cluster.add_totp("kim@pam")
    PROGRAM.chmod(0o644)
    try:
        assert not host.su("kim", "local password")
        syslog.expect("cannot start", "pveauthd")
        assert host.su("kim", caller="root")
    finally:
        PROGRAM.chmod(0o755)
