"""TOTP logins that reach the service together share one write of tfa.cfg."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

from scenes.faults import PASSWORD, enrol, failures
from harness import totp, wait_until, wrong_totp
from scenes.node_files import await_node_file


def together(host, codes):
    """Logs every user in, and gives all the codes at one moment."""
    at_the_prompt = threading.Barrier(len(codes), timeout=60)

    def log_in(user, code):
        def answer(_prompt):
            at_the_prompt.wait()
            return code()
        return bool(host.pamtester(user, PASSWORD, answer))

    with ThreadPoolExecutor(len(codes)) as pool:
        return list(pool.map(log_in, *zip(*codes)))


def recorded(cluster):
    entries = json.loads(cluster.read("priv/tfa.cfg"))["users"]
    return {user for user, factors in entries.items() if "last-count" in json.dumps(factors)}


def test_logins_share_a_write_and_each_gets_its_own_answer(pmxcfs, cluster, host, service):
    rounds = [enrol(cluster, [f"{letter}{number}@pve" for number in range(16)]) for letter in "abc"]
    host.enable_nss()
    await_node_file()
    writes = []
    # A login that has waited for 2 s writes for itself, as it can on a busy machine.
    for secrets in rounds:
        right, wrong = list(secrets)[:12], list(secrets)[12:]
        before = pmxcfs.counts()["rename"]
        codes = [(user, lambda user=user: totp(secrets[user], 0 if user in right else 9)) for user in secrets]
        assert together(host, codes) == [True] * 12 + [False] * 4
        wait_until(lambda: recorded(cluster) & set(secrets) == set(right), "every use", patience=30)
        assert [failures(user).get("totp_failures", 0) for user in secrets] == [0] * 12 + [1] * len(wrong)
        writes.append(pmxcfs.counts()["rename"] - before)
        if writes[-1] <= 6:
            break
    assert 1 <= writes[-1] <= 6, writes


def test_one_code_in_many_logins_works_once_and_locks_nothing(pmxcfs, cluster, host, service):
    secret = enrol(cluster, ["joe@pve"])["joe@pve"]
    host.enable_nss()
    code = totp(secret, 1)
    admitted = together(host, [("joe@pve", lambda: code)] * 12)
    assert admitted.count(True) == 1 and failures("joe@pve") == {}
    wait_until(lambda: recorded(cluster) == {"joe@pve"}, "the use", patience=30)
    assert "totp-locked" not in cluster.read("priv/tfa.cfg")


def test_a_shared_write_keeps_the_lock_that_the_same_user_has_earned(pmxcfs, cluster, host, service):
    secret = enrol(cluster, ["joe@pve"])["joe@pve"]
    host.enable_nss()
    code, wrong = totp(secret, 1), wrong_totp(secret)
    # Wherever the right code comes, eight wrong ones come before or after it.
    admitted = together(host, [("joe@pve", lambda: code)] + [("joe@pve", lambda: wrong)] * 15)
    assert not any(admitted[1:]) and failures("joe@pve")["totp_failures"] == 8
    assert not host.pamtester("joe@pve", PASSWORD, code)
    wait_until(lambda: recorded(cluster) == ({"joe@pve"} if admitted[0] else set()), "the use", patience=30)
    assert json.loads(cluster.read("priv/tfa.cfg"))["users"]["joe@pve"]["totp-locked"]
