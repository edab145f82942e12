"""The relay of guest commands when pveproxy fails, and what doctor says of that."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import run, wait_until
from scenes.relay import ANN, JOE, Caller, Refused, helpers
from scenes.remedies import advised, complaints
from servers import pveproxy_keys as keys
from servers.pveproxy import CUT_SHORT, DRIPPING, HUGE, NOT_JSON, SILENCE, hang_up
from servers.pveproxy_http import Refusal

START = "/nodes/node1/qemu/100/status/start"
UNKNOWN = "; the outcome of the change is unknown"


def test_a_bad_answer_is_named_and_a_change_is_not_sent_again(pveproxy, relay, syslog):
    joe = Caller(JOE)
    for answer, kind, said in [
        (hang_up, "Unreachable", "pveproxy closed the connection before it had answered"),
        (CUT_SHORT, "Unreachable", "pveproxy closed the connection before it had answered"),
        (Refusal(596, "Broken pipe"), "Unreachable", "pveproxy could not pass the call on: 596 Broken pipe"),
        (HUGE, "Limit", "pveproxy's answer is larger than 32 MiB"),
        (NOT_JSON, "Damaged", "pveproxy's answer is not the API's JSON"),
    ]:
        pveproxy.route("GET", "/nodes", answer)
        with pytest.raises(Refused, match=f"^{kind}: {said}$"):
            joe.call("GET", "/nodes")
        assert joe.call("GET", "/version")
        pveproxy.requests.clear()
        pveproxy.route("POST", START, answer)
        with pytest.raises(Refused, match=f"^Io: {said}{UNKNOWN}"):
            joe.call("POST", START)
        assert len(pveproxy.changes()) == 1
        syslog.expect("change failed;", said + UNKNOWN)


def test_a_change_whose_caller_has_given_up_is_not_made(pveproxy, relay):
    joe = Caller(JOE)
    joe.call("GET", "/version")
    relay.hang()
    joe.begin("POST", START)
    joe.close()
    relay.resume()
    wait_until(lambda: not helpers(relay), "the end of the command")
    assert not pveproxy.changes()


def test_a_console_that_nobody_reads_does_not_hold_up_pveproxy(pveproxy, relay):
    """The real one would keep whatever it cannot send. The stand-in waits, and so would this test."""
    console = Caller(JOE).open_console()
    printer = threading.Thread(target=pveproxy.consoles[0].show, args=[bytes(24 << 20) + b"END"], daemon=True)
    printer.start()
    wait_until(lambda: not printer.is_alive(), "the guest's last output")
    console.read_through(b"END")
    assert b"[pveauth: output was dropped" in console.received and len(console.received) < 16 << 20


def test_a_server_that_is_silent_or_drips_meets_the_deadline(pveproxy, relay):
    """The same long wait shows that an idle console is kept alive."""
    console = Caller(JOE).open_console()
    pveproxy.route("POST", START, SILENCE)
    pveproxy.route("GET", "/version", DRIPPING)
    change, read = Caller(JOE), Caller(JOE)
    change.begin("POST", START)
    with pytest.raises(Refused, match="^Unreachable: pveproxy gave no answer in time$"):
        read.call("GET", "/version")
    with pytest.raises(Refused, match=f"^Io: pveproxy gave no answer in time{UNKNOWN}"):
        change.verdict()
    assert [seen.path for seen in pveproxy.requests].count(START) == 1
    console.send("Keys", b"\r")
    console.read_through(b"# ")
    assert pveproxy.consoles[0].keep_alives


def test_one_command_outlasts_closed_connections_and_a_restart(pveproxy, relay):
    joe = Caller(JOE)
    for _ in range(101):
        assert joe.call("GET", "/version")
    assert len(pveproxy.requests) == 101 and pveproxy.connections < 50
    for method, path in ("GET", "/version"), ("POST", START):
        pveproxy.restart()
        assert joe.call(method, path)
    pveproxy.stop()
    for method, path in ("GET", "/version"), ("POST", START):
        with pytest.raises(Refused, match="^Unreachable: pveproxy cannot be reached at 127.0.1.1:[^;]*$"):
            joe.call(method, path)
    pveproxy.start()
    pveproxy.idle_limit = 0.5
    assert joe.call("GET", "/version")
    wait_until(lambda: not run("ss", "-Htn", "state", "established", "dport", "8006").stdout, "the idle end")
    assert joe.call("GET", "/version")
    assert len(pveproxy.changes()) == 1


def test_a_large_answer_passes_through_the_service_in_pieces(pveproxy, relay):
    lines = [{"n": number, "t": '☃ "\\' * 1000} for number in range(1000)]
    pveproxy.route("GET", "/nodes", lines)
    joe = Caller(JOE)
    joe.call("GET", "/version")
    before = relay.status("status", "VmHWM")
    assert joe.call("GET", "/nodes") == lines
    assert relay.status("status", "VmHWM") - before < 4 << 10


def test_a_user_has_four_large_answers_at_once_and_the_rest_wait(pveproxy, relay):
    large = "x" * (2 << 20)
    pveproxy.route("GET", "/nodes", large)
    pveproxy.route("POST", START, large)
    idle, waiting = [Caller(JOE) for _ in range(4)], [Caller(JOE) for _ in range(20)]
    for caller in idle:
        caller.begin("GET", "/nodes")
        assert not caller.verdict()["is_last"]
    calls = [("POST", START)] + [("GET", "/nodes")] * 19
    with ThreadPoolExecutor(20) as pool:
        answers = [pool.submit(caller.call, *call) for caller, call in zip(waiting, calls)]
        # Only the change keeps its helper while it waits.
        wait_until(lambda: len(pveproxy.requests) == 24 and len(helpers(relay)) == 5, "all to wait")
        assert Caller(JOE).call("GET", "/version") and Caller(ANN).call("GET", "/nodes") == large
        assert not any(answer.done() for answer in answers)
        for caller in idle:
            caller.close()
        assert all(answer.result() == large for answer in answers)
    assert len(pveproxy.changes()) == 1 and waiting[0].call("GET", "/version")


def test_one_refused_ticket_does_not_end_the_watch_for_a_stopped_guest(pveproxy, relay):
    console = Caller(JOE).open_console()
    asked = threading.Event()
    refusal = Refusal(401, "invalid ticket")
    pveproxy.route("GET", "/nodes/node1/lxc/101/status/current", lambda _: asked.set() or refusal, times=1)
    wait_until(asked.is_set, "a look at the guest")
    pveproxy.route("GET", "/nodes/node1/lxc/101/status/current", {"status": "stopped"})
    # Output spares this test the longest pause.
    pveproxy.consoles[0].show(b"Power down.")
    assert console.ending() == "GuestStopped"


def test_the_words_of_release_7_come_from_the_status_line(pveproxy, relay):
    pveproxy.release = 7
    joe = Caller(JOE)
    with pytest.raises(Refused, match=r"^Denied: Permission check failed \(/vms/200, VM.Audit\)$"):
        joe.call("GET", "/nodes/node1/qemu/200/config")
    with pytest.raises(Refused, match="^Invalid: 400 Parameter verification failed.\nnope: property is not"):
        joe.call("GET", "/nodes/node1/qemu/100/config", nope=1)


def test_a_console_that_proxmox_refuses_quotes_no_ticket(pveproxy, relay):
    pveproxy.route("GET", "/nodes/node1/lxc/101/vncwebsocket", lambda seen: Refusal(500, seen.target))
    with pytest.raises(Refused, match="CT 101 could not be opened: pveproxy answered with the status 500$"):
        Caller(JOE).open_console()
    with pytest.raises(Refused, match=r"^Denied: Permission check failed \(/vms/201, VM.Console\)$"):
        Caller(JOE).open_console(201)


def test_doctor_tries_the_connection(cluster, pveproxy, relay):
    def on_a_node(*words, **options):
        """Proxmox's programs act on the stand-in."""
        command = str(words[-1]).strip()
        if command == "pvecm updatecerts":
            return keys.install(cluster)
        if command.startswith("systemctl restart ") and command.endswith(" pveproxy"):
            pveproxy.use_custom_certificate()
            return pveproxy.restart()
        return run(*words, **options)

    assert complaints() == [] and pveproxy.connections == 1
    for fault, about in (pveproxy.stop, "cannot be reached"), (pveproxy.use_wrong_certificate, "certificate"):
        fault()
        with advised("any LISTEN_IP and ALLOW_FROM", about, on=on_a_node) as remedy:
            remedy.run()
    for file in "pve-www.key", "priv/authkey.key", "nodes/node1/pve-ssl.pem":
        (cluster.directory / file).unlink()
        with advised("have Proxmox make its keys", f"{file} is missing", on=on_a_node) as remedy:
            remedy.run()
    assert not pveproxy.requests
