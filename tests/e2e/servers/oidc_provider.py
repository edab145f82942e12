"""The oidc-provider package, and a person who signs in to it."""

import html
import json
import re
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any, Callable, Iterator

import pytest

from harness import Cluster, free_port, need, wait_for_port

PACKAGE = Path(__file__).parent / "oidc"
CALLBACK = "http://localhost/callback"


class _StopAtCallback(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> urllib.request.Request | None:
        return None if arguments[-1].startswith(CALLBACK) else super().redirect_request(*arguments)


class OidcProvider:
    def __init__(self, port: int, accounts: Path) -> None:
        self.url = f"http://127.0.0.1:{port}"
        self._accounts = accounts

    def set_claims(self, account: str, **claims: object) -> None:
        self._accounts.write_text(json.dumps({account: claims}))

    def add_realm(self, cluster: Cluster, **options: object) -> None:
        """Adds the realm `sso`. Underscores in the options stand for hyphens; `None` leaves one out."""
        defaults = {"issuer_url": self.url, "client_id": "pve", "client_key": "secret: 100%"}
        add_openid_realm(cluster, {**defaults, **options})

    def sign_in(self, address: str, account: str, deny: bool = False) -> str:
        """Submits each page's form. Returns the address that the browser ends at."""
        browser = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor(), _StopAtCallback()
        )
        form: bytes | None = None
        for _ in range(6):
            try:
                with browser.open(address, form) as reply:
                    page, address = reply.read().decode(), reply.url
            except urllib.error.HTTPError as redirect:
                assert redirect.headers.get("Location", "").startswith(CALLBACK), redirect.read()
                return redirect.headers["Location"]
            action = re.search(r'<form[^>]* action="([^"]+)"', page)
            if not action or (deny and form):
                return address
            fields = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page))
            fields.update({"abort": "yes"} if deny else {"login": account, "password": "any"})
            address = urllib.parse.urljoin(address, html.unescape(action[1]))
            form = urllib.parse.urlencode(fields).encode()
        raise AssertionError(f"the provider keeps asking: {page}")

    def approve(self, account: str, deny: bool = False) -> Callable[[str], str]:
        """An answer to the login prompt that uses nothing but what the prompt shows."""

        def answer(prompt: str) -> str:
            address = re.search(r"http://\S+/device\b", prompt)
            code = re.search(r"\b[A-Z]{4}-[A-Z]{4}\b", prompt)
            assert address and code, prompt
            self.sign_in(f"{address[0]}?user_code={code[0]}", account, deny)
            return ""

        return answer


def add_openid_realm(cluster: Cluster, options: dict[str, object]) -> None:
    given = {key.replace("_", "-"): value for key, value in options.items() if value is not None}
    cluster.add_realm("openid", "sso", **given)


@pytest.fixture(scope="module")
def provider(tmp_path_factory: pytest.TempPathFactory) -> Iterator[OidcProvider]:
    need("node", PACKAGE / "node_modules/oidc-provider")
    port, accounts = free_port(), tmp_path_factory.mktemp("oidc") / "accounts.json"
    accounts.write_text("{}")
    server = subprocess.Popen(["node", PACKAGE / "provider.js", str(port), accounts])
    try:
        wait_for_port(port, server)
        yield OidcProvider(port, accounts)
    finally:
        server.terminate()
        server.wait()
