"""A node on which vic@pve has the gateway and joe@pve a shell, and what an ssh client can ask of it."""

import os
import re
import select
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any, Iterator

import pytest

from harness import Cluster, Host, Service, Sshd, run, wait_until
from scenes.ssh_keys import public, teach_the_client

PASSWORD = "correct horse"
GATEWAY = "/usr/local/libexec/pveauth/pveauth-gateway"
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
SETTINGS = "guest-commands: 1\ngateway-groups: students\n"
METHODS = {"key": "publickey", "password": "keyboard-interactive,password"}
ON_THE_NODE = "this is the node's"
# A host that allows a session everything, and has the sftp server that needs no shell.
GENEROUS = "PermitTunnel yes\nXAuthLocation /bin/true\nX11UseLocalhost no\nAcceptEnv *\n"
EVERY_WAY = {"shell", "scp", "sftp", "-W", "-L", "-R", "socket", "remote socket", "agent", "X11"}


class Client:
    """ssh, scp and sftp as one user, who logs in by key or by password."""

    def __init__(self, user: str, method: str, directory: Path) -> None:
        self.user, self._directory = user, directory
        askpass = directory / "say-password"
        askpass.write_text(f"#!/bin/sh\necho {PASSWORD}\n")
        askpass.chmod(0o755)
        self._environment = {"SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force", "DISPLAY": ":0"}
        self._options = [
            f"-oUser={user}", f"-oPreferredAuthentications={METHODS[method]}", "-oNumberOfPasswordPrompts=1",
            "-oKexAlgorithms=curve25519-sha256", "-oXAuthLocation=/bin/true",
        ]

    def run(self, program: str, *words: object, **options: Any) -> CompletedProcess[str]:
        return run(program, *self._options, *words, env=self._environment, check=False, **options)

    def __call__(self, *command: str, **options: Any) -> CompletedProcess[str]:
        return self.run("ssh", "node1", *command, **options)

    def gets_in(self) -> bool:
        return self("help").returncode != 255

    @contextmanager
    def open(self, *words: object) -> Iterator[subprocess.Popen[bytes]]:
        """An ssh that runs until the block ends."""
        command, pipe = ["ssh", *self._options, *map(str, words)], subprocess.PIPE
        environment = {**os.environ, **self._environment}
        with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe) as process:
            try:
                yield process
            finally:
                process.kill()

    @contextmanager
    def waiting(self, *options: str) -> Iterator[subprocess.Popen[bytes]]:
        """A session that waits for a password, under a shell and in the gateway alike. It may be refused."""
        with self.open(*options, "node1", f"pveauth passwd {self.user}") as ssh:
            await_text(ssh, ssh.stderr, b"Your password")
            yield ssh

    def ways_out(self) -> set[str]:
        """Those of EVERY_WAY that sshd grants. They lead to a file and to listeners that are made here."""
        file, copy = self._directory / "on-the-node", self._directory / "copy"
        file.write_text(ON_THE_NODE)
        file.chmod(0o644)
        granted = {"shell": ON_THE_NODE in self(f"cat {file}").stdout}
        for way, protocol in ("scp", ["-O"]), ("sftp", []):
            copy.unlink(missing_ok=True)
            self.run("scp", *protocol, f"node1:{file}", copy)
            granted[way] = copy.exists()
        granted.update(self._connections())
        granted.update(self._listeners())
        return {way for way, is_granted in granted.items() if is_granted}

    def _connections(self) -> dict[str, bool]:
        target, entrance = self._directory / "target", self._directory / "entrance"
        target.unlink(missing_ok=True)
        with socket.create_server(("127.0.0.1", 0)) as port, socket.socket(socket.AF_UNIX) as named:
            named.bind(str(target))
            named.listen()
            target.chmod(0o777)
            address = f"127.0.0.1:{port.getsockname()[1]}"
            with self.open("-W", address, "node1") as ssh:
                reached = {"-W": _is_reached(port, lambda: ssh.poll() is not None)}
            for way, listener, place in ("-L", port, address), ("socket", named, target):
                entrance.unlink(missing_ok=True)
                with self.open("-N", f"-L{entrance}:{place}", "node1") as ssh:
                    with _entering(entrance, ssh) as has_ended:
                        reached[way] = _is_reached(listener, has_ended)
        return reached

    def _listeners(self) -> dict[str, bool]:
        granted = {}
        for way, place in ("-R", "0"), ("remote socket", f"/tmp/remote-{os.urandom(8).hex()}"):
            done = self.run("ssh", "-v", f"-R{place}:127.0.0.1:1", "node1", "help")
            granted[way] = "remote forward success" in done.stderr
        agent = self._directory / "agent"
        agent.unlink(missing_ok=True)
        with subprocess.Popen(["ssh-agent", "-D", "-a", agent], stdout=subprocess.DEVNULL) as serving:
            try:
                wait_until(agent.exists, "the agent")
                earlier = run("ss", "-Hlnptx").stdout
                with self.waiting("-A", "-Y", f"-oIdentityAgent={agent}"):
                    listening = run("ss", "-Hlnptx").stdout
            finally:
                serving.kill()
        old = set(re.findall(r"pid=\d+,", earlier))
        sshds = [line for line in listening.splitlines() if '"sshd' in line]
        sshds = [line for line in sshds if not old >= set(re.findall(r"pid=\d+,", line))]
        granted["agent"] = any("/agent." in line for line in sshds)
        granted["X11"] = any(re.search(r":60\d\d ", line) for line in sshds)
        return granted


