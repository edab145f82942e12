"""The manual's own commands, so that tests run them as written."""

import re

from .paths import CHECKOUT

SHELL_BLOCK = re.compile(r"(?ms)^```sh\n(.*?)^```$")


def commands(page: str, heading: str) -> list[str]:
    """The `sh` blocks under a heading of a page in docs/."""
    section = (CHECKOUT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return SHELL_BLOCK.findall(section)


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
