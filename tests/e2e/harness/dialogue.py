"""Answering a program's prompts at a terminal."""

import os
import re
import termios
import time
from dataclasses import dataclass, field
from typing import Callable, Sequence

import pexpect

from .process import PATIENCE, as_user

# A function is given the prompt, with all that was shown since the last answer.
Answer = str | Callable[[str], str]

QUIET = 0.5


@dataclass
class Outcome:
    status: int = -1
    output: str = ""
    prompts: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return self.status == 0

    def __bool__(self) -> bool:
        return self.ok

    def answer(self, prompt: str, answers: Sequence[Answer]) -> str:
        """Records a prompt and picks its answer: an empty one when they have run out."""
        answer = answers[len(self.prompts)] if len(self.prompts) < len(answers) else ""
        self.prompts.append(prompt)
        return answer(prompt) if callable(answer) else answer


def _hides_input(child: pexpect.spawn) -> bool:
    return termios.tcgetattr(child.child_fd)[3] & (termios.ECHO | termios.ICANON) == termios.ICANON


def converse(
    command: Sequence[object],
    *answers: Answer,
    user: str | None = None,
    env: dict[str, str] | None = None,
    shell_command: str | None = None,
) -> Outcome:
    """Runs `command` on a terminal. `shell_command` is typed if a shell's prompt appears."""
    words = [*as_user(user), *map(str, command)]
    child = pexpect.spawn(
        words[0], words[1:], env={**os.environ, "TERM": "dumb", **(env or {})}, dimensions=(60, 200),
        encoding="utf-8", codec_errors="surrogateescape",
    )
    child.delaybeforesend = None
    child.ptyproc.delayafterclose = 0
    outcome, unanswered, deadline = Outcome(), "", time.monotonic() + PATIENCE
    try:
        while True:
            assert time.monotonic() < deadline, f"{words} hangs after {outcome.output!r}"
            try:
                shown = child.read_nonblocking(1 << 16, QUIET).replace("\r", "")
            except pexpect.TIMEOUT:
                shown = ""
            except pexpect.EOF:
                # login hangs the terminal up and opens it again.
                if child.isalive():
                    time.sleep(0.005)
                    continue
                outcome.status = child.exitstatus if child.signalstatus is None else -child.signalstatus
                return outcome
            outcome.output += shown
            unanswered += shown
            last_line = unanswered.rpartition("\n")[2]
            if last_line.endswith(" login: "):
                outcome.status = 1
                return outcome
            if shell_command is not None and re.search(r"[$#] $", last_line):
                child.sendline(f"{shell_command}; exit")
                shell_command, unanswered = None, ""
            elif last_line and (_hides_input(child) or not shown and re.search(r"[:?\]] ?$", last_line)):
                child.sendline(outcome.answer(unanswered.lstrip("\n"), answers))
                unanswered = ""
    finally:
        child.ptyproc.delayafterclose = 0.1 if child.isalive() else 0
        child.close(force=True)
