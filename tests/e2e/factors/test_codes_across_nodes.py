"""A code is good once in the cluster, and a lock that is opened anywhere is open everywhere."""

import fcntl
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from scenes.faults import FAILURES_DIR, PASSWORD, RECOVERY_KEYS, add_joe
from harness import CONFIG_DIR, run, totp, wait_until, wrong_totp
from scenes.races import by_rename
from scenes.two_nodes import MARKERS, Nodes, old_style_key, stale_lock


@pytest.fixture
def nodes(pmxcfs, host, scratch):
    return Nodes(pmxcfs, host, scratch)


def full_file(cluster):
    factors = json.dumps(json.loads(cluster.read("priv/tfa.cfg")), separators=(",", ":"))
    cluster.write("priv/tfa.cfg", factors.ljust((1 << 20) - 3))


def release_7(cluster):
    cluster.append("pveauth.cfg", "release: 7")


@pytest.mark.parametrize("hindrance, placement", [
    (stale_lock, "service"), (stale_lock, "child"), (full_file, "service"), (release_7, "child"),
    (old_style_key, "service"),
], indirect=["placement"])
def test_a_code_is_good_once_where_tfa_cfg_cannot_say_so(hindrance, placement, nodes, cluster):
    secret = add_joe(cluster).totp
    secret = hindrance(cluster) or secret
    earlier, code = totp(secret), totp(secret, 1)
    with ThreadPoolExecutor(6) as pool:
        admitted = list(pool.map(lambda node: nodes.log_in(node, code), [1, 2] * 3))
    assert admitted.count(True) == 1 and "last-count" not in cluster.read("priv/tfa.cfg")
    assert not nodes.log_in(1, earlier) and not nodes.log_in(2, earlier)


def test_a_code_does_not_wait_for_a_stale_lock(pmxcfs, cluster, host, syslog):
    secret = add_joe(cluster).totp
    stale_lock(cluster)
    pmxcfs.age("priv/lock/file-priv_tfa_cfg", 30)
    before = pmxcfs.counts().get("utimens", 0)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))
    assert pmxcfs.counts()["utimens"] - before < 30, "ten seconds would be hundreds of attempts"
    syslog.expect("not recorded in tfa.cfg", "still locked")


def test_a_code_stays_spent_when_proxmox_writes_the_old_file_back(nodes, cluster):
    code, before = totp(add_joe(cluster).totp), cluster.read("priv/tfa.cfg")
    assert nodes.log_in(1, code)
    by_rename(CONFIG_DIR / "priv/tfa.cfg", before.encode())
    assert not nodes.log_in(2, code)


def test_old_markers_are_removed(pmxcfs, cluster, host):
    secret = add_joe(cluster).totp
    (MARKERS / "1000/0123").mkdir(parents=True)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))
    [minute] = os.listdir(MARKERS)
    assert int(minute) > 1000 and len(os.listdir(MARKERS / minute)) == 1


def in_the_web_interface(nodes, cluster):
    cluster.replace("priv/tfa.cfg", ',"totp-locked":true', "")


def with_pveauth(nodes, cluster):
    nodes.unlock_on_node_2()


def with_a_recovery_key(nodes, cluster):
    assert nodes.log_in(2, RECOVERY_KEYS[0])


def lock_on_node_1(nodes, secret):
    wrong = wrong_totp(secret)
    assert not any(nodes.log_in(1, wrong) for _ in range(8))
    assert not nodes.log_in(1, totp(secret))


@pytest.mark.parametrize("unlock, placement", [
    (in_the_web_interface, "service"), (with_pveauth, "child"), (with_a_recovery_key, "service"),
], indirect=["placement"])
def test_an_unlock_elsewhere_opens_this_node(unlock, placement, nodes, cluster):
    secret = add_joe(cluster).totp
    lock_on_node_1(nodes, secret)
    assert not nodes.log_in(2, totp(secret))
    unlock(nodes, cluster)
    assert "locked after" not in run("pveauth", "doctor", check=False).stdout
    # The count starts again, too.
    assert not nodes.log_in(1, wrong_totp(secret))
    assert nodes.log_in(1, totp(secret))


@pytest.mark.parametrize("unlock", [with_pveauth, with_a_recovery_key])
def test_a_lock_that_tfa_cfg_cannot_hold_is_opened_from_elsewhere_too(unlock, nodes, cluster):
    secret = add_joe(cluster).totp
    release_7(cluster)
    lock_on_node_1(nodes, secret)
    assert "locked" not in cluster.read("priv/tfa.cfg")
    unlock(nodes, cluster)
    assert nodes.log_in(1, totp(secret))


def test_a_lock_that_is_set_while_a_login_waits_is_not_taken_for_an_unlock(pmxcfs, cluster, host):
    secret = add_joe(cluster).totp
    FAILURES_DIR.mkdir(mode=0o700, parents=True)
    with ThreadPoolExecutor() as pool, open(FAILURES_DIR / "joe@pve", "w") as counts:
        fcntl.flock(counts, fcntl.LOCK_EX)
        login = pool.submit(host.pamtester, "joe@pve", PASSWORD, totp(secret))
        wait_until((CONFIG_DIR / "priv/lock/file-priv_tfa_cfg").exists, "the login to get that far")
        time.sleep(0.3)
        # The eighth failure in the web interface, which takes no lock on tfa.cfg.
        counts.write('{"totp_failures":8,"tfa_failures":8}')
        cluster.replace("priv/tfa.cfg", '"totp":', '"totp-locked":true,"totp":')
        counts.close()
        assert not login.result()
    assert "totp-locked" in cluster.read("priv/tfa.cfg")


def test_a_lock_that_was_set_without_quorum_outlasts_its_return(pmxcfs, nodes, cluster):
    secret = add_joe(cluster).totp
    pmxcfs.lose_quorum()
    lock_on_node_1(nodes, secret)
    pmxcfs.recover()
    assert not nodes.log_in(1, totp(secret))
    assert not nodes.log_in(2, totp(secret)), "by now the lock is in tfa.cfg"
    in_the_web_interface(nodes, cluster)
    assert nodes.log_in(1, totp(secret))
