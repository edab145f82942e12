"""The file that each node's service keeps about its node, and the report that is made from those."""

import json
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Sequence

from harness import CONFIG_DIR, NODE, STATE_DIR, run, wait_until
from harness.paths import NODE_FILES
from harness.service import PROGRAM
from servers.pmxcfs import Pmxcfs

SECOND_MACHINE = f"""
hostname node2
mount --bind "$1/etc" /etc
mount --bind "$2" {CONFIG_DIR}
for directory in /run /home {STATE_DIR}; do mount -t tmpfs -o mode=755 tmpfs $directory; done
echo '127.0.1.2 node2' >>/etc/hosts
echo ready
exec sleep infinity
"""


def node_file(node: str = NODE) -> dict[str, Any]:
    """Empty while there is none, or the mount gives a part of one."""
    try:
        return json.loads((NODE_FILES / f"{node}.json").read_text())
    except (OSError, ValueError):
        return {}


def await_node_file(node: str = NODE) -> dict[str, Any]:
    """For a node that leaves no user out. After this, only a change makes its service write."""
    is_set_up = " pve" in Path("/etc/nsswitch.conf").read_text()

    def settled() -> dict[str, Any] | None:
        accounts = (file := node_file(node)).get("accounts", {})
        is_current = accounts.get("set-up") == is_set_up and not accounts["left-out"] + accounts["doubts"]
        return file if is_current else None

    file = wait_until(settled, "the node's file")
    assert file is not None
    return file


def report(*options: str, enter: Sequence[object] = (), user: str | None = None) -> dict[str, Any]:
    rows = json.loads(run(*enter, "pveauth", "report", "--output-format", "json", *options, user=user).stdout)
    return {row["userid"]: row for row in rows}


def without_the_machines_own_people() -> None:
    """Leaves root as the only account with a shell, and no rule of the machine's own in sudoers.d."""
    run("sed", "-i", "/^root:/!s|:[^:]*$|:/usr/sbin/nologin|", "/etc/passwd")
    for file in Path("/etc/sudoers.d").iterdir():
        file.unlink()


class SecondNode(ExitStack):
    """A copy of this machine, named node2, with its own /etc, homes and state. `with` ends it."""

    def __init__(self, pmxcfs: Pmxcfs, scratch: Path) -> None:
        super().__init__()
        self.etc = scratch / "etc"
        run("cp", "-ax", "/etc", self.etc)
        network = ["nsenter", f"--net={pmxcfs.other_network}"]
        script = ["sh", "-ec", SECOND_MACHINE, "sh", scratch, pmxcfs.other_node]
        machine = self._spawn(*network, "unshare", "--mount", "--uts", *script)
        assert machine.stdout is not None and machine.stdout.readline() == b"ready\n"
        self.enter = ["nsenter", f"--target={machine.pid}", "--mount", "--net", "--uts"]

    def run(self, *command: object) -> str:
        return run(*self.enter, *command).stdout

    def start_service(self) -> subprocess.Popen[bytes]:
        return self._spawn(*self.enter, PROGRAM)

    def _spawn(self, *command: object) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        self.enter_context(process)
        self.callback(process.kill)
        return process
