"""Running programs, and waiting for them without guessing how long they take."""

import os
import shutil
import socket
import subprocess
import time
import unittest
from pathlib import Path
from typing import Any, Callable, TypeVar

PATIENCE = 120.0
T = TypeVar("T")


def as_user(user: str | None) -> list[str]:
    """The start of a command line that runs the rest as `user`, without asking PAM."""
    if user is None:
        return []
    # Asked of a new process: this one may have read nsswitch.conf before it changed.
    entry = run("getent", "passwd", user).stdout.split(":")
    identity = ["setpriv", "--reuid", entry[2], "--regid", entry[3], "--init-groups"]
    return [*identity, "env", "-C", "/", f"HOME={entry[5]}", f"USER={entry[0]}", f"LOGNAME={entry[0]}"]


def run(
    *command: object, check: bool = True, user: str | None = None, **options: Any
) -> subprocess.CompletedProcess[str]:
    """Runs a program to its end. `options` go to subprocess.run; `env` adds to the environment."""
    words = [*as_user(user), *map(str, command)]
    options["env"] = {**os.environ, **options.get("env", {})}
    options.setdefault("timeout", PATIENCE)
    if options.get("input") is None:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(words, capture_output=True, encoding="utf-8", errors="surrogateescape", **options)
    assert not check or done.returncode == 0, f"{words} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def wait_until(ready: Callable[[], T], what: str, patience: float = PATIENCE) -> T:
    deadline = time.monotonic() + patience
    while not (value := ready()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_port(port: int, server: subprocess.Popen[Any] | None = None) -> None:
    def listening() -> bool:
        assert server is None or server.poll() is None, f"{server.args!r} ended with {server.returncode}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening, f"port {port}")


def need(*programs_or_paths: str | Path) -> None:
    """Skips the test if something is not installed. With CI=true, a skip is a failure."""
    for wanted in map(str, programs_or_paths):
        if not (os.path.exists(wanted) if "/" in wanted else shutil.which(wanted)):
            raise unittest.SkipTest(f"{wanted} is not installed; `make test` installs it")
