"""ssh connections and processes that stay open while a test changes the cluster."""

import subprocess
from pathlib import Path
from typing import Any, Iterator

import pytest

from harness import Sshd, run, wait_until
from harness.process import as_user
from scenes.ssh_keys import public, teach_the_client


class Connection:
    """A ControlMaster connection. Its commands pass no login, and have the groups of the first."""

    def __init__(self, user: str, socket: Path) -> None:
        self._client = ["ssh", "-oBatchMode=yes", "-S", str(socket), "-l", user]
        self.master = subprocess.Popen([*self._client, "-M", "-N", "node1"], stdin=subprocess.DEVNULL)
        wait_until(lambda: socket.exists() or self.master.poll() is not None, "the connection")
        assert self.run("true").returncode == 0

    def run(self, command: str, **options: Any) -> subprocess.CompletedProcess[str]:
        # Without the proxy, ssh would log in anew once the master is gone.
        return run(*self._client, "-oProxyCommand=false", "node1", command, check=False, **options)


class Sessions:
    def __init__(self, sshd: Sshd, directory: Path) -> None:
        self._sshd, self._directory = sshd, directory
        self._started: list[subprocess.Popen[bytes]] = []

    def connect(self, user: str) -> Connection:
        if not run("pveauth", "user", "key", "list", user).stdout:
            run("pveauth", "user", "key", "add", user, public(self._sshd.key))
        teach_the_client(self._sshd)
        connection = Connection(user, self._directory / f"master-{len(self._started)}")
        self._started.append(connection.master)
        return connection

    def start(self, *command: object, user: str | None = None) -> subprocess.Popen[bytes]:
        """Returns once `command`, which must end in `sleep`, has got there."""
        process = subprocess.Popen([*as_user(user), *map(str, command)], stdin=subprocess.DEVNULL)
        self._started.append(process)

        def sleeps(pid: object) -> bool:
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            return Path(f"/proc/{pid}/comm").read_text() == "sleep\n" or any(map(sleeps, children))

        wait_until(lambda: sleeps(process.pid), f"{command}")
        return process

    def close(self) -> None:
        for process in self._started:
            process.kill()
            process.wait()


@pytest.fixture
def sessions(sshd: Sshd, scratch: Path) -> Iterator[Sessions]:
    opened = Sessions(sshd, scratch)
    yield opened
    opened.close()
