"""Following what `pveauth doctor` advises. test_every_remedy_is_run.py looks for the calls of `advised`."""

import json
import re
from contextlib import contextmanager
from dataclasses import dataclass
from subprocess import CompletedProcess
from typing import Callable, Iterator

from harness import run

Runner = Callable[..., CompletedProcess[str]]
# Few tests in the sandbox run the node service.
NO_SERVICE = "there is no systemd to follow changes"


def complaints(on: Runner = run, ignoring: str | None = NO_SERVICE) -> list[dict[str, str]]:
    found = json.loads(on("pveauth", "doctor", "--output-format", "json", check=False).stdout)
    return [f for f in found if f["severity"] != "ok" and not (ignoring and ignoring in f["message"])]


@dataclass
class Remedy:
    text: str
    on: Runner

    @property
    def quoted(self) -> list[str]:
        return re.findall(r"`([^`]*)`", self.text)

    def run(self, *numbers: int, more: str = "", input: str | None = None, **values: str) -> None:
        """Runs the commands as printed: all, or those with these numbers. `values` replace words."""
        assert self.quoted, f"there is no command in: {self.text}"
        for command in [self.quoted[number] for number in numbers] or self.quoted:
            for word, value in values.items():
                command = command.replace(word, value)
            self.on("sh", "-c", f"{command} {more}" + " --yes" * (command == "pveauth setup"), input=input)


@contextmanager
def advised(
    words: str, about: str = "", on: Runner = run, first_on: Runner | None = None
) -> Iterator[Remedy]:
    """Doctor must advise `words` for a finding with `about`, and be content after the block."""
    found = complaints(first_on or on, ignoring=None)
    fitting = [finding for finding in found if words in finding["remedy"] and about in finding["message"]]
    assert fitting, found
    yield Remedy(fitting[0]["remedy"], on)
    left = complaints(on, ignoring=None if NO_SERVICE in fitting[0]["message"] else NO_SERVICE)
    assert left == [], left
