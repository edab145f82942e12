"""Usage: pmxcfs_daemon.py FILES FAULTS MOUNT_POINT

A stand-in for pmxcfs, the cluster file system. A file in the directory FAULTS turns a fault on.

It keeps the files in an ordinary directory. Like the real one it fixes owner and modes, has times in whole
seconds, cuts a write short at its size limit without an error, drops old locks and publishes `.version`.
"""

import errno
import json
import os
import stat
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

from fusepy import FUSE

FILE_LIMIT = 1 << 20
LOCK_LIFETIME = 120
WWW_DATA = 33
VERSIONED = ["user.cfg", "domains.cfg", "datacenter.cfg", "priv/shadow.cfg", "priv/tfa.cfg", "priv/token.cfg"]
WRITES = {"create", "write", "truncate", "unlink", "rename", "mkdir", "rmdir", "utimens", "chmod"}


class Files:
    def __init__(self, backing: Path, faults: Path) -> None:
        self._backing, self._faults = backing, faults
        self._changes: Counter[str] = Counter()
        self._started = int(time.time())

    def __call__(self, operation: str, path: str, *arguments: Any) -> Any:
        while (self._faults / "hang").exists():
            time.sleep(0.05)
        if operation in WRITES and (self._faults / "no-quorum").exists():
            raise OSError(errno.EACCES, "no quorum")
        if operation in WRITES:
            self._changes[(arguments[0] if operation == "rename" else path)[1:]] += 1
        return getattr(self, operation)(self._backing / path[1:], *arguments)

    def _version(self) -> bytes:
        return json.dumps({"starttime": self._started, **{f: self._changes[f] for f in VERSIONED}}).encode()

    def _mode(self, path: Path, is_directory: bool = False) -> int:
        private = path.is_relative_to(self._backing / "priv")
        return (0o700 if private else 0o755) if is_directory else (0o600 if private else 0o640)

    def getattr(self, path: Path, _handle: object = None) -> dict[str, int]:
        if path.name == ".version":
            return {"st_mode": stat.S_IFREG | 0o440, "st_size": len(self._version()), "st_nlink": 1}
        found = path.stat()
        mode = stat.S_IFMT(found.st_mode) | self._mode(path, path.is_dir())
        times = dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), int(found.st_mtime))
        return {"st_mode": mode, "st_size": found.st_size, "st_nlink": 1, "st_gid": WWW_DATA, **times}

    def readdir(self, path: Path, _handle: int) -> list[str]:
        return [".", "..", *os.listdir(path), *([".version"] if path == self._backing else [])]

    def read(self, path: Path, size: int, offset: int, _handle: int) -> bytes:
        return (self._version() if path.name == ".version" else path.read_bytes())[offset:offset + size]

    def write(self, path: Path, data: bytes, offset: int, _handle: int) -> int:
        cut = self._faults / "cut"
        limit, claims_all = json.loads(cut.read_text()) if cut.exists() else (FILE_LIMIT, False)
        with path.open("r+b") as file:
            file.seek(offset)
            written = file.write(data[:max(0, limit - offset)])
        return len(data) if claims_all else written

    def create(self, path: Path, _mode: int) -> int:
        path.touch()
        return 0

    def truncate(self, path: Path, length: int, _handle: object = None) -> None:
        os.truncate(path, length)

    def unlink(self, path: Path) -> None:
        path.unlink()

    def rename(self, path: Path, target: str) -> None:
        path.replace(self._backing / target[1:])

    def mkdir(self, path: Path, _mode: int) -> None:
        path.mkdir()

    def rmdir(self, path: Path) -> None:
        path.rmdir()

    def chmod(self, path: Path, mode: int) -> None:
        if stat.S_IMODE(mode) != self._mode(path, path.is_dir()):
            raise OSError(errno.EPERM, "modes are fixed")

    def utimens(self, path: Path, times: tuple[float, float] | None = None) -> None:
        if path.parent != self._backing / "priv/lock" or times is None or times[1] != 0:
            return os.utime(path)
        if time.time() - path.stat().st_mtime > LOCK_LIFETIME:
            path.rmdir()
        raise OSError(errno.EACCES, "locks have no times to set")


if __name__ == "__main__":
    uncached = {"direct_io": True, "attr_timeout": 0, "entry_timeout": 0, "big_writes": True}
    files = Files(Path(sys.argv[1]), Path(sys.argv[2]))
    FUSE(files, sys.argv[3], foreground=True, allow_other=True, default_permissions=True, **uncached)
