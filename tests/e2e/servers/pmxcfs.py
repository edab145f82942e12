"""pmxcfs, the cluster file system, on /etc/pve: our stand-in, or the real one if PMXCFS names it."""

import os
import shutil
import signal
import tempfile
import unittest
from pathlib import Path

from harness import CONFIG_DIR, need, run

from .pmxcfs_node import Node
from .pmxcfs_real import Real
from .pmxcfs_stand_in import StandIn


class Pmxcfs:
    """Mounted once made; `with` stops it. Every fault strikes this node only.

    The node stands alone until `other_node`, `lose_quorum` or `block_writes` needs a cluster. The real pmxcfs
    restarts to join one, which takes seconds: where that matters, call `join` first.
    """

    def __init__(self) -> None:
        assert os.environ.get("PVEAUTH_SANDBOX") == "1", "this mounts /etc/pve: start it in tests/sandbox"
        need("/dev/fuse")
        binary = os.environ.get("PMXCFS")
        self.is_real = bool(binary)
        self._directory = Path(tempfile.mkdtemp(prefix="pmxcfs-"))
        self._node = Node(CONFIG_DIR, self._directory / "node1.log")
        place = self._node, self._directory
        self._kind = Real(*place, binary) if binary else StandIn(*place)
        self._other_node: Path | None = None
        try:
            self._kind.prepare()
            self._kind.start()
        except BaseException:
            self.stop()
            raise

    def __enter__(self) -> "Pmxcfs":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._node.pid

    @property
    def other_node(self) -> Path:
        """The same files on another node, whose changes this kernel does not see."""
        return self.join()

    @property
    def other_network(self) -> Path:
        """The network namespace of `other_node`. With the stand-in it is this node's, and so is the IPC."""
        self.join()
        return Path(f"/proc/{self._kind.other_pid()}/ns/net")

    def join(self) -> Path:
        """Forms a cluster of two, unless there is one, and returns `other_node`."""
        if self._other_node is None:
            self._other_node = self._kind.join()
        return self._other_node

    def join_cluster_with(self, files: Path) -> None:
        """As `pvecm add`: this node stops, loses its database, and starts with that of another cluster."""
        stand_in = self._stand_in("take a database from a folder")
        self._other_node = stand_in.restart_with(files, in_cluster=True)

    def leave_cluster(self) -> None:
        """This node stops, and starts alone with a copy of the files."""
        stand_in, copy = self._stand_in("leave on demand"), self._directory / "copy"
        run("cp", "-r", self.other_node, copy)
        run("find", copy, "-maxdepth", "1", "(", "-name", ".*", "-o", "-type", "l", ")", "-delete")
        stand_in.restart_with(copy, in_cluster=False)
        self._other_node = None

    def lose_quorum(self) -> None:
        """Writes fail. Unlike the real one, the stand-in still shows what the other node writes meanwhile."""
        self.join()
        self._kind.lose_quorum()

    def block_writes(self) -> None:
        """As when Corosync hangs. Reads go on."""
        self.join()
        self._kind.block_writes()

    def block_writes_from(self, call: str) -> None:
        """As `block_writes`, from the next FUSE operation of this name."""
        self._stand_in("block at a chosen call").control("block-from", call)

    def fail_commit(self) -> None:
        """As when the disk was full during one change. Until pmxcfs restarts, it serves its old files."""
        self._kind.fail_commit()

    def hang(self) -> None:
        """Neither the mount nor the IPC answers."""
        with self._kind.between_changes():
            self._node.pause()

    def kill(self) -> None:
        """The mount stays, and gives ENOTCONN."""
        with self._kind.between_changes():
            self._node.end(signal.SIGKILL)

    def shut_down(self) -> None:
        """/etc/pve becomes an empty directory."""
        self._node.end(signal.SIGTERM)

    def recover(self) -> None:
        """Undoes every fault. If pmxcfs has ended, it starts again with the same files."""
        self._node.resume()
        self._kind.heal()

    def refuse_ipc(self) -> None:
        """The IPC is gone, but the mount works."""
        self._stand_in("stop only its IPC").refuse_ipc()

    def slow_renames(self, seconds: float) -> None:
        """Widens the gap in a rename over an open file, on either node."""
        self._stand_in("slow its renames").control("rename-gap", round(seconds * 1e6))

    def die_in_rename(self) -> None:
        """The node that next renames over an open file is killed between the two steps."""
        self._stand_in("die in a rename on demand").control("die-in-rename")

    def cut_writes(self, limit: int, claims_all: bool) -> None:
        """Lowers the size limit. With `claims_all`, even the count that `write` returns is wrong."""
        self._stand_in("lower its size limit").control("cut-writes", limit, int(claims_all))

    def age(self, path: Path | str, seconds: int) -> None:
        """Makes a file or lock older. `path` is on either mount, or relative. `stat` may lag by a second."""
        stand_in, name = self._stand_in("make a lock older"), Path(path)
        if name.is_absolute():
            name = name.relative_to(CONFIG_DIR if name.is_relative_to(CONFIG_DIR) else self.other_node)
        stand_in.control("age", f"/{name}", int(seconds))

    def counts(self) -> dict[str, int]:
        """This node's calls so far, by FUSE operation; "ipc" counts requests, and "connect" connections."""
        lines = self._stand_in("count calls").control("counts").splitlines()
        return {name: int(count) for name, count in map(str.split, lines)}

    def cluster_log(self) -> list[str]:
        """What clients have logged, oldest first, as "TAG USER: TEXT"."""
        entries = (entry for entry in self._kind.log() if entry["msg"] != "starting cluster log")
        return ["{tag} {user}: {msg}".format(**entry) for entry in entries]

    def stop(self) -> None:
        self._node.remove()
        self._kind.remove()
        shutil.rmtree(self._directory, ignore_errors=True)

    def _stand_in(self, wish: str) -> StandIn:
        if not isinstance(self._kind, StandIn):
            raise unittest.SkipTest(f"needs the stand-in: the real pmxcfs cannot {wish}")
        return self._kind
