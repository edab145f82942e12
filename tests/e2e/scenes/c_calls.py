"""The C interface, one call for each line, through programs/ask.c."""

import re
import subprocess
from pathlib import Path
from typing import Callable, Iterator, Sequence

import pytest

from harness import CHECKOUT, Host
from harness.process import as_user

HEADER = (CHECKOUT / "libpveauth/include/pveauth.h").read_text()
CODES = {int(number): name for name, number in re.findall(r"PVEAUTH_(?:ERR_|(?=OK))(\w+) = (\d+),", HEADER)}
Ask = Callable[..., list[str]]


def parsed(line: str) -> list[str]:
    number, *fields = line.rstrip("\n").split("\t")
    return [CODES[int(number)], *fields]


@pytest.fixture
def ask_program(host: Host) -> Path:
    return host.compile(CHECKOUT / "tests/e2e/programs/ask.c")


@pytest.fixture
def c_daemon(ask_program: Path) -> Iterator[Callable[..., Ask]]:
    """Starts one long-lived handle, under root or another account, and returns a function that asks it."""
    started = []

    def start(user: str | None = None, under: Sequence[str] = ()) -> Ask:
        command = [*as_user(user), *under, ask_program]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        started.append(process)

        def one(*words: object) -> list[str]:
            assert process.stdout
            print(*words, sep="\t", file=process.stdin, flush=True)
            return parsed(process.stdout.readline())

        return one

    yield start
    for process in started:
        process.communicate()
        assert process.returncode == 0
