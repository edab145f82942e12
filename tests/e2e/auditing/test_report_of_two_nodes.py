"""Every way to root that the manual names, and some that only look so. Real logins check the report."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Service, converse, run, wait_until
from harness.passwords import hashed
from scenes.accounts import id_of
from scenes.command_line import PASSWORD
from scenes.node_files import SecondNode, report, without_the_machines_own_people

SETTINGS = "local-groups: sudo=Sys.Modify disk=Datastore.Allocate\ngateway-groups: students\n"
SUDOERS = {
    "node1": """
        %pve-admin, %pve-helpers ALL=(ALL:ALL) ALL
        "eve@pve" ALL=(ALL) !ALL
        "dora@pve" node2=(ALL) ALL
        "joe@pve" ALL=(nobody) ALL
        %pveauth ALL=(root) NOPASSWD: /usr/local/bin/pveauth-sudo
    """,
    "node2": """
        %pve-automation ALL=(ALL:ALL) NOPASSWD: ALL
        User_Alias TELLERS = "cam@pve", "dora@pve"
        TELLERS node2=(root) /usr/bin/id
        kim ALL=(ALL) ALL
    """,
}
LOCAL_ACCOUNTS = {
    "node1": ["toor -o -u 0", "lou -G sudo", "joe", "job -G sudo -s /usr/sbin/nologin", "gone -G sudo -e 1"],
    "node2": ["lou", "kim", "sam -G shadow"],
}
GRANTS = "can make anyone root"
ROOT = {
    "root@pam": {"node1": ["uid 0"], "node2": ["uid 0"]},
    "toor@pam": {"node1": ["uid 0"]},
    "lou@pam": {"node1": ["sudo (group sudo)"]},
    "kim@pam": {"node2": ["sudo"]},
    "sam@pam": {"node2": ["group shadow"]},
    "ada@pve": {
        node: ["sudo (group sudo)", "group disk", f"{GRANTS} (Permissions.Modify on /)"] for node in SUDOERS
    },
    "nick@pve": {"node2": ["sudo (group sudo)"]},
    "lis@pve": {"node1": ["sudo (group sudo)"]},
    "gus@pve": {"node1": ["sudo (group pve-admin)"]},
    "bot@pve": {"node2": ["sudo (group pve-automation)"]},
    "cam@pve": {"node2": ["sudo for /usr/bin/id"]},
    "dora@pve": {"node2": ["sudo for /usr/bin/id"]},
    "dee@pve": {"node1": ["group disk"]},
    "roles@pve": {node: [f"{GRANTS} (Sys.Modify on /access)"] for node in SUDOERS},
    "realms@pve": {node: [f"{GRANTS} (Realm.Allocate on /access/realm)"] for node in SUDOERS},
    "acl@pve": {"node2": [f"{GRANTS} (Permissions.Modify on /nodes/node2)"]},
    "hr@pve": {"node1": [f"{GRANTS} (User.Modify on /access/groups/admin)"]},
}
PROBE = f"echo ' 'uid=$(id -u) sudo=$(echo '{PASSWORD}' | sudo -Sk id -u 2>/dev/null) groups=$(id -Gn)"


def add_users(cluster):
    cluster.append("user.cfg", "role:Ops:Sys.Console,Sys.Modify:", "role:People:User.Modify:")
    cluster.append("user.cfg", "role:Disks:Sys.Console,Datastore.Allocate:")
    cluster.append("user.cfg", "role:Realms:Realm.Allocate:", "role:Acl:Permissions.Modify:")
    groups = {"gus": ["admin"], "eve": ["helpers"], "bot": ["automation"], "old": ["admin"]}
    for name in "gus", "eve", "bot", "cam", "dora", "lis", "joe", "zed", "dee", "old":
        cluster.add_user(f"{name}@pve", PASSWORD, groups=groups.get(name, []), expire=int(name == "old"))
    for name, path, role in [
        ("ada", "/", "Administrator"), ("off", "/", "Administrator"), ("nick", "/nodes/node2", "Ops"),
        ("hr", "/access/groups/admin", "People"), ("web", "/vms", "Administrator"),
        ("roles", "/access", "Ops"), ("realms", "/access/realm", "Realms"), ("acl", "/nodes/node2", "Acl"),
    ]:
        cluster.add_user(f"{name}@pve", PASSWORD, may_log_in=False, enable=name != "off")
        cluster.grant(path, f"{name}@pve", role)
    cluster.grant("/nodes/node1", "dee@pve", "Disks")
    cluster.add_user("vic@pve", PASSWORD, may_log_in=False, groups=["students"])
    cluster.write("pveauth.cfg", SETTINGS)


def furnish(enter, node):
    for account in LOCAL_ACCOUNTS[node]:
        run(*enter, "useradd", "-m", "-s", "/bin/bash", "-p", hashed(PASSWORD), *account.split())
    run(*enter, "install", "-m", "440", "/dev/stdin", "/etc/sudoers.d/site", input=SUDOERS[node] + "\n")


def try_out(enter, userid):
    """`None` without a shell, else whether the account became root there."""
    outcome = converse([*enter, "login", userid.removesuffix("@pam")], PASSWORD, shell_command=PROBE)
    found = re.search(r"uid=(\d+) sudo=(\d*) groups=(.*)", outcome.output)
    return found and ("0" in found.group(1, 2) or not {"disk", "shadow"}.isdisjoint(found[3].split()))


@pytest.mark.long
def test_the_report_finds_every_way_to_root_and_no_other(pmxcfs, cluster, host, scratch):
    pmxcfs.join()
    without_the_machines_own_people()
    run("usermod", "-p", hashed(PASSWORD), "root")
    add_users(cluster)
    host.setup(module_arguments="nodelay")
    run("sed", "-i", "/pam_faildelay\\|pam_motd/d", "/etc/pam.d/login")
    with SecondNode(pmxcfs, scratch) as node2:
        nodes = {"node1": [], "node2": node2.enter}
        for node, enter in nodes.items():
            furnish(enter, node)
        run("gpasswd", "--add", "lis@pve", "sudo")
        with (node2.etc / "passwd").open("a") as passwd:
            passwd.write(f"squatter:x:{id_of('zed@pve')}:65534::/:/usr/sbin/nologin\n")
        service2 = node2.start_service()
        with Service():
            def current(enter):
                rows = report(enter=enter)
                return not rows["root@pam"]["unknown-nodes"] and "node2" in rows["ada@pve"]["shell"] and rows

            rows, rows_on_node2 = (wait_until(lambda: current(enter), "both") for enter in nodes.values())
            assert {user: row["root"] for user, row in rows.items() if row["root"]} == ROOT
            for row in *rows.values(), *rows_on_node2.values():
                del row["recorded-since"]
            assert rows == rows_on_node2
            assert (rows["vic@pve"]["gateway"], rows["zed@pve"]["shell"]) == (["node1", "node2"], ["node1"])
            assert (rows["joe@pve"]["twins"], rows["joe@pam"]["twins"]) == (["joe@pam"], ["joe@pve"])

            users = re.findall(r"(?m)^user:([^:]+)", cluster.read("user.cfg"))
            local = {f"{line.split()[0]}@pam" for lines in LOCAL_ACCOUNTS.values() for line in lines}
            trials = [(node, user) for node in nodes for user in {*users, *local, *rows}]
            with ThreadPoolExecutor(4) as pool:
                found = dict(zip(trials, pool.map(lambda trial: try_out(nodes[trial[0]], trial[1]), trials)))
            assert {trial: is_root for trial, is_root in found.items() if is_root is not None} == {
                (node, user): node in row["root"] for user, row in rows.items() for node in row["shell"]
            }
            without_shell = {user for user, row in rows.items() if not row["shell"]}
            assert without_shell == {"vic@pve", "hr@pve", "roles@pve", "realms@pve", "acl@pve"}
            assert report()["gus@pve"]["last-method"] == "password"

            said = run("pveauth", "explain", "zed@pve").stdout
            assert "zed@pve cannot log in on node2: the node gives the user no account" in said
            assert "the local account 'squatter' has the uid" in node2.run("pveauth", "explain", "zed@pve")

            # A change that node2 has not followed must not leave it looking clean.
            service2.kill()
            cluster.grant("/nodes/node2", "joe@pve", "Ops")
            assert report()["joe@pve"]["unknown-nodes"] == ["node2"]
            node2.start_service()
            wait_until(lambda: report()["joe@pve"]["root"] == {"node2": ["sudo (group sudo)"]}, "node2")
            assert report()["nick@pve"]["last-node"] == "node2"
