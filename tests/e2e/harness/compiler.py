"""Compiles each of the tests' own C programs once for all sandboxes."""

import fcntl
import hashlib
from pathlib import Path

from .paths import BOARD
from .process import run

# Either directory is new in each run.
SHELF = BOARD or Path("/run")


def compiled(*command: object) -> Path:
    """What the compiler makes of `command`, which names no output."""
    program = SHELF / f"program-{hashlib.sha256(repr(command).encode()).hexdigest()[:16]}"
    with program.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not program.exists():
            run(*command, "-o", program)
    return program
