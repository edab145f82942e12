"""From each earlier release to today's package, and away again."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import totp, wait_until
from machine import KEPT
from proxmox_node import PASSWORD

CONFIGURATION = "find /etc/pam.d /etc/ssh /etc/nsswitch.conf /etc/group /etc/systemd /usr/share/pam-configs"


def configuration(node):
    return node.sh(f"{CONFIGURATION} -type f -exec sha256sum {{}} + -o -type l -printf '%p %l\\n' | sort")


@pytest.mark.parametrize("old, unit", [("0.1.0", "pveauth-refresh.service"), ("0.2.0", "pveauth.service")])
@pytest.mark.parametrize(
    "fixtures", [("bare_node", "package"), ("bare_debian_12", "package_for_debian_12")], ids=["13", "12"]
)
def test_logins_go_on_during_an_upgrade(request, fixtures, old, unit):
    node, package = map(request.getfixturevalue, fixtures)
    for user in "joe@pve", "ann@pve":
        node.cluster.add_user(user, PASSWORD)
    secret = node.cluster.add_totp("ann@pve")
    before = configuration(node)
    node.install(KEPT / f"earlier/{old}.deb")
    node.sh("pveauth setup --yes")
    assert old in node.sh("pveauth --version") and node.show(unit) == "active"
    identity = node.sh("id -u joe@pve")
    node.offer(package)
    logins, upgraded = [], threading.Event()

    def keep_logging_in():
        while not upgraded.is_set():
            logins.append(node.ssh("joe@pve", PASSWORD))

    def upgrade_at_the_prompt(_prompt):
        wait_until(lambda: logins, "a login")
        node.follow("install.md", "Upgrading a cluster")
        return totp(secret)

    with ThreadPoolExecutor() as threads:
        looping = threads.submit(keep_logging_in)
        try:
            across = node.ssh("ann@pve", PASSWORD, upgrade_at_the_prompt)
        finally:
            upgraded.set()
        looping.result()
    # A service that restarts takes the login at its prompt along. The first release had none in the service.
    assert across or (old != "0.1.0" and node.ssh("ann@pve", PASSWORD, totp(secret, 1))), across.output
    assert len(logins) > 1 and [login.output for login in logins if not login] == []

    assert old not in node.sh("pveauth --version") and node.sh("id -u joe@pve") == identity
    assert node.sh("ps -o comm= -C pveauth -C pveauthd | sort -u") == "pveauthd\n"
    node.run("pveauth", "user", "key", "add", "joe@pve", input=node.public_key)
    assert node.ssh("joe@pve", key=True)
    node.reboot()
    node.await_boot()
    assert node.show("pveauth.service") == "active" and node.ssh("joe@pve", PASSWORD)
    node.purge()
    assert configuration(node) == before and node.run("pgrep", "pveauth", check=False).stdout == ""


def test_installing_again_restarts_a_service_that_runs_and_starts_no_other(node, package):
    pid = node.show("pveauth.service", "MainPID")
    node.offer(package)
    node.sh("dpkg --install build/*.deb")
    assert node.show("pveauth.service", "MainPID") not in (pid, "0")
    node.sh("systemctl stop pveauth.service; dpkg --install build/*.deb")
    assert node.show("pveauth.service") == "inactive"


def test_removing_keeps_the_state_and_purging_keeps_only_the_clusters_files_and_the_homes(node, package):
    identity = node.ssh("joe@pve", PASSWORD, command="id -u").output
    files = node.sh("cat /etc/pve/user.cfg /etc/pve/pveauth-ids.cfg")
    node.sh("dpkg --remove pveauth")
    assert node.run("pgrep", "pveauth", check=False).stdout == "" and node.path("/var/lib/pveauth").exists()
    assert node.show("pveauth.service", "LoadState") == "not-found"
    assert not node.ssh("joe@pve", PASSWORD) and node.root_key_works()
    node.purge()
    left = node.sh("find /etc /usr /var -xdev -name '*pveauth*' -o -name '*_pve*'")
    assert left == "" and node.path("/home/joe@pve").exists()
    assert node.sh("cat /etc/pve/user.cfg /etc/pve/pveauth-ids.cfg") == files
    node.install(package)
    node.sh("pveauth setup --yes")
    assert node.ssh("joe@pve", PASSWORD, command="id -u").output == identity
