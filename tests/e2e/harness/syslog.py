"""Collects what programs send to /dev/log."""

import socket
import threading
from pathlib import Path

from .process import wait_until

SOCKET = Path("/dev/log")
BARRIER = b"barrier"


class Syslog:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._caught_up = threading.Event()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        SOCKET.unlink(missing_ok=True)
        self._socket.bind(str(SOCKET))
        SOCKET.chmod(0o666)
        threading.Thread(target=self._collect, daemon=True).start()

    def _collect(self) -> None:
        while True:
            message = self._socket.recv(1 << 16)
            if message == BARRIER:
                self._caught_up.set()
            else:
                self._lines.append(message.decode(errors="backslashreplace"))

    def lines(self, *words: str) -> list[str]:
        """Every line sent so far that holds all of `words`, with its `<priority>` and date."""
        self._caught_up.clear()
        self._socket.sendto(BARRIER, str(SOCKET))
        self._caught_up.wait()
        return [line for line in self._lines if all(word in line for word in words)]

    @property
    def text(self) -> str:
        return "\n".join(self.lines())

    def expect(self, *words: str) -> str:
        """The latest line that holds all of `words`; fails if none comes."""
        return wait_until(lambda: self.lines(*words), f"a log line with {words}", patience=10)[-1]

    def clear(self) -> None:
        self.lines()
        self._lines.clear()
