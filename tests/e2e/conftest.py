"""Fixtures for every end-to-end test. Start the tests with tests/e2e/run."""

import functools
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, Callable, Iterator

import pytest

from harness import CHECKOUT, Cluster, Host, Sshd, Syslog, run
from harness.baseline import Baseline
from harness.board import Board
from harness.paths import BOARD
from harness.recorded_setup import RecordedSetup
from harness.service import end_children
from servers.pmxcfs import Pmxcfs
from servers.pveproxy import Pveproxy

SHARED = ["harness", "scenes", "servers"]


def pytest_configure(config: pytest.Config) -> None:
    if os.environ.get("PVEAUTH_SANDBOX") != "1":
        pytest.exit("these tests rewrite PAM and /etc/pve: start them with tests/e2e/run", returncode=2)
    os.environ["LC_ALL"] = "C.UTF-8"
    # Both spare the programs that tests start seconds of their own start-up.
    os.environ["VALGRIND_OPTS"] = "--read-inline-info=no"
    os.environ.pop("PYTHONPYCACHEPREFIX", None)
    config.addinivalue_line("markers", "long: starts early, so that the other sandboxes need not wait for it")
    config.addinivalue_line("markers", "real_setup: `host.setup` always runs the command")
    if BOARD:
        config.pluginmanager.register(Board(BOARD))
    # A fixture in one of the shared folders serves every test.
    here = Path(__file__).parent
    for module in sorted(file for name in SHARED for file in (here / name).glob("*.py")):
        if "@pytest.fixture" in module.read_text():
            config.pluginmanager.import_plugin(".".join(module.relative_to(here).with_suffix("").parts))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Iterator[None]:
    outcome: Any = yield
    report = outcome.get_result()
    if report.skipped and os.environ.get("CI") == "true" and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"CI allows no skipped test: {report.longrepr}"
    if report.failed and (log := getattr(item, "funcargs", {}).get("syslog")):
        report.sections.append(("syslog", "\n".join(log.lines()[-40:])))


@pytest.fixture(scope="session", autouse=True)
def machine(tmp_path_factory: pytest.TempPathFactory) -> tuple[Baseline, Syslog]:
    return Baseline(tmp_path_factory.mktemp("baseline")), Syslog()


@pytest.fixture(autouse=True)
def syslog(machine: tuple[Baseline, Syslog]) -> Iterator[Syslog]:
    """This test's log. Afterwards the machine is put back as it was."""
    baseline, log = machine
    log.clear()
    yield log
    end_children()
    baseline.restore()


@pytest.fixture
def scratch() -> Iterator[Path]:
    """Like tmp_path, but every user can read it."""
    directory = Path(tempfile.mkdtemp())
    directory.chmod(0o755)
    yield directory
    shutil.rmtree(directory, ignore_errors=True)


@pytest.fixture
def pmxcfs() -> Iterator[Pmxcfs]:
    """/etc/pve as the cluster file system. Name this fixture before `cluster`."""
    with Pmxcfs() as server:
        yield server


@pytest.fixture
def cluster() -> Cluster:
    """An empty /etc/pve. Without this fixture there is none."""
    return Cluster()


@pytest.fixture
def pveproxy(cluster: Cluster) -> Iterator[Pveproxy]:
    """The stand-in for Proxmox's API server. Name `pmxcfs`, if at all, before this fixture."""
    with Pveproxy() as server:
        yield server


@pytest.fixture(scope="session")
def recorded_setup(
    machine: tuple[Baseline, Syslog], tmp_path_factory: pytest.TempPathFactory
) -> RecordedSetup:
    return RecordedSetup(machine[0], BOARD or tmp_path_factory.mktemp("recordings"))


@pytest.fixture
def host(request: pytest.FixtureRequest, scratch: Path, recorded_setup: RecordedSetup) -> Host:
    return Host(scratch) if request.node.get_closest_marker("real_setup") else Host(scratch, recorded_setup)


@pytest.fixture
def sshd(scratch: Path) -> Iterator[Sshd]:
    server = Sshd(scratch)
    yield server
    server.stop()


@pytest.fixture
def pveauth() -> Callable[..., Any]:
    """Runs the installed command; takes the options of `harness.run`."""
    return functools.partial(run, "pveauth")


@pytest.fixture
def uninstalled() -> Iterator[None]:
    """A machine without pveauth, for tests that install it in their own way."""
    run("make", "-C", CHECKOUT, "uninstall")
    yield
    run("make", "-C", CHECKOUT, "-o", "build", "install")
