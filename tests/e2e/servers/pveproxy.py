"""A stand-in for pveproxy, Proxmox's API server. docs/develop/testing.md says what it can do.

`python3 -m servers.pveproxy [ROOT]` serves from a process of its own, and prints a line once it listens.
It ends with its standard input.
"""

import contextlib
import os
import re
import socket
import ssl
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

from harness import NODE, Cluster

from . import pveproxy_keys as keys
from .pveproxy_guests import Site
from .pveproxy_http import JSON, Refusal, Reply, Request, Wire, json_reply, match, server_error
from .pveproxy_schema import apidoc, calls, verify

PORT = 8006
APIDOC, DEFAULTS = "usr/share/pve-docs/api-viewer/apidoc.js", "etc/default/pveproxy"
REQUESTS_PER_CONNECTION = 100
# What the calls below give. It must never reach a user.
CREDENTIAL = "a-credential-of-the-stand-in"
GIVE_CREDENTIALS = [
    "POST /access/ticket", "POST /access/vncticket", "GET /access/users", "GET /access/users/{userid}",
    "POST /access/users/{userid}/token/{tokenid}", "POST /access/tfa/{userid}",
    *(f"POST /nodes/{{node}}/{call}" for call in ("termproxy", "vncshell", "spiceshell")),
    *(
        f"POST /nodes/{{node}}/{kind}/{{vmid}}/{call}"
        for kind in ("qemu", "lxc") for call in ("vncproxy", "spiceproxy", "mtunnel")
    ),
]


def node_address(root: Path) -> str:
    """Not asked of the resolver, since `root` may be that of another machine."""
    entries = map(str.split, (root / "etc/hosts").read_text().splitlines())
    return next(entry[0] for entry in entries if NODE in entry)


def hang_up(_request: Request) -> None:
    """A handler that closes the connection once it has read the request."""
    raise ConnectionAbortedError


def read_for_ever(wire: Wire) -> None:
    while True:
        wire.read(1)


def write_for_ever(wire: Wire) -> None:
    while True:
        wire.connection.sendall(b"a" * (1 << 16))


def drip_for_ever(wire: Wire) -> None:
    while True:
        time.sleep(0.2)
        wire.connection.sendall(b"a")


# Answers for `route`. The two that are too long go on until the client leaves.
SILENCE = Reply(then=read_for_ever)
HUGE = Reply(b'{"data":"', headers={"Content-Length": str(1 << 40)}, then=write_for_ever)
DRIPPING = Reply(b'{"data":"', headers={"Content-Length": "100000"}, then=drip_for_ever)
CUT_SHORT = Reply(b'{"data":"', headers={"Content-Length": "100"}, then=lambda _: None)
NOT_JSON = Reply(b"<html>It works!</html>", headers={"Content-Type": "text/html"})


@dataclass
class Override:
    method: str
    template: str
    answer: Any
    times: int | None


