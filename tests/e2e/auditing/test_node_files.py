"""The file that a service keeps about its node, and what the report makes of one that is not current."""

import csv
import json
import os
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import CONFIG_DIR, STATE_DIR, Service, run, wait_until
from harness.paths import NODE_FILES
from scenes.command_line import PASSWORD
from scenes.disks import full, on_its_own_disk
from scenes.node_files import await_node_file, node_file, report, without_the_machines_own_people

OWN, OTHER = NODE_FILES / "node1.json", NODE_FILES / "node2.json"


@pytest.fixture
def one_user(pmxcfs, cluster, host):
    pmxcfs.join()
    without_the_machines_own_people()
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("ann@pve", PASSWORD)
    host.enable_nss()


def let_a_service_decide():
    """Its second look at the node begins only after the first has written, or chosen not to."""
    # Each look reads this file once. With sudo out of the way, nothing else reads it.
    file, sudo = Path("/etc/login.defs"), Path("/usr/bin/sudo")
    with ExitStack() as undo:
        undo.callback(sudo.rename("/usr/bin/sudo.away").rename, sudo)
        os.utime(file, (0, 0))
        undo.enter_context(Service())
        wait_until(lambda: file.stat().st_atime, "the first look")
        os.utime(file, (0, 0))
        Path("/etc/sudoers.d").touch()
        wait_until(lambda: file.stat().st_atime, "the second look")


def backdate(seconds):
    OWN.write_text(json.dumps({**node_file(), "written": int(time.time()) - seconds}))
    return OWN.read_text()


def has_account(name):
    return f"{name}@pam" in node_file().get("accounts", {}).get("local", {})


def test_only_a_change_logins_or_the_hour_make_a_node_write(one_user, pmxcfs, host):
    host.setup()
    with Service():
        first = await_node_file()
        assert host.login("joe@pve", PASSWORD)
        wait_until(lambda: report()["joe@pve"]["last-login"], "the login")
    assert first["version"] == 1 and f"pveauth {first['release']}\n" == run("pveauth", "--version").stdout
    assert "end-sessions" in first["settings"] and OWN.stat().st_mode & 0o777 == 0o600

    stored = backdate(0)
    (pmxcfs.other_node / OTHER.relative_to(CONFIG_DIR)).write_text(stored)
    run("pveauth", "user", "modify", "joe@pve", "--comment", "the same access")
    let_a_service_decide()
    assert OWN.read_text() == stored

    backdate(300)
    with Service():
        wait_until(lambda: "password" in json.dumps(node_file().get("logins")), "the login's write")
    then = json.loads(backdate(3600))["written"]
    with Service():
        wait_until(lambda: node_file().get("written", 0) > then, "the hour's write")
        OWN.write_text("{")
        host.add_account("lou")
        wait_until(lambda: has_account("lou"), "the new account")


def test_a_write_that_hangs_holds_up_no_login_and_no_revocation(one_user, pmxcfs, host, service):
    await_node_file()
    pmxcfs.block_writes_from("create")
    before = pmxcfs.counts()["create"]
    host.add_account("lou")
    wait_until(lambda: pmxcfs.counts()["create"] > before, "the write")
    users = pmxcfs.other_node / "user.cfg"
    users.write_text(users.read_text().replace("ann@pve:1:", "ann@pve:0:"))
    wait_until(lambda: "nologin" in run("getent", "passwd", "ann@pve").stdout, "the snapshot")
    assert host.pamtester("joe@pve", PASSWORD) and not host.pamtester("ann@pve", PASSWORD)
    assert "lou@pam" not in (pmxcfs.other_node / OWN.relative_to(CONFIG_DIR)).read_text()
    pmxcfs.recover()
    wait_until(lambda: has_account("lou"), "the write to end")


def test_the_file_is_not_the_commit_that_fails_on_a_full_disk(pmxcfs, cluster, host):
    on_its_own_disk(STATE_DIR)
    cluster.add_user("joe@pve")
    host.enable_nss()
    with Service():
        stored = await_node_file()
    with full(STATE_DIR):
        host.add_account("lou")
        let_a_service_decide()
    assert node_file() == stored


def test_a_node_without_a_current_file_is_not_shown_as_clean(one_user, pmxcfs, cluster, host):
    with Service():
        file = await_node_file()
    OTHER.write_text(json.dumps(file))
    assert report()["joe@pve"]["unknown-nodes"] == [] and report()["root@pam"]["shell"] == ["node1", "node2"]

    def changed(accounts={}, **fields):
        return json.dumps({**file, **fields, "accounts": {**file["accounts"], **accounts}})

    uid, now = int(run("id", "-u", "joe@pve").stdout), file["written"]
    for content, words in [
        (None, "node2 has written no file"),
        (json.dumps(file)[:-9], "node2 has a damaged file"),
        (changed(version=2), "node2 has a file of a later version"),
        (changed({"left-out": [uid], "set-up": False}, written=now - 7200), "node2 has an old file"),
        (changed(written=now + 7200), "node2 has dated its file in the future"),
        (changed({"left-out": [uid], "basis": "0"}), "node2 has not yet followed the last change"),
        (changed({"doubts": ["sudo hangs"]}), "node2 cannot tell everything: sudo hangs"),
    ]:
        OTHER.unlink(missing_ok=True)
        if content:
            OTHER.write_text(content)
        done = run("pveauth", "report", "--output-format", "csv")
        rows = {row["userid"]: row for row in csv.DictReader(done.stdout.splitlines())}
        assert words in done.stderr and {row["unknown-nodes"] for row in rows.values()} == {"node2"}, words
        assert rows["joe@pve"]["shell"] == "node1 node2", words
    text = run("pveauth", "report").stdout
    assert "node2: not known" in text and words in text
    assert words in run("pveauth", "explain", "joe@pve").stdout

    OTHER.write_text(json.dumps(file))
    cluster.add_user("eve@pve", may_log_in=False)
    assert report()["joe@pve"]["unknown-nodes"] == []
    cluster.grant("/access", "eve@pve", "Administrator")
    assert report()["joe@pve"]["unknown-nodes"] == ["node2"]

    OWN.write_text("{")
    assert host.pamtester("joe@pve", PASSWORD) and "node1" not in report()["joe@pve"]["unknown-nodes"]
    OTHER.write_text(json.dumps(file))
    pmxcfs.lose_quorum()
    assert "node2 is offline" in run("pveauth", "report").stdout


def test_a_node_that_is_not_set_up_gives_only_local_accounts(cluster, host):
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Console\n")
    cluster.add_user("joe@pve", PASSWORD)
    cluster.grant("/", "joe@pve", "Administrator")
    with Service():
        assert wait_until(node_file, "the file")["accounts"]["set-up"] is False
    assert report()["root@pam"]["recorded-since"] is None
    assert "joe@pve" not in report() and report()["root@pam"]["unknown-nodes"] == []
    assert "node1 is not set up" in run("pveauth", "report").stdout
    assert "run `pveauth setup` there" in run("pveauth", "explain", "joe@pve").stdout


def test_the_last_release_ignores_the_file(one_user, host, released):
    with Service():
        await_node_file()
    stored = OWN.read_text()
    released.install()
    with Service():
        run("pveauth", "user", "add", "new@pve")
        assert host.pamtester("joe@pve", PASSWORD)
        assert NODE_FILES.name not in run("pveauth", "doctor", check=False).stdout
    assert OWN.read_text() == stored
