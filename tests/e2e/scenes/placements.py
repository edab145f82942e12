"""The three places in which a login's dialogue can run, each on the cluster file system."""

from contextlib import ExitStack
from pathlib import Path
from typing import Iterator

import pytest

from harness import Service
from harness.service import PROGRAM

ON_THE_CLUSTER = ["service", "child", "in-process"]
HIDDEN = Path("/usr/local/libexec/pveauth/pveauthd")


def leave_logins_in_process() -> None:
    """A caller whose child fails runs the dialogue itself. su and passwd never do, and keep their child."""
    PROGRAM.rename(HIDDEN)
    PROGRAM.write_text(f'#!/bin/sh -p\n[ "$(id -ru)" != 0 ] && exec {HIDDEN} "$@"\n')
    PROGRAM.chmod(0o755)


@pytest.fixture(params=["ordinary", *ON_THE_CLUSTER])
def placement(request: pytest.FixtureRequest) -> Iterator[str]:
    """Name this fixture before `cluster`. "ordinary" is an ordinary directory, without the service."""
    with ExitStack() as stack:
        if request.param != "ordinary":
            request.getfixturevalue("pmxcfs")
        if request.param == "service":
            stack.enter_context(Service())
        if request.param == "in-process":
            leave_logins_in_process()
            stack.callback(HIDDEN.rename, PROGRAM)
        yield request.param


def placed(*placements: str) -> pytest.MarkDecorator:
    """Narrows the fixture `placement` down."""
    return pytest.mark.parametrize("placement", placements, indirect=True)


@pytest.fixture
def service() -> Iterator[Service]:
    with Service() as running:
        yield running
