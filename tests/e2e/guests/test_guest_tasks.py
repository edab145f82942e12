"""Guest commands follow their tasks to the end, whatever happens to pveproxy."""

import contextlib
import signal
import threading

import pexpect
import pytest

from scenes.guest_user import FAILED, NODE_PATH, VM, over_ssh
from harness import wait_until
from harness.process import PATIENCE
from servers.pveproxy import NOT_JSON, hang_up
from servers.pveproxy_http import Refusal

TASK = NODE_PATH + "/tasks/{upid}"


@contextlib.contextmanager
def held(guest_user, pveproxy, line="qm start 100"):
    """A command whose task has shown its first line, and runs until the test ends it."""
    task = pveproxy.tasks.plan(["waiting"], polls=None)
    with guest_user.start(line) as command:
        try:
            assert command.stdout.readline() == "waiting\n"
            yield command, task
        finally:
            command.kill()


def ending(command):
    return command.wait(2 * PATIENCE), command.stdout.read(), command.stderr.read()


def methods(pveproxy):
    return [request.method for request in pveproxy.changes()]


def test_the_log_is_shown_as_it_grows(guest_user, pveproxy):
    with held(guest_user, pveproxy) as (command, task):
        task.say("half")
        assert command.stdout.readline() == "half\n"
        task.say("done")
        task.end()
        assert ending(command) == (0, "done\n", "")


def test_a_long_log_comes_whole_and_warnings_are_no_failure(guest_user, pveproxy):
    lines = [f"line {number}" for number in range(1499)]
    pveproxy.tasks.plan(lines, "WARNINGS: 2", polls=0)
    done = guest_user.attempt("qm start 100")
    assert (done.returncode, done.stdout.splitlines()) == (0, lines)
    assert done.stderr == "Task finished with 2 warning(s)!\n"


def test_a_failed_task_fails_every_command_but_pvesh(guest_user, pveproxy):
    for line, status in [
        ("qm start 100", FAILED), ("pct stop 101", FAILED), ("vzdump 100", FAILED),
        ("pvesm free local:100/a.raw", FAILED), ("pvesh create /nodes/node1/qemu/100/status/start", 0),
    ]:
        pveproxy.tasks.plan(["trying"], "no room")
        done = guest_user.attempt(line)
        assert (done.returncode, done.stdout[:7], done.stderr) == (status, "trying\n", "no room\n"), line


@pytest.mark.parametrize("line, by", [
    ("qm start 100", signal.SIGINT), ("vzdump 100 300", signal.SIGTERM),
    ("pvesh create /nodes/node1/qemu/100/status/start", signal.SIGINT),
])
def test_ctrl_c_stops_the_task(guest_user, pveproxy, line, by):
    with held(guest_user, pveproxy, line) as (command, task):
        command.send_signal(by)
        status, _, errors = ending(command)
    assert status == -by and task.interrupted and "received interrupt\n" in errors
    assert methods(pveproxy) == ["POST", "DELETE"]


def test_ctrl_c_before_the_task_is_known_stops_it_too(guest_user, pveproxy):
    task, go_on = pveproxy.tasks.plan(polls=None), threading.Event()
    pveproxy.route("POST", f"{VM}/status/start", lambda r: go_on.wait(PATIENCE) and pveproxy.usual_answer(r))
    with guest_user.start("qm start 100") as command:
        wait_until(pveproxy.changes, "the call")
        command.send_signal(signal.SIGINT)
        said = command.stderr.readline()
        go_on.set()
        assert "interrupted" in said and ending(command)[0] == -signal.SIGINT and task.interrupted


def test_a_second_ctrl_c_leaves_a_task_that_will_not_stop(guest_user, pveproxy):
    pveproxy.route("DELETE", TASK, None)
    with held(guest_user, pveproxy) as (command, task):
        command.send_signal(signal.SIGINT)
        wait_until(lambda: "DELETE" in methods(pveproxy), "the request to stop")
        command.send_signal(signal.SIGINT)
        status, _, errors = ending(command)
    assert status == -signal.SIGINT and errors.endswith(f"task {task.facts['upid']} may still be running\n")
    assert methods(pveproxy) == ["POST", "DELETE"]


