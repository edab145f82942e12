"""Only the real sshd says where a change comes from."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness.process import as_user, run

CHANGE = ["pveauth", "group", "add", "made"]
# It becomes root altogether, as passwd does, and waits for the one command that it offers.
WRAPPER = """
#include <stdlib.h>
#include <unistd.h>
int main(void) { return setuid(0) || system("/usr/local/bin/pveauth group add made"); }
"""


@pytest.fixture
def joe(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.grant("/", "joe@pve", "Administrator")
    host.setup()
    host.sudoers("joe@pve ALL=(root) NOPASSWD: /usr/local/bin/pveauth")


def run_as_sshd(program, give_name, *arguments):
    """Joe runs it under sshd's name, as the leader of a session, with a TCP connection of his choice."""
    namesake = Path("/home/sshd")
    give_name(program, namesake)
    with socket.create_server(("127.0.0.9", 0)) as server:
        with socket.create_connection(server.getsockname()) as connection:
            command = [*as_user("joe@pve"), namesake, *arguments]
            subprocess.run(command, stdin=connection, start_new_session=True, check=True)


# A set-uid copy stands for a hard link, which the kernel may forbid a user to make.
@pytest.mark.parametrize("give_name", [os.symlink, shutil.copy])
def test_a_set_uid_program_named_sshd_cannot_choose_the_remote_host(joe, host, syslog, tmp_path, give_name):
    (tmp_path / "wrapper.c").write_text(WRAPPER)
    run("install", "-m", "4755", host.compile(tmp_path / "wrapper.c"), "/home/wrapper")
    run_as_sshd("/home/wrapper", give_name)
    syslog.expect("changed; service=pveauth rhost=- user=root@pam ", "command=group add made")


def test_sudo_named_sshd_cannot_choose_the_remote_host(joe, syslog):
    run_as_sshd("/usr/bin/sudo", os.symlink, *CHANGE)
    syslog.expect("changed; service=pveauth rhost=- user=root@pam account=joe@pve command=group add made")


def test_an_sshd_that_was_upgraded_during_the_session_still_gives_the_remote_host(joe, host, sshd, syslog):
    upgrade = Path("/usr/local/bin/upgrade-sshd")
    upgrade.write_text("#!/bin/sh\ncd /usr/sbin && cp -p sshd sshd.new && mv sshd.new sshd\n")
    upgrade.chmod(0o755)
    host.sudoers(f"joe@pve ALL=(root) NOPASSWD: /usr/local/bin/pveauth, {upgrade}")
    assert sshd.login("joe@pve", PASSWORD, command=f"sudo {upgrade} && sudo {' '.join(CHANGE)}")
    syslog.expect("changed; service=pveauth rhost=127.0.0.1 user=root@pam account=joe@pve")
