"""The service logs each gain or loss of access and each changed setting, whoever has made it."""

import time

import pytest

from harness import STATE_DIR, Service, run, wait_until
from servers.openldap import person, person_dn

LOGGED = STATE_DIR / "private/logged-access"
SUDO = "local-groups: sudo=Sys.Modify"


def changes(syslog):
    lines = (line.partition("]: ")[2] for line in syslog.lines("pveauthd["))
    return [line for line in lines if line.startswith(("access changed;", "setting changed;"))]


def await_changes(syslog, *expected):
    wait_until(lambda: len(changes(syslog)) >= len(expected), f"{expected}")
    assert changes(syslog) == list(expected)
    syslog.clear()


def await_logged(text):
    wait_until(lambda: LOGGED.exists() and text in LOGGED.read_text(), f"{text} in the service's record")


def has_shell(user):
    return "/bin/bash" in run("getent", "-s", "pve", "passwd", user, check=False).stdout


@pytest.fixture
def watching(pmxcfs, cluster):
    """A service that knows that joe@pve has a shell, and stu@pve nothing."""
    cluster.add_user("joe@pve")
    cluster.add_user("stu@pve", may_log_in=False)
    cluster.append("pveauth.cfg", SUDO)
    with Service() as service:
        await_logged("joe@pve")
        wait_until(lambda: has_shell("joe@pve"), "the snapshot")
        yield service


def test_a_grant_a_setting_a_group_and_an_expiry(watching, pmxcfs, cluster, syslog):
    cluster.grant("/", "stu@pve", "Administrator")
    await_changes(syslog, "access changed; user=stu@pve gained=shell,sudo lost=-")
    summary = "pveauth : access summary; service=pveauthd rhost=- user=- gains=stu@pve losses=- settings=-"
    wait_until(lambda: summary in pmxcfs.cluster_log(), "the summary")

    cluster.write("pveauth.cfg", "local-groups: adm=Sys.Modify\n")
    await_changes(
        syslog,
        'setting changed; name=local-groups old="sudo=Sys.Modify" new="adm=Sys.Modify"',
        "access changed; user=stu@pve gained=adm lost=sudo",
    )
    cluster.append("user.cfg", "group:admin:joe@pve::")
    await_changes(syslog, "access changed; user=joe@pve gained=pve-admin lost=-")
    cluster.replace("user.cfg", "user:joe@pve:1:0:", f"user:joe@pve:1:{int(time.time()) + 2}:")
    await_changes(syslog, "access changed; user=joe@pve gained=- lost=shell,pve-admin")


def test_a_bad_setting_is_logged_and_takes_nothing_away(watching, cluster, syslog):
    cluster.append("pveauth.cfg", "shell: bash")
    await_changes(syslog, 'setting changed; name=shell old="/bin/bash" new="bash"')


def test_a_change_while_the_service_is_down_is_logged_once(watching, cluster, syslog):
    watching.end()
    cluster.grant("/nodes", "stu@pve", "PVESysAdmin")
    watching.start()
    await_changes(syslog, "access changed; user=stu@pve gained=shell lost=- noticed=at-start")
    await_logged("stu@pve")
    watching.end()
    cluster.add_user("ann@pve")
    watching.start()
    await_changes(syslog, "access changed; user=ann@pve gained=shell lost=- noticed=at-start")


def test_files_that_are_away_for_a_while_change_nothing(watching, pmxcfs, cluster, syslog):
    file = cluster.directory / "pveauth.cfg"
    whole = cluster.read("user.cfg")
    file.unlink()
    cluster.write("user.cfg", whole[:whole.index("acl:") + 3])
    wait_until(lambda: not has_shell("joe@pve"), "the effect")
    cluster.write("user.cfg", whole)
    cluster.append("pveauth.cfg", SUDO)
    pmxcfs.shut_down()
    pmxcfs.recover()
    cluster.add_user("ann@pve")
    await_changes(syslog, "access changed; user=ann@pve gained=shell lost=-")


def test_many_changes_are_paced_and_make_one_entry_in_the_cluster_log(watching, pmxcfs, cluster, syslog):
    users = [f"user{number:03}@pve" for number in range(300)]
    lines = [f"user:{user}:1:0::::::" for user in users] + [f"acl:1:/nodes:{','.join(users)}:PVESysAdmin:"]
    cluster.write("new", cluster.read("user.cfg") + "\n".join(lines) + "\n")
    began = time.monotonic()
    (cluster.directory / "new").rename(cluster.directory / "user.cfg")
    await_changes(syslog, *(f"access changed; user={user} gained=shell lost=-" for user in users))
    # journald takes 10,000 lines in 30 s. A busy machine only makes this longer.
    assert time.monotonic() - began > 300 / (10_000 / 30)
    [entry] = wait_until(pmxcfs.cluster_log, "the summary")
    assert entry.endswith(f"gains={','.join(users[:3])},+297 losses=- settings=-")


def test_a_sync_says_whom_it_has_removed(cluster, openldap, syslog):
    server = openldap(*map(person, ["ann", "bob", "cid"]))
    server.add_realm(cluster)
    sync = "pveauth realm sync corp --scope users --remove-vanished entry".split()
    run(*sync)
    for name in "ann", "cid":
        server.delete(person_dn(name))
    run(*sync, "--dry-run")
    assert not syslog.lines("sync removed")
    run(*sync)
    [line] = syslog.lines("sync removed users;")
    assert line.endswith("user=root@pam realm=corp removed=ann@corp,cid@corp")


def test_deluser_writes_none_of_our_members_into_the_group_file(cluster, host):
    """It writes back all whom NSS lists, and their sudo would then outlast a demotion."""
    cluster.add_user("joe@pve", may_log_in=False)
    cluster.grant("/", "joe@pve", "Administrator")
    cluster.append("pveauth.cfg", SUDO)
    host.setup()
    host.add_account("lou", None, "--groups=sudo")
    assert "sudo" in run("id", "-Gn", "joe@pve").stdout.split()
    run("deluser", "lou", "sudo")
    assert run("grep", "joe@pve", "/etc/group", "/etc/gshadow", check=False).returncode == 1
