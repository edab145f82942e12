"""`pveauth doctor` on a large site that is set up, on the cluster file system and with the service."""

import json
from pathlib import Path

from big_site import user_ids
from harness import Cluster, run
from on_cluster import FULL, settled_service, site
from timing import WORK, Sample, race, sample, table

SIZES = (1000, 10_000)


def give_keys(users: list[str]) -> None:
    """Copies of the file that pveauth writes for the first, since a command for each would take minutes."""
    key, cluster = WORK / "doctor-key", Cluster()
    if not key.exists():
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    run("pveauth", "user", "key", "add", users[0], f"{key}.pub")
    accounts = (line.split(":") for line in run("getent", "--service=pve", "passwd").stdout.splitlines())
    files = {fields[0]: f"priv/pveauth-keys/{fields[2]}.json" for fields in accounts}
    first = cluster.read(files[users[0]])
    for user in users[1:]:
        cluster.write(files[user], first.replace(users[0], user))


def measure() -> Sample:
    found = json.loads(run("pveauth", "doctor", "--json").stdout)
    assert {"root", "users", "keys", "expiry"} <= {finding["check"] for finding in found}
    return race(7, {"doctor": lambda: sample("run", "pveauth", "doctor")})["doctor"]


def doctor() -> None:
    """Every user has a shell, and a tenth have sudo. As many have a factor as tfa.cfg holds."""
    rows: dict[str, list[str]] = {"every user has a shell": [], "and every tenth a key": []}
    for size in SIZES:
        users = user_ids(size)
        with site(size, users[:FULL], []):
            cluster = Cluster()
            cluster.write("pveauth.cfg", "login-privilege: none\n")
            names = ", ".join(f"%pve-g{number:03}" for number in range(max(size // 400, 1)))
            Path("/etc/sudoers.d/bench").write_text(f"{names} ALL=(ALL) ALL\n")
            run("pveauth", "setup", "--yes")
            with settled_service():
                results = [measure()]
                give_keys(users[::10])
                results.append(measure())
            run("pveauth", "setup", "--undo")
            Path("/etc/sudoers.d/bench").unlink()
        for cells, result in zip(rows.values(), results):
            cells.append(f"{result.microseconds / 1000:.0f} ms, {result.mebibytes:.1f} MiB")
    table("pveauth doctor", ["1,000 users", "10,000 users"], rows)
