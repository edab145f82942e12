"""/etc/pve as a FUSE mount, with the faults that a real pmxcfs shows only on a cluster."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Iterator

import pytest

from harness import CONFIG_DIR, need, wait_until

DAEMON = Path(__file__).with_name("pmxcfs_daemon.py")


class Pmxcfs:
    """Mounted on /etc/pve. Writing to `backing` is a change that this node's kernel does not see."""

    def __init__(self, directory: Path) -> None:
        self.backing, self._faults = directory / "files", directory / "faults"
        for made in (self.backing, self._faults, CONFIG_DIR):
            made.mkdir(exist_ok=True)
        self._server = subprocess.Popen([sys.executable, DAEMON, self.backing, self._faults, CONFIG_DIR])

    def is_mounted(self) -> bool:
        assert self._server.poll() is None, "the stand-in for pmxcfs could not mount"
        return f" {CONFIG_DIR} fuse" in Path("/proc/mounts").read_text()

    def lose_quorum(self) -> None:
        (self._faults / "no-quorum").touch()

    def hang(self) -> None:
        (self._faults / "hang").touch()

    def cut_writes(self, limit: int, claims_all: bool) -> None:
        """Lowers the size limit. With `claims_all`, even the count that `write` returns is wrong."""
        (self._faults / "cut").write_text(json.dumps([limit, claims_all]))

    def recover(self) -> None:
        for fault in self._faults.iterdir():
            fault.unlink()

    def stop(self) -> None:
        self.recover()
        subprocess.run(["umount", "--lazy", "--no-canonicalize", CONFIG_DIR], capture_output=True)
        self._server.kill()
        self._server.wait()


@pytest.fixture
def pmxcfs(tmp_path: Path) -> Iterator[Pmxcfs]:
    """Name this fixture before `cluster`."""
    need("/dev/fuse", "/usr/lib/python3/dist-packages/fusepy.py")
    server = Pmxcfs(tmp_path)
    try:
        wait_until(server.is_mounted, "the stand-in for pmxcfs")
        yield server
    finally:
        server.stop()
