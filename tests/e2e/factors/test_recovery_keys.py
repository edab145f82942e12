"""Recovery keys, and second factors on a node without quorum."""

import hmac
import json

import pytest

from harness import CONFIG_DIR, run, totp, wrong_totp

PASSWORD = "correct horse"
KEYS = ["1a2b-3c4d-5e6f-7a8b", "0000-1111-2222-3333"]
TOTP_FAILURES_TO_LOCK = 8


@pytest.fixture(autouse=True)
def joe(cluster):
    cluster.add_user("joe@pve", PASSWORD, keys="x")


def stored(cluster):
    return json.loads(cluster.read("priv/tfa.cfg"))["users"]["joe@pve"]


def add_recovery_keys(cluster):
    salt = "1ba7c71afa5818f9"
    hashes = [hmac.digest(salt.encode(), key.encode(), "sha256").hex() for key in KEYS]
    factors = json.loads(cluster.read("priv/tfa.cfg") or '{"users":{"joe@pve":{}}}')
    factors["users"]["joe@pve"]["recovery"] = {"secret": salt, "entries": hashes, "created": 1750000000}
    cluster.write("priv/tfa.cfg", json.dumps(factors))


def lose_quorum():
    run("mount", "--bind", "-o", "ro", CONFIG_DIR, CONFIG_DIR)


def test_a_key_works_once(cluster, door):
    add_recovery_keys(cluster)
    assert door("joe@pve", PASSWORD, KEYS[1])
    assert [entry is None for entry in stored(cluster)["recovery"]["entries"]] == [False, True]
    assert not door("joe@pve", PASSWORD, KEYS[1])


def test_a_totp_code_works_once(cluster, door):
    code = totp(cluster.add_totp("joe@pve"))
    assert door("joe@pve", PASSWORD, code)
    assert not door("joe@pve", PASSWORD, code)


def test_a_wrong_password_spends_no_key(cluster, host, refusal):
    add_recovery_keys(cluster)
    refusal("joe@pve", "wrong", KEYS[0])
    refusal("joe@pve", "wrong" + KEYS[0], arguments="append_code")
    assert host.pamtester("joe@pve", PASSWORD + KEYS[0], arguments="append_code")


def test_a_set_that_is_used_up_still_bars_the_way(cluster, host, refusal):
    add_recovery_keys(cluster)
    assert all(host.pamtester("joe@pve", PASSWORD, key) for key in KEYS)
    refusal("joe@pve", PASSWORD, "")


def test_a_key_lifts_a_totp_lock(cluster, host, refusal):
    secret = cluster.add_totp("joe@pve")
    add_recovery_keys(cluster)
    for _ in range(TOTP_FAILURES_TO_LOCK):
        refusal("joe@pve", PASSWORD, wrong_totp(secret))
    assert stored(cluster)["totp-locked"] and "locked" in refusal("joe@pve", PASSWORD, totp(secret))
    assert host.pamtester("joe@pve", PASSWORD, KEYS[0])
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))


def test_a_disabled_entry_is_no_way_in(cluster, host):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    secret = cluster.add_totp("joe@pve", enable=False)
    assert not host.pamtester("joe@pve", PASSWORD, totp(secret))
    add_recovery_keys(cluster)
    assert not host.pamtester("joe@pve", PASSWORD, totp(secret))
    assert host.pamtester("joe@pve", PASSWORD, KEYS[0])


def test_without_quorum_a_code_works_once_and_wrong_ones_lock(cluster, host, refusal):
    secret = cluster.add_totp("joe@pve")
    lose_quorum()
    code = totp(secret)
    assert host.pamtester("joe@pve", PASSWORD, code)
    refusal("joe@pve", PASSWORD, code)
    for _ in range(TOTP_FAILURES_TO_LOCK):
        refusal("joe@pve", PASSWORD, wrong_totp(secret))
    assert "locked" in refusal("joe@pve", PASSWORD, totp(secret, steps=1))


def test_a_key_that_cannot_be_marked_is_refused(cluster, host, syslog):
    add_recovery_keys(cluster)
    lose_quorum()
    assert not host.pamtester("joe@pve", PASSWORD, KEYS[0])
    syslog.expect("joe@pve", "Read-only")
    run("umount", CONFIG_DIR)
    assert host.pamtester("joe@pve", PASSWORD, KEYS[0])


def test_a_failed_write_leaves_the_file_whole(cluster, host):
    add_recovery_keys(cluster)
    before = {name: cluster.read(name) for name in ("priv/tfa.cfg", "priv/shadow.cfg")}
    run("mount", "-t", "tmpfs", "-o", "size=8k,mode=700", "tmpfs", CONFIG_DIR / "priv")
    for name, content in before.items():
        cluster.write(name, content)
    assert not host.pamtester("joe@pve", PASSWORD, KEYS[0])
    assert cluster.read("priv/tfa.cfg") == before["priv/tfa.cfg"]
    run("mount", "-o", "remount,size=1m", CONFIG_DIR / "priv")
    assert host.pamtester("joe@pve", PASSWORD, KEYS[0])
