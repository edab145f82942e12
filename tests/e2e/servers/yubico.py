"""A real validation server with software keys, and a scripted one for forged replies."""

import base64
import hashlib
import hmac
import os
import shutil
import signal
import socket
import tempfile
import urllib.parse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Iterator

import pytest

from harness import free_port, need, run, wait_for_port

API_SECRET = "12345678901234567890"
API_KEY = base64.b64encode(API_SECRET.encode()).decode()
PATH = "/wsapi/2.0/verify"
EMPTY_DATABASE = Path("/etc/yubiserver/yubiserver.sqlite.init")


def tfa_option(port: int, key: str = API_KEY, origin: str = "http://127.0.0.1") -> str:
    """A realm's `tfa`. It always has a URL, since the default one is Yubico's public server."""
    return f"type=yubico,id=1,key={key},url={origin}:{port}{PATH}"


class YubiKey:
    PRIVATE_ID = "010203040506"

    def __init__(self, public_id: str) -> None:
        need("ykgenerate")
        self.public_id = public_id
        self.aes_key = hashlib.sha256(public_id.encode()).hexdigest()[:32]
        self._uses = 0

    def touch(self) -> str:
        self._uses += 1
        token = run("ykgenerate", self.aes_key, self.PRIVATE_ID, f"{self._uses:04x}", "0000", "00", "00")
        return self.public_id + token.stdout.strip()


class YubiServer:
    def __init__(self, directory: Path) -> None:
        need("yubiserver", "yubiserver-admin", EMPTY_DATABASE)
        self.port = free_port()
        self._database = directory / "keys.db"
        shutil.copy(EMPTY_DATABASE, self._database)
        run("yubiserver-admin", "-b", self._database, "-p", "-a", "pve", API_SECRET)
        run("chown", "-R", "yubiserver", directory)
        run("yubiserver", "-d", self._database, "-l", directory / "log", "-p", self.port)
        wait_for_port(self.port)

    def add_key(self, public_id: str) -> YubiKey:
        key = YubiKey(public_id)
        fields = public_id, public_id, key.PRIVATE_ID, key.aes_key
        run("yubiserver-admin", "-b", self._database, "-y", "-a", *fields)
        return key

    def close(self) -> None:
        """It forks into the background, so it is known only by the database on its command line."""
        for process in run("pgrep", "-f", f"^yubiserver -d {self._database} ", check=False).stdout.split():
            os.kill(int(process), signal.SIGKILL)


@pytest.fixture
def yubiserver() -> Iterator[YubiServer]:
    with tempfile.TemporaryDirectory() as directory:
        server = YubiServer(Path(directory))
        yield server
        server.close()


def signature(pairs: dict[str, str], secret: str = API_SECRET) -> str:
    text = "&".join(f"{name}={value}" for name, value in sorted(pairs.items()) if name != "h")
    return base64.b64encode(hmac.digest(secret.encode(), text.encode(), "sha1")).decode()


def signed(request: dict[str, str], secret: str = API_SECRET, **changes: str) -> bytes:
    """The reply that accepts `request`, but for `changes`. An empty value leaves its line out."""
    pairs = {"t": "2026-01-01T00:00:00Z", "otp": request["otp"], "nonce": request["nonce"], "status": "OK"}
    pairs = {name: value for name, value in {**pairs, **changes}.items() if value}
    lines = {"h": signature(pairs, secret), **pairs}
    return "".join(f"{name}={value}\r\n" for name, value in lines.items()).encode()


@dataclass
class ScriptedYubico:
    """Serve it with `listen`."""

    body: Callable[[dict[str, str]], bytes] = signed
    head: str = "200 OK"
    requests: list[dict[str, str]] = field(default_factory=list)

    def __call__(self, connection: socket.socket) -> None:
        lines = iter(connection.makefile("rb").readline, b"")
        target = next(lines).split()[1].decode()
        next(line for line in lines if line == b"\r\n")
        self.requests.append(dict(urllib.parse.parse_qsl(target.partition("?")[2])))
        body = self.body(self.requests[-1])
        connection.sendall(f"HTTP/1.1 {self.head}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body)
