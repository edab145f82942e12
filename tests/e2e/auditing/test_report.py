"""`report`, `explain USERID` and `last-used` on one node."""

import csv
import json
import time
from pathlib import Path

import pytest

from harness import Service, run, totp, wait_until
from harness.manual import assert_shown, commands
from harness.paths import NODE_FILES
from scenes.accounts import id_of
from scenes.command_line import PASSWORD, Cli, cells
from scenes.node_files import await_node_file, report, without_the_machines_own_people
from scenes.ssh_keys import fingerprint, make_key, public

DAY = 86_400


@pytest.fixture(autouse=True)
def only_root():
    without_the_machines_own_people()


def test_last_uses_are_current_here_and_come_from_the_files_of_other_nodes(cluster, host, sshd, scratch):
    for user in "ann@pve", "bob@pve", "joe@pve":
        cluster.add_user(user, PASSWORD, expire=4_000_000_000 * (user == "ann@pve"))
    secret, cli, start = cluster.add_totp("ann@pve"), Cli(), int(time.time()) - 1
    host.setup()
    spare = make_key(scratch / "spare")
    cli.script(f"user key add ann@pve {public(sshd.key)}\nuser key add ann@pve {spare}")
    used, unused = fingerprint(sshd.key), fingerprint(spare)
    assert report()["ann@pve"]["recorded-since"] is None and "not at all" in cli("report")
    assert "not at all" in cli.attempt("user key list").stderr

    with Service():
        file = await_node_file()
        assert sshd.login("ann@pve", totp(secret), key=True)
        ann = wait_until(lambda: (row := report()["ann@pve"])["last-login"] and row, "the login")
    assert start <= ann["recorded-since"] <= ann["last-login"] <= time.time()
    assert [ann[field] for field in ("last-node", "last-method", "factors", "without-factor", "expire")] == [
        "node1", "key+totp", ["totp"], None, 4_000_000_000,
    ]
    uses = {used: ann["last-login"], unused: None}
    assert {key["fingerprint"]: key["last-used"] for key in ann["keys"]} == uses
    assert {key["fingerprint"]: key["last-used"] for key in cli.json("user key list ann@pve")} == uses
    assert "last-used" in cells(cli("user key list"))[0]
    assert report()["joe@pve"]["without-factor"] == "a password"

    # On node2, bob logged in ten days ago, and ann a hundred days ago with the spare key.
    ann_id, bob_id, then = id_of("ann@pve"), id_of("bob@pve"), start - 10 * DAY
    users = f"{ann_id} {start - 100 * DAY} 0 {unused[7:13]},{bob_id - ann_id} {then} 1,"
    logins = {"since": start - 200 * DAY, "methods": ["key", "password"], "users": users, "local": {}}
    (NODE_FILES / "node2.json").write_text(json.dumps({**file, "logins": logins}))
    rows = report()
    assert [row["last-node"] for row in rows.values()] == ["node1", "node2", None, None]
    assert rows["bob@pve"]["last-login"] == then
    assert rows["bob@pve"]["recorded-since"] == ann["recorded-since"]
    assert cli.column("user key list ann@pve", "last-used") == [ann["last-login"], start - 100 * DAY]

    rows = report("--unused", "90d")
    assert {user: row["unused"] for user, row in rows.items()} == {
        "ann@pve": ["keys"], "joe@pve": ["account"], "root@pam": ["account"],
    }
    assert [key["fingerprint"] for key in rows["ann@pve"]["keys"]] == [unused]
    assert "bob@pve" in report("--unused", "9d") and "ann@pve" not in report("--unused", "101d")
    assert "does not cover all of that time" in cli("report --unused 90d")
    cli.refuses("report --unused 90", "is not a length of time")

    cli.script("user delete bob@pve\nuser add bob@pve\nacl modify /nodes --users bob@pve --roles PVESysAdmin")
    assert report()["bob@pve"]["last-login"] is None


def test_every_format_says_since_when_and_csv_runs_no_formula(cluster, host, service):
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Modify\n")
    formula = "=2+5+cmd|x@pve"
    for user in "joe@pve", formula:
        cluster.add_user(user)
    cluster.grant("/", formula, "Administrator")
    host.enable_nss()
    since = wait_until(lambda: report()["joe@pve"]["recorded-since"], "the record")
    date = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(since))
    assert f"recorded on node1 since {date}" in run("pveauth", "report").stdout
    for form in "json", "json-pretty", "yaml", "csv":
        done = run("pveauth", "report", "--output", form)
        shown = date if form == "csv" else str(since)
        assert "recorded-since" in done.stdout and done.stdout.count(shown) == 3 and date in done.stderr
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert [row["userid"] for row in rows] == [f"'{formula}", "joe@pve", "root@pam"]
    assert list(rows[0]) == [column for column in rows[0] if column in report()["joe@pve"]]
    assert rows[2]["root"] == "node1: uid 0" and formula in report()
    run("pveauth", "user", "modify", "joe@pve", "--expire", "2099-01-31")
    rows = csv.DictReader(run("pveauth", "report", "--output", "csv").stdout.splitlines())
    assert [row["expire"][:10] for row in rows] == ["", "2099-01-31", ""]


