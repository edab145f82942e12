"""A C program in the place of a web server, for the begin and finish calls."""

import contextlib
import json
import os
import subprocess
from pathlib import Path
from typing import Any, Iterator, Sequence

import pytest

from harness import CHECKOUT, Host, run

PROGRAMS = CHECKOUT / "tests/e2e/programs"


def preload(source: str, directory: Path) -> dict[str, str]:
    """Builds a file of programs/ as a library, and returns the environment that loads it."""
    library = (directory / source).with_suffix(".so")
    run("cc", "-Wall", "-Werror", "-shared", "-fPIC", "-o", library, PROGRAMS / source)
    return {"LD_PRELOAD": str(library)}


class Handle:
    """`begun` and the results of `finish` are "ok TEXT", or the error with its cause."""

    def __init__(self, program: subprocess.Popen[str]) -> None:
        assert program.stdin and program.stdout
        self._program, self._answers, self._results = program, program.stdin, program.stdout
        self.begun = self._results.readline().strip()

    @property
    def text(self) -> str:
        assert self.begun.startswith("ok "), self.begun
        return self.begun.removeprefix("ok ")

    @property
    def request(self) -> Any:
        return json.loads(self.text)

    @property
    def challenge(self) -> str:
        return self.request["publicKey"]["challenge"]

    def finish(self, answer: str) -> str:
        print(answer, file=self._answers, flush=True)
        return self._results.readline().strip()

    def close(self) -> None:
        self._answers.close()
        assert self._program.wait() == 0


class WebApp:
    def __init__(self, program: Path, cleanup: contextlib.ExitStack) -> None:
        self.wrapper: Sequence[str] = ()
        self._program, self._cleanup = program, cleanup
        self._environment = dict(os.environ)

    def stage(self) -> Path:
        """The directory for the files that programs/staged_world.c reads."""
        stage = self._program.parent
        self._environment.update(preload("staged_world.c", stage), STAGE=str(stage))
        return stage

    def openid(self, realm: str, redirect_url: str) -> Handle:
        return self._begin("openid", realm, redirect_url)

    def login(self, user: str, password: str = "secret", origin: str = "-", flags: int = 0) -> Handle:
        return self._begin("login", user, password, origin, str(flags))

    def enrol(self, user: str, caller: str = "root@pam", password: str = "-", origin: str = "-") -> Handle:
        return self._begin("enrol", caller, password, user, origin)

    def _begin(self, *words: str) -> Handle:
        handle = Handle(subprocess.Popen(
            [*self.wrapper, self._program, *words], env=self._environment, text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
        ))
        self._cleanup.callback(handle.close)
        return handle


@pytest.fixture
def web_app(host: Host) -> Iterator[WebApp]:
    with contextlib.ExitStack() as cleanup:
        yield WebApp(host.compile(PROGRAMS / "browser_calls.c"), cleanup)
