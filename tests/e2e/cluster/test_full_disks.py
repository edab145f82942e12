"""A full disk is named, pveauth fills none, and a clock that was ahead bars nobody for good."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest

from scenes.faults import FAILURES_DIR, PASSWORD, add_joe, complaints
from harness import STATE_DIR, Service, run, totp, wait_until
from harness.service import PROGRAM
from scenes.disks import full, on_its_own_disk
from scenes.two_nodes import Nodes

RUN_DIR = Path("/run/pveauth")


@pytest.mark.parametrize("disk", ["/run", "/dev/shm", str(STATE_DIR)])
def test_a_full_disk_is_named_by_doctor_and_the_service(disk, pmxcfs, cluster, host, scratch):
    on_its_own_disk(STATE_DIR)
    add_joe(cluster)
    host.setup()
    log = scratch / "log"
    with full(disk), log.open("w") as output, subprocess.Popen([PROGRAM], stderr=output) as service:
        try:
            said = "".join(complaints("disks", "cluster"))
            assert f"{disk} is full" in said and "libqb" not in said
            wait_until(lambda: f"{disk} is full" in log.read_text(), "the service's warning")
        finally:
            service.kill()
    assert complaints("disks", "cluster") == []


def test_doctor_does_not_make_the_commit_that_would_fail(pmxcfs, cluster):
    on_its_own_disk(STATE_DIR)
    add_joe(cluster)
    before = pmxcfs.counts()["mkdir"]
    with full(STATE_DIR):
        assert complaints("disks")
    assert pmxcfs.counts()["mkdir"] == before


def test_a_refusal_names_a_full_run_and_spends_no_code(pmxcfs, cluster, host, syslog):
    code = totp(add_joe(cluster).totp)
    # The sandbox keeps its changes to /etc in /run.
    host.service("full", "auth required pam_pve.so nodelay")
    with full("/run"):
        assert not host.pamtester("joe@pve", PASSWORD, code, service="full", operations="authenticate")
    syslog.expect("authentication failure", "/run/", "No space left")
    assert host.pamtester("joe@pve", PASSWORD, code)


def test_a_lone_node_whose_disk_was_full_says_what_to_restart(pmxcfs, cluster):
    add_joe(cluster)
    pmxcfs.fail_commit()
    said = run("pveauth", "user", "add", "ann@pve", check=False).stderr
    [complaint] = complaints("cluster")
    assert all("disk" in text and "restart pve-cluster" in text for text in (said, complaint))
    pmxcfs.recover()
    assert complaints("cluster") == []


@pytest.mark.parametrize("disk", ["/run", str(STATE_DIR)])
def test_roots_code_is_checked_and_taken_on_a_full_disk(disk, pmxcfs, cluster, host):
    on_its_own_disk(STATE_DIR)
    cluster.add_user("root@pam")
    secret = cluster.add_totp("root@pam")
    run("chpasswd", input=f"root:{PASSWORD}")
    host.setup("--local-accounts", module_arguments="nodelay include_root")
    for _ in range(6):
        assert not host.su("root", PASSWORD, totp(secret, 9))
    pmxcfs.fail_commit()
    with full(disk):
        assert not host.su("root", PASSWORD, totp(secret, 9))
        assert host.su("root", PASSWORD, totp(secret))


def test_logins_leave_no_file_for_each_user_in_run(pmxcfs, cluster, host, service):
    users = [f"u{number}@pve" for number in range(4)]
    for user in users:
        cluster.add_user(user, PASSWORD)
    files = []
    for user in users:
        assert host.pamtester(user, PASSWORD)
        wait_until(lambda: f"{user}: " in "".join(pmxcfs.cluster_log()), "the entry")
        # The notes for the record of logins come and go.
        lasting = (path for path in RUN_DIR.rglob("*") if path.stem != "logins")
        files.append([path for path in lasting if path.is_file() and path.stat().st_size])
    assert files[0] and files[0] == files[-1]


def test_the_records_of_a_deleted_user_go_after_a_day(cluster, host):
    for user in "joe@pve", "ann@pve", "kim@pve":
        cluster.add_user(user, PASSWORD)
        assert host.pamtester(user, PASSWORD, totp(cluster.add_totp(user)))
    for user in "ann@pve", "kim@pve":
        run("pveauth", "user", "delete", user)
    private = STATE_DIR / "private"
    (private / "joe@pve.json.tmp.0123").touch()
    for path in [*private.glob("[ja]*"), *FAILURES_DIR.glob("[ja]*")]:
        os.utime(path, (time.time() - 90_000,) * 2)

    def records() -> list[str]:
        return sorted(path.name for path in [*private.glob("*@*"), *FAILURES_DIR.iterdir()])

    with Service():
        kept = ["joe@pve", "joe@pve.json", "kim@pve", "kim@pve.json"]
        wait_until(lambda: records() == kept, "the records to go", patience=20)


@pytest.mark.parametrize("unlocking_node", [1, 2])
def test_unlock_lifts_a_code_that_was_used_while_the_clock_was_ahead(
    unlocking_node, pmxcfs, cluster, host, scratch, syslog
):
    secret, nodes = add_joe(cluster).totp, Nodes(pmxcfs, host, scratch)
    used = totp(secret)
    assert nodes.log_in(1, used)
    # The same records, as a login an hour from now writes them.
    factors, state = json.loads(cluster.read("priv/tfa.cfg")), STATE_DIR / "private/joe@pve.json"
    factors["users"]["joe@pve"]["totp"][0]["entry"]["last-count"] += 120
    cluster.write("priv/tfa.cfg", json.dumps(factors))
    record = json.loads(state.read_text())
    record["totp-used"] = {key: then + 3600 for key, then in record["totp-used"].items()}
    state.write_text(json.dumps(record))

    code = totp(secret, 1)
    assert not nodes.log_in(1, code) and not nodes.log_in(2, code)
    hints = syslog.lines("while a clock was ahead", "tfa unlock")
    if unlocking_node == 1:
        run("pveauth", "user", "tfa", "unlock", "joe@pve")
    else:
        nodes.unlock_on_node_2()
    assert not nodes.log_in(1, used)
    assert nodes.log_in(1, code) and not nodes.log_in(1, code) and not nodes.log_in(2, code)
    assert len(hints) == 2
