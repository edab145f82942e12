"""check, explain, who-can and login."""

import pytest

from scenes.command_line import PASSWORD, cells


@pytest.fixture(autouse=True)
def site(cli, cluster):
    cluster.write("user.cfg", """
        user:ann@pve:1:0:
        token:ann@pve!ci:0:1:
        user:bob@pve:0:0:
        group:ops:ann@pve,bob@pve:
        pool:dev::100:
        acl:1:/:@ops:PVEAdmin:
        acl:0:/vms:ann@pve:Administrator:
        acl:1:/vms:ann@pve!ci:PVEAuditor:
        acl:1:/vms/100:@ops:PVEVMAdmin:
        acl:1:/vms/100:ann@pve:PVETemplateUser:
        acl:1:/vms/101:ann@pve:NoAccess:
        acl:1:/pool/dev:@ops:PVEVMUser:
    """)


def test_check_has_three_exit_statuses(cli):
    for question, status in {
        "ann@pve /vms/100 VM.Clone VM.Console": 0, "ann@pve vms//100/ VM.Clone,VM.Audit": 0,
        "'ann@pve!ci' /vms/100 VM.Audit": 0, "root@pam /x Sys.Modify": 0,
        "ann@pve /vms/100 VM.Clone VM.Migrate": 1, "'ann@pve!ci' /vms/100 VM.Clone": 1,
        "ann@pve /vms/101 VM.Audit": 1, "bob@pve / VM.Audit": 1, "eve@pve / VM.Audit": 1,
        "ann@pve / VM.Fly": 2, "root@pam / VM.Fly": 2, "ann / VM.Audit": 2, "ann@pve 'a b' VM.Audit": 2,
        "ann@pve /": 2, "ann@pve / ''": 2,
    }.items():
        assert cli.attempt(f"check {question}").returncode == status, question


def test_explain_shows_what_decided_and_what_was_replaced(cli):
    text = cli("explain ann@pve /vms/100 VM.Console")
    assert text.startswith("yes: ann@pve has VM.Console on /vms/100\nGroups: ops\nPools: dev\n")
    assert sorted((row[3], row[5]) for row in cells(text)[1:]) == [
        ("Administrator", "does not propagate"),
        ("PVEAdmin", "replaced at /pool/dev (through pool dev)"),
        ("PVEAdmin", "replaced at /vms/100"),
        ("PVETemplateUser", "decides: lacks VM.Console"),
        ("PVEVMAdmin", "replaced by the user's own entry"),
        ("PVEVMUser", "decides: gives VM.Console (through pool dev)"),
    ]
    assert "decides: removes everything" in cli("explain ann@pve /vms/101")
    assert "bob@pve is disabled" in cli("explain bob@pve / VM.Audit")


def test_explain_shows_a_tokens_limits(cli):
    assert "user:  has VM.Clone\n  token: lacks VM.Clone" in cli("explain ann@pve!ci /vms/100 VM.Clone")
    data = cli.json("explain ann@pve!ci /vms/100 VM.Clone")
    assert data["allowed"] is False and "VM.Clone" in data["token-limits"]["user"]
    assert data["privileges"] == cli.json("user token permissions ann@pve ci --path /vms/100")["/vms/100"]


def test_who_can_lists_the_active_holders_with_their_entries(cli):
    assert cli.column("who-can /vms/100 VM.Audit", "subject") == ["ann@pve", "ann@pve!ci", "root@pam"]
    assert cells(cli("who-can /vms/100 VM.Console"))[1:] == [
        ["ann@pve", "user", "0", "PVEVMUser on /pool/dev for group ops (through pool dev)"],
        ["root@pam", "user", "1", "has every privilege"],
    ]


def test_login_gives_the_real_reason(cli):
    cli.script(f"passwd ann@pve --password '{PASSWORD}'\nuser add eve@pve --password '{PASSWORD}'")
    assert cli("login ann@pve", PASSWORD) == "ann@pve may log in\n"
    for user, password, reason in [
        ("ann@pve", "wrong", "wrong password"), ("bob@pve", PASSWORD, "disabled"),
        ("eve@pve", PASSWORD, "Sys.Console"), ("zed@pve", PASSWORD, "no such user"),
    ]:
        refused = cli.attempt(f"login {user}", password)
        assert refused.returncode == 1 and reason in refused.stderr
