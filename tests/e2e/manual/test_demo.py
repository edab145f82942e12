"""`make demo`, with root and without."""

import os
import re
import shutil

import pytest

from harness import CHECKOUT, run
from harness.configuration import changed_since, configuration
from harness.manual import blocks

PROGRAMS = ["pveauth", "pveauthd", "pveauth-sudo", "pveauth-helper", "pveauth-gateway"]
BUILT = [*PROGRAMS, "libpam_pve.so", "libnss_pve.so", "libpveauth.so"]


def copy_of_the_checkout(directory):
    """With the built files and no cargo, so that nothing is compiled, and readable by anyone."""
    bulk = shutil.ignore_patterns("target", "build", ".git", "node_modules")
    shutil.copytree(CHECKOUT, directory, ignore=bulk)
    profile = os.environ["PROFILE"].replace("dev", "debug")
    (directory / "target" / profile).mkdir(parents=True)
    for name in BUILT:
        built = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target") / profile / name
        shutil.copy(built, directory / "target" / profile)
    run("chmod", "-R", "a+rX", directory)
    demo = ["make", "-C", directory, "demo"]
    # The demo's own sandbox hides this run's board if the checkout is below /tmp.
    return ["env", "-u", "CARGO_TARGET_DIR", "-u", "PVEAUTH_BOARD", "CARGO=no-cargo", *demo]


def test_as_root_it_uses_sshd_and_changes_nothing(scratch):
    if run(CHECKOUT / "tests/sandbox", "true", check=False).returncode:
        pytest.skip("the kernel stacks only two overlays, and this machine's root is one already")
    before = configuration()
    shown = run(*copy_of_the_checkout(scratch / "checkout")).stdout
    assert "Permission denied" in shown and "VM.Console on /vms/100" in shown
    assert shown.count("sshd handed this login to pveauthd") == 3 and "(backup@pve)" in shown
    assert "whoami; exit\njoe@pve\n" in shown
    login, guests = blocks("README.md", "console")
    assert all(transcript in re.sub(r"(?m) +$", "", shown) for transcript in (guests, login))
    assert "  qmstart 100 joe@pve\n  vncproxy 101 ann@pve\n" in shown
    assert changed_since(before) == [] and not os.path.exists("/etc/pve")


def test_without_root_it_uses_libpam_and_says_so(scratch):
    shown = run(*copy_of_the_checkout(scratch / "checkout"), user="nobody").stdout
    assert "libpam alone" in shown and "Logged in." in shown and "Refused: " in shown