def test_another_caller_sees_whom_user_list_shows(cluster, host, service, scratch):
    cluster.add_user("joe@pve", groups=["ops"])
    for user in "ann@pve", "boss@pve", "audit@pve", "kim@pam":
        cluster.add_user(user)
    cluster.grant("/access/groups/ops", "boss@pve", "PVEUserAdmin")
    cluster.grant("/", "audit@pve", "PVEAuditor")
    for name in "joe", "kim":
        host.add_account(name)
    host.sudoers("%pve-ops ALL=(ALL:ALL) ALL")
    host.enable_nss()
    run("pveauth", "user", "key", "add", "joe@pve", key := make_key(scratch / "key"))
    assert report()["joe@pve"]["twins"] == ["joe@pam"]
    seen = {caller: report(user=caller) for caller in ("ann@pve", "boss@pve", "audit@pve")}
    for caller, rows in seen.items():
        assert list(rows) == Cli(user=caller).column("user list", "userid")
    assert [len(rows) for rows in seen.values()] == [1, 2, 6]
    assert [seen[caller]["joe@pve"]["keys"][0]["fingerprint"] for caller in ("boss@pve", "audit@pve")] == [
        fingerprint(key), None,
    ]
    joe_to_boss, joe_to_auditor = (seen[caller]["joe@pve"] for caller in ("boss@pve", "audit@pve"))
    assert (joe_to_boss["factors"], joe_to_boss["without-factor"]) == ([], "an SSH key")
    assert (joe_to_auditor["factors"], joe_to_auditor["without-factor"]) == (None, None)
    assert joe_to_boss["root"] == {"node1": ["the reason is not shown"]}
    assert joe_to_auditor["root"] == {"node1": ["sudo (group pve-ops)"]} and joe_to_auditor["twins"] == []
    cluster.write("priv/pveauth-nodes/node2.json", "{")
    said = Cli(user="ann@pve")("report")
    assert "no current word from node2" in said and "priv/" not in said

    ann, boss, auditor = (Cli(user=caller) for caller in seen)
    assert "ann@pve has a shell on node1" in ann("explain ann@pve")
    for other in "joe@pve", "nobody@pve", "joe":
        ann.refuses(f"explain {other}", "permission denied")
    assert "no password" in boss("explain joe@pve") and "PVESysAdmin" not in boss("explain joe@pve")
    assert "no password" not in auditor("explain joe@pve") and "PVESysAdmin" in auditor("explain joe@pve")
    assert run("cat", NODE_FILES / "node1.json", user="www-data", check=False).returncode == 1


def test_explain_tells_what_a_user_has_and_why(cluster, host):
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Modify\ngateway-groups: students\n")
    cluster.add_user("ada@pve", PASSWORD, groups=["admins"], may_log_in=False)
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.add_totp("ada@pve")
    cluster.grant("/", "@admins", "Administrator")
    host.add_account("ada", PASSWORD)
    host.setup()
    cli, source = Cli(), "on /nodes/node1, from the role Administrator on / through the group admins."
    said = cli("explain ada@pve")
    for sentence in [
        f"ada@pve has a shell on node1, because of Sys.Console {source}",
        f"On node1, local-groups gives ada@pve the group sudo, because of Sys.Modify {source}",
        "ada@pve has a way to root on node1: sudo (group sudo)",
        "ada@pve has these second factors: totp.",
        "ada@pam is a twin of ada@pve",
    ]:
        assert sentence in said
    assert cli.json("explain ada@pve")["obstacles"] == []
    assert "vic@pve has the gateway on node1" in cli("explain vic@pve")
    assert "ada@pam is a local account with a shell on node1." in cli("explain ada")
    cli.refuses("explain 'ada@pve!ci'", "name a path")


def test_explain_names_what_stands_in_the_way_of_a_login(cluster, host, scratch):
    cluster.write("pveauth.cfg", "require-factor: 1\n")
    obstacles = {
        "off@pve": "cannot log in on any node: the user is disabled",
        "web@pve": "cannot log in on node1: the user lacks Sys.Console on /nodes/node1",
        "locked@pve": "TOTP is locked after too many failures",
        "bare@pve": "has no password",
        "new@pve": "`pveauth user invite new@pve`",
        "asked@pve": "invitation is pending",
        "a&b@pve": "the name is unsafe",
        "copy@pve": "`pveauth user key add copy@pve /home/copy@pve/.ssh/authorized_keys`",
    }
    for user in obstacles:
        password = None if user == "bare@pve" else PASSWORD
        cluster.add_user(user, password, enable=user != "off@pve", may_log_in=user != "web@pve")
        if user not in ("new@pve", "asked@pve"):
            cluster.add_totp(user)
    cluster.replace("priv/tfa.cfg", '"locked@pve": {', '"locked@pve": {"totp-locked": true, ')
    host.setup()
    run("pveauth", "user", "invite", "asked@pve")
    keys = Path("/home/copy@pve/.ssh/authorized_keys")
    run("install", "-D", make_key(scratch / "key"), keys)
    run("chown", "-R", "copy@pve:", "/home/copy@pve")
    for user, words in {**obstacles, "eve@pve": "no such user"}.items():
        [said] = json.loads(run("pveauth", "explain", user, "--output-format", "json").stdout)["obstacles"]
        assert words in said


def test_the_auditors_questions(cluster, host, scratch):
    cluster.add_user("ann@pve", PASSWORD, groups=["ops"], may_log_in=False)
    cluster.grant("/nodes", "@ops", "PVESysAdmin")
    host.sudoers("%pve-ops ALL=(ALL:ALL) ALL")
    host.enable_nss()
    said = run("bash", "-ec", *commands("auditing.md", "The auditor's questions"), cwd=scratch).stdout
    assert_shown("auditing.md", "The auditor's questions", said)
    with (scratch / "access.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["root"] for row in rows] == ["node1: sudo (group pve-ops)", "node1: uid 0"]
