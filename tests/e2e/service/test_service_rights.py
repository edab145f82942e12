"""What the service does with requests that our own library would never send, and with too many of them."""

import json
import os
import socket
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from scenes.clients import CLIENT, GROUP, on_both_media
from scenes.command_line import PASSWORD, SECRET, Cli
from harness import CONFIG_DIR, STATE_DIR, Cluster, run, totp, wait_until
from harness.process import as_user
from harness.service import PING, SOCKET, connect, directory, message, receive
from servers.soft_key import SoftKey, use_samples
from scenes.ssh_keys import make_key


def connect_as(user, count=1):
    """Sockets that the kernel takes for `user`'s, since a process of theirs has connected them."""
    callers = [socket.socket(socket.AF_UNIX) for _ in range(count)]
    numbers = [caller.fileno() for caller in callers]
    program = f"import socket\nfor fd in {numbers}: socket.socket(fileno=fd).connect('{SOCKET}')"
    run("/usr/bin/python3", "-Ic", program, user=user, pass_fds=numbers)
    for caller in callers:
        caller.settimeout(30)
    return callers


def terms(**changes):
    return {
        "config_dir": directory(CONFIG_DIR), "state_dir": directory(STATE_DIR), "shares_failures": True,
        "append_code": False, "allow_tokens": False, "second_factor_only": False, **changes,
    }


def login(name, step="Authenticate", **changes):
    return {"Login": terms(step=step, name=name, has_fixed_account=False, draws_blocks=False, **changes)}


def greet(caller, purpose):
    caller.sendall(message({"version": 1, "purpose": purpose}))
    return receive(caller)


def dialogue(user, purpose, *answers):
    """Everything that the service says."""
    with connect_as(user)[0] as caller:
        said, left = [greet(caller, purpose)], list(answers)
        while (turn := receive(caller)) is not None:
            said.append(turn)
            if turn == "Password" or "Ask" in turn:
                gives_up = message({"NotGiven": {"kind": "Expired", "reason": "forged"}})
                caller.sendall(message("Attached", left.pop(0).encode()) if left else gives_up)
        return said


@pytest.fixture
def secret(cluster, host):
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup()
    return secret


@pytest.mark.parametrize("caller", [CLIENT, "joe@pve"])
def test_only_root_reads_files_chooses_a_directory_or_weakens_a_dialogue(secret, client, scratch, caller):
    other = Cluster(scratch / "other")
    other.add_user("joe@pve", PASSWORD)
    files = {"config_dir": directory(CONFIG_DIR), "can_be_stopped": False, "suspects_hang": False}
    for purpose, answer in [
        ({"Files": files}, "Forbidden"),
        ({"Log": {"config_dir": str(CONFIG_DIR), "kind": "Change", "user": "", "text": "x"}}, "Forbidden"),
        (login("joe@pve", config_dir=directory(other.directory)), "Declined"),
        (login("joe@pve", config_dir={**directory(CONFIG_DIR), "path": str(other.directory)}), "Declined"),
        ({"Question": {"config_dir": directory(other.directory), "question": {"Policy": {}}}}, "Declined"),
        ({"Command": {"config_dir": directory(other.directory)}}, "Declined"),
        (login("joe@pve", state_dir=directory(scratch)), "Forbidden"),
        (login("joe@pve", shares_failures=False), "Forbidden"),
        (login("joe@pve", second_factor_only=True), "Forbidden"),
        (login("joe@pve", {"ChangePassword": {"with_old": False}}), "Forbidden"),
        (login("joe@pve", {"SshKeys": {"alone": False}}), "Forbidden"),
        ({"Browser": {"terms": terms(state_dir=directory(scratch)), "step": {"Finish": ""}}}, "Forbidden"),
    ]:
        assert [list(said) for said in dialogue(caller, purpose)] == [[answer]], purpose


@pytest.mark.parametrize("caller", [CLIENT, "joe@pve"])
def test_a_claimed_key_or_session_spares_nothing(cluster, secret, client, scratch, caller, syslog):
    key = make_key(scratch / "key")
    Cli()(f"user key add joe@pve {key}")
    cluster.append("pveauth.cfg", "remember-factor: 8h")
    claims = {"shown_key": " ".join(key.read_text().split()[:2]), "session": "mine", "is_sudo": True}
    purpose = login("joe@pve", circumstances=claims)
    assert "Ok" in dialogue(caller, purpose, PASSWORD, totp(secret))[-1]["Done"]
    again = dialogue(caller, purpose, PASSWORD)
    assert again[1] == "Password" and "Ask" in again[2] and again[-1]["Done"]["Err"]["kind"] == "NoAnswer"
    assert "forged" not in syslog.text


def test_a_command_line_is_judged_again_by_roots_process(secret, client):
    terminal = dict.fromkeys(["input", "output", "errors", "draws_blocks"], False)
    for line in "--as root@pam group add a", "group add a --config-dir /tmp", "group add a", "setup --undo":
        with connect_as("joe@pve")[0] as caller:
            assert greet(caller, {"Command": {"config_dir": directory(CONFIG_DIR)}}) == "Accepted"
            caller.sendall(message({"program": "pveauth-sudo", "words": line.split(), "terminal": terminal}))
            assert list(iter(lambda: receive(caller), None)) == [{"Write": "Errors"}, {"Ended": 2}], line
    assert Cli().json("group list") == [] and run("id", "joe@pve")


