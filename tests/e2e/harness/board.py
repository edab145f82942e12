"""A pytest plug-in for side_by_side.py: each sandbox takes the next test that no other has taken."""

import json
import os
import time
from pathlib import Path

import pytest

CORES = len(os.sched_getaffinity(0))


def shares_a_server(item: pytest.Item) -> bool:
    definitions = item._fixtureinfo.name2fixturedefs.values()
    return any(definition[-1].scope == "module" for definition in definitions)


def units(items: list[pytest.Item]) -> list[list[pytest.Item]]:
    """What stays in one sandbox: a test, or those of a module that share a fixture. Long ones come first."""
    grouped: dict[str, list[pytest.Item]] = {}
    for item in items:
        grouped.setdefault(str(item.path) if shares_a_server(item) else item.nodeid, []).append(item)
    return sorted(grouped.values(), key=lambda unit: (not unit[0].get_closest_marker("long"), -len(unit)))


def wait_for_a_core() -> None:
    """The product has deadlines of seconds, which a crowd of busy tests would make it miss."""
    for _ in range(40):
        if int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0]) <= CORES + 2:
            return
        time.sleep(0.05)


class Board:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def _take(self, name: str) -> bool:
        try:
            (self._directory / name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            raise session.Interrupted("some tests could not be collected")
        if self._take("collected"):
            (self._directory / "collected").write_text(json.dumps([item.nodeid for item in session.items]))
        for number, unit in enumerate(units(session.items)):
            if not self._take(f"unit-{number}"):
                continue
            # With the session as what comes next, all but its own fixtures end.
            for item, following in zip(unit, [*unit[1:], session]):
                wait_for_a_core()
                item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
        return True

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" or not report.passed:
            with open(self._directory / "outcomes", "a") as outcomes:
                outcomes.write(json.dumps([report.nodeid, report.outcome]) + "\n")
