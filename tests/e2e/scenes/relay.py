"""A node with guest commands, and a user's end of the relay that shows every byte that comes back."""

import json
import socket
import struct
import sys
from pathlib import Path
from typing import Any, Iterator

import pytest

from harness import CONFIG_DIR, Cluster, Host, Service, run
from harness.process import PATIENCE
from harness.service import SOCKET, directory, message
from servers.pveproxy import Pveproxy

JOE, ANN = "joe@pve", "ann@pve"
CONNECT = """import socket, sys
caller = socket.socket(fileno=int(sys.argv[1]))
caller.connect(sys.argv[2])
caller.sendall(bytes.fromhex(sys.argv[3]))
"""


@pytest.fixture
def relay(cluster: Cluster, pveproxy: Pveproxy, host: Host) -> Iterator[Service]:
    """Joe and Ann have a shell and guest commands. Name `pmxcfs`, if at all, before this fixture."""
    for user in JOE, ANN:
        cluster.add_user(user, "secret-one")
    cluster.append("pveauth.cfg", "guest-commands: 1")
    host.setup()
    with Service() as service:
        yield service


def helpers(service: Service) -> list[Path]:
    found = run("pgrep", "--parent", service.pid, "--full", "helper pveproxy", check=False)
    return [Path("/proc", pid) for pid in found.stdout.split()]


class Refused(Exception):
    def __init__(self, error: dict[str, str]) -> None:
        super().__init__(f"{error['kind']}: {error['message']}")


class Caller:
    """Connects as `user`. Each error of the relay is raised, with its kind in front."""

    def __init__(self, user: str | None) -> None:
        self.received = bytearray()
        self._socket = socket.socket(socket.AF_UNIX)
        hello = message({"version": 1, "purpose": {"Guests": {"config_dir": directory(CONFIG_DIR)}}})
        number = self._socket.fileno()
        run(sys.executable, "-IS", "-c", CONNECT, number, SOCKET, hello.hex(), user=user, pass_fds=[number])
        self._socket.settimeout(PATIENCE)
        assert (welcome := self.receive()[0]) == "Accepted", welcome
        self.greeting = self.verdict()

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def _read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            assert (piece := self._socket.recv(count - len(data))), "the service has closed the connection"
            data += piece
        self.received += data
        return bytes(data)

    def send(self, content: Any, attachment: bytes = b"") -> None:
        self._socket.sendall(message(content, attachment))

    def receive(self) -> tuple[Any, bytes]:
        text, attachment = map(self._read, struct.unpack("<II", self._read(8)))
        return json.loads(text), attachment

    def verdict(self, *answers: str) -> Any:
        left = list(answers)
        while True:
            turn = self.receive()[0]
            if turn == "Password" or "Ask" in turn:
                assert left, f"nothing was to be asked, but there came {turn}"
                self.send("Attached", left.pop(0).encode())
            elif "Done" in turn:
                assert "Err" in turn["Done"] or not left, "some answers were not asked for"
                return unwrapped(turn["Done"])

    def begin(self, method: str, path: str | list[str], **parameters: object) -> None:
        segments = path.strip("/").split("/") if isinstance(path, str) else path
        pairs = [[name, str(value)] for name, value in parameters.items()]
        self.send({"Call": {"method": method, "path": segments, "parameters": pairs}})

    def call(self, method: str, path: str | list[str], *answers: str, **parameters: object) -> Any:
        self.begin(method, path, **parameters)
        pieces = [self.verdict(*answers)]
        while not pieces[-1]["is_last"]:
            pieces.append(self.verdict())
        return json.loads("".join(piece["text"] for piece in pieces))

    def open_console(self, vmid: int = 101, kind: str = "lxc", node: str = "node1") -> "Caller":
        self.send({"Console": {"node": node, "kind": kind, "vmid": vmid, "serial": None}})
        self.verdict()
        return self

    def read_through(self, mark: bytes) -> None:
        shown = b""
        while mark not in shown:
            screen, output = self.receive()
            assert screen == "Output", screen
            shown = shown[-len(mark):] + output

    def ending(self) -> str:
        """Why the console was closed."""
        while (screen := self.receive()[0]) == "Output":
            pass
        return unwrapped(screen["Closed"])


def unwrapped(result: dict[str, Any]) -> Any:
    if "Err" in result:
        raise Refused(result["Err"])
    return result["Ok"]
