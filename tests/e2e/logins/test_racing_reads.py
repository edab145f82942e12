"""No absent or mixed read decides anything, or is written back. RACED_LOGINS sets the number of logins."""

import json
import os
import shutil
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scenes.faults import PASSWORD, enrol
from harness import CHECKOUT, CONFIG_DIR, STATE_DIR, run, totp, wait_until
from scenes.placements import placed
from scenes.races import (
    AUTH_ERR,
    PERM_DENIED,
    RENAMES,
    REPLACEMENTS,
    SUCCESS,
    Logins,
    by_rename,
    replacing,
    while_open,
)

RACED_LOGINS = int(os.environ.get("RACED_LOGINS", 160))
FILES = ["user.cfg", "domains.cfg", "pveauth.cfg", "priv/shadow.cfg", "priv/tfa.cfg"]
# Longer than one read of the mount.
FILLER = "".join(f"# {number:0>97}\n" for number in range(1500)).encode()

# What each is due, as a PAM status and a number of prompts. All give the right password, and no factor.
DUE = {
    "free@pve": (SUCCESS, 1),
    "owing@pve": (AUTH_ERR, 2),
    "barred@pve": (PERM_DENIED, 1),
    "modest@pve": (PERM_DENIED, 1),
}
DUE_IF_ENFORCED = {"free@pve": (AUTH_ERR, 1), "owing@pve": (AUTH_ERR, 2)}


def populate(cluster, enforced=False):
    cluster.add_realm("pve", "pve", **({"tfa": "type=oath"} if enforced else {}))
    cluster.write("pveauth.cfg", "login-privilege: Sys.Console,Sys.Modify\n")
    for user in DUE:
        cluster.add_user(user, PASSWORD)
        if user != "modest@pve":
            cluster.grant("/nodes", user, "Administrator")
    cluster.add_totp("owing@pve")
    run("pveauth", "refresh")


def versions_that_agree(cluster):
    """Two of each file. The start of one with the end of the other says something else."""
    files = {name: cluster.read(name).encode() for name in FILES}
    bar = b"acl:1:/nodes/node1:barred@pve:NoAccess:\n"
    versions = {name: [content, content + b"\n" * 7] for name, content in files.items()}
    versions["user.cfg"] = [files["user.cfg"] + FILLER + bar, files["user.cfg"] + bar + FILLER]
    versions["priv/shadow.cfg"] = [files["priv/shadow.cfg"] + FILLER, FILLER + files["priv/shadow.cfg"]]
    cluster.write("user.cfg", versions["user.cfg"][0])
    return versions


def race(host, cluster, due, count, nodes, ways=REPLACEMENTS, real_uid=None):
    users = (list(due) * count)[:count]
    with replacing(nodes, versions_that_agree(cluster), ways):
        outcomes = Logins(host, real_uid).run([(user, PASSWORD) for user in users])
        assert Counter(zip(users, outcomes)) == Counter((user, due[user]) for user in users)


@pytest.fixture
def nodes(placement, request):
    """The places from which the files are replaced."""
    return [CONFIG_DIR] + ([request.getfixturevalue("pmxcfs").other_node] if placement != "ordinary" else [])


@pytest.mark.long
def test_logins_beside_every_replacement_get_what_is_due(nodes, cluster, host):
    populate(cluster)
    race(host, cluster, DUE, RACED_LOGINS, nodes)


