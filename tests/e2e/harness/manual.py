"""The manual's own commands, so that tests run them as written."""

import re

from .paths import CHECKOUT

SHELL_BLOCK = re.compile(r"(?ms)^```sh\n(.*?)^```$")
CONSOLE_BLOCK = re.compile(r"(?ms)^```console\n(.*?)^```$")
TEXT_BLOCK = re.compile(r"(?ms)^```text\n(.*?)^```$")


def section(page: str, heading: str) -> str:
    """The text under a heading of a page, which is named from docs/."""
    return (CHECKOUT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def commands(page: str, heading: str) -> list[str]:
    """The `sh` blocks under that heading."""
    return SHELL_BLOCK.findall(section(page, heading))


def transcript(page: str, heading: str) -> list[tuple[str, str]]:
    """Each command in the `console` blocks under that heading, with the output that the page shows."""
    text = "".join(CONSOLE_BLOCK.findall(section(page, heading)))
    steps = re.findall(r"(?m)^\$ (.*)\n((?:[^$].*\n)*)", text)
    assert steps, f"{page} has no transcript under {heading}"
    return steps


def assert_shown(page: str, heading: str, output: str) -> None:
    """Every line of the `text` blocks under that heading must be one of the real output."""
    lines = "".join(TEXT_BLOCK.findall(section(page, heading))).splitlines()
    real = {line.strip() for line in output.splitlines()}
    assert lines and [line for line in lines if line.strip() not in real] == [], output


def opening_commands(page: str) -> list[str]:
    """Those above the page's first such heading."""
    return SHELL_BLOCK.findall((CHECKOUT / "docs" / page).read_text().split("\n## ")[0])


def blocks(file: str, language: str) -> list[str]:
    """Every block in that language, of a file that is named from the top of the checkout."""
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", (CHECKOUT / file).read_text())


def example(page: str) -> str:
    """The last example in a page of docs/man."""
    roff = (CHECKOUT / "docs/man" / page).read_text()
    return re.findall(r"(?ms)^\.EX\n(.*?)^\.EE$", roff)[-1].replace("\\-", "-")
