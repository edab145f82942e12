"""The manual's commands for SSH keys, and the tools that rely on them."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import converse, need, run, totp
from harness.manual import assert_shown, commands
from scenes.ssh_keys import in_batch_mode, make_key, public, teach_the_client


@pytest.fixture(autouse=True)
def secret(cluster, host, sshd, scratch):
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup()
    for name in "joe.pub", "ansible.pub":
        shutil.copy(public(sshd.key), scratch / name)
    return secret


def follow(blocks, directory):
    return run("bash", "-e", "-c", "".join(blocks), cwd=directory).stdout


def test_adding_explaining_and_deleting(scratch, pveauth):
    assert_shown("people.md", "SSH keys", follow(commands("people.md", "SSH keys"), scratch))
    assert pveauth("user", "key", "list").stdout == ""


def test_keys(secret, sshd, scratch):
    follow([commands("people.md", "SSH keys")[0]], scratch)
    follow(commands("people.md", "Asking for the factor less often"), scratch)
    follow(commands("security.md", "Taking only keys"), scratch)
    without_key = sshd.login("joe@pve", PASSWORD, totp(secret))
    assert without_key.prompts == [] and "Permission denied (publickey)" in without_key.output
    assert sshd.login("joe@pve", totp(secret), key=True)
    again = sshd.login("joe@pve", key=True)
    assert again.ok and again.prompts == []


def test_a_backup_key_and_a_list_of_keys(sshd, scratch, pveauth):
    shutil.copy(make_key(scratch / "other"), scratch / "backup.pub")
    limit, replace = commands("people.md", "Limiting and replacing keys")
    follow([limit], scratch)
    assert pveauth("key-command", "joe@pve").stdout.startswith('restrict,from="192.0.2.7",command="')
    follow([replace], scratch)
    assert pveauth("key-command", "joe@pve").stdout.split() == public(sshd.key).read_text().split()[:2]


@contextmanager
def ansibles_connections():
    try:
        yield
    finally:
        for socket in Path(os.path.expanduser("~/.ansible/cp")).glob("*"):
            run("ssh", "-S", socket, "-O", "exit", "node1", check=False)


@pytest.mark.long
def test_an_admins_own_ansible_run_takes_one_code_and_the_password(secret, host, sshd, scratch):
    need("ansible")
    follow([commands("people.md", "SSH keys")[0]], scratch)
    follow(commands("people.md", "Asking for the factor less often"), scratch)
    host.sudoers("joe@pve ALL=(ALL) ALL")
    teach_the_client(sshd)
    [recipe] = commands("access.md", "Your own Ansible runs and VS Code")
    with ansibles_connections():
        outcome = converse(["bash", "-e", "-c", recipe], totp(secret), PASSWORD)
    assert outcome and "uid=0(root)" in outcome.output and len(outcome.prompts) == 2, outcome


def test_automation(without_sudo, cluster, sshd, scratch, pveauth):
    need("ansible", "rsync")
    cluster.add_realm("pve", "pve", tfa="type=oath")
    on_the_node, on_the_control_host = commands("access.md", "Automation")
    follow([on_the_node], scratch)
    teach_the_client(sshd)
    with ansibles_connections():
        assert "uid=0(root)" in follow([on_the_control_host], scratch)
    run("scp", "-B", scratch / "joe.pub", "ansible@pve@node1:by-scp")
    run("rsync", "-e", "ssh -oBatchMode=yes", scratch / "joe.pub", "ansible@pve@node1:by-rsync")
    assert in_batch_mode(sshd, "ansible@pve", "ls").stdout.split() == ["by-rsync", "by-scp"]
    pveauth("user", "modify", "ansible@pve", "--enable", "0")
    disabled = in_batch_mode(sshd, "ansible@pve")
    assert disabled.returncode == 255 and "Permission denied" in disabled.stderr
