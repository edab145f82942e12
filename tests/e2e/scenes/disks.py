"""Disks that are full."""

import os
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from harness import run


@contextmanager
def full(directory: Path | str) -> Iterator[None]:
    """Shrinks the tmpfs on `directory` to little more than it holds, and fills the rest."""
    space, filler = os.statvfs(directory), Path(directory, "filler")
    run("mount", "-o", f"remount,nr_blocks={space.f_blocks - space.f_bfree + 16}", directory)
    try:
        run("dd", "if=/dev/zero", f"of={filler}", "bs=4k", "count=10000", check=False)
        yield
    finally:
        filler.unlink()
        run("mount", "-o", f"remount,nr_blocks={space.f_blocks}", directory)


def on_its_own_disk(directory: Path) -> None:
    directory.mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", directory)
