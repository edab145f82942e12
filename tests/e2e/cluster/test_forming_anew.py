"""When a node drops out, writes on the others stand still. They wait, and leave nothing behind."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scenes.faults import PASSWORD, RECOVERY_KEYS, add_joe, enrol
from harness import CONFIG_DIR, STATE_DIR, Service, run, totp, wait_until
from harness.service import children
from scenes.node_files import await_node_file
from scenes.placements import placed
from servers.pmxcfs import Pmxcfs
from scenes.two_nodes import MARKERS, Nodes, old_style_key, stale_lock

LOCKS = CONFIG_DIR / "priv/lock"
LOCK = LOCKS / "file-priv_tfa_cfg"


def calls(pmxcfs: Pmxcfs, name: str) -> int:
    return pmxcfs.counts()[name]


def copies() -> list[Path]:
    return list(CONFIG_DIR.glob("priv/*.tmp.*"))


@placed("service", "child")
def test_codes_recovery_keys_and_changes_wait(placement, pmxcfs, cluster, host, syslog):
    add_joe(cluster)
    secrets = enrol(cluster, [f"u{number}@pve" for number in range(4)])
    cluster.add_user("ann@pve", PASSWORD)
    pmxcfs.join()
    host.enable_nss()
    assert host.pamtester("ann@pve", PASSWORD)
    pmxcfs.block_writes()
    with ThreadPoolExecutor(6) as pool:
        answers = {"joe@pve": RECOVERY_KEYS[0], **{user: totp(secret) for user, secret in secrets.items()}}
        logins = [
            pool.submit(host.pamtester, user, PASSWORD, answer, service="pveauth-test")
            for user, answer in answers.items()
        ]
        change = pool.submit(run, "pveauth", "user", "modify", "ann@pve", "--enable", "0")
        time.sleep(7.8)
        had_waited = not any(job.done() for job in [*logins, change])
        pmxcfs.recover()
    assert had_waited and change.result() and all(login.result() for login in logins)
    assert not syslog.lines("on this node alone") and len(list(MARKERS.glob("*/*"))) == len(secrets)
    assert not host.pamtester("ann@pve", PASSWORD)


@pytest.mark.long
def test_the_wait_grows_with_corosyncs_timers(pmxcfs, cluster):
    if pmxcfs.is_real:
        pytest.skip("a real Corosync would take this file for its own")
    nodes = "".join(f"  node {{\n    nodeid: {number}\n  }}\n" for number in range(1, 17))
    cluster.write("corosync.conf", f"nodelist {{\n{nodes}}}\n")
    pmxcfs.block_writes()
    with ThreadPoolExecutor() as pool:
        change = pool.submit(run, "pveauth", "user", "add", "ann@pve")
        time.sleep(16)
        pmxcfs.recover()
    assert change.result() and "ann@pve" in cluster.read("user.cfg")


def test_root_waits_neither_for_a_write_nor_behind_those_who_do(pmxcfs, cluster, host, sshd, service, syslog):
    secrets = enrol(cluster, [f"u{number}@pve" for number in range(8)])
    cluster.add_user("root@pam")
    roots = cluster.add_totp("root@pam")
    run("chpasswd", input=f"root:{PASSWORD}")
    pmxcfs.join()
    host.setup("--local-accounts", module_arguments="nodelay include_root")
    await_node_file()
    before = calls(pmxcfs, "mkdir")
    cluster.write("corosync.conf", "totem {\n  token: 25000\n}\n")
    sshd.start()
    pmxcfs.block_writes()
    with ThreadPoolExecutor(len(secrets)) as pool:
        logins = []
        try:
            for user, secret in secrets.items():
                logins.append(pool.submit(sshd.login, user, PASSWORD, totp(secret, 1)))
                wait_until(lambda: calls(pmxcfs, "mkdir") > before, "the first to wait")
            wait_until(lambda: sum(login.done() for login in logins) >= 3, "some to be sent away")
            root = host.su("root", PASSWORD, totp(roots))
            waiting = sum(not login.done() for login in logins)
        finally:
            pmxcfs.recover()
    assert root.ok and len(root.prompts) == 2 and waiting == 5
    refused = [user for user, login in zip(secrets, logins) if not login.result()]
    assert len(refused) == len(syslog.lines("authentication failure", "try again in a few seconds")) == 3
    assert sshd.login(refused[0], PASSWORD, totp(secrets[refused[0]], 1))


@pytest.mark.parametrize("kind, placement", [
    ("in tfa.cfg", "service"), ("in tfa.cfg", "child"), ("old style", "service"),
], indirect=["placement"])
def test_a_code_is_marked_once_writes_work_again(kind, placement, pmxcfs, cluster, host, scratch):
    secret, nodes = add_joe(cluster).totp, Nodes(pmxcfs, host, scratch)
    code = totp(old_style_key(cluster) if kind == "old style" else secret, 1)
    pmxcfs.lose_quorum()
    assert nodes.log_in(1, code)
    pmxcfs.recover()
    wait_until(lambda: list(MARKERS.glob("*/*")), "the marker", patience=30)
    assert not nodes.log_in(2, code)
    if kind == "in tfa.cfg":
        wait_until(lambda: "last-count" in cluster.read("priv/tfa.cfg"), "tfa.cfg", patience=30)


def test_a_code_reaches_tfa_cfg_once_its_lock_is_free(pmxcfs, cluster, host):
    secret = add_joe(cluster).totp
    stale_lock(cluster)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret, 1))
    LOCK.rmdir()
    wait_until(lambda: "last-count" in cluster.read("priv/tfa.cfg"), "tfa.cfg", patience=30)
    wait_until(lambda: not children(), "the child to end")


def interrupt_a_login(pmxcfs, cluster, host, call: str, ending: str, with_service: bool = False) -> None:
    """Ends pmxcfs while a login that holds the lock makes this call."""
    code = totp(add_joe(cluster).totp)
    host.enable_nss()
    if with_service:
        await_node_file()
    before = calls(pmxcfs, call)
    pmxcfs.block_writes_from(call)
    with ThreadPoolExecutor() as pool:
        pool.submit(host.pamtester, "joe@pve", PASSWORD, code)
        wait_until(lambda: calls(pmxcfs, call) > before, "the call")
        getattr(pmxcfs, ending)()
    # A lock's time has steps of a second.
    time.sleep(1.5)


@placed("service", "child")
@pytest.mark.parametrize(("call", "ending"), [("write", "shut_down"), ("rename", "kill"), ("rmdir", "kill")])
def test_a_restart_leaves_no_lock_and_no_copy(call, ending, placement, pmxcfs, cluster, host):
    interrupt_a_login(pmxcfs, cluster, host, call, ending, with_service=placement == "service")
    pmxcfs.recover()
    wait_until(lambda: os.listdir(LOCKS) == [] and copies() == [], "both to go", patience=20)


@pytest.mark.parametrize("taker", ["another node", "this node"])
def test_a_lock_that_somebody_else_has_taken_since_stays(taker, pmxcfs, cluster, host):
    theirs = pmxcfs.other_node / LOCK.relative_to(CONFIG_DIR)
    interrupt_a_login(pmxcfs, cluster, host, "rmdir", "kill")
    # Otherwise the login's child would take the lock again, to mark the code.
    run("rm", "-rf", STATE_DIR / "private/unmarked")
    [worker] = wait_until(lambda: len(children()) == 1 and children(), "only the worker to be left")
    made = theirs.stat().st_mtime
    run("kill", "-STOP", worker)
    pmxcfs.recover()
    theirs.rmdir()
    if taker == "another node":
        theirs.mkdir()
        # As if it had been taken within the same second as ours.
        pmxcfs.age(theirs, int(theirs.stat().st_mtime - made))
    else:
        LOCK.mkdir()
    run("kill", "-CONT", worker)
    wait_until(lambda: not children(), "the worker to end")
    assert os.listdir(LOCKS) == [LOCK.name]


def test_a_copy_that_looks_old_stays_while_a_writer_holds_a_lock(pmxcfs, cluster):
    """This node's clock may be ahead of the writer's."""
    add_joe(cluster)
    LOCK.mkdir(parents=True)
    cluster.write("priv/tfa.cfg.tmp.012", "secrets")
    pmxcfs.age("priv/tfa.cfg.tmp.012", 3600)
    with Service():
        time.sleep(3)
    assert [copy.name for copy in copies()] == ["tfa.cfg.tmp.012"]


def test_the_service_removes_only_our_own_old_copies(pmxcfs, cluster):
    add_joe(cluster)
    ours, proxmoxs, new, cut_off = "tfa.cfg.tmp.012", "tfa.cfg.tmp.12", "tfa.cfg.tmp.013", "lost.cfg.tmp.05"
    for name in cut_off, ".fuse_hidden0000000100000001", proxmoxs, new, ours:
        cluster.write(f"priv/{name}", "secrets")
        pmxcfs.age(f"priv/{name}", 0 if name == new else 200)
    with Service():
        wait_until(lambda: ours not in os.listdir(CONFIG_DIR / "priv"), "the copy to go", patience=20)
        time.sleep(0.5)
    assert {copy.name for copy in copies()} == {proxmoxs, new, cut_off}
