"""A user who types guest commands, on a node with the service and the stand-in for pveproxy."""

import shlex
import subprocess
from subprocess import CompletedProcess
from typing import Any

import pytest

from harness import Service, Sshd, run
from harness.process import as_user
from scenes.relay import JOE
from scenes.ssh_keys import teach_the_client

FAILED = 255
VM, NODE_PATH = "/nodes/{node}/qemu/{vmid}", "/nodes/{node}"


def over_ssh(sshd: Sshd) -> list[str]:
    """The arguments with which ssh gets in as Joe without a prompt."""
    run("pveauth", "user", "key", "add", JOE, sshd.key.with_suffix(".pub"))
    teach_the_client(sshd)
    return ["-oBatchMode=yes", "-oKexAlgorithms=curve25519-sha256", f"{JOE}@node1"]


class GuestUser:
    """Each method takes a command line in shell syntax, such as `qm start 100`."""

    def __init__(self, service: Service) -> None:
        self.service = service

    def attempt(self, line: str, **options: Any) -> CompletedProcess[str]:
        return run("pveauth", *shlex.split(line), user=JOE, check=False, **options)

    def __call__(self, line: str, **options: Any) -> str:
        done = self.attempt(line, **options)
        assert (done.returncode, done.stderr) == (0, ""), f"{line}: {done}"
        return done.stdout

    def refused(self, line: str, **options: Any) -> str:
        done = self.attempt(line, **options)
        assert done.returncode == FAILED, f"{line}: {done}"
        return done.stderr

    def start(self, line: str) -> subprocess.Popen[str]:
        words = [*as_user(JOE), "pveauth", *shlex.split(line)]
        pipe = subprocess.PIPE
        return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, encoding="utf-8")


@pytest.fixture
def guest_user(relay: Service) -> GuestUser:
    return GuestUser(relay)
