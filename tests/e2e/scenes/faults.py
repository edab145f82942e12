"""What the tests of load and faults share."""

import hashlib
import hmac
import json
from dataclasses import dataclass
from pathlib import Path

from harness import CONFIG_DIR, Cluster, run
from harness.paths import NODE_FILES

PASSWORD = "correct horse"
RECOVERY_KEYS = [f"1a2b-3c4d-5e6f-{number:04x}" for number in range(10)]
FAILURES_DIR = Path("/run/pve-private/tfa-challenges")
# Processor time, unlike time on the clock, does not grow on a busy machine.
CAPS = ["prlimit", "--cpu=60", f"--as={512 << 20}"]


@dataclass
class Secrets:
    totp: str
    token: str


def add_joe(cluster: Cluster) -> Secrets:
    """joe@pve has something in every file: a group, a password, a token, TOTP and recovery keys."""
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"])
    secrets = Secrets(token=cluster.add_token("joe@pve!ci"), totp=cluster.add_totp("joe@pve"))
    salt = "1ba7c71afa5818f9"
    entries = [hmac.new(salt.encode(), key.encode(), hashlib.sha256).hexdigest() for key in RECOVERY_KEYS]
    factors = json.loads(cluster.read("priv/tfa.cfg"))
    factors["users"]["joe@pve"]["recovery"] = {"secret": salt, "entries": entries, "created": 1750000020}
    cluster.write("priv/tfa.cfg", json.dumps(factors))
    (FAILURES_DIR / "joe@pve").unlink(missing_ok=True)
    return secrets


def enrol(cluster: Cluster, users: list[str]) -> dict[str, str]:
    """Adds users with a password and TOTP, and returns their secrets."""
    for user in users:
        cluster.add_user(user, PASSWORD)
    return {user: cluster.add_totp(user) for user in users}


def contents(directory: Path = CONFIG_DIR) -> dict[str, bytes]:
    # A real pmxcfs gains corosync.conf when a fault makes it join a cluster.
    files = (path for path in directory.rglob("[!.]*") if path.is_file() and path.name != "corosync.conf")
    # The service writes the node's own file when it sees fit.
    files = (file for file in files if file.parent != NODE_FILES)
    return {str(file.relative_to(directory)): file.read_bytes() for file in files}


def failures(userid: str) -> dict[str, int]:
    return json.loads((FAILURES_DIR / userid).read_text())


def complaints(*checks: str) -> list[str]:
    """What these checks of doctor find wrong, each with its remedy."""
    findings = json.loads(run("pveauth", "doctor", "--output-format", "json", check=False).stdout)
    return [f"{f['message']}: {f['remedy']}" for f in findings if f["check"] in checks and "remedy" in f]
