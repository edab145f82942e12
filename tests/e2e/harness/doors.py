"""The ways in to the one login dialogue, so that a test can try them all."""

from typing import Callable

import pytest

from .dialogue import Answer, Outcome, converse
from .host import Host
from .paths import CHECKOUT
from .syslog import Syslog

# How libpam words PAM_AUTH_ERR and PAM_AUTHINFO_UNAVAIL.
WRONG = "Authentication failure"
UNAVAILABLE = "cannot retrieve authentication info"


@pytest.fixture(params=["sshd", "c", "command"])
def door(request: pytest.FixtureRequest, host: Host) -> Callable[..., Outcome]:
    """Logs a user in with some answers. Finish the cluster's users and realms before the first call."""
    if request.param == "command":
        return lambda user, *answers: converse(["pveauth", "login", user], *answers)
    if request.param == "c":
        program = host.compile(CHECKOUT / "tests/e2e/programs/log_in.c")
        return lambda user, *answers: converse([program, user], *answers)
    sshd = request.getfixturevalue("sshd")

    def over_ssh(user: str, *answers: Answer) -> Outcome:
        if not sshd.port:
            host.setup(module_arguments="nodelay")
        return sshd.login(user, *answers)

    return over_ssh


@pytest.fixture
def refusal(host: Host, syslog: Syslog) -> Callable[..., str]:
    """Tries a login through PAM that must fail with `code`, and gives what was logged."""

    def attempt(user: str, *answers: Answer, code: str = WRONG, arguments: str = "") -> str:
        syslog.clear()
        outcome = host.pamtester(user, *answers, operations="authenticate", arguments=arguments)
        assert not outcome.ok and code in outcome.output, outcome.output
        return syslog.expect("pam_pve")

    return attempt
