"""A real sshd on the sandbox's own /etc/ssh/sshd_config, and a real ssh client."""

import os
import select
import subprocess
import tempfile
import time
from pathlib import Path

from .dialogue import Answer, Outcome
from .process import PATIENCE, free_port, run, wait_for_port

ASKPASS = """#!/bin/sh
printf '%s\\0' "$1" >"$DIALOGUE/prompts"
exec head -n 1 "$DIALOGUE/answers"
"""


class Sshd:
    """Starts at the first login, and again whenever its configuration has changed."""

    def __init__(self, directory: Path) -> None:
        self.port = 0
        self.max_startups = "200"
        self.pid_file = "none"
        # A command that ends by running the rest of its line.
        self.launcher: list[str] = []
        self.key = directory / "key"
        self._directory = directory
        self._server: subprocess.Popen[bytes] | None = None
        self._configuration: list[bytes] = []
        (directory / "askpass").write_text(ASKPASS)
        (directory / "askpass").chmod(0o755)
        for key in self.key, directory / "host-key":
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)

    def configure(self, text: str) -> None:
        """Adds settings that take precedence over all others."""
        Path("/etc/ssh/sshd_config.d/00-test.conf").write_text(text + "\n")

    def authorize(self, user: str) -> None:
        """Lets `login(user, key=True)` prove a key, as one in a home directory would."""
        (self._directory / f"authorized-{user}").write_text(self.key.with_suffix(".pub").read_text())

    def take_own_keys(self, methods: str = "publickey keyboard-interactive") -> None:
        """An administrator's own rule for our users, under which `authorize` counts for them too."""
        files = f"AuthorizedKeysFile {self._directory}/authorized-%u"
        self.configure(f"Match Group pveauth\nAuthenticationMethods {methods}\n{files}")

    def start(self) -> None:
        files = [Path("/etc/ssh/sshd_config"), *sorted(Path("/etc/ssh/sshd_config.d").glob("*.conf"))]
        configuration = [file.read_bytes() for file in files]
        if self._server and configuration == self._configuration:
            return
        self.stop()
        self.port, self._configuration = free_port(), configuration
        self._server = subprocess.Popen([
            *self.launcher,
            "/usr/sbin/sshd", "-D", "-h", self._directory / "host-key", f"-oPidFile={self.pid_file}",
            f"-oListenAddress=127.0.0.1:{self.port}", f"-oMaxStartups={self.max_startups}",
            "-oStrictModes=no",
            f"-oAuthorizedKeysFile={self._directory}/authorized-%u .ssh/authorized_keys",
        ])
        wait_for_port(self.port, self._server)

    def stop(self) -> None:
        if self._server:
            self._server.terminate()
            self._server.wait()
            self._server = None

    def login(
        self, user: str, *answers: Answer, command: str = "id", key: bool = False, methods: str | None = None
    ) -> Outcome:
        """Logs in and runs `command`. By default tries the key if asked, then keyboard-interactive."""
        self.start()
        methods = methods or ("publickey,keyboard-interactive" if key else "keyboard-interactive")
        client = [
            "ssh", "-F", "none", "-p", str(self.port), "-l", user, "-i", str(self.key),
            f"-oPreferredAuthentications={methods}", "-oNumberOfPasswordPrompts=1", "-oIdentitiesOnly=yes",
            "-oIdentityAgent=none", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null",
            "-oKexAlgorithms=curve25519-sha256", "-oLogLevel=INFO", "127.0.0.1", command,
        ]
        with tempfile.TemporaryDirectory() as dialogue:
            return self._converse(client, Path(dialogue), answers)

    def _converse(self, command: list[str], dialogue: Path, answers: tuple[Answer, ...]) -> Outcome:
        environment = {
            "PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", "DIALOGUE": str(dialogue),
            "SSH_ASKPASS": str(self._directory / "askpass"), "SSH_ASKPASS_REQUIRE": "force",
        }
        os.mkfifo(dialogue / "prompts")
        os.mkfifo(dialogue / "answers")
        outcome, prompt, deadline = Outcome(), b"", time.monotonic() + PATIENCE
        with (
            open(dialogue / "prompts", "r+b", buffering=0) as prompts,
            open(dialogue / "answers", "r+b", buffering=0) as replies,
            open(dialogue / "output", "wb") as output,
        ):
            client = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
            try:
                while client.poll() is None:
                    assert time.monotonic() < deadline, f"ssh hangs after {outcome.prompts}"
                    if select.select([prompts], [], [], 0.01)[0]:
                        prompt += prompts.read(1 << 16)
                    if prompt.endswith(b"\0"):
                        # The client puts "(user@host) " in front of the server's words.
                        text = prompt[:-1].decode(errors="replace").split("@127.0.0.1) ", 1)[-1]
                        replies.write(os.fsencode(outcome.answer(text, answers)) + b"\n")
                        prompt = b""
            finally:
                client.kill()
                outcome.status = client.wait()
        lines = (dialogue / "output").read_text(errors="replace").splitlines(keepends=True)
        outcome.output = "".join(line for line in lines if not line.startswith("Warning: Permanently added"))
        return outcome
