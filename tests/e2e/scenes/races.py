"""Logins by the thousand, and every way in which a file is replaced beside them."""

import itertools
import math
import multiprocessing
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator, Sequence

from harness import CHECKOUT, Host

SUCCESS, PERM_DENIED, AUTH_ERR, UNAVAILABLE = 0, 6, 7, 9
Replacement = Callable[[Path, bytes], None]
# When the login of each process began, or infinity. Forked writers share it.
BEGAN = multiprocessing.RawArray("d", [math.inf] * 64)


def is_starved() -> bool:
    """On a busy machine a login may never get between two replacements, and would rightly give up."""
    return time.monotonic() - min(BEGAN) > 0.5


def by_rename(file: Path, content: bytes, temporary: str = "{name}.tmp.{pid}") -> None:
    """As Proxmox does."""
    new = file.with_name(temporary.format(name=file.name, pid=os.getpid()))
    new.write_bytes(content)
    new.rename(file)


def while_open(file: Path, content: bytes) -> None:
    """The rename takes two steps."""
    with file.open("rb"):
        by_rename(file, content)


def as_sed_does(file: Path, content: bytes) -> None:
    with file.open("rb"):
        by_rename(file, content, "sed{pid}")


def in_place(file: Path, content: bytes) -> None:
    with file.open("wb", buffering=0) as opened:
        for start in range(0, len(content), 1 << 16):
            opened.write(content[start:start + (1 << 16)])


def deleted_first(file: Path, content: bytes) -> None:
    file.unlink()
    in_place(file, content)


RENAMES: list[Replacement] = [by_rename, while_open, as_sed_does]
REPLACEMENTS: list[Replacement] = [*RENAMES, in_place, deleted_first]


@contextmanager
def replacing(
    nodes: Sequence[Path], versions: dict[str, list[bytes]], ways: Sequence[Replacement] = REPLACEMENTS
) -> Iterator[None]:
    """Keeps replacing each file by its next version, in each way and on each node in turn."""
    stop = multiprocessing.Event()

    def replace(name: str) -> None:
        for way, node, content in itertools.cycle(itertools.product(ways, nodes, versions[name])):
            # For a second, a node's kernel may not have seen a file go and come.
            deadline = time.monotonic() + 10
            while True:
                try:
                    way(node / name, content)
                    break
                except (FileNotFoundError, FileExistsError):
                    assert time.monotonic() < deadline, f"{name} cannot be replaced"
                    way = by_rename
                    time.sleep(0.002)
            if stop.is_set():
                return
            time.sleep(0.02 + len(content) / 5e6)
            while is_starved() and not stop.is_set():
                time.sleep(0.02)

    writers = [multiprocessing.Process(target=replace, args=[name]) for name in versions]
    for writer in writers:
        writer.start()
    try:
        yield
    finally:
        stop.set()
        for writer in writers:
            writer.join()
    assert [writer.exitcode for writer in writers] == [0] * len(writers)


class Logins:
    """Runs many logins in few processes. Each is a user and their answers."""

    def __init__(self, host: Host, real_uid: int | None = None, account: str = "pam_pve.so") -> None:
        """With `real_uid`, each process is set-uid root, as su is."""
        self._arguments = ["many", *([str(real_uid)] if real_uid else [])]
        host.service("many", f"auth required pam_pve.so nodelay\naccount required {account}")
        self._program = host.compile(CHECKOUT / "tests/e2e/programs/logins.c", "-lpam")

    def run(self, logins: Sequence[Sequence[str]], side_by_side: int = 2) -> list[tuple[int, int]]:
        """The PAM status of each, and the number of its prompts."""
        def run_share(number: int, process: Any, share: Sequence[Sequence[str]]) -> list[str]:
            results = []
            for login in share:
                BEGAN[number] = time.monotonic()
                print(*login, sep="\t", file=process.stdin, flush=True)
                results.append(process.stdout.readline())
            BEGAN[number] = math.inf
            return results

        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        with ExitStack() as stack, ThreadPoolExecutor(side_by_side) as pool:
            processes = [
                stack.enter_context(subprocess.Popen([self._program, *self._arguments], text=True, **pipes))
                for _ in range(side_by_side)
            ]
            shares = [logins[first::side_by_side] for first in range(side_by_side)]
            printed = list(pool.map(run_share, range(side_by_side), processes, shares))
        lines = [printed[index % side_by_side][index // side_by_side] for index in range(len(logins))]
        return [(int(status), int(prompts)) for status, prompts in map(str.split, lines)]
