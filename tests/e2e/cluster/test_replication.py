"""Quorum does not prove that a node's files are current, and a hung Corosync does not prove them old."""

import subprocess
import time
from contextlib import contextmanager
from typing import Iterator

import pytest

from scenes.faults import PASSWORD, add_joe, complaints
from harness import CONFIG_DIR, Cluster, Service, run, totp, wait_until
from scenes.placements import placed
from servers.pmxcfs import Pmxcfs

FALLEN_OUT = "fallen out of the cluster's replication"


@pytest.mark.long
@placed("service", "child", "in-process")
def test_a_node_that_has_fallen_out_refuses_until_it_is_restarted(placement, pmxcfs, cluster, host, syslog):
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, PASSWORD)
    others = Cluster(pmxcfs.other_node)
    host.enable_nss()
    assert host.pamtester("joe@pve", PASSWORD)
    pmxcfs.fail_commit()
    others.replace("user.cfg", "joe@pve:1:", "joe@pve:0:")
    deadline = time.monotonic() + 60
    while host.pamtester("joe@pve", PASSWORD):
        assert time.monotonic() < deadline, "a disabled user still logs in"
        time.sleep(1)
    assert not host.pamtester("ann@pve", PASSWORD)
    syslog.expect("authentication failure", FALLEN_OUT, "restart pve-cluster")
    assert not host.pamtester("ann@pve", operations="acct_mgmt")
    assert FALLEN_OUT in run("pveauth", "check", "joe@pve", "/nodes", "Sys.Console", check=False).stderr
    pmxcfs.recover()
    assert host.pamtester("ann@pve", PASSWORD) and not host.pamtester("joe@pve", PASSWORD)


def test_doctor_finds_it_at_once_and_a_hung_corosync_does_not_hide_it(pmxcfs, cluster, host, sshd):
    add_joe(cluster)
    pmxcfs.join()
    host.setup()
    sshd.authorize("root")
    pmxcfs.fail_commit()
    for fault in lambda: None, pmxcfs.block_writes:
        fault()
        [complaint] = complaints("files", "cluster")
        assert FALLEN_OUT in complaint and "restart" in complaint
    assert sshd.login("root", key=True)
    pmxcfs.recover()
    assert complaints("files", "cluster") == []


def test_doctor_says_when_corosync_cannot_be_asked(pmxcfs, cluster):
    cluster.add_user("joe@pve", PASSWORD)
    pmxcfs.join()
    assert complaints("cluster") == []
    run("mount", "--bind", "/bin/false", "/usr/sbin/corosync-cpgtool")
    try:
        [complaint] = complaints("cluster")
    finally:
        run("umount", "/usr/sbin/corosync-cpgtool")
    assert "corosync-cpgtool gives no answer" in complaint


@pytest.mark.parametrize("fault", ["lose_quorum", "block_writes"])
def test_other_faults_are_not_taken_for_it(fault, pmxcfs, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    getattr(pmxcfs, fault)()
    assert host.pamtester("joe@pve", PASSWORD)


def test_nor_is_a_node_that_leaves_the_group_as_it_loses_quorum(pmxcfs, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    pmxcfs.join()
    pmxcfs.fail_commit()
    pmxcfs.lose_quorum()
    assert complaints("files") == [] and host.pamtester("joe@pve", PASSWORD)


def test_a_program_that_reaps_every_child_notices_it_too(pmxcfs, cluster):
    cluster.add_user("joe@pve", PASSWORD)
    pmxcfs.join()
    pmxcfs.fail_commit()
    run("rm", "-f", "/run/pveauth/replication-checked")
    check = "pveauth", "check", "joe@pve", "/nodes", "Sys.Console"
    assert FALLEN_OUT in run("env", "--ignore-signal=CHLD", *check, check=False).stderr


@contextmanager
def another_programs_write_hangs(pmxcfs: Pmxcfs) -> Iterator[None]:
    """Meanwhile the kernel lets nobody list the directory, or look a new name up in it."""
    pmxcfs.block_writes()
    writers = [subprocess.Popen(["mkdir", CONFIG_DIR / name]) for name in ("other", "priv/other")]
    try:
        time.sleep(0.5)
        yield
    finally:
        pmxcfs.recover()
        for writer in writers:
            writer.wait()


@pytest.mark.parametrize("event", ["a new user", "a restart", "a pause", "no service"])
def test_logins_need_no_settings_file_while_a_write_hangs(event, pmxcfs, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.write("domains.cfg", "")
    others = Cluster(pmxcfs.other_node)
    host.enable_nss()
    with Service() as service, another_programs_write_hangs(pmxcfs):
        if event == "a new user":
            # A real node would not get this change, but one from just before the hang.
            others.add_user("ann@pve")
            time.sleep(2)
        elif event == "a pause":
            service.hang()
            time.sleep(1.2)
            service.resume()
        else:
            service.end()
            if event == "a restart":
                service.start()
        assert all(host.pamtester("joe@pve", PASSWORD) for _ in range(2))


@pytest.mark.parametrize("has_settings", [False, True])
def test_a_code_is_taken_while_another_programs_write_hangs(has_settings, pmxcfs, cluster, host):
    secret = add_joe(cluster).totp
    if has_settings:
        cluster.append("pveauth.cfg", "short-names: pve")
    with another_programs_write_hangs(pmxcfs):
        assert host.pamtester("joe@pve", PASSWORD, totp(secret, 1))


def test_settings_that_this_node_has_seen_are_not_taken_for_absent(pmxcfs, cluster, host):
    """The write that hangs may be the second step of their replacement."""
    cluster.add_user("joe@pve", PASSWORD)
    cluster.append("pveauth.cfg", "login-privilege: Sys.Modify")
    pmxcfs.join()
    host.enable_nss()
    (CONFIG_DIR / "pveauth.cfg").unlink()
    with another_programs_write_hangs(pmxcfs):
        assert not host.pamtester("joe@pve", PASSWORD)
    wait_until(lambda: host.pamtester("joe@pve", PASSWORD), "the absence to be proven")
