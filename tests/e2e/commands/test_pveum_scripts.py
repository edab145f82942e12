"""What scripts get from pveum, beyond the recorded scenarios."""

import hashlib
import json

from scenes.command_line import PASSWORD, files


def test_a_realm_changes_only_under_the_right_digest(cli, cluster):
    cli("realm modify pve --comment first")
    digest = hashlib.sha1(cluster.read("domains.cfg").encode()).hexdigest()
    cli(f"realm modify pve --comment second --digest {digest}")
    cli.refuses(f"realm modify pve --comment third --digest {digest}", "modified since it was read")
    assert "second" in cli.column("realm list", "comment")


def test_a_pools_members_by_type(cli, cluster):
    guests = {"100": {"type": "qemu", "node": "node1"}, "101": {"type": "lxc", "node": "node2"}}
    cluster.write(".vmlist", json.dumps({"version": 1, "ids": guests}))
    cli.script("pool add dev\npool modify dev --vms 100,101 --storage nfs1")
    for kind, member in {
        "qemu": {"id": "qemu/100", "node": "node1", "vmid": 100},
        "lxc": {"id": "lxc/101", "node": "node2", "vmid": 101},
        "storage": {"plugintype": "nfs", "storage": "nfs1"},
    }.items():
        assert cli.column(f"pool list --pool dev --type {kind}", "members") == [[{"type": kind, **member}]]
    cli.refuses("pool list --type qemu", "--poolid")


def test_a_pool_takes_a_guest_that_does_not_exist_yet(cli, cluster):
    cli("pool add dev")
    done = cli.attempt("pool modify dev --vms 999")
    assert done.returncode == 0 and "no guest '999' yet" in done.stderr
    assert "pool:dev::999::" in cluster.read("user.cfg")


def test_deleting_a_user_who_is_gone_succeeds_and_removes_what_was_left(cli, cluster):
    cluster.append("user.cfg", "group:ops:gone@pve::", "acl:1:/:gone@pve:PVEAuditor:")
    done = cli.attempt("user delete gone@pve")
    assert done.returncode == 0 and "no user 'gone@pve'" in done.stderr
    assert "gone@pve" not in cluster.read("user.cfg")


def test_what_pveum_passes_over_succeeds_with_a_warning(cli):
    cli.script("user add joe@pve\nrealm modify pve --comment kept")
    before = files()
    for line in [
        "acl modify / --users joe@pve --roles ''", "realm modify pve --delete port",
        "realm modify pve --password unused",
    ]:
        done = cli.attempt(line)
        assert done.returncode == 0 and "warning" in done.stderr and files() == before, line


def test_a_key_that_is_both_deleted_and_set_is_set(cli):
    cli("realm modify pve --comment new --delete comment")
    assert "new" in cli.column("realm list", "comment")


def test_a_new_option_leaves_an_old_prefix_its_meaning(cli):
    cli.refuses("setup --u=maybe", "--undo: 'maybe'")


def test_two_passwords_from_a_pipe_must_agree(cli):
    cli("user add joe@pve")
    cli.refuses("passwd joe@pve", "do not match", PASSWORD, "another password")
    cli("passwd joe@pve", PASSWORD, PASSWORD)
    assert cli.logs_in("joe@pve", PASSWORD)
