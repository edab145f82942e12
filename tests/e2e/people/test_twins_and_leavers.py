"""What doctor says of twins, and of what leavers have left."""

import pytest

from harness import Service, run, wait_until
from scenes.command_line import PASSWORD, Cli
from scenes.remedies import advised, complaints
from scenes.ssh_keys import public
from scenes.twin_site import HOMES, TABLES, give_jobs, write_as

cli = Cli()
WAYS_TO_LEAVE = {
    "the user is disabled": "user modify dan@pve --enable 0",
    "the account has expired": "user modify dan@pve --expire 2020-01-31",
    "the user was deleted": "user delete dan@pve",
}


def found(check):
    return [(one["severity"], one["message"]) for one in complaints() if one["check"] == check]


def test_a_twin_is_named_until_it_is_adopted(twin_dan):
    assert [severity for severity, _ in found("twins")] == ["warning"]
    with advised("move it over with", about="the local account dan is a twin of dan@pve") as remedy:
        remedy.run(more="--yes")


@pytest.mark.parametrize("why", WAYS_TO_LEAVE)
def test_a_twin_that_outlives_its_user_is_a_fault(twin_dan, sshd, why):
    write_as("dan", ".ssh/authorized_keys", public(sshd.key).read_text())
    cli(WAYS_TO_LEAVE[why])
    # A locked password is what an administrator usually takes for enough.
    run("passwd", "--lock", "dan")
    assert sshd.login("dan", key=True, methods="publickey")
    assert [severity for severity, _ in found("twins")] == ["fault"]
    with advised("shut it with", about=f"has outlived its twin dan@pve: {why}") as remedy:
        remedy.run()
    assert not sshd.login("dan", key=True, methods="publickey")


def test_who_is_no_twin(cluster, host):
    cluster.add_realm("ldap", "old", server1="127.0.0.1", base_dn="dc=test", user_attr="uid")
    for user in "daemon@pve", "lou@pam", "Kim@pve", "kim@old":
        cluster.add_user(user, may_log_in=False)
    host.setup()
    host.add_account("lou")
    host.add_account("kim")
    cli.script("user delete kim@old\nrealm delete old")
    [(severity, message)] = found("twins")
    assert severity == "warning" and "kim is a twin of Kim@pve" in message


@pytest.fixture
def dan_at_work(tidy_spools, cluster, host):
    cluster.add_user("dan@pve", PASSWORD)
    cluster.add_user("ann@pve", PASSWORD)
    cluster.append("pveauth.cfg", "end-sessions: 1")
    host.setup()


@pytest.mark.parametrize("why", WAYS_TO_LEAVE)
def test_a_leavers_home_and_crontab_are_listed(dan_at_work, why):
    for user in "dan@pve", "ann@pve":
        run("mkhomedir_helper", user)
        give_jobs(user, "@daily true")
    cli(WAYS_TO_LEAVE[why])
    assert found("leavers") == [
        ("warning", f"dan@pve has left the {kind} {place}/dan@pve here, and {why}")
        for kind, place in (("home", HOMES), ("crontab", TABLES))
    ]
    cli("config unset end-sessions")
    with advised("will not be back"):
        for finding in complaints():
            run("sh", "-c", finding["remedy"].split("`")[1])
    assert "@daily" in run("cat", "/root/dan@pve.crontab").stdout


def test_a_leavers_process_as_root_is_listed_and_not_ended(dan_at_work, host, sessions):
    host.sudoers("%pveauth ALL=(ALL) NOPASSWD: ALL")
    detached = "sudo sh -c 'setsid sleep 600 >/dev/null 2>&1 & echo $!'"
    connections = {user: sessions.connect(user) for user in ("dan@pve", "ann@pve")}
    dans, anns = (connection.run(detached).stdout.strip() for connection in connections.values())
    try:
        with Service():
            cli("user modify dan@pve --enable 0")
            connections["dan@pve"].master.wait(timeout=120)
            run("rm", "-r", HOMES / "dan@pve")
        cli("config unset end-sessions")
        host.sudoers("")
        about = f"dan@pve has left processes here, and the user is disabled: {dans} (sleep, as root)"
        wait_until(lambda: found("leavers") == [("warning", about)], "sshd's own processes to end")
        with advised("each that is no guest", about=about) as remedy:
            remedy.run(PID=dans)
    finally:
        run("kill", dans, anns, check=False)
