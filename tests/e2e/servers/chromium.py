"""Headless Chromium with a virtual authenticator, on a page served from localhost."""

import json
import os
import shutil
import subprocess
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Iterator

import pytest

from harness import free_port, need, wait_for_port
from harness.process import PATIENCE

FLAGS = [
    "--headless=new", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
]
CEREMONY = """
const [verb, options, done] = arguments;
const parse = verb == 'create' ? 'parseCreationOptionsFromJSON' : 'parseRequestOptionsFromJSON';
navigator.credentials[verb]({publicKey: PublicKeyCredential[parse](options)})
    .then((credential) => done(JSON.stringify(credential)), (error) => done(String(error)));
"""


class _BlankPage(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


class Chromium:
    def __init__(self, driver_port: int, origin: str) -> None:
        self.origin = origin
        self._url = f"http://127.0.0.1:{driver_port}/session"
        flags = FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else [])
        wanted = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
            "timeouts": {"script": int(PATIENCE * 1000)},
        }
        self._url += "/" + self._call("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        self._call("/url", {"url": origin})
        self._call("/webauthn/authenticator", {"protocol": "ctap2", "transport": "usb"})

    def credentials(self, verb: str, options: dict[str, Any]) -> str:
        """navigator.credentials.create or .get. Returns the credential as JSON, or the error's text."""
        return self._call("/execute/async", {"script": CEREMONY, "args": [verb, options["publicKey"]]})

    def quit(self) -> None:
        self._call("", {}, "DELETE")

    def _call(self, path: str, body: dict[str, Any], method: str = "POST") -> Any:
        request = urllib.request.Request(self._url + path, json.dumps(body).encode(), method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return json.load(reply)["value"]


@pytest.fixture
def chromium(tmp_path: os.PathLike[str]) -> Iterator[Chromium]:
    need("chromium", "chromedriver")
    port = free_port()
    with ThreadingHTTPServer(("127.0.0.1", 0), _BlankPage) as page:
        threading.Thread(target=page.serve_forever, args=(0.02,), daemon=True).start()
        driver = subprocess.Popen(["chromedriver", f"--port={port}"], env={**os.environ, "HOME": tmp_path})
        try:
            wait_for_port(port, driver)
            browser = Chromium(port, f"http://localhost:{page.server_port}")
            yield browser
            browser.quit()
        finally:
            driver.terminate()
            driver.wait()
            page.shutdown()
