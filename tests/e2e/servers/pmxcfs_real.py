"""Runs a real pmxcfs: alone, or with a second one in namespaces of its own, joined through Corosync."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

from harness import NODE, need, run, wait_until

from .pmxcfs_node import Node, free_buffers

ADDRESS = "192.0.2.1"
HOSTS = Path("/etc/hosts")
DATABASE = Path("/var/lib/pve-cluster")
# The other node has two votes, so a cut takes the quorum from this one only.
COROSYNC_CONF = """\
totem {
  version: 2
  cluster_name: test
  config_version: 1
  token: 1000
  interface {
    linknumber: 0
    knet_ping_interval: 100
    knet_ping_timeout: 1000
    knet_pong_count: 1
  }
}
quorum {
  provider: corosync_votequorum
}
logging {
  to_syslog: no
}
system {
  sched_rr: no
}
nodelist {
  node {
    name: node1
    nodeid: 1
    quorum_votes: 1
    ring0_addr: 198.51.100.1
  }
  node {
    name: node2
    nodeid: 2
    quorum_votes: 2
    ring0_addr: 198.51.100.2
  }
}
"""
# $1/etc is a shared mount, so what pmxcfs mounts on this /etc/pve shows outside as $1/etc/pve.
SECOND_MACHINE = """
hostname node2
ip link set lo up
mount --bind "$1/lib" /var/lib
mount -t tmpfs tmpfs /run
mount --bind "$1/etc" /etc
echo ready
exec sleep infinity
"""


class Real:
    def __init__(self, node: Node, directory: Path, binary: str) -> None:
        self._node, self._directory, self._binary = node, directory, binary
        self._other = Node(directory / "etc/pve", directory / "node2.log")
        self._undo = ExitStack()
        self._corosync: subprocess.Popen[bytes] | None = None
        self._on_other: list[str] = []
        self._started = 0
        self._has_failed = False

    def prepare(self) -> None:
        # pmxcfs wants an address that is not a loopback one.
        hosts = HOSTS.read_text()
        self._undo.callback(HOSTS.write_text, hosts)
        others = [line for line in hosts.splitlines(keepends=True) if NODE not in line.split()]
        HOSTS.write_text("".join([f"{ADDRESS} {NODE}\n", *others]))
        run("ip", "address", "add", ADDRESS, "dev", "lo")
        self._undo.callback(run, "ip", "address", "delete", f"{ADDRESS}/32", "dev", "lo")
        # A new database would take in the corosync.conf of this machine.
        for path in (DATABASE, "/etc/corosync", "/var/lib/corosync", "/run/pve-cluster"):
            self._cover(Path(path))

    def start(self) -> None:
        # Within one second, starttime would not show the restart.
        wait_until(lambda: int(time.time()) > self._started, "the next second")
        self._node.start(self._binary, "-f")
        self._started = json.loads((self._node.mount_point / ".version").read_text())["starttime"]

    def join(self) -> Path:
        need("corosync", "corosync-quorumtool")
        assert self._node.answers(), "the real pmxcfs cannot join a cluster while down: call join() earlier"
        (self._node.mount_point / "corosync.conf").write_text(COROSYNC_CONF)
        self._node.end(signal.SIGTERM)
        Path("/etc/corosync/corosync.conf").write_text(COROSYNC_CONF)
        self._make_second_machine()
        self._corosync = self._spawn("corosync", "-f")
        self._spawn(*self._on_other, "corosync", "-f")
        # Started any sooner, pmxcfs would wait seconds before it tried Corosync again.
        wait_until(lambda: run("corosync-quorumtool", "-s", check=False).returncode == 0, "Corosync")
        self._other.start(*self._on_other, shutil.copy(self._binary, self._directory), "-f")
        self.heal()
        return self._other.mount_point

    def other_pid(self) -> int:
        return self._other.pid

    def lose_quorum(self) -> None:
        assert self._corosync is not None
        run(*self._on_other, "ip", "link", "set", "ring2", "down")
        self._corosync.send_signal(signal.SIGCONT)
        wait_until(lambda: self._cluster(self._node).get("quorate") == 0, "the loss of quorum")
        self._await_writes(self._other, self._other)

    def block_writes(self) -> None:
        assert self._corosync is not None
        self._corosync.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._corosync.pid, os.WSTOPPED | os.WNOWAIT)

    def fail_commit(self) -> None:
        run("mount", "-o", "remount,size=32m", DATABASE)
        run("dd", "if=/dev/zero", f"of={DATABASE}/filler", "bs=64k", check=False)
        writer = self._node if self._corosync is None else self._other
        # The database's journal may still have room for some changes.
        for _ in range(10):
            with suppress(OSError):
                (writer.mount_point / ".large").write_bytes(os.urandom(1 << 19))
        if self._corosync is not None:
            wait_until(lambda: run("corosync-cpgtool", "-d", " ").stdout.count("dcdb") == 1, "it to leave")
        (DATABASE / "filler").unlink()
        self._has_failed = True

    def between_changes(self) -> AbstractContextManager[None]:
        return nullcontext()

    def heal(self) -> None:
        if self._corosync is not None:
            self._corosync.send_signal(signal.SIGCONT)
            run(*self._on_other, "ip", "link", "set", "ring2", "up")
        if self._has_failed:
            self._node.end(signal.SIGKILL)
            self._has_failed = False
        if not self._node.is_running():
            self.start()
        if self._corosync is not None:
            self._await_writes(self._other, self._node)

    def log(self) -> list[dict[str, Any]]:
        return json.loads((self._node.mount_point / ".clusterlog").read_text())["data"][::-1]

    def remove(self) -> None:
        self._other.remove()
        self._undo.close()

    def _cover(self, path: Path) -> None:
        if not path.exists():
            path.mkdir()
            self._undo.callback(path.rmdir)
        run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", path)
        self._undo.callback(run, "umount", "--lazy", path)

    def _spawn(self, *command: object, output: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
        words = list(map(str, command))
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd="/")
        self._undo.callback(free_buffers, process.pid)
        self._undo.enter_context(process)
        self._undo.callback(process.kill)
        return process

    def _make_second_machine(self) -> None:
        etc, lib = self._directory / "etc", self._directory / "lib"
        self._cover(etc)
        run("mount", "--make-shared", etc)
        run("cp", "-r", "/etc/passwd", "/etc/group", "/etc/ld.so.cache", "/etc/corosync", etc)
        (etc / "hosts").write_text("198.51.100.2 node2\n")
        (lib / "corosync").mkdir(parents=True)
        run("cp", "-a", DATABASE, lib)
        unshare = ["unshare", "--mount", "--propagation=unchanged", "--net", "--uts"]
        script = ["sh", "-ec", SECOND_MACHINE, "sh", self._directory]
        machine = self._spawn(*unshare, *script, output=subprocess.PIPE)
        assert machine.stdout is not None and machine.stdout.readline() == b"ready\n"
        self._on_other = ["nsenter", f"--target={machine.pid}", "--mount", "--net", "--uts"]
        run("ip", "link", "add", "ring1", "type", "veth", "peer", "ring2", "netns", machine.pid)
        self._undo.callback(run, "ip", "link", "delete", "ring1")
        for number, there in ((1, []), (2, self._on_other)):
            run(*there, "ip", "address", "add", f"198.51.100.{number}/24", "dev", f"ring{number}")
            run(*there, "ip", "link", "set", f"ring{number}", "up")

    def _cluster(self, node: Node) -> dict[str, Any]:
        return json.loads((node.mount_point / ".members").read_text()).get("cluster", {})

    def _await_writes(self, writer: Node, reader: Node) -> None:
        """Quorum comes before the databases agree, and what is written in between can be lost."""
        def arrives() -> bool:
            name = f".probe-{time.monotonic_ns()}"
            with suppress(PermissionError, FileNotFoundError):
                (writer.mount_point / name).mkdir()
                try:
                    (reader.mount_point / name).rmdir()
                    return True
                except OSError:
                    (writer.mount_point / name).rmdir()
            return False

        wait_until(arrives, f"a write to {writer.mount_point}")
