"""The packages under test. Debian 13 builds its own, by the commands of the install page."""

import os
import shutil
from pathlib import Path

import pytest

from harness import CHECKOUT, run
from harness.manual import commands
from machine import KEPT, Machine

COMPILING = 3600
PROFILE = os.environ.get("PROFILE", "dev")
CARGO = {"CARGO_TARGET_DIR": "/target", "CARGO_NET_OFFLINE": "true", "CARGO_INCREMENTAL": "0"}
CARGO_HOME = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
FIRST_RELEASE = KEPT / "first-release"


def copy_tracked_files(directory: Path) -> None:
    files = run("git", "-c", "safe.directory=*", "ls-files", "-z", cwd=CHECKOUT).stdout
    run("xargs", "-0", "cp", "-a", "--parents", "-t", directory, input=files, cwd=CHECKOUT)


class Builder:
    """What cargo compiles is kept for the next run."""

    def __init__(self, machine: Machine, output: Path) -> None:
        self.machine, self._output = machine, output

    def follow(self, folder: str, heading: str, block: int, profile: str = PROFILE) -> None:
        """Runs commands of the install page in a copy of the sources."""
        script = f"cd {folder}\n{commands('install.md', heading)[block]}"
        self.machine.sh(script, env={**CARGO, "PROFILE": profile}, timeout=COMPILING)

    def build(self, folder: str) -> Path:
        self.follow(folder, "From the package", 0)
        (package,) = self.machine.path(f"{folder}/build").glob("*.deb")
        return Path(shutil.copy(package, self._output))


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    (KEPT / "target").mkdir(exist_ok=True)
    binds = [f"--bind={KEPT}/target:/target", f"--overlay={CARGO_HOME}::/root/.cargo"]
    with Machine(tmp_path_factory.mktemp("builder"), binds=binds) as machine:
        sources = machine.path("/root/pveauth")
        sources.mkdir()
        copy_tracked_files(sources)
        run("cp", "-a", FIRST_RELEASE, machine.path("/root/first-release"))
        yield Builder(machine, tmp_path_factory.mktemp("packages"))


@pytest.fixture(scope="session")
def built_package(builder):
    return builder.build("/root/pveauth")


@pytest.fixture(scope="session")
def package(request):
    given = os.environ.get("PACKAGE")
    return Path(given) if given else request.getfixturevalue("built_package")


@pytest.fixture(scope="session")
def package_for_debian_12(tmp_path_factory):
    """Made on this machine, of the files that are already built."""
    sources = tmp_path_factory.mktemp("sources")
    copy_tracked_files(sources)
    target = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target")
    run("make", "deb", "CARGO=true", f"CARGO_TARGET_DIR={target}", cwd=sources, timeout=COMPILING)
    return next(sources.glob("build/pveauth_*.deb"))
