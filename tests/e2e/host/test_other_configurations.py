"""Nodes that differ from a stock one: in nsswitch.conf, sshd's ports, Proxmox's release or its backups."""

import shutil
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import run
from harness.configuration import changed_since, configuration
from harness.manual import commands
from scenes.remedies import advised, complaints
from scenes.ssh_keys import gets_in_alone

NSSWITCH = Path("/etc/nsswitch.conf")
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
BACKUPS = Path("/var/lib/vz/dump")


@pytest.fixture(autouse=True)
def joe(cluster):
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"])


@pytest.fixture
def in_front():
    """Gives a function that puts a script in front of one of the host's programs."""
    scripts = []

    def put(program, body):
        scripts.append(Path("/usr/local/sbin", program))
        scripts[-1].write_text(f"#!/bin/sh\n{body}\n")
        scripts[-1].chmod(0o755)

    yield put
    for script in scripts:
        script.unlink()


@pytest.mark.parametrize("by", ["setup", "upgrade"])
def test_an_initgroups_line_costs_nobody_a_group_or_a_factor(by, cluster, host, sshd, pveauth):
    cluster.add_totp("joe@pve")
    host.add_account("lee", None, "--groups=adm")
    stock = NSSWITCH.read_text()
    if by == "setup":
        NSSWITCH.write_text(stock + "initgroups: files\n")
        host.setup()
    else:
        host.setup()
        NSSWITCH.write_text(NSSWITCH.read_text() + "initgroups: files pve\n")
        pveauth("setup", "--upgrade")
    run("gpasswd", "-a", "joe@pve", "adm")
    assert set(run("id", "-nG", "joe@pve").stdout.split()) == {"joe@pve", "adm", "pveauth", "pve-ops"}
    assert run("id", "-nG", "lee").stdout == "lee adm\n"
    sshd.authorize("joe@pve")
    assert not gets_in_alone(sshd, "joe@pve")
    pveauth("setup", "--undo")
    assert NSSWITCH.read_text() == stock + "initgroups: files\n"


def test_a_key_is_not_enough_while_an_initgroups_line_hides_our_groups(cluster, host, sshd):
    cluster.add_totp("joe@pve")
    host.setup()
    NSSWITCH.write_text(NSSWITCH.read_text() + "initgroups: files pve\n")
    run("gpasswd", "-a", "joe@pve", "adm")
    sshd.authorize("joe@pve")
    assert "pveauth" not in run("id", "joe@pve").stdout and not gets_in_alone(sshd, "joe@pve")


def test_a_block_for_a_port_is_no_obstacle(pveauth, sshd):
    sshd.configure("AuthenticationMethods publickey,password\nMatch LocalPort 2222\nX11Forwarding no")
    assert "sshd" not in pveauth("setup", "--yes").stderr
    assert "    AuthenticationMethods publickey,password\n" in DROP_IN.read_text()
    assert sshd.login("joe@pve", PASSWORD) and complaints() == []


@pytest.mark.parametrize("program, body, complaint", [
    ("sshd", 'exec /usr/sbin/sshd -oNonsense=yes "$@"', "nonsense"),
    ("sshd", '/usr/sbin/sshd "$@" | tr " " =', "has no line for"),
    ("sshd", f'[ ! -e {DROP_IN} ] && exec /usr/sbin/sshd "$@"', "sshd -T"),
    ("systemctl", 'case "$*" in *ssh.service) exit 1;; esac', "ssh.service"),
], ids=["broken before", "another output", "broken afterwards", "no reload"])
def test_setup_fails_and_changes_nothing_unless_it_knows_that_sshd_follows(
    request, in_front, pveauth, program, body, complaint
):
    in_front(program, body)
    if program == "systemctl":
        Path("/run/systemd/system").mkdir(parents=True)
        request.addfinalizer(lambda: shutil.rmtree("/run/systemd"))
    before = configuration()
    done = pveauth("setup", "--yes", check=False)
    assert done.returncode == 2 and "Done" not in done.stdout, done.stdout
    assert complaint.lower() in done.stderr.lower() and changed_since(before) == []


def test_an_upgrade_keeps_the_drop_in_if_sshd_cannot_be_asked(host, pveauth, sshd):
    host.setup()
    sshd.configure("Nonsense yes")
    before = DROP_IN.read_text()
    assert "sshd keeps its old lines" in pveauth("setup", "--upgrade").stderr
    assert DROP_IN.read_text() == before


def test_doctor_names_a_release_that_is_newer_than_ours(request, cluster, host):
    status = Path("/var/lib/dpkg/status")
    packages = status.read_text()
    request.addfinalizer(lambda: status.write_text(packages))
    proxmox = "Package: libpve-access-control\nStatus: install ok installed\nVersion: {}\n\n"
    host.setup()
    status.write_text(proxmox.format("9.1.1") + packages)
    assert complaints() == []
    status.write_text(proxmox.format("10.0.1") + packages)
    with advised("upgrade pveauth; to go on", "runs Proxmox VE 10") as remedy:
        remedy.run()


def test_a_write_keeps_the_further_fields_of_a_later_release(cluster, host, pveauth):
    lines = [
        "user:ann@pve:1:0::::::new:newer:", "token:ann@pve!ci:0:1::new:", "group:dev:ann@pve::new:",
        "pool:lab::::new:", "role:Mine:VM.Audit:new:",
    ]
    cluster.append("user.cfg", *lines)
    pveauth("user", "modify", "joe@pve", "--comment", "edited")
    assert set(lines) <= set(cluster.read("user.cfg").splitlines())
    pveauth("user", "modify", "ann@pve", "--enable", "0")
    pveauth("user", "token", "modify", "ann@pve", "ci", "--comment", "note")
    assert "user:ann@pve:0:0::::::new:newer:\ntoken:ann@pve!ci:0:1:note:new:\n" in cluster.read("user.cfg")
    pveauth("user", "delete", "ann@pve")
    pveauth("user", "add", "ann@pve")
    assert "user:ann@pve:1:0::::::\n" in cluster.read("user.cfg")


@pytest.mark.parametrize("by", ["doctor", "the manual"])
def test_backups_are_closed_to_our_users_but_not_to_a_containers_uid(by, request, host):
    host.setup()
    BACKUPS.mkdir(parents=True)
    request.addfinalizer(lambda: shutil.rmtree(BACKUPS.parent))
    archive = BACKUPS / "vzdump-qemu-100-2026_12_25-03_00_00.vma.zst"
    archive.with_name("vzdump-qemu-100-2026_12_25-03_00_00.log").touch()
    assert complaints() == []
    archive.write_text("a disk")
    assert run("cat", archive, user="joe@pve").stdout == "a disk"
    with advised("` and `chmod g= ", archive.name) as remedy:
        remedy.run() if by == "doctor" else run("sh", "-ec", *commands("security.md", "Backup archives"))
    assert "Permission denied" in run("cat", archive, user="joe@pve", check=False).stderr
    run("setpriv", "--reuid=100000", "--regid=100000", "--clear-groups", "ls", BACKUPS)