@on_both_media
def test_a_client_gets_the_permissions_without_any_secret(placement, cluster, secret, client):
    cluster.add_user("old@pve", PASSWORD, keys=SECRET)
    cluster.append("user.cfg", f"#user:gone@pve:1:0:::::{SECRET}:", f"future:{SECRET}")
    with connect_as(CLIENT)[0] as caller:
        question = {"config_dir": directory(CONFIG_DIR), "question": {"Policy": {}}}
        assert greet(caller, {"Question": question}) == "Accepted"
        reply = caller.makefile("rb").read()
    json_length, _ = struct.unpack("<II", reply[:8])
    assert "Policy" in json.loads(reply[8:8 + json_length])
    assert b"user:old@pve:1:0" in reply and SECRET.encode() not in reply


def test_a_browser_login_is_finished_only_by_the_account_that_began_it(cluster, client, host):
    use_samples(cluster)
    host.add_account("rival", None, f"--groups={GROUP}")

    def step(caller, what, secret):
        return dialogue(caller, {"Browser": {"terms": terms(), "step": what}}, secret)[-1]["Done"]

    begun = step(CLIENT, {"Begin": {"KeyLogin": {"user": "webauthn@pve"}}}, "secret")["Ok"]["Begun"]
    answer = SoftKey.sample("es256").get(json.loads(begun["begun"]["for_browser"])["publicKey"]["challenge"])
    finish = {"Finish": begun["handle"]}
    outcomes = [list(step(caller, finish, answer)) for caller in ["rival", CLIENT, CLIENT]]
    assert outcomes == [["Err"], ["Ok"], ["Err"]]


def everybody_else_is_served(host, c_daemon, but):
    assert host.pamtester("ann@pve", PASSWORD)
    if but != CLIENT:
        assert host.pamtester("ann@pve", PASSWORD, caller=CLIENT)
    assert host.pamtester("ann@pve", PASSWORD, caller="ann@pve")
    assert Cli("pveauth", user="ann@pve").column("user list", "userid") == ["ann@pve"]
    assert c_daemon(CLIENT)("has", "ann@pve", "/nodes", "Sys.Console") == ["OK", "yes"]
    with connect() as caller:
        assert greet(caller, PING["purpose"]) == "Accepted"


@pytest.mark.parametrize("caller, most", [("joe@pve", 4), (CLIENT, 64)])
def test_logins_that_idle_at_a_prompt_hold_up_only_their_own_account(
    pmxcfs, secret, client, host, c_daemon, caller, most
):
    with ExitStack() as stack:
        welcomes = []
        for _ in range(most // 4 + 2):
            welcomes += [greet(stack.enter_context(one), login("joe@pve")) for one in connect_as(caller, 4)]
        assert welcomes == ["Accepted"] * most + ["Busy"] * 8
        everybody_else_is_served(host, c_daemon, but=caller)
        assert "too many requests of this account" in host.pamtester("joe@pve", caller=caller).output
    assert host.pamtester("joe@pve", PASSWORD, totp(secret), caller=caller)


FLOOD = f"""
import collections, signal, socket
idle = collections.deque(maxlen=900)
signal.alarm(120)
print(flush=True)
for _ in range(20_000_000):
    caller = socket.socket(socket.AF_UNIX)
    caller.setblocking(False)
    if caller.connect_ex('{SOCKET}') == 0:
        idle.append(caller)
"""


def test_a_flood_of_silent_connections_holds_up_nobody(pmxcfs, secret, client, host, c_daemon):
    with ExitStack() as stack:
        for _ in range(2):
            command = [*as_user("joe@pve"), "/usr/bin/python3", "-Ic", FLOOD]
            flood = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(flood.kill)
            flood.stdout.readline()
        everybody_else_is_served(host, c_daemon, but="joe@pve")
        # On a busy machine, threads that have turned a caller away take a while to end.
        wait_until(lambda: len(os.listdir(f"/proc/{client.pid}/task")) < 32, "few threads")
        assert flood.poll() is None


def test_hanging_up_gains_no_earlier_guess(secret, client, host, c_daemon, syslog):
    def guess_for(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            for caller in connect_as("joe@pve", 4):
                with caller:
                    try:
                        if greet(caller, login("joe@pve")) == "Accepted" and receive(caller) == "Password":
                            caller.sendall(message("Attached", b"wrong"))
                            time.sleep(0.1)
                    except BrokenPipeError:
                        pass

    start = time.monotonic()
    with ThreadPoolExecutor() as pool:
        guessers = [pool.submit(guess_for, 4) for _ in range(3)]
        wait_until(lambda: syslog.lines("wrong password"), "the first guess")
        everybody_else_is_served(host, c_daemon, but="joe@pve")
        [guesser.result() for guesser in guessers]
    guesses = syslog.lines("authentication failure", "user=joe@pve account=joe@pve reason=wrong password")
    assert 4 <= len(guesses) <= 4 * (1 + (time.monotonic() - start) // 2)


@pytest.mark.parametrize("line, cause", [("group add ops", "permission denied"), ("pool delete no", "exist")])
def test_commands_that_fail_take_the_clusters_lock_only_twice_a_second(secret, cluster, client, line, cause):
    cluster.grant("/pool", "joe@pve", "PVEPoolAdmin")
    joe, start = Cli("pveauth", user="joe@pve"), time.monotonic()
    assert all(cause in joe.attempt(line).stderr for _ in range(5))
    assert time.monotonic() - start >= 2


def test_refused_tokens_cannot_fill_the_log(secret, client, c_daemon, syslog):
    ask, start = c_daemon(CLIENT), time.monotonic()
    assert {ask("token", f"PVEAPIToken=joe@pve!ci={guess}")[0] for guess in range(200)} == {"DENIED"}
    assert 1 <= len(syslog.lines(f"account={CLIENT}", "joe@pve!ci")) <= 2 + time.monotonic() - start
