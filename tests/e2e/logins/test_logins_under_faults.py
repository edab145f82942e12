"""Logins that race each other, and logins while the cluster is in trouble."""

import json
import subprocess
from contextlib import ExitStack

import pytest

from scenes.accounts import id_of
from scenes.faults import PASSWORD, RECOVERY_KEYS, add_joe, contents, failures
from harness import Cluster, Host, Sshd, run, totp, wrong_totp
from servers.pmxcfs import Pmxcfs


def race(host: Host, codes: list[str], nodes: int = 1) -> int:
    """Takes a login for each code to the second prompt, then answers all at once. Counts those let in."""
    for node in range(nodes):
        host.service(f"node{node}", f"auth required pam_pve.so nodelay state_dir=/var/lib/pveauth/node{node}")
    with ExitStack() as stack:
        logins = []
        for number in range(len(codes)):
            command = ["pamtester", f"node{number % nodes}", "joe@pve", "authenticate"]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            logins.append(stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes)))
        for answers in ([PASSWORD] * len(codes), codes):
            for login in logins:
                assert login.stderr.read(1000).endswith(b": ")
            for login, answer in zip(logins, answers):
                login.stdin.write(f"{answer}\n".encode())
        return [login.wait() for login in logins].count(0)


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("factor", ["totp", "recovery"])
def test_one_code_lets_exactly_one_in(factor: str, nodes: int, cluster: Cluster, host: Host) -> None:
    secret = add_joe(cluster).totp
    assert race(host, [totp(secret) if factor == "totp" else RECOVERY_KEYS[0]] * 16, nodes) == 1


def test_one_code_lets_exactly_one_in_without_quorum(pmxcfs: Pmxcfs, cluster: Cluster, host: Host) -> None:
    secret = add_joe(cluster).totp
    pmxcfs.lose_quorum()
    assert race(host, [totp(secret)] * 16) == 1


def test_different_recovery_keys_are_all_used_up(cluster: Cluster, host: Host) -> None:
    add_joe(cluster)
    assert race(host, RECOVERY_KEYS, nodes=2) == len(RECOVERY_KEYS)
    assert set(json.loads(cluster.read("priv/tfa.cfg"))["users"]["joe@pve"]["recovery"]["entries"]) == {None}


def test_parallel_wrong_codes_all_count(cluster: Cluster, host: Host) -> None:
    secret = add_joe(cluster).totp
    assert race(host, [wrong_totp(secret)] * 7 + ["0000-0000-0000-0000"] * 20) == 0
    assert failures("joe@pve") == {"totp_failures": 7, "tfa_failures": 27}
    assert "locked" not in cluster.read("priv/tfa.cfg")
    assert race(host, [wrong_totp(secret)] * 4) == 0
    assert '"totp-locked":true' in cluster.read("priv/tfa.cfg")
    assert race(host, [totp(secret)]) == 0


def test_without_quorum_a_code_works_once(pmxcfs: Pmxcfs, cluster: Cluster, host: Host, sshd: Sshd) -> None:
    secret = add_joe(cluster).totp
    host.setup(module_arguments="nodelay")
    before, code = contents(), totp(secret)
    pmxcfs.lose_quorum()
    assert "joe@pve" in sshd.login("joe@pve", PASSWORD, code, command="id").output
    assert not host.pamtester("joe@pve", PASSWORD, code).ok
    assert not host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0]).ok
    assert run("pveauth", "user", "add", "ann@pve", check=False).returncode != 0
    assert contents() == before
    pmxcfs.recover()
    assert not host.pamtester("joe@pve", PASSWORD, code).ok
    assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0]).ok


def test_a_hung_cluster_delays_neither_nss_nor_local_accounts(
    pmxcfs: Pmxcfs, cluster: Cluster, host: Host, sshd: Sshd
) -> None:
    add_joe(cluster)
    cluster.append("pveauth.cfg", "short-names: pve")
    host.add_account("kim", "local password")
    host.sudoers("kim ALL=(ALL) ALL")
    host.setup()
    sshd.authorize("root")
    pmxcfs.hang()
    with subprocess.Popen(["pveauth", "refresh"]) as stuck:
        try:
            assert id_of("joe@pve") == id_of("joe") == 70001
            assert "pve-ops" in run("id", "joe@pve").stdout and "joe@pve" in run("getent", "passwd").stdout
            assert sshd.login("root", key=True).ok
            assert sshd.login("kim", "local password", methods="password").ok
            assert host.su("kim", "local password").ok
            assert host.sudo("kim", "local password").ok
            assert host.passwd("kim", "another password", "another password").ok
            assert stuck.poll() is None
        finally:
            pmxcfs.recover()


def test_a_hung_cluster_refuses_only_local_accounts_that_owe_a_factor(
    pmxcfs: Pmxcfs, cluster: Cluster, host: Host
) -> None:
    for name in ("kim", "lee"):
        host.add_account(name, "local password")
        cluster.add_user(f"{name}@pam")
    secret = cluster.add_totp("kim@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    pmxcfs.hang()
    assert host.su("lee", "local password").ok
    assert not host.su("kim", "local password", totp(secret)).ok
    assert host.su("lee", caller="root").ok
    pmxcfs.recover()
    assert host.su("kim", "local password", totp(secret, 1)).ok
