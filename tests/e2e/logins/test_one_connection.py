"""A PAM transaction takes one connection to the service, and whoever decides a login writes its one line."""

import os
import select
import socket
import subprocess
import threading

import pytest

from scenes.command_line import PASSWORD
from harness import CHECKOUT, run, wait_until
from harness.service import PROGRAM, SOCKET
from scenes.placements import placed


@pytest.fixture
def joe(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup(module_arguments="nodelay")


@pytest.fixture
def connections(joe):
    """Stands in front of the service's socket, and lists what each connection has sent."""
    real, front, sent = SOCKET.rename(SOCKET.with_name("real")), socket.socket(socket.AF_UNIX), []

    def carry(caller, seen):
        with caller, socket.socket(socket.AF_UNIX) as service:
            service.connect(str(real))
            while data := (ready := select.select([caller, service], [], [])[0][0]).recv(1 << 16):
                seen += data if ready is caller else b""
                (service if ready is caller else caller).sendall(data)

    def accept():
        while select.select([front], [], []) and front.fileno() >= 0:
            try:
                caller = front.accept()[0]
            except OSError:
                return
            sent.append(bytearray())
            threading.Thread(target=carry, args=(caller, sent[-1]), daemon=True).start()

    with front:
        front.bind(str(SOCKET))
        front.listen()
        threading.Thread(target=accept, daemon=True).start()
        yield sent
        front.shutdown(socket.SHUT_RDWR)


@placed("service")
def test_a_password_login_takes_one_connection(placement, connections, pmxcfs, host, syslog):
    assert host.pamtester("joe@pve", PASSWORD, options=("-I", "rhost=192.0.2.7"))
    [sent] = [sent for sent in connections if b'"Ping"' not in sent]
    assert b'"Authenticate"' in sent and b'"CheckLinuxAccount"' in sent
    fields = "authentication succeeded; service=pveauth-test rhost=192.0.2.7 user=joe@pve method=password"
    [line] = syslog.lines("authentication")
    assert line.startswith("<86>pveauth-test[") and line.endswith(f"]: pam_pve(pveauth-test:auth): {fields}")
    wait_until(lambda: [entry for entry in pmxcfs.cluster_log() if entry.endswith(fields)], "the cluster log")
    assert len([entry for entry in pmxcfs.cluster_log() if "authentication" in entry]) == 1


@placed("service", "child")
@pytest.mark.parametrize("deed", ["close", "fork", "wait"])
def test_a_host_program_may_do_anything_between_the_hooks(placement, deed, joe, host):
    program = host.compile(CHECKOUT / "tests/e2e/programs/between_hooks.c", "-lpam")
    run(program, "sshd", "joe@pve", PASSWORD, deed)


@placed("service", "child")
def test_the_account_check_on_a_kept_connection_reads_the_files_anew(placement, joe, host):
    disable = "auth optional pam_exec.so /usr/local/bin/pveauth user modify joe@pve --enable 0"
    host.service("site", f"auth required pam_pve.so\n{disable}\naccount required pam_pve.so")
    assert "Your account is disabled" in host.pamtester("joe@pve", PASSWORD, service="site").output


def test_each_refusal_is_one_line_wherever_it_is_decided(placement, joe, host, syslog):
    assert not host.pamtester("joe@pve", "wrong")
    assert not host.pamtester("joe@pve", arguments="require=Sys.Modify", operations="acct_mgmt")
    lines = [line for line in syslog.lines("user=joe@pve") if "access changed" not in line]
    assert [line.partition("]: ")[2].partition(";")[0] for line in lines] == [
        "pam_pve(pveauth-test:auth): authentication failure",
        "pam_pve(pveauth-test:account): account refused",
    ]


@pytest.mark.parametrize("kind", ["path", "abstract"])
def test_the_service_says_that_it_is_ready_once_logins_and_accounts_work(kind, joe, cluster, scratch):
    cluster.add_user("amy@pve")
    name = str(scratch / "notify") if kind == "path" else "@pveauth-test-notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0"))
        systemd.settimeout(60)
        service = subprocess.Popen([PROGRAM], env={**os.environ, "NOTIFY_SOCKET": name})
        try:
            assert systemd.recv(100) == b"READY=1"
            service.kill()
            assert SOCKET.is_socket() and run("getent", "passwd", "amy@pve").stdout
        finally:
            service.kill()
            service.wait()
