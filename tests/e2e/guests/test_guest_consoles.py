"""`qm terminal`, `pct console`, `pct enter` and `pveauth console`, at a terminal."""

import os
import select
import signal
import subprocess
import termios
import threading
import time
from typing import Callable, Iterator

import pytest

from harness import run, wait_until
from harness.process import PATIENCE, as_user
from scenes.relay import JOE


class Terminal:
    """Joe's command on a terminal of 24 rows and 80 columns."""

    def __init__(self, line: str) -> None:
        self.master, self._slave = os.openpty()
        termios.tcsetwinsize(self._slave, (24, 80))
        self._modes, self.shown = termios.tcgetattr(self._slave), b""
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], self._slave)
        words = ["setsid", "--ctty", *as_user(JOE), "pveauth", *line.split()]
        self.program = subprocess.Popen(words, **streams)

    def _read(self) -> bytes:
        while select.select([self.master], [], [], 0)[0]:
            self.shown += os.read(self.master, 1 << 16)
        return self.shown

    def expect(self, text: str) -> None:
        wait_until(lambda: text.encode() in self._read() or self.program.poll() is not None, text)
        assert text.encode() in self._read()

    def attached(self) -> "Terminal":
        self.expect("Connected to")
        wait_until(lambda: not termios.tcgetattr(self._slave)[3] & termios.ICANON, "raw mode")
        return self

    def type(self, keys: bytes) -> None:
        while keys:
            keys = keys[os.write(self.master, keys):]

    def ends(self, status: int, saying: str = "") -> None:
        """With its terminal as it was."""
        wait_until(lambda: (self._read(), self.program.poll())[1] is not None, "the command's end")
        assert (self.program.returncode, saying.encode() in self._read()) == (status, True), self.shown
        assert termios.tcgetattr(self._slave) == self._modes

    def close(self) -> None:
        self.program.kill()
        self.program.wait()
        os.close(self.master)
        os.close(self._slave)


@pytest.fixture
def typing(relay, pveproxy) -> Iterator[Callable[[str], Terminal]]:
    terminals: list[Terminal] = []
    for vmid in 100, 300:
        pveproxy.guests[vmid].state = "running"
    yield lambda line: terminals.append(Terminal(line)) or terminals[-1]
    for terminal in terminals:
        terminal.close()


def test_a_serial_console_carries_keys_sizes_and_output(pveproxy, typing):
    terminal = typing("qm terminal 100 --iface serial0").attached()
    console = pveproxy.consoles[0]
    assert (console.user, pveproxy.changes()[0].parameters) == (JOE, {"serial": "serial0"})
    terminal.type("☃\x03\x1a\x01q\r".encode())
    terminal.expect("vm100 login: ")
    console.show(b"\x1b[?25l\xff")
    wait_until(lambda: terminal.expect("") or terminal.shown.endswith(b"\x1b[?25l\xff"), "the guest's bytes")
    termios.tcsetwinsize(terminal.master, (50, 132))
    wait_until(lambda: console.sizes == [(80, 24), (132, 50)], "both sizes")
    terminal.type(b"\x0f")
    terminal.ends(0, "Press Ctrl+O to leave.")
    assert b"\x1b[?25h" in terminal.shown
    wait_until(lambda: console.has_closed, "the end of the connection")
    assert console.typed == "☃\x03\x1a\x01q\r".encode()


@pytest.mark.parametrize("line, escape, path", [
    ("pct console 101", b"\x01q", "node1/lxc/101"),
    ("pct enter 101 --escape ^b", b"\x02q", "node1/lxc/101"),
    ("console 101", b"\x01q", "node1/lxc/101"),
    ("console 300 --escape ^X", b"\x18", "node2/qemu/300"),
])
def test_each_command_finds_its_guest_and_has_its_escape(pveproxy, typing, line, escape, path):
    terminal = typing(line).attached()
    assert [change.path for change in pveproxy.changes()] == [f"/nodes/{path}/termproxy"]
    terminal.type(b"hello")
    terminal.expect("hello")
    terminal.type(escape)
    terminal.ends(0)
    assert pveproxy.consoles[0].typed == b"hello"


def test_a_long_paste_and_its_echo_arrive_whole(pveproxy, typing):
    terminal = typing("pct console 101").attached()
    paste = b"".join(b"%07d:" % number for number in range(150_000))
    typist = threading.Thread(target=terminal.type, args=[paste], daemon=True)
    typist.start()
    terminal.expect(paste[-16:].decode())
    typist.join(PATIENCE)
    assert pveproxy.consoles[0].typed == paste and terminal.shown.endswith(paste)


def test_the_terminal_is_restored_however_the_session_ends(cluster, pveproxy, relay, typing):
    for number in signal.SIGTERM, signal.SIGHUP, signal.SIGINT:
        terminal = typing("pct console 101").attached()
        terminal.program.send_signal(number)
        terminal.ends(128 + number)

    terminal = typing("pct console 101").attached()
    pveproxy.restart()
    terminal.ends(0, "Proxmox has closed the console.")

    terminal = typing("pct console 101").attached()
    relay.end()
    terminal.ends(255, "the node service has ended")
    wait_until(lambda: pveproxy.consoles[-1].has_closed, "the end of the connection")
    relay.start()

    terminal = typing("qm terminal 100").attached()
    pveproxy.guests[100].state = "stopped"
    terminal.ends(0, "VM 100 has stopped.")

    terminal = typing("pct console 101").attached()
    cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
    terminal.ends(255, "the console was closed: permission denied for joe@pve: the user is disabled")


def test_a_console_outlasts_a_restart_of_the_cluster_file_system(pmxcfs, pveproxy, typing):
    terminal = typing("pct console 101").attached()
    pmxcfs.shut_down()
    # Longer than the service takes to look, which leaves no other trace.
    time.sleep(3)
    terminal.type(b"while it is down")
    terminal.expect("while it is down")
    polls = len(pveproxy.requests)
    pmxcfs.recover()
    wait_until(lambda: len(pveproxy.requests) > polls, "a look at the guest")
    terminal.type(b"\x01q")
    terminal.ends(0)


def test_what_cannot_be_opened_says_why(pveproxy, typing):
    pveproxy.guests[100].state = "stopped"
    pveproxy.guests[101].config.pop("cmode")
    typing("qm terminal 100").ends(255, "VM 100 not running")
    typing("pct enter 101").ends(255, "`pct set 101 --cmode shell` and `pct reboot 101`")
    typing("pct console 101 --escape 7").ends(255, "invalid escape character definition: 7")
    assert "`ssh -t`" in run("pveauth", "console", "101", user=JOE, check=False).stderr
    assert not pveproxy.changes()
    typing("qm terminal 200").ends(255, "Permission check failed (/vms/200, VM.Console)")


def test_twenty_commands_at_once_all_succeed(pveproxy, relay):
    """None is answered before all have come, so none can have waited for another's place."""
    everybody = threading.Barrier(20, timeout=PATIENCE)

    def answer_together(request):
        everybody.wait()
        return pveproxy.usual_answer(request)

    pveproxy.route("GET", "/nodes/node1/qemu", answer_together)
    words = [*as_user(JOE), "pveauth", "qm", "list"]
    commands = [subprocess.Popen(words, stdout=subprocess.PIPE) for _ in range(20)]
    assert all(b" web " in command.communicate(timeout=PATIENCE)[0] for command in commands)
