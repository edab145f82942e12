"""A daemon that has loaded an earlier release's library starts today's helper, and speaks JSON lines."""

import json
import socket
import subprocess

from harness import free_port
from harness.process import PATIENCE

HELPER = "/usr/local/libexec/pveauth/pveauth-helper"


def as_an_earlier_library(name, job):
    ours, theirs = socket.socketpair()
    with ours, subprocess.Popen([HELPER, name], stdin=theirs, stdout=theirs, env={}, cwd="/"):
        theirs.close()
        ours.settimeout(PATIENCE)
        ours.sendall(json.dumps(job).encode())
        ours.shutdown(socket.SHUT_WR)
        return [json.loads(line) for line in ours.makefile("rb")]


def test_a_password_is_checked(host):
    host.add_account("lou", "correct horse")
    host.service("proxmox-ve-auth", "@include common-auth\n@include common-account")
    job = {"name": "lou", "password": list(b"correct horse")}
    assert as_an_earlier_library("host-check-password", job) == [{"Done": {"Ok": "Accepted"}}]


def test_progress_comes_before_an_error():
    port, tls = free_port(), {"roots": None, "client": None, "oldest_version": "V1_2"}
    server = {"host": "127.0.0.1", "port": port, "mode": "Plain", "tls": tls}
    job = {"server": server, "reader": "Anonymous", "queries": []}
    progress, done = as_an_earlier_library("directory-search", job)
    assert progress == {"Progress": f"connecting to ldap://127.0.0.1:{port}"}
    assert done["Done"]["Err"]["kind"] == "Unreachable"
    assert "Connection refused" in done["Done"]["Err"]["message"]
