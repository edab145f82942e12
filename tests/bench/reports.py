"""`pveauth report` on two nodes, where every user has a shell and a key, and has logged in on both."""

import base64
import hashlib
import json
import struct
import time

from big_site import user_ids
from harness import STATE_DIR, Cluster, Service, run, wait_until
from harness.paths import NODE_FILES
from on_cluster import FULL, site
from scenes.node_files import node_file
from timing import Sample, race, sample, table

SIZES = (1000, 10_000)


def give_keys_and_logins(cluster: Cluster) -> None:
    now = int(time.time())
    record = ["pveauth logins 1", f"since {now - 365 * 86_400}"]
    for line in run("getent", "--service=pve", "passwd").stdout.splitlines():
        user, _, uid, *_ = line.split(":")
        parts = b"ssh-ed25519", hashlib.sha256(user.encode()).digest()
        blob = b"".join(struct.pack(">I", len(part)) + part for part in parts)
        key = f"ssh-ed25519 {base64.b64encode(blob).decode()}"
        keys = [{"key": key, "comment": "laptop", "created": now, "expire": 0}]
        cluster.write(f"priv/pveauth-keys/{uid}.json", json.dumps({"version": 1, "user": user, "keys": keys}))
        fingerprint = base64.b64encode(hashlib.sha256(blob).digest()).decode().rstrip("=")
        record.append(f"login {uid} {now - int(uid)} key+totp SHA256:{fingerprint} : {user}")
    (STATE_DIR / "private/logins").write_text("\n".join(record) + "\n")


def report() -> None:
    results: list[dict[str, Sample]] = []
    kibibytes = []
    for users in SIZES:
        with site(users, user_ids(users)[:FULL * users // max(SIZES)], []) as pmxcfs:
            cluster = Cluster()
            pmxcfs.join()
            cluster.write("pveauth.cfg", "login-privilege: none\nlocal-groups: sudo=Sys.Modify\n")
            run("pveauth", "refresh")
            give_keys_and_logins(cluster)
            with Service():
                file = wait_until(node_file, "the node's file")
            assert file["logins"]["users"].count(",") == users
            cluster.write("priv/pveauth-nodes/node2.json", json.dumps(file))
            kibibytes.append((NODE_FILES / "node1.json").stat().st_size / 1024)

            rows = json.loads(run("pveauth", "report", "--output-format", "json").stdout)
            assert sum(bool(row["keys"] and row["keys"][0]["last-used"]) for row in rows) == users
            assert rows[-1]["shell"] == ["node1", "node2"] and rows[0]["unknown-nodes"] == []
            results.append(race(7, {
                form: lambda form=form: sample("run", "pveauth", "report", "--output-format", form)
                for form in ("text", "json", "csv")
            }))
    cells = {}
    for form, large in results[1].items():
        small = results[0][form]
        sizes = [f"{size.microseconds / 1000:.0f} ms, {size.mebibytes:.1f} MiB" for size in (small, large)]
        cells[form] = [*sizes, f"{large.microseconds / small.microseconds:.1f}×"]
    cells["a node's file"] = [*(f"{size:.0f} KiB" for size in kibibytes), ""]
    table("pveauth report, two nodes", ["1,000 users", "10,000 users", "growth"], cells)
