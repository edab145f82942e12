"""Runs pveauth the way a script does."""

import json
import shlex
from subprocess import CompletedProcess
from typing import Any, Callable

import pytest

from harness import CONFIG_DIR, Cluster, run, wait_until
from harness.paths import NODE_FILES

PASSWORD, RESET = "correct horse", "a new horse"
RESET_PASSWORD = f"passwd joe@pve --password '{RESET}'"
SECRET = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"


def files() -> dict[str, bytes | bool]:
    """Everything in the configuration directory; a lock left behind shows too."""
    found = (path for path in CONFIG_DIR.rglob("*") if path != CONFIG_DIR / "priv/lock")
    # The service writes the node's own file when it sees fit.
    found = (path for path in found if not path.is_relative_to(NODE_FILES))
    return {str(path.relative_to(CONFIG_DIR)): path.is_file() and path.read_bytes() for path in found}


def is_unchanged(before: dict[str, bytes | bool]) -> bool:
    """A service that runs beside the command may hold a lock at either look."""
    now = files()
    return now == {name: content for name, content in before.items() if name in now or "/lock/" not in name}


def cells(table: str) -> list[list[str]]:
    """The rows of a table, cut as scripts cut them."""
    return [[cell.strip() for cell in line.split("│")[1:-1]] for line in table.split("\n") if "│" in line]


class Cli:
    """Each method takes a command line in shell syntax, without the program's name."""

    def __init__(self, *program: str, user: str | None = None) -> None:
        self._program, self._user = program or ("pveauth",), user

    def acting_as(self, userid: str) -> "Cli":
        return Cli(*self._program, "--as", userid)

    def attempt(self, line: str, *answers: str) -> CompletedProcess[str]:
        typed = "".join(f"{answer}\n" for answer in answers)
        return run(*self._program, *shlex.split(line), check=False, input=typed, user=self._user)

    def __call__(self, line: str, *answers: str) -> str:
        done = self.attempt(line, *answers)
        assert done.returncode == 0, f"{line}: {done.stderr}"
        return done.stdout

    def script(self, lines: str) -> None:
        for line in lines.strip().splitlines():
            self(line)

    def json(self, line: str, *answers: str) -> Any:
        return json.loads(self(f"{line} --output-format json", *answers))

    def column(self, line: str, field: str) -> list[Any]:
        return [record.get(field) for record in self.json(line)]

    def refuses(self, line: str, saying: str, *answers: str) -> None:
        before = files()
        done = self.attempt(line, *answers)
        assert done.returncode == 2 and saying in done.stderr, f"{line}: {done.returncode} {done.stderr}"
        wait_until(lambda: is_unchanged(before), f"the files to be as before {line}", patience=5)

    def logs_in(self, userid: str, *answers: str) -> bool:
        return self.attempt(f"login {userid} --require none", *answers).returncode == 0


@pytest.fixture
def cli(cluster: Cluster) -> Cli:
    """On a new release 9 node with the guests and storages of the recorded scenarios."""
    cluster.write("pveauth.cfg", "release: 9\n")
    cluster.write(".vmlist", json.dumps({"version": 1, "ids": {"100": {}, "101": {}}}))
    cluster.write("storage.cfg", "dir: local\n\tpath /a\n\nlvmthin: local-lvm\n\nnfs: nfs1\n\texport h:/b\n")
    return Cli()


def after(lines: str, answer: str) -> Callable[[str], str]:
    """An answer that is typed once root has run those commands."""
    def late(_: str) -> str:
        Cli().script(lines)
        return answer

    return late