# A set-uid caller keeps its child where another would run the dialogue itself.
@placed("ordinary", "service", "child")
def test_a_realm_enforces_its_factor_beside_every_replacement(nodes, cluster, host):
    populate(cluster, enforced=True)
    race(host, cluster, DUE_IF_ENFORCED, RACED_LOGINS // 4, nodes, real_uid=65534)


@placed("service", "child")
@pytest.mark.parametrize("has_ipc", [True, False])
def test_logins_wait_out_slow_renames(has_ipc, nodes, pmxcfs, cluster, host):
    populate(cluster)
    pmxcfs.slow_renames(0.01)
    if not has_ipc:
        pmxcfs.refuse_ipc()
    race(host, cluster, DUE, RACED_LOGINS // 4, nodes, RENAMES)


def test_a_node_that_has_never_seen_a_file_waits_for_its_rename(pmxcfs, cluster, host):
    populate(cluster)
    files = {name: (pmxcfs.other_node / name, cluster.read(name).encode()) for name in FILES}
    pmxcfs.slow_renames(0.7)
    for name, user in [("priv/tfa.cfg", "owing@pve"), ("pveauth.cfg", "modest@pve")]:
        shutil.rmtree(STATE_DIR)
        logins = Logins(host)
        with ThreadPoolExecutor() as pool:
            pool.submit(while_open, *files[name])
            wait_until(lambda: not {Path(name).name} & set(os.listdir((CONFIG_DIR / name).parent)), "the gap")
            assert logins.run([(user, PASSWORD)]) == [DUE[user]]


@pytest.mark.parametrize("name", ["priv/tfa.cfg", "pveauth.cfg", "user.cfg"])
def test_a_rename_that_was_cut_off_is_damage_on_every_node(name, pmxcfs, cluster, host, syslog):
    populate(cluster)
    shutil.rmtree(STATE_DIR)
    other_node, content = pmxcfs.other_node, cluster.read(name).encode()
    pmxcfs.die_in_rename()
    with pytest.raises(OSError):
        while_open(other_node / name, content)
    assert not host.pamtester("owing@pve", PASSWORD) and not host.pamtester("modest@pve", PASSWORD)
    syslog.expect(f"{name} is missing: its replacement was cut off")
    assert "rename the newest" in run("pveauth", "doctor", check=False).stdout
    assert run("pveauth", "user", "delete", "owing@pve", check=False).returncode == 2
    next(CONFIG_DIR.glob(f"{name}.tmp.*")).rename(CONFIG_DIR / name)
    assert host.pamtester("free@pve", PASSWORD)


def test_doctor_says_how_to_mend_an_id_file_whose_rename_was_cut_off(pmxcfs, cluster, host):
    populate(cluster)
    ids = pmxcfs.other_node / "pveauth-ids.cfg"
    content = ids.read_bytes()
    pmxcfs.die_in_rename()
    with pytest.raises(OSError):
        while_open(ids, content)
    said = run("pveauth", "doctor", check=False).stdout
    assert said.count("pveauth-ids.cfg is missing: its replacement was cut off") == 1
    assert "rename the newest" in said


@placed("ordinary", "service", "child")
def test_a_user_who_is_being_deleted_is_never_let_in_without_a_factor(placement, cluster, host):
    """Each file alone is right at every moment. user.cfg from before with tfa.cfg from after is not."""
    cluster.add_user("owing@pve", PASSWORD)
    cluster.add_totp("owing@pve")
    # The slower the hash, the longer the time between reading the one and the other.
    slow = run("openssl", "passwd", "-5", "-salt", "rounds=100000$salt", PASSWORD).stdout.strip()
    cluster.write("priv/shadow.cfg", f"owing:{slow}:\n")
    users, factors = (cluster.read(name).encode() for name in ("user.cfg", "priv/tfa.cfg"))
    steps = [("user.cfg", b"\n"), ("priv/tfa.cfg", b"{}"), ("priv/tfa.cfg", factors), ("user.cfg", users)]
    logins = Logins(host, account="pam_permit.so")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(logins.run, [("owing@pve", PASSWORD)] * 40)
        while not running.done():
            for name, content in steps:
                by_rename(CONFIG_DIR / name, content)
                time.sleep(0.005)
    assert set(running.result()) <= {(AUTH_ERR, 1), (AUTH_ERR, 2)}


@placed("service", "child")
def test_beside_our_logins_a_reader_of_the_ipc_never_misses_a_file(placement, cluster, host):
    secrets = enrol(cluster, [f"u{number}@pve" for number in range(30)])
    attempts = [(user, PASSWORD, totp(key, step)) for step in (0, 1) for user, key in secrets.items()]
    reader, pipes = host.compile(CHECKOUT / "tests/e2e/programs/ipc_reader.c", "-lqb"), subprocess.PIPE
    with subprocess.Popen([reader, "priv/tfa.cfg"], stdin=pipes, stdout=pipes) as reading:
        outcomes = Logins(host).run(attempts, side_by_side=3)
        reads, missing = map(int, reading.communicate()[0].split())
    assert outcomes == [(SUCCESS, 2)] * len(attempts) and reads > len(attempts) and missing == 0


def test_an_enrolment_beside_renames_keeps_the_factors_of_others(pmxcfs, cluster):
    others = [f"u{number}@pve" for number in range(30)]
    for user in [*others, "new@pve"]:
        cluster.add_user(user)
        cluster.add_totp(user)
    tfa = cluster.read("priv/tfa.cfg").encode()
    for _ in range(15):
        with replacing([CONFIG_DIR], {"priv/tfa.cfg": [tfa]}, RENAMES):
            added = run("pveauth", "user", "tfa", "add", "new@pve", "--type", "recovery", check=False)
            listed = run("pveauth", "user", "tfa", "list", "--output-format", "json").stdout
        assert added.returncode == 0 or "already exists" in added.stderr
        assert {entry["userid"] for entry in json.loads(listed)} >= set(others)
        assert set(json.loads(cluster.read("priv/tfa.cfg"))["users"]) >= set(others)


@pytest.mark.parametrize("file_system", ["ordinary", "pmxcfs"])
@pytest.mark.parametrize("name, emptied", [("priv/tfa.cfg", "{}"), ("domains.cfg", "")])
def test_a_file_that_proxmox_never_deletes_is_missed(name, emptied, file_system, request, host, syslog):
    if file_system == "pmxcfs":
        request.getfixturevalue("pmxcfs")
    cluster = request.getfixturevalue("cluster")
    populate(cluster)
    (CONFIG_DIR / name).unlink()
    assert not host.pamtester("owing@pve", PASSWORD)
    syslog.expect(f"{CONFIG_DIR}/{name} is missing, but this node has seen it before")
    assert run("pveauth", "user", "tfa", "add", "free@pve", "--type", "recovery", check=False).returncode == 2
    assert not (CONFIG_DIR / name).exists()
    assert "accept the loss" in run("pveauth", "doctor", check=False).stdout
    cluster.write(name, emptied)
    assert host.pamtester("free@pve", PASSWORD)


def test_deleted_settings_are_the_defaults_again(pmxcfs, cluster, host):
    populate(cluster)
    assert not host.pamtester("modest@pve", PASSWORD)
    (CONFIG_DIR / "pveauth.cfg").unlink()
    assert host.pamtester("modest@pve", PASSWORD)
