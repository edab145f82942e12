"""Fixtures for the tests under systemd. Start the tests with tests/systemd/run."""

import os
import shutil

import pytest

from harness import run
from machine import DEBIAN_12
from packages import builder, built_package, package, package_for_debian_12  # noqa: F401
from proxmox_node import PASSWORD, ProxmoxNode


def pytest_configure(config):
    if "CGROUP" not in os.environ:
        pytest.exit("these tests boot machines: start them with tests/systemd/run", returncode=2)
    os.environ["LC_ALL"] = "C.UTF-8"
    os.umask(0o022)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"CI allows no skipped test: {report.longrepr}"
    if report.failed and report.when == "call":
        for node in (value for value in item.funcargs.values() if isinstance(value, ProxmoxNode)):
            lines = node.run("journalctl", "--boot", "--lines=300", check=False).stdout.splitlines()
            own = [line for line in lines if "run-p" not in line and "systemd-run" not in line]
            report.sections.append(("journal", "\n".join(own[-50:])))


@pytest.fixture(scope="session")
def key(tmp_path_factory):
    file = tmp_path_factory.mktemp("key") / "key"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", file)
    return file


@pytest.fixture(scope="session")
def proxmox_layer(tmp_path_factory, key):
    with ProxmoxNode(tmp_path_factory.mktemp("proxmox"), key) as node:
        node.provision()
    return node.changes


@pytest.fixture(scope="session")
def pveauth_layer(tmp_path_factory, key, proxmox_layer, package):  # noqa: F811
    with ProxmoxNode(tmp_path_factory.mktemp("pveauth"), key, [proxmox_layer]) as node:
        for user in "joe@pve", "ann@pve":
            node.cluster.add_user(user, PASSWORD)
        node.install(package)
        node.run("pveauth", "setup", "--yes")
    return node.changes


def booted(directory, key, layers):
    with ProxmoxNode(directory, key, layers) as node:
        yield node
    shutil.rmtree(directory)


@pytest.fixture
def bare_node(tmp_path_factory, key, proxmox_layer):
    """A node that has never seen pveauth."""
    yield from booted(tmp_path_factory.mktemp("bare"), key, [proxmox_layer])


@pytest.fixture
def bare_debian_12(tmp_path_factory, key):
    with ProxmoxNode(tmp_path_factory.mktemp("bare"), key, image=DEBIAN_12) as node:
        node.provision()
        yield node


@pytest.fixture
def node(tmp_path_factory, key, proxmox_layer, pveauth_layer):
    """A node that is set up, on which joe@pve and ann@pve may log in with PASSWORD."""
    yield from booted(tmp_path_factory.mktemp("node"), key, [pveauth_layer, proxmox_layer])
