"""A host that has no sudo yet, as a Proxmox node has none."""

import shutil
from pathlib import Path
from typing import Iterator

import pytest

from harness import run

PACKAGE = [
    "/usr/bin/sudo", "/usr/sbin/visudo", "/etc/sudoers", "/etc/sudoers.d", "/etc/pam.d/sudo",
    "/etc/pam.d/sudo-i",
]
APT = Path("/usr/local/bin/apt")


@pytest.fixture
def without_sudo(tmp_path: Path) -> Iterator[None]:
    """The sandbox has no network, so `apt install -y sudo` only puts the hidden files back."""
    put_back = f"cd {tmp_path} && cp -a --parents {' '.join(name[1:] for name in PACKAGE)} /"
    run("cp", "-a", "--parents", *(name[1:] for name in PACKAGE), tmp_path, cwd="/")
    run("rm", "-r", *PACKAGE)
    APT.write_text(f'#!/bin/sh\n[ "$*" = "install -y sudo" ] && {put_back}\n')
    APT.chmod(0o755)
    assert not shutil.which("sudo")
    yield
    APT.unlink()
    run("sh", "-c", put_back)
