"""Every job of the node service, under the confinement of its unit."""

import re
import shutil
import subprocess

import pytest

from harness import CHECKOUT, Cluster, totp, wait_until
from harness.manual import commands
from proxmox_node import PASSWORD

NEW_PASSWORD = "another horse"
AS_JOE = "setpriv --reuid joe@pve --regid joe@pve --clear-groups"


def served(node):
    """A command without root, which unlike a login has no way round the service."""
    asked = node.run("sh", "-c", f"{AS_JOE} pveauth check joe@pve /nodes Sys.Console", check=False)
    return asked.returncode == 0


def test_the_confinement_is_in_force(node):
    assert node.sh("systemd-analyze verify --man=no pveauth.service 2>&1") == ""
    node.run("systemd-analyze", "security", "--threshold=35", "pveauth.service")
    pid = node.show("pveauth.service", "MainPID")
    status = node.sh(f"cat /proc/{pid}/status")
    assert "NoNewPrivs:\t1\n" in status and "CapEff:\t00000000200800e3\n" in status
    assert "Read-only" in node.run("touch", f"/proc/{pid}/root/usr/bin/new", check=False).stderr


def test_it_sees_the_cluster_file_system_go_and_come(node):
    node.sh("systemctl stop pve-cluster.service; systemctl restart pveauth.service")
    pid = node.show("pveauth.service", "MainPID")
    for user, ending in ("amy@pve", "stop"), ("bob@pve", "kill --signal=KILL"), ("cid@pve", "stop"):
        node.sh("systemctl start pve-cluster.service")
        node.cluster.add_user(user, PASSWORD)
        node.await_account(user)
        assert served(node) and node.ssh(user, PASSWORD)
        node.sh(f"systemctl {ending} pve-cluster.service")
        wait_until(lambda: " /etc/pve " not in node.sh(f"cat /proc/{pid}/mounts"), "the mount to go")
        assert not served(node)
    assert node.show("pveauth.service", "MainPID") == pid


def test_it_starts_while_the_cluster_file_system_hangs(node):
    node.sh("systemctl kill --signal=STOP pve-cluster.service; systemctl restart pveauth.service")
    pid = node.show("pveauth.service", "MainPID")
    wait_until(lambda: "the cluster file system hangs" in node.journal(f"_PID={pid}"), "its complaint")
    node.sh("systemctl kill --signal=CONT pve-cluster.service")
    wait_until(lambda: served(node), "an answer")


def test_it_uses_the_ipc_and_the_cluster_log(node):
    assert node.ssh("joe@pve", PASSWORD)
    log = node.path("/var/lib/pve-cluster/config.db.log")
    wait_until(lambda: log.exists() and "authentication succeeded" in log.read_text(), "the cluster log")


def test_it_ends_sessions_and_lingering_but_spares_a_container(node):
    node.cluster.append("pveauth.cfg", "end-sessions: 1")
    node.sh("loginctl enable-linger joe@pve")
    node.sh(f"systemd-run -p KillSignal=KILL unshare -pf {AS_JOE} tail -f /dev/null")
    node.run("pveauth", "user", "key", "add", "joe@pve", input=node.public_key)
    stubborn = node.ssh_command("joe@pve", "trap '' HUP TERM; exec sleep 1000", key=True)
    with subprocess.Popen(stubborn, stdin=subprocess.DEVNULL) as session:
        try:
            wait_until(lambda: {"sleep", "systemd", "tail"} <= set(node.processes_of("joe@pve")), "his work")
            node.run("pveauth", "user", "modify", "joe@pve", "--enable", "0")
            wait_until(lambda: node.processes_of("joe@pve") == ["tail"], "all but the container to end")
        finally:
            session.kill()
    assert not node.path("/var/lib/systemd/linger/joe@pve").exists()
    assert "sessions ended; service=pveauthd rhost=- user=joe@pve" in node.journal("--unit=pveauth.service")


