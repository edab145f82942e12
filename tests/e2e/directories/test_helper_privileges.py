"""pveauth-helper keeps nothing of its caller's that a job does not need."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from harness import converse
from harness.process import PATIENCE

PASSWORD = "correct horse"


def status(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return {key: value.split() for key, _, value in (line.partition(":") for line in lines)}


def helpers():
    found = subprocess.run(["pgrep", "--exact", "pveauth-helper"], capture_output=True, text=True)
    return found.stdout.split()


@pytest.fixture
def waiting_helper(cluster, host, scratch):
    """Gives a function that starts a login at a silent server, and returns the helper's status and files."""
    with socket.create_server(("127.0.0.1", 0)) as server, open(scratch / "private", "w") as private:
        server.settimeout(PATIENCE)
        port = server.getsockname()[1]
        cluster.add_realm("ldap", "corp", server1="127.0.0.1", port=port, base_dn="dc=test", user_attr="uid")
        cluster.add_realm("openid", "sso", **{"issuer-url": f"https://127.0.0.1:{port}", "client-id": "pve"})
        host.service("waiting", "auth required pam_pve.so nodelay")

        def start(user, *wrapper):
            cluster.add_user(user)
            command = [*wrapper, "pamtester", "waiting", user, "authenticate"]
            with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[private.fileno()]) as login:
                login.stdin.write(b"\n" if user.endswith("@sso") else b"password\n")
                login.stdin.flush()
                with server.accept()[0]:
                    # Or the helper's next try would wait for its deadline.
                    server.close()
                    [pid] = helpers()
                    return status(pid), [os.readlink(file) for file in Path(f"/proc/{pid}/fd").iterdir()]

        yield start


@pytest.mark.parametrize("user", ["ann@corp", "ann@sso"])
def test_a_reply_from_the_network_is_read_without_privileges(user, waiting_helper):
    helper, files = waiting_helper(user, "setpriv", "--groups=4", "env", "--ignore-signal=TERM")
    assert helper["Uid"] == helper["Gid"] == ["65534"] * 4 and helper["Groups"] == []
    assert helper["NoNewPrivs"] == ["1"] and int(helper["CapPrm"][0], 16) == 0
    assert not int(helper["SigIgn"][0], 16) & 1 << 14
    assert not any(file.endswith("/private") for file in files)


@pytest.mark.parametrize("lacking", ["kill", "setuid"])
def test_a_confined_root_keeps_a_helper_that_it_can_kill(lacking, waiting_helper):
    helper, _ = waiting_helper("ann@corp", "setpriv", f"--bounding-set=-{lacking}")
    assert helper["Uid"] == ["0"] * 4 and helper["NoNewPrivs"] == ["1"] and int(helper["CapPrm"][0], 16) == 0


def test_a_host_password_is_checked_as_root_without_the_callers_files(cluster, host, scratch):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam")
    look = scratch / "look"
    look.write_text(f"#!/bin/sh\n(id -u; umask; ls -l /proc/$PPID/fd) >{scratch}/seen\n")
    look.chmod(0o755)
    host.service("proxmox-ve-auth", f"auth optional pam_exec.so {look}\n@include common-auth\n"
                                    "@include common-account")
    assert converse(["sh", "-c", "umask 0; pveauth login lou@pam 7</etc/hosts"], PASSWORD)
    seen = (scratch / "seen").read_text()
    assert seen.startswith("0\n0022\n") and "/etc/hosts" not in seen
