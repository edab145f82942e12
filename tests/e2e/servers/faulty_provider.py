"""An OpenID provider for the faults that a real one cannot be made to show, and an HTTP proxy."""

import base64
import functools
import json
import select
import socket
import ssl
import threading
import time
import urllib.parse
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Callable, Iterator

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness import Cluster
from servers.oidc_provider import add_openid_realm
from servers.soft_key import base64url

SILENCE, HANG_UP = object(), object()
DISCOVERY = "/.well-known/openid-configuration"


@functools.cache
def rsa_key(_name: str) -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, 2048)


@dataclass
class Http:
    """A reply with a status and headers of its own."""

    status: int
    body: Any = b"<html>Oops"
    headers: dict[str, str] = field(default_factory=dict)


@dataclass
class Request:
    path: str
    time: float
    form: dict[str, str]
    # The id and the key in a Basic header.
    basic: tuple[str, ...] | None


class FaultyProvider(ThreadingHTTPServer):
    """Approves `ann` at once, until a test changes one of the attributes."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        now = int(time.time())
        self.claims: dict[str, Any] = {
            "iss": self.url, "aud": "pve", "sub": "ann", "iat": now, "exp": now + 3600,
        }
        self.algorithm, self.key = "RS256", "published"
        self.poll_errors: list[str] = []
        # A reply is JSON, raw bytes, an Http, SILENCE or HANG_UP. These come once each, before the usual.
        self.first: dict[str, list[Any]] = {}
        # It sees each request to /device and /token, and may give a reply in place of the usual one.
        self.gate: Callable[[Request], Any] = lambda _: None
        self.replies: dict[str, Any] = {
            DISCOVERY: {
                "issuer": self.url,
                "authorization_endpoint": f"{self.url}/authorize",
                "device_authorization_endpoint": f"{self.url}/device",
                "token_endpoint": f"{self.url}/token",
                "userinfo_endpoint": f"{self.url}/userinfo",
                "jwks_uri": f"{self.url}/keys",
                "response_types_supported": ["code"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": ["RS256", "none"],
            },
            "/keys": {"keys": [{
                "kty": "RSA", "e": "AQAB",
                "n": base64url(rsa_key("published").public_key().public_numbers().n.to_bytes(256, "big")),
            }]},
            "/device": {
                "device_code": "device-secret", "user_code": "WXYZ-1234", "expires_in": 600, "interval": 1,
                "verification_uri": f"{self.url}/activate",
            },
            "/userinfo": {"sub": "ann"},
        }
        self.requests: list[Request] = []
        self.tunnels: list[str] = []
        self.closing = threading.Event()

    @property
    def discovery(self) -> dict[str, Any]:
        return self.replies[DISCOVERY]

    def use_tls(self, certificate: Path, key: Path) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, key)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = self.claims["iss"] = self.url.replace("http:", "https:")
        self.replies = json.loads(json.dumps(self.replies).replace("http:", "https:"))

    def use_name(self, name: str) -> None:
        self.url = self.claims["iss"] = self.url.replace("127.0.0.1", name)
        self.replies = json.loads(json.dumps(self.replies).replace("127.0.0.1", name))

    def add_realm(self, cluster: Cluster, **options: object) -> None:
        add_openid_realm(cluster, {"issuer_url": self.url, "client_id": "pve", "client_key": "k", **options})

    def times(self, path: str) -> list[float]:
        return [request.time for request in self.requests if request.path == path]

    def form(self, path: str) -> dict[str, str]:
        return next(request.form for request in self.requests if request.path == path)

    def sign(self, claims: dict[str, Any]) -> str:
        signed = ".".join(base64url(json.dumps(part).encode()) for part in ({"alg": self.algorithm}, claims))
        signature = rsa_key(self.key).sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{base64url(b'' if self.algorithm == 'none' else signature)}"

    def token_reply(self) -> dict[str, Any]:
        if self.poll_errors:
            return {"error": self.poll_errors.pop(0)}
        return {"access_token": "access-secret", "token_type": "Bearer", "id_token": self.sign(self.claims)}

    def answer(self, request: Request) -> Any:
        self.requests.append(request)
        if self.first.get(request.path):
            return self.first[request.path].pop(0)
        instead = self.gate(request) if request.path in ("/device", "/token") else None
        return instead or self.replies.get(request.path) or self.token_reply()


class _Handler(BaseHTTPRequestHandler):
    server: FaultyProvider

    def do_GET(self) -> None:
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        form = dict(urllib.parse.parse_qsl(sent.decode()))
        scheme, _, credentials = self.headers.get("Authorization", "").partition(" ")
        basic = None
        if scheme == "Basic":
            basic = tuple(map(urllib.parse.unquote_plus, base64.b64decode(credentials).decode().split(":")))
        reply = self.server.answer(Request(self.path, time.monotonic(), form, basic))
        if reply is SILENCE:
            self.server.closing.wait()
        if reply is SILENCE or reply is HANG_UP:
            return
        if not isinstance(reply, Http):
            reply = Http(400 if isinstance(reply, dict) and reply.get("error") else 200, reply)
        body = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        self.send_response(reply.status)
        headers = {"Content-Type": "application/json", "Content-Length": str(len(body)), **reply.headers}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def do_CONNECT(self) -> None:
        """As a proxy, reaches only ports on loopback."""
        self.server.tunnels.append(self.path)
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as upstream:
            self.send_response(200)
            self.end_headers()
            while True:
                source = select.select([self.connection, upstream], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                (self.connection if source is upstream else upstream).sendall(data)

    def log_message(self, *_: object) -> None:
        pass


@pytest.fixture
def faulty() -> Iterator[FaultyProvider]:
    with FaultyProvider() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()
