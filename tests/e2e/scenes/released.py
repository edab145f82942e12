"""The programs and libraries of the last release, in place of today's."""

import shutil
from pathlib import Path

import pytest

from harness import CHECKOUT, LIBDIR, MODULE, need
from harness.service import PROGRAM

RELEASE = "ddc3c93"
BUILT = CHECKOUT / "build/released" / RELEASE
INSTALLED = {
    "libnss_pve.so": LIBDIR / "libnss_pve.so.2",
    "libpam_pve.so": MODULE,
    "libpveauth.so": LIBDIR / "libpveauth.so.1",
    "pveauth": Path("/usr/local/bin/pveauth"),
    "pveauthd": PROGRAM,
}


class Released:
    def __init__(self, directory):
        self._todays = directory

    def install(self, *names):
        """Without names, everything but the helper."""
        for name in names or INSTALLED:
            shutil.move(INSTALLED[name], self._todays / name)
            shutil.copy(BUILT / name, INSTALLED[name])

    def upgrade(self):
        for file in self._todays.iterdir():
            INSTALLED[file.name].unlink()
            shutil.move(file, INSTALLED[file.name])


@pytest.fixture
def released(tmp_path_factory):
    need(BUILT)
    swap = Released(tmp_path_factory.mktemp("todays"))
    yield swap
    swap.upgrade()
