"""`pveauth user shell`."""

import shutil
from pathlib import Path

import pytest

from harness import Service, run, wait_until
from scenes.accounts import IDS, entry
from scenes.command_line import PASSWORD, Cli
from scenes.remedies import advised

SHELLS = "pveauth-shells.cfg"


@pytest.fixture
def root(cluster, host):
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, PASSWORD, groups=[user[:3]])
    host.setup()
    return Cli()


def shell(user):
    return entry("passwd", user)[6]


def test_a_user_sets_their_own_shell_and_gets_it_over_ssh(pmxcfs, root, sshd, syslog):
    with Service():
        assert sshd.login("joe@pve", PASSWORD, command="pveauth user shell joe@pve dash")
        assert sshd.login("joe@pve", PASSWORD, command="echo $0 $SHELL").output.endswith("dash /bin/dash\n")
        joe = Cli("pveauth", user="joe@pve")
        assert joe("user shell joe@pve") == "/bin/dash\n" and shell("ann@pve") == "/bin/bash"
        joe.refuses("user shell ann@pve /bin/sh", "needs User.Modify")
        joe.refuses("user shell ann@pve", "needs User.Modify")
        joe("user shell joe@pve --delete")
    assert shell("joe@pve") == "/bin/bash"
    syslog.expect("user=joe@pve account=joe@pve command=user shell joe@pve dash")


def test_a_shell_from_another_node_arrives_if_this_one_has_it(pmxcfs, root, scratch):
    program = shutil.copy("/bin/dash", scratch / "ksh")
    listed = Path("/etc/shells").read_text()
    Path("/etc/shells").write_text(f"{listed}{program}\n")
    other = Cli("pveauth", "--config-dir", pmxcfs.other_node, "--state-dir", scratch / "state")
    with Service():
        other(f"user shell joe@pve {program}")
        wait_until(lambda: shell("joe@pve") == str(program), "the shell to arrive")
        Path("/etc/shells").write_text(listed)
        wait_until(lambda: shell("joe@pve") == "/bin/bash", "the setting to take its place")
    shown = root.json("user shell joe@pve")
    assert shown == {"userid": "joe@pve", "shell": "/bin/bash", "chosen": str(program)}


def test_only_a_listed_shell_and_a_user_of_ours_are_taken(root):
    Path("/etc/shells").write_text("/bin/sh\n/bin/gone\n")
    for typed in "/usr/bin/python3", "/bin/gone", "''", "'/bin/sh own\n1'":
        root.refuses(f"user shell joe@pve {typed}", "this node's shells in /etc/shells: /bin/sh")
    root.refuses("user shell root@pam /bin/sh", "`chsh`")
    root.refuses("user shell kim@pve /bin/sh", "does not exist")
    root.refuses("user shell joe@pve /bin/sh --delete", "either")


def test_a_user_cannot_leave_a_restricted_shell(root, cluster):
    joe, ann = root.acting_as("joe@pve"), root.acting_as("ann@pve")
    root("acl modify /access/groups/joe --users ann@pve --roles PVEUserAdmin")
    assert "a node that lacks /bin/rbash" in ann.attempt("user shell joe@pve /bin/rbash").stderr
    for attempt in "/bin/bash", "/bin/rbash", "--delete":
        joe.refuses(f"user shell joe@pve {attempt}", "a manager has given joe@pve the restricted /bin/rbash")
    assert shell("joe@pve") == "/bin/rbash"
    ann("user shell joe@pve /bin/dash")
    joe("user shell joe@pve /bin/rbash")
    joe("user shell joe@pve /bin/sh")

    cluster.append("pveauth.cfg", "shell: /bin/rbash")
    root("user shell ann@pve /bin/dash")
    assert (shell("joe@pve"), shell("ann@pve")) == ("/bin/rbash", "/bin/dash")
    joe.refuses("user shell joe@pve /bin/bash", "the setting 'shell' is the restricted /bin/rbash")


def test_it_gives_no_shell_to_a_user_who_has_none(root):
    root("acl delete /nodes --users joe@pve --roles PVESysAdmin")
    root("user shell joe@pve /bin/dash")
    assert shell("joe@pve") == "/usr/sbin/nologin"


def test_a_name_that_is_made_again_does_not_inherit_it(root):
    root.script("""
        user shell joe@pve /bin/dash
        user delete joe@pve
        user add joe@pve
        acl modify /nodes --users joe@pve --roles PVESysAdmin
    """)
    assert shell("joe@pve") == "/bin/bash"
    root("ids restore joe@pve")
    assert shell("joe@pve") == "/bin/dash"


def test_a_restriction_outlasts_a_lost_id_file(root, cluster):
    root("user shell joe@pve /bin/rbash")
    (cluster.directory / IDS).unlink()
    root("ids repair")
    assert shell("joe@pve") == "/bin/rbash"


def test_a_damaged_file_lifts_no_restriction_and_holds_up_no_revocation(root, cluster):
    root("user shell joe@pve /bin/rbash")
    cluster.replace(SHELLS, "managed", "mana")
    assert f"{SHELLS}: line 2" in root.attempt("user modify ann@pve --enable 0").stderr
    assert (shell("joe@pve"), shell("ann@pve")) == ("/bin/rbash", "/usr/sbin/nologin")
    root.acting_as("joe@pve").refuses("user shell joe@pve /bin/sh", "line 2")
    for enable in 0, 1:
        root.attempt(f"user modify joe@pve --enable {enable}")
    assert shell("joe@pve") == "/usr/sbin/nologin"
    cluster.replace(SHELLS, "mana", "managed")
    root("refresh")
    assert shell("joe@pve") == "/bin/rbash"


def test_the_last_release_ignores_the_file(root, released, host):
    root("user shell joe@pve /bin/dash")
    released.install()
    assert shell("joe@pve") == "/bin/dash"
    assert not run("pveauth", "refresh").stderr
    assert shell("joe@pve") == "/bin/bash" and host.pamtester("joe@pve", PASSWORD)


def test_doctor_names_a_restriction_that_this_node_cannot_keep(root):
    root("user shell joe@pve /bin/rbash")
    Path("/etc/shells").write_text("/bin/bash\n")
    root("refresh")
    with advised("list it with `add-shell", "joe@pve has /bin/bash here in place of /bin/rbash") as remedy:
        remedy.run(0, PATH="/bin/rbash")
        root("refresh")
    assert shell("joe@pve") == "/bin/rbash"
