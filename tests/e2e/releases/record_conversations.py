"""Records what the last release's programs and its service say to each other, for test_conversations.py.

Run it once for each release: `tests/e2e/run tests/e2e/releases/record_conversations.py`.
"""

import contextlib
import json
import select
import socket
import struct
import threading
import time

import pytest

from scenes.clients import CLIENT, GROUP
from scenes.command_line import PASSWORD, Cli
from scenes.conversations import KINDS, RECORDINGS, TOKEN_SECRET, connect_as, read_frame, set_the_scene
from scenes.faults import RECOVERY_KEYS
from harness import Service, run
from harness.process import as_user
from harness.service import SOCKET, message
from servers.soft_key import SoftKey

REAL_SOCKET = SOCKET.with_name("real")


def connect_to_the_real_socket():
    peer = socket.socket(socket.AF_UNIX)
    peer.connect(str(REAL_SOCKET))
    return peer


def relay(listener, events, done):
    """One thread passes every message on, so that the events have one order."""
    ends, its_own = {}, set()
    while not done.is_set():
        for ready in select.select([listener, *ends], [], [], 0.1)[0]:
            if ready is listener:
                caller, number = listener.accept()[0], len(events)
                credentials = caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                pid, uid, _ = struct.unpack("3i", credentials)
                account = run("id", "-nu", uid).stdout.strip()
                service = connect_as(account, connect_to_the_real_socket)
                ends |= {caller: (number, "caller", service), service: (number, "service", caller)}
                events.append({"connection": number, "opened-by": account})
                if run("cat", f"/proc/{pid}/comm", check=False).stdout == "pveauthd\n":
                    its_own.add(number)
                continue
            number, side, other = ends[ready]
            if not (frame := read_frame(ready)):
                del ends[ready]
                with contextlib.suppress(OSError):
                    other.shutdown(socket.SHUT_WR)
                if side == "caller":
                    events.append({"connection": number, "closed-by": side})
                continue
            events.append({"connection": number, side: json.loads(frame[0]), "attached": frame[1].decode()})
            with contextlib.suppress(BrokenPipeError):
                other.sendall(message(*frame))
    # What the service says to itself is no promise.
    events[:] = [event for event in events if event["connection"] not in its_own]


@contextlib.contextmanager
def recording(file):
    events, done = [], threading.Event()
    SOCKET.rename(REAL_SOCKET)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(SOCKET))
        listener.listen()
        SOCKET.chmod(0o666)
        thread = threading.Thread(target=relay, args=(listener, events, done))
        thread.start()
        try:
            yield
            time.sleep(0.5)
        finally:
            done.set()
            thread.join()
    file.parent.mkdir(exist_ok=True)
    file.write_text("".join(json.dumps(event) + "\n" for event in events))


@pytest.mark.parametrize("kind", KINDS)
def test_record(kind, pmxcfs, cluster, host, released, web_app, c_daemon):
    released.install()
    set_the_scene(cluster, host)
    run("groupadd", "--system", GROUP)
    host.add_account(CLIENT, None, f"--groups={GROUP}")
    web_app.wrapper = as_user(CLIENT)
    with Service(), recording(RECORDINGS / f"{kind}.jsonl"):
        if kind == "login":
            assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0])
            assert not host.pamtester("ann@pve", "wrong")
            assert c_daemon(CLIENT)("login", "ann@pve", 0, "-", "-", PASSWORD)[0] == "OK"
            run("pveauth", "key-command", "ann@pve")
            assert host.pamtester("ann@pve", "battery staple", "battery staple", operations="chauthtok")
        elif kind == "browser":
            login = web_app.login("webauthn@pve")
            assert "another challenge" in login.finish(SoftKey.sample("es256").get("A" * 43))
        elif kind == "question":
            ask = c_daemon(CLIENT)
            assert ask("token", f"PVEAPIToken=joe@pve!ci={TOKEN_SECRET}")[0] == "OK"
            assert ask("ticket", "PVE:joe@pve:6B49F910::iNtc")[0] != "OK"
            time.sleep(1)
            assert ask("uid", run("id", "-u", "ann@pve").stdout.strip())[0] == "OK"
        elif kind == "command":
            Cli("pveauth", user="ann@pve")("user permissions")
            Cli("pveauth", user="ann@pve")("passwd ann@pve", PASSWORD, "battery staple", "battery staple")
        elif kind == "files":
            assert c_daemon()("has", "ann@pve", "/nodes", "Sys.Console") == ["OK", "yes"]
        else:
            run("pveauth", "user", "modify", "ann@pve", "--comment", "changed")
            assert not host.pamtester("nobody@pve", "wrong")