def await_text(program: subprocess.Popen[bytes], stream: Any, text: bytes) -> bool:
    """False if the program has ended without it."""
    shown = bytearray()

    def is_decided() -> bool:
        has_ended = program.poll() is not None
        if select.select([stream], [], [], 0)[0]:
            shown.extend(os.read(stream.fileno(), 1 << 16))
        return has_ended or text in shown

    wait_until(is_decided, repr(text))
    return text in shown


def _is_ready(receive: Any) -> bool:
    try:
        receive()
    except BlockingIOError:
        return False
    except ConnectionError:
        pass
    return True


def _is_reached(listener: socket.socket, has_ended: Any) -> bool:
    listener.setblocking(False)
    callers: list[Any] = []
    wait_until(lambda: _is_ready(lambda: callers.append(listener.accept()[0])) or has_ended(), "an answer")
    for caller in callers:
        caller.close()
    return bool(callers)


@contextmanager
def _entering(entrance: Path, ssh: subprocess.Popen[bytes]) -> Iterator[Any]:
    """Connects to the client's end of a forwarding, and gives a test for whether that was turned away."""
    with socket.socket(socket.AF_UNIX) as visitor:
        wait_until(lambda: visitor.connect_ex(str(entrance)) == 0 or ssh.poll() is not None, "the forwarding")
        visitor.setblocking(False)
        yield lambda: ssh.poll() is not None or _is_ready(lambda: visitor.recv(1))


class Site:
    def __init__(self, sshd: Sshd, directory: Path) -> None:
        self._sshd, self._directory = sshd, directory

    def client(self, user: str = "vic@pve", method: str = "key") -> Client:
        """It first restarts sshd, if the configuration has changed."""
        teach_the_client(self._sshd)
        return Client(user, method, self._directory)


@pytest.fixture
def site(cluster: Cluster, host: Host, sshd: Sshd, scratch: Path) -> Iterator[Site]:
    """The settings come after `setup`, as they do in the manual."""
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    host.setup(module_arguments="nodelay")
    cluster.write("pveauth.cfg", SETTINGS)
    for user in "joe@pve", "vic@pve":
        run("pveauth", "user", "key", "add", user, public(sshd.key))
    run("pveauth", "refresh")
    with Service():
        yield Site(sshd, scratch)