class Pveproxy(Site):
    """Listens once made; `with` stops it. It needs /etc/pve, and accepts the enabled users of user.cfg."""

    def __init__(self, root: Path = Path("/")) -> None:
        assert root != Path("/") or os.environ.get("PVEAUTH_SANDBOX") == "1", "start this in tests/sandbox"
        super().__init__()
        self.requests: list[Request] = []
        self.connections = 0
        self.release, self.address = 9, node_address(root)
        # In seconds: before every answer, before a 401, and until an idle connection is closed.
        self.delay, self.refusal_delay, self.idle_limit = 0.0, 3.0, 5.0
        self._root, self._cluster = root, Cluster(root / "etc/pve")
        self._routes = self.routes()
        for call in GIVE_CREDENTIALS:
            method, path = call.split()
            self._routes[method, path] = lambda _: {"ticket": CREDENTIAL}
        self._overrides: list[Override] = []
        self._state = threading.RLock()
        self._listener: socket.socket | None = None
        self._open: set[socket.socket] = set()
        keys.install(self._cluster)
        self._present("node")
        self.install_apidoc("current")
        self.start()

    def __enter__(self) -> "Pveproxy":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()
        for file in APIDOC, DEFAULTS:
            (self._root / file).unlink(missing_ok=True)

    def route(self, method: str, template: str, answer: Any, times: int | None = None) -> None:
        """Answers a call, for ever or so many `times`, once its ticket and CSRF token have passed.

        `template` is below /api2/json, and may hold `{names}`. `answer` is the data, a Reply, a Refusal, or
        a function from the Request to one of those. The latest route that fits is taken.
        """
        self._overrides.insert(0, Override(method, template, answer, times))

    def replay(self, recording: dict[str, Any]) -> None:
        """Gives a recorded answer, byte for byte: a line of api.jsonl, or one of cli.jsonl that has `api`."""
        call = recording.get("api", recording)
        kind = call.get("content_type", JSON)
        reply = Reply(call["body"].encode(), call["status"], call.get("reason", "OK"))
        reply.headers = {"Content-Type": kind} if kind else {}
        self.route(call["method"], unquote(call["path"]).removeprefix("/api2/json"), reply)

    def changes(self) -> list[Request]:
        return [request for request in self.requests if request.method != "GET"]

    def install_apidoc(self, kind: str | None) -> None:
        """The kinds are "current" and "stale"; with None there is no such file."""
        file = self._root / APIDOC
        file.unlink(missing_ok=True)
        if kind:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(apidoc(stale={"current": False, "stale": True}[kind]))

    def use_wrong_certificate(self) -> None:
        """It bears the node's name, but is not in /etc/pve."""
        self._present("wrong")

    def use_custom_certificate(self) -> None:
        """As after ACME: pveproxy-ssl.pem holds a chain, and pve-ssl.pem stays."""
        chain = "".join((keys.key_pair(name) / "certificate").read_text() for name in ("custom", "wrong"))
        self._cluster.write(f"nodes/{NODE}/pveproxy-ssl.pem", chain)
        self._present("custom")

    def listen_on(self, address: str) -> None:
        """As with LISTEN_IP."""
        (self._root / DEFAULTS).write_text(f'LISTEN_IP="{address}"\n')
        self.address = address
        self.restart()

    def start(self) -> None:
        family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        self._listener = socket.create_server((self.address, PORT), family=family, backlog=256)
        self._acceptor = threading.Thread(target=self._accept, args=[self._listener], daemon=True)
        self._acceptor.start()

    def stop(self) -> None:
        """Cuts every connection. Guests and tasks stay as they are."""
        if listener := self._listener:
            self._listener = None
            listener.shutdown(socket.SHUT_RDWR)
            self._acceptor.join()
            listener.close()
        with self._state:
            for connection in self._open:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def restart(self) -> None:
        self.stop()
        self.start()

    def _present(self, name: str) -> None:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(keys.key_pair(name) / "certificate", keys.key_pair(name) / "key")
        self._tls = tls

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection = listener.accept()[0]
                with self._state:
                    self.connections += 1
                    self._open.add(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, plain: socket.socket) -> None:
        try:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with contextlib.suppress(OSError), self._tls.wrap_socket(plain.dup(), server_side=True) as tls:
                self._converse(Wire(tls))
        finally:
            with self._state:
                self._open.remove(plain)
                plain.close()

    def _converse(self, wire: Wire) -> None:
        for number in range(1, REQUESTS_PER_CONNECTION + 1):
            wire.connection.settimeout(self.idle_limit)
            request = Request.read(wire)
            wire.connection.settimeout(None)
            reply = self._reply_to(request)
            time.sleep(self.delay + self.refusal_delay * (reply.status == 401))
            goes_on = number < REQUESTS_PER_CONNECTION and reply.status == 200
            goes_on &= request.headers.get("connection", "").lower() != "close"
            if reply is not SILENCE:
                wire.connection.sendall(reply.encode(goes_on))
            if reply.then:
                return reply.then(wire)
            if not goes_on:
                return

    def user_of(self, ticket: bytes) -> str | None:
        return keys.user_of(self._cluster, ticket)

    def _reply_to(self, request: Request) -> Reply:
        cookie = re.search(r"(?:^|; *)PVEAuthCookie=([^;]+)", request.headers.get("cookie", ""))
        request.user = cookie and self.user_of(unquote_to_bytes(cookie[1]))
        self.requests.append(request)
        if not request.user:
            return Reply(b"", 401, "Authentication failed!" if cookie else "No ticket")
        token = request.headers.get("csrfpreventiontoken", "")
        if request.method != "GET" and not keys.is_csrf_token(self._cluster, request.user, token):
            return Reply(b"", 401, "Permission denied - invalid csrf token")
        if request.body and request.method not in ("POST", "PUT"):
            return server_error(501, f"Unexpected content for method '{request.method}'")
        if request.segments[:2] != ["api2", "json"]:
            return server_error(500, f"no such file '{request.target}'")
        try:
            answer = self._answer(request)
        except Refusal as refusal:
            answer = refusal
        if isinstance(answer, Refusal):
            return answer.reply(self.release)
        return answer if isinstance(answer, Reply) else json_reply({"data": answer})

    def _answer(self, request: Request) -> Any:
        # A test's own function runs outside the lock, so that it may wait.
        if override := self._override_for(request):
            return override.answer(request) if callable(override.answer) else override.answer
        return self.usual_answer(request)

    def _override_for(self, request: Request) -> Override | None:
        with self._state:
            for override in self._overrides:
                names = match(override.template, request.segments[2:])
                if override.method == request.method and names is not None and override.times != 0:
                    request.names = names
                    override.times = override.times and override.times - 1
                    return override
        return None

    def usual_answer(self, request: Request) -> Any:
        """What the call does without any `route`."""
        for call, handler in self._routes.items():
            if call[0] == request.method and (names := match(call[1], request.segments[2:])) is not None:
                request.names = names
                with self._state:
                    self.check_access(request)
                    if call in calls():
                        verify(calls()[call], request)
                    return handler(request)
        return Refusal(501, f"Method '{request.method} {request.path}' not implemented")


if __name__ == "__main__":
    with Pveproxy(*map(Path, sys.argv[1:])):
        print("listening", flush=True)
        sys.stdin.read()
