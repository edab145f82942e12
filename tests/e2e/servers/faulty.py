"""A TCP server that misbehaves in ways that a real one cannot be made to."""

import contextlib
import socket
import socketserver
import threading
import time
from typing import Callable, Iterator

import pytest

Behaviour = Callable[[socket.socket], None]


def stay_silent(connection: socket.socket) -> None:
    while connection.recv(1 << 16):
        pass


def hang_up(connection: socket.socket) -> None:
    connection.recv(1 << 16)


def answer_with(reply: bytes) -> Behaviour:
    def behave(connection: socket.socket) -> None:
        connection.recv(1 << 16)
        connection.sendall(reply)
        stay_silent(connection)

    return behave


def drip_after(start: bytes) -> Behaviour:
    """Begins a long reply and never finishes it, yet is never silent for long."""

    def behave(connection: socket.socket) -> None:
        connection.recv(1 << 16)
        connection.sendall(start)
        while True:
            time.sleep(0.2)
            connection.sendall(b"a")

    return behave


class Listener(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, behaviour: Behaviour, address: str, port: int) -> None:
        super().__init__((address, port), socketserver.BaseRequestHandler)
        self.port: int = self.server_address[1]
        self.connections = 0
        self._behaviour = behaviour
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: socket.socket, _: object) -> None:  # type: ignore[override]
        self.connections += 1
        with contextlib.suppress(OSError):
            self._behaviour(request)


@pytest.fixture
def listen() -> Iterator[Callable[..., Listener]]:
    """Serves a behaviour on loopback."""
    with contextlib.ExitStack() as servers:

        def start(behaviour: Behaviour, address: str = "127.0.0.1", port: int = 0) -> Listener:
            server = servers.enter_context(Listener(behaviour, address, port))
            servers.callback(server.shutdown)
            return server

        yield start
