"""Writes Proxmox's files directly, as Proxmox would, without the code under test."""

import base64
import hashlib
import json
import uuid
from pathlib import Path
from typing import Iterable

from .passwords import hashed
from .paths import CONFIG_DIR


class Cluster:
    """NSS sees a change only after `pveauth refresh` or `host.setup()`."""

    def __init__(self, directory: Path = CONFIG_DIR) -> None:
        self.directory = directory
        directory.mkdir(mode=0o755, exist_ok=True)
        (directory / "priv").mkdir(mode=0o700, exist_ok=True)

    def read(self, name: str) -> str:
        file = self.directory / name
        return file.read_text(errors="surrogateescape") if file.exists() else ""

    def write(self, name: str, content: str | bytes) -> None:
        file = self.directory / name
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.write_bytes(content.encode(errors="surrogateescape") if isinstance(content, str) else content)
        file.chmod(0o600 if name.startswith("priv/") else 0o640)

    def append(self, name: str, *lines: str) -> None:
        self.write(name, self.read(name) + "".join(f"{line}\n" for line in lines))

    def replace(self, name: str, old: str, new: str) -> None:
        content = self.read(name)
        assert old in content, f"{name} does not hold {old!r}"
        self.write(name, content.replace(old, new))

    def add_realm(self, kind: str, name: str, **options: object) -> None:
        """For a key with a hyphen, pass `**{"case-sensitive": 0}`."""
        lines = (f"\t{key} {value}" for key, value in options.items())
        self.append("domains.cfg", f"{kind}: {name}", *lines, "")

    def add_user(
        self,
        userid: str,
        password: str | None = None,
        *,
        enable: bool = True,
        expire: int = 0,
        keys: str = "",
        groups: Iterable[str] = (),
        may_log_in: bool = True,
    ) -> None:
        """`password` is for the pve realm. `may_log_in` grants Sys.Console on /nodes."""
        self.append("user.cfg", f"user:{userid}:{int(enable)}:{expire}:::::{keys}:")
        self.append("user.cfg", *(f"group:{group}:{userid}::" for group in groups))
        if may_log_in:
            self.grant("/nodes", userid, "PVESysAdmin")
        if password is not None:
            self.append("priv/shadow.cfg", f"{userid.rpartition('@')[0]}:{hashed(password)}:")

    def grant(self, path: str, subject: str, role: str, propagate: bool = True) -> None:
        self.append("user.cfg", f"acl:{int(propagate)}:{path}:{subject}:{role}:")

    def add_token(self, token_id: str, privsep: bool = False) -> str:
        """Returns the token's secret."""
        secret = str(uuid.uuid4())
        self.append("user.cfg", f"token:{token_id}:0:{int(privsep)}::")
        self.append("priv/token.cfg", f"{token_id} {secret}")
        return secret

    def add_totp(self, userid: str, enable: bool = True) -> str:
        """Gives an existing user a TOTP entry in tfa.cfg, and returns its Base32 secret."""
        secret = base64.b32encode(hashlib.sha1(userid.encode()).digest()).decode()
        uri = f"otpauth://totp/test?secret={secret}&digits=6&algorithm=SHA1&period=30"
        entry = {"id": str(uuid.uuid4()), "description": "phone", "created": 1750000000, "entry": uri}
        factors = json.loads(self.read("priv/tfa.cfg") or '{"users":{}}')
        entries = factors.setdefault("users", {}).setdefault(userid, {}).setdefault("totp", [])
        entries.append(entry if enable else {**entry, "enable": False})
        self.write("priv/tfa.cfg", json.dumps(factors))
        line = next(line for line in self.read("user.cfg").split("\n") if line.startswith(f"user:{userid}:"))
        self.replace("user.cfg", line, ":".join([*line.split(":")[:8], "x", ""]))
        return secret
