"""Builds and runs the stand-in in pmxcfs/: a process for each node, on one store in shared memory."""

import fcntl
import functools
import json
import os
import re
import signal
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Iterator

from harness import need, run, wait_until
from harness.paths import BOARD

from .pmxcfs_node import Node

SOURCES = Path(__file__).with_name("pmxcfs")
# Either directory is new in each run.
PROGRAM = (BOARD or Path("/run")) / "pmxcfs-stand-in"
GROUP_TOOL = Path("/usr/sbin/corosync-cpgtool")
SOCKETS, LISTENING = Path("/proc/net/unix"), re.compile(r" 00010000 .* @pve2")


@functools.cache
def program() -> Path:
    if not PROGRAM.exists():
        need("cc", "/usr/include/fuse/fuse.h", "/usr/include/qb/qbipcs.h")
        draft = PROGRAM.with_suffix(f".{os.urandom(8).hex()}")
        libraries = run("pkg-config", "--cflags", "--libs", "fuse", "libqb").stdout.split()
        flags = ["-Wall", "-Wextra", "-Werror", "-O2", "-D_GNU_SOURCE", "-DFUSE_USE_VERSION=26"]
        run("cc", *flags, "-o", draft, *SOURCES.glob("*.c"), *libraries)
        draft.rename(PROGRAM)
    return PROGRAM


class StandIn:
    def __init__(self, node: Node, directory: Path) -> None:
        self._node, self._other = node, Node(directory / "node2", directory / "node2.log")
        self._store = directory / "store"
        self._joined = self._refusing = self._has_failed = False
        self._undo = ExitStack()

    def control(self, *words: object) -> str:
        return run(program(), self._store, *words).stdout

    def prepare(self) -> None:
        self.control("create")

    def start(self) -> None:
        self._node.start(program(), self._store, "serve", 1, self._node.mount_point)

    def join(self) -> Path:
        self._other.start(program(), self._store, "serve", 2, self._other.mount_point)
        if not self._joined:
            self._stand_in_for_group_tool()
        self._joined = True
        return self._other.mount_point

    def fail_commit(self) -> None:
        """The other node goes on with a copy of the store, which this one takes over at its next start."""
        if self._joined:
            run("cp", "--sparse=always", self._store, copy := self._store.with_suffix(".copy"))
            self._other.start(program(), copy, "serve", 2, self._other.mount_point)
        self.control("fail-commit")
        self._has_failed = True

    def restart_with(self, files: Path, in_cluster: bool) -> Path:
        """The other node fills a new store, so this one never shows a part of it."""
        for node in self._node, self._other:
            node.end(signal.SIGTERM)
        self._store.unlink()
        self.prepare()
        run("cp", "-rT", files, self.join())
        if not in_cluster:
            self._other.end(signal.SIGTERM)
            self._joined = False
            self.control("leave")
        self.start()
        return self._other.mount_point

    def other_pid(self) -> int:
        return self._other.pid

    def lose_quorum(self) -> None:
        self.control("lose-quorum")

    def block_writes(self) -> None:
        self.control("block-writes")

    def refuse_ipc(self) -> None:
        self.control("refuse-ipc")
        self._refusing = True
        self._await_ipc(False)

    @contextmanager
    def between_changes(self) -> Iterator[None]:
        """A node that stopped with the store's lock would hold up the other."""
        with self._store.open("rb") as store:
            fcntl.flock(store, fcntl.LOCK_EX)
            yield

    def heal(self) -> None:
        if self._has_failed:
            self._node.end(signal.SIGKILL)
            if self._joined:
                self._store.with_suffix(".copy").rename(self._store)
            self._has_failed = False
        dead = self.control("heal").split()
        for number, node in (("1", self._node), ("2", self._other)):
            if number in dead:
                node.end(signal.SIGKILL)
        if not self._node.is_running():
            self.start()
        elif self._refusing:
            self._await_ipc(True)
        self._refusing = False
        if self._joined and not self._other.is_running():
            self.join()

    def log(self) -> list[dict[str, Any]]:
        file = self._store.with_suffix(".log")
        lines = file.read_bytes().split(b"\n")[:-1] if file.exists() else []
        return [json.loads(line.decode(errors="replace")) for line in lines]

    def remove(self) -> None:
        self._other.remove()
        self._undo.close()

    def _stand_in_for_group_tool(self) -> None:
        if GROUP_TOOL.exists():
            self._undo.callback(GROUP_TOOL.rename(GROUP_TOOL.with_suffix(".real")).rename, GROUP_TOOL)
        GROUP_TOOL.write_text(f'#!/bin/sh\nexec {program()} {self._store} groups "$@"\n')
        GROUP_TOOL.chmod(0o755)
        self._undo.callback(GROUP_TOOL.unlink)

    def _await_ipc(self, listening: bool) -> None:
        if self._node.answers():
            os.kill(self._node.pid, signal.SIGUSR1)
            wait_until(lambda: bool(LISTENING.search(SOCKETS.read_text())) == listening, "the IPC")