def test_ctrl_c_while_pveproxy_is_away_stops_the_task_later(guest_user, pveproxy):
    with held(guest_user, pveproxy) as (command, task):
        pveproxy.stop()
        command.send_signal(signal.SIGINT)
        assert "interrupted" in command.stderr.readline()
        pveproxy.start()
        assert ending(command)[0] == -signal.SIGINT and task.interrupted


def test_ctrl_c_at_a_terminal_over_ssh_ends_a_loop_of_commands(guest_user, pveproxy, sshd):
    task = pveproxy.tasks.plan(["waiting"], polls=None)
    loop = "for id in 100 300; do qm start $id; done"
    with pexpect.spawn("ssh", ["-t", *over_ssh(sshd), loop], encoding="utf-8", timeout=PATIENCE) as terminal:
        terminal.expect("waiting")
        terminal.sendintr()
        terminal.expect("received interrupt")
        terminal.expect(pexpect.EOF)
    assert task.interrupted and methods(pveproxy) == ["POST", "DELETE"]


def test_twenty_commands_follow_their_tasks_at_once(guest_user, pveproxy):
    tasks = [pveproxy.tasks.plan(["waiting"], polls=None) for _ in range(20)]
    with contextlib.ExitStack() as stack:
        commands = [stack.enter_context(guest_user.start("qm stop 100")) for _ in tasks]
        first_lines = [command.stdout.readline() for command in commands]
        for task in tasks:
            task.end()
        assert first_lines == ["waiting\n"] * 20
        assert [ending(command) for command in commands] == [(0, "", "")] * 20


def test_restarts_of_pveproxy_and_the_service_are_survived(guest_user, pveproxy):
    with held(guest_user, pveproxy) as (command, task):
        asked = len(pveproxy.requests)
        pveproxy.route("GET", f"{TASK}/status", hang_up, times=5)
        wait_until(lambda: len(pveproxy.requests) >= asked + 5, "five questions without an answer")
        pveproxy.restart()
        task.say("one")
        assert command.stdout.readline() == "one\n"
        guest_user.service.end()
        task.say("two")
        task.end()
        guest_user.service.start()
        assert ending(command) == (0, "two\n", "")
    assert methods(pveproxy) == ["POST"]


@pytest.mark.long
def test_a_pveproxy_that_stays_away_is_given_up(guest_user, pveproxy):
    with held(guest_user, pveproxy) as (command, task):
        pveproxy.stop()
        status, _, errors = ending(command)
    assert status == FAILED and "no answer for 60 s" in errors
    assert errors.startswith(f"the outcome of task {task.facts['upid']} is unknown")


def test_a_task_whose_end_cannot_be_learnt_is_named(guest_user, pveproxy):
    for answer in Refusal(500, "no such task"), Refusal(403, "no"), NOT_JSON, {"status": "stopped"}, []:
        pveproxy.route("GET", f"{TASK}/status", answer)
        errors = guest_user.refused("pvesh create /nodes/node1/qemu/100/status/start")
        assert errors.startswith(f"the outcome of task {pveproxy.tasks[-1].facts['upid']} is unknown")
    assert len(pveproxy.changes()) == 5


def test_a_lost_log_does_not_hide_the_outcome(guest_user, pveproxy):
    pveproxy.tasks.plan(polls=0)
    pveproxy.route("GET", f"{TASK}/log", Refusal(500, "unable to open file"))
    done = guest_user.attempt("qm start 100")
    assert done.returncode == 0 and "is cut short: unable to open file" in done.stderr


def test_a_change_without_an_answer_is_not_sent_again(guest_user, pveproxy):
    pveproxy.route("POST", f"{VM}/status/start", hang_up, times=1)
    assert "unknown" in guest_user.refused("qm start 100")
    assert methods(pveproxy) == ["POST"]


def test_wait_ends_when_the_vm_has_stopped(guest_user, pveproxy):
    assert guest_user("qm wait 100") == ""
    pveproxy.guests[100].state = "running"
    with guest_user.start("qm wait 100") as command:
        said = command.stdout.readline()
        pveproxy.restart()
        pveproxy.guests[100].state = "stopped"
        assert (said, ending(command)) == ("waiting until VM 100 stops (PID 6360)\n", (0, "", ""))
