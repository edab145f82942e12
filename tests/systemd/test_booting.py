"""A boot on which the cluster file system is slow to start."""

from harness import wait_until
from proxmox_node import HELD, PASSWORD, ROOT_PASSWORD


def manager_of(node, user):
    return f"user@{node.run('id', '-u', user).stdout.strip()}.service"


def add_local_account(node, name):
    node.sh(f"useradd --create-home {name}; loginctl enable-linger {name}")


def reboot_slowly(node):
    node.path(HELD).touch()
    node.reboot()
    node.run("systemctl", "start", "ssh.service", "systemd-logind.service", "systemd-user-sessions.service")


def finish_booting(node):
    assert node.show("pve-cluster.service") == "activating"
    node.path(HELD).unlink()
    node.await_boot()


def test_lingering_users_wait_for_the_cluster_and_root_does_not(node):
    node.cluster.add_user("zoë@pve", PASSWORD)
    node.await_account("zoë@pve")
    node.sh("loginctl enable-linger joe@pve zoë@pve root")
    add_local_account(node, "lou")
    reboot_slowly(node)

    ask = "systemctl --user is-active default.target"
    assert node.ssh("root", ROOT_PASSWORD, command=ask).output.endswith("\nactive\n")
    wait_until(lambda: node.show(manager_of(node, "lou")) == "active", "the local account's manager")
    waiting = [manager_of(node, user) for user in ("joe@pve", "zoë@pve")]
    assert [node.show(manager) for manager in waiting] == ["inactive", "inactive"]
    assert not node.ssh("ann@pve", PASSWORD)

    finish_booting(node)
    wait_until(lambda: all(node.show(manager) == "active" for manager in waiting), "the users' managers")
    assert node.sh("systemctl --failed --no-legend") == ""
    assert node.show("pveauth.service") == "active" and node.ssh("ann@pve", PASSWORD)


def test_a_lingering_local_account_waits_if_it_owes_a_factor(node):
    for name in "lou", "kim":
        add_local_account(node, name)
        node.cluster.add_user(f"{name}@pam")
    node.cluster.add_totp("lou@pam")
    node.run("pveauth", "setup", "--yes", "--local-accounts")
    reboot_slowly(node)
    wait_until(lambda: node.show(manager_of(node, "kim")) == "active", "Kim's manager")
    assert node.show(manager_of(node, "lou")) == "inactive"
    finish_booting(node)
    wait_until(lambda: node.show(manager_of(node, "lou")) == "active", "Lou's manager")
