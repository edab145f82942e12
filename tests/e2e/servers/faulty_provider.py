"""An OpenID provider for the faults that a real one cannot be made to show, and an HTTP proxy."""

import json
import select
import socket
import ssl
import threading
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Iterator

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness import Cluster
from servers.oidc_provider import add_openid_realm
from servers.soft_key import base64url

PUBLISHED_KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))
SILENCE = object()


class FaultyProvider(ThreadingHTTPServer):
    """Approves `ann` at once, until a test changes one of the attributes."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        now = int(time.time())
        self.claims: dict[str, Any] = {
            "iss": self.url, "aud": "pve", "sub": "ann", "iat": now, "exp": now + 3600,
        }
        self.algorithm, self.key = "RS256", PUBLISHED_KEY
        self.poll_errors: list[str] = []
        # A reply is JSON, raw bytes or SILENCE.
        self.replies: dict[str, Any] = {
            "/.well-known/openid-configuration": {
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
                "n": base64url(PUBLISHED_KEY.public_key().public_numbers().n.to_bytes(256, "big")),
            }]},
            "/device": {
                "device_code": "device-secret", "user_code": "WXYZ-1234", "expires_in": 600, "interval": 1,
                "verification_uri": f"{self.url}/activate",
            },
            "/userinfo": {"sub": "ann"},
        }
        self.requests: list[tuple[str, float, dict[str, str]]] = []
        self.tunnels: list[str] = []
        self.closing = threading.Event()

    @property
    def discovery(self) -> dict[str, Any]:
        return self.replies["/.well-known/openid-configuration"]

    def use_tls(self, certificate: Path, key: Path) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, key)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = self.claims["iss"] = self.url.replace("http:", "https:")
        self.replies = json.loads(json.dumps(self.replies).replace("http:", "https:"))

    def add_realm(self, cluster: Cluster, **options: object) -> None:
        add_openid_realm(cluster, {"issuer_url": self.url, "client_id": "pve", "client_key": "k", **options})

    def times(self, path: str) -> list[float]:
        return [when for asked, when, _ in self.requests if asked == path]

    def form(self, path: str) -> dict[str, str]:
        return next(form for asked, _, form in self.requests if asked == path)

    def token_reply(self) -> dict[str, str]:
        if self.poll_errors:
            return {"error": self.poll_errors.pop(0)}
        signed = ".".join(base64url(json.dumps(p).encode()) for p in ({"alg": self.algorithm}, self.claims))
        signature = self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        token = f"{signed}.{base64url(b'' if self.algorithm == 'none' else signature)}"
        return {"access_token": "access-secret", "token_type": "Bearer", "id_token": token}


class _Handler(BaseHTTPRequestHandler):
    server: FaultyProvider

    def do_GET(self) -> None:
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.server.requests.append((self.path, time.monotonic(), dict(urllib.parse.parse_qsl(form))))
        reply = self.server.replies.get(self.path) or self.server.token_reply()
        if reply is SILENCE:
            self.server.closing.wait()
            return
        body = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(400 if isinstance(reply, dict) and "error" in reply else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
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
