"""Answering a program's prompts at a terminal."""

import codecs
import os
import re
import select
import shutil
import subprocess
import termios
import time
from dataclasses import dataclass, field
from typing import Callable, Sequence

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


class _Terminal:
    """A program on a terminal of its own. pexpect would copy this large process for each."""

    def __init__(self, words: list[str], environment: dict[str, str]) -> None:
        self._master, slave = os.openpty()
        termios.tcsetwinsize(slave, (60, 200))
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self.program = subprocess.Popen(
            ["setsid", "--ctty", *words], env=environment, stdin=slave, stdout=slave, stderr=slave
        )
        os.close(slave)

    def read(self) -> str | None:
        """Empty after a quiet spell, and `None` while no program has the terminal open."""
        if not select.select([self._master], [], [], QUIET)[0]:
            return "" if self.program.poll() is None else None
        try:
            return self._decoder.decode(os.read(self._master, 1 << 16)).replace("\r", "")
        except OSError:
            return None

    def hides_input(self) -> bool:
        return termios.tcgetattr(self._master)[3] & (termios.ECHO | termios.ICANON) == termios.ICANON

    def awaits_a_secret(self) -> bool:
        """A read can end within a long message, whose rest then still lies before the prompt."""
        return self.hides_input() and not select.select([self._master], [], [], 0)[0]

    def type_line(self, line: str) -> None:
        os.write(self._master, os.fsencode(f"{line}\n"))

    def hang_up(self) -> None:
        os.close(self._master)
        try:
            self.program.wait(0.3)
        except subprocess.TimeoutExpired:
            self.program.kill()
            self.program.wait()


def converse(
    command: Sequence[object],
    *answers: Answer,
    user: str | None = None,
    env: dict[str, str] | None = None,
    shell_command: str | None = None,
) -> Outcome:
    """Runs `command` on a terminal. `shell_command` is typed if a shell's prompt appears."""
    words = [*as_user(user), *map(str, command)]
    environment = {**os.environ, "TERM": "dumb", **(env or {})}
    # setsid's failure to start it would look like a refused login.
    assert shutil.which(words[0], path=environment["PATH"]), f"there is no program {words[0]}"
    terminal = _Terminal(words, environment)
    outcome, unanswered, deadline = Outcome(), "", time.monotonic() + PATIENCE
    try:
        while True:
            assert time.monotonic() < deadline, f"{words} hangs after {outcome.output!r}"
            # Asked before reading, so that its last words are not lost.
            status = terminal.program.poll()
            shown = terminal.read()
            if shown is None:
                if status is not None:
                    outcome.status = status
                    return outcome
                # login hangs the terminal up and opens it again.
                time.sleep(0.005)
                continue
            outcome.output += shown
            unanswered += shown
            last_line = unanswered.rpartition("\n")[2]
            if last_line.endswith(" login: "):
                outcome.status = 1
                return outcome
            if shell_command is not None and re.search(r"[$#] $", last_line):
                terminal.type_line(f"{shell_command}; exit")
                shell_command, unanswered = None, ""
            elif last_line and (
                terminal.awaits_a_secret() or not shown and re.search(r"[:?\]] ?$", last_line)
            ):
                terminal.type_line(outcome.answer(unanswered.lstrip("\n"), answers))
                unanswered = ""
    finally:
        terminal.hang_up()