def test_the_helper_asks_a_directory_as_nobody(node):
    for file in "tests/e2e/servers/scripted_ldap.py", "tests/systemd/node/directory.py":
        shutil.copy(CHECKOUT / file, node.path("/root"))
    node.sh("systemd-run --property=StandardOutput=file:/root/callers python3 /root/directory.py")
    wait_until(lambda: node.sh("ss -Hltn sport 389"), "the directory")
    node.cluster.add_realm("ldap", "corp", server1="localhost", base_dn="dc=corp", user_attr="uid")
    node.cluster.add_user("eve@corp")
    node.await_account("eve@corp")
    assert node.ssh("eve@corp", PASSWORD)
    kept = node.sh("pgrep --exact pveauth-helper")
    assert node.ssh("eve@corp", PASSWORD) and node.ssh("eve@corp", PASSWORD)
    assert node.sh("pgrep --exact pveauth-helper") == kept
    assert set(node.sh("cat callers").split()) == {"nobody", "pveauth.service"}
    node.cluster.replace("domains.cfg", "dc=corp", "dc=corp\n\tport 390")
    wait_until(lambda: node.run("pgrep", "--exact", "pveauth-helper", check=False).returncode, "its end")
    assert not node.ssh("eve@corp", PASSWORD)
    node.cluster.replace("domains.cfg", "port 390", "port 389")
    assert node.ssh("eve@corp", PASSWORD)
    wait_until(lambda: "directory server lost" in node.journal("--unit=pveauth.service"), "the log line")


def test_a_user_enrols_a_factor_and_a_key_without_root(node):
    assert node.ssh("joe@pve", PASSWORD, command=f"echo '{node.public_key.strip()}' >laptop.pub")
    found = {}

    def scan(shown):
        found["secret"] = re.search(r"Secret: (\w+)", shown)[1]
        return totp(found["secret"])

    def note_keys(shown):
        found["keys"] = re.findall(r"(?m)^\w{4}-\w{4}-\w{4}-\w{4}$", shown)
        return PASSWORD

    def next_code(_):
        return totp(found["secret"], 1)

    # A third code would take a wait of 30 s.
    def recovery_key(_):
        return found["keys"].pop()

    script = "set -e\n" + commands("people.md", "Enrolling your own factor and key")[0]
    answers = [PASSWORD, PASSWORD, scan, PASSWORD, next_code, note_keys, recovery_key]
    session = node.ssh("joe@pve", *answers, command=script, terminal=True)
    assert session and len(session.prompts) == len(answers), session.output
    by_key = node.ssh("joe@pve", recovery_key, key=True)
    assert by_key and len(by_key.prompts) == 1 and "Second factor" in by_key.prompts[0]


def test_a_local_account_sets_its_password_through_the_hosts_pam(node):
    node.sh(f"useradd --create-home kim; echo 'kim:{PASSWORD}' | chpasswd")
    node.cluster.add_user("kim@pam")
    owner = node.sh("stat -c '%U %G %a' /etc/shadow")
    answers = PASSWORD, PASSWORD, NEW_PASSWORD, NEW_PASSWORD
    changed = node.ssh("kim", *answers, command="pveauth passwd kim@pam", terminal=True)
    assert changed, changed.output
    assert node.ssh("kim", NEW_PASSWORD) and not node.ssh("kim", PASSWORD)
    assert node.sh("stat -c '%U %G %a' /etc/shadow") == owner
    # journald does not learn the unit of a process that ends right after its line.
    assert "password changed for kim" in node.journal("--identifier=pveauth-helper")


@pytest.mark.parametrize("directory", ["/usr/local/etc/trial", "/var/tmp/trial"])
def test_the_unit_for_another_directory_can_write_to_it(node, directory):
    pveauth = f"pveauth --config-dir {directory}"
    node.sh(f"pveauth setup --undo; rm -r /var/lib/pveauth; mkdir {directory}")
    node.sh(f"{pveauth} user add amy@pve; {pveauth} setup --yes")
    Cluster(node.path(directory)).add_user("bob@pve", PASSWORD)
    node.await_account("bob@pve")
    assert "bob@pve" in node.sh(f"cat {directory}/pveauth-ids.cfg") and node.ssh("bob@pve", PASSWORD)


def test_it_sees_homes_in_temporary_folders_and_writes_through_a_linked_state_directory(node):
    node.sh("mv /var/lib/pveauth /usr/local/state; ln -s /usr/local/state /var/lib/pveauth")
    node.sh("mkdir /var/tmp/home; systemctl restart pveauth.service")
    node.cluster.add_user("bob@pve")
    node.await_account("bob@pve")
    assert node.sh(f"ls /proc/{node.show('pveauth.service', 'MainPID')}/root/var/tmp").split().count("home")


def test_undo_stops_a_service_that_is_about_to_restart(node):
    node.sh("systemctl kill --signal=KILL pveauth.service; pveauth setup --undo")
    assert node.show("pveauth.service", "ActiveState") in ("inactive", "failed")
