"""What pveum printed and wrote, and the examples of Proxmox's manual, through a link named pveum."""

import json
import re
import shlex
import shutil

import pytest
import yaml

from scenes.command_line import PASSWORD, Cli, cells
from harness import DATA, run

SCENARIOS = [json.loads(line) for line in (DATA / "cli/scenarios.jsonl").read_text().splitlines()]
UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

# Our words differ from pveum's, but must name the same fault.
REFUSALS = {
    "user token add joe@pve ci": "'joe@pve!ci' already exists",
    "user token delete joe@pve missing": "'joe@pve!missing' does not exist",
    "pool add none/web": "'none' does not exist",
    "pool modify dev-pool/web --vms 101": "'101' already exists in pool 'dev-pool'",
    "pool delete dev-pool": "'dev-pool' is not empty",
    "realm add half --type ldap --server1 ldap1.example.org": "base_dn",
    "realm add pam2 --type pam": "'pam' is not one of ldap, ad, openid",
    "realm modify pam --tfa type=sms": "'sms' is not the type oath or yubico",
    "realm modify pam --tfa type=totp": "for TOTP, write type=oath",
    "user add ann@pve": "'ann@pve' already exists",
    "user add 'a b@pve'": "'a b@pve' is not a user id",
    "user add nobody": "'nobody' is not a user id",
    "user add bob@pve --groups missing": "group 'missing' does not exist",
    "user add bob@pve --email not-an-address": "is not an email address",
    "user add bob@pve --password short": "8 to 64 characters",
    "user add bob@pve --expire soon": "'soon' is not a number",
    "user add bob@pve --e 1": "--e is ambiguous",
    "user add bob@pve --colour red": "unknown option --colour",
    "user modify missing@pve --comment x": "user 'missing@pve' does not exist",
    "group add a:b": "'a:b' is not a group name",
    "group delete missing": "group 'missing' does not exist",
    "role add Broken --privs VM.Fly": "VM.Fly",
    "role modify PVEAdmin --privs VM.Audit": "'PVEAdmin' is built in",
    "role delete PVEAuditor": "'PVEAuditor' is built in",
    "acl modify / --user missing@pve --role PVEAuditor": "user 'missing@pve' does not exist",
    "acl modify / --user ann@pve --role Missing": "role 'Missing' does not exist",
    "acl modify /nowhere --user ann@pve --role PVEAuditor": "invalid ACL path '/nowhere'",
    "acl modify /vms/99 --user ann@pve --role PVEAuditor": "invalid ACL path '/vms/99'",
    "acl modify / --role PVEAuditor": "one of --users, --groups and --tokens",
    "acl modify / --user ann@pve": "at least one role",
    "frobnicate": "unknown command 'frobnicate'",
}

MANUAL = """
pveum user add testuser@pve -comment "Just a test"
pveum passwd testuser@pve
pveum user modify testuser@pve -enable 0
pveum role add PVE_Power-only --privs "VM.PowerMgmt VM.Console"
pveum group add admin -comment "System Administrators"
pveum acl modify / -group admin -role Administrator
pveum acl modify /access/realm/pve -user joe@pve -role PVEUserAdmin
pveum acl modify /access/groups/customers -user joe@pve -role PVEUserAdmin
pveum user token add joe@pve monitoring -privsep 1
pveum acl modify /vms -token 'joe@pve!monitoring' -role PVEAuditor
pveum user token permissions joe@pve monitoring
pveum user add developer1@pve -group developers -password
pveum pool add dev-pool --comment "IT development pool"
pveum acl modify /pool/dev-pool/ -group developers -role PVEAdmin
pveum realm add myrealm2 --type openid --issuer-url https://your.server:8080/auth/realms/your-realm \
--client-id XXX --username-claim username
"""


@pytest.fixture
def pveum(cli, tmp_path):
    (tmp_path / "pveum").symlink_to(shutil.which("pveauth"))
    return Cli(str(tmp_path / "pveum"))


def comparable(stdout):
    """pveum's lists come in random order; all else must match as text."""
    text = UUID.sub("00000000-0000-0000-0000-000000000000", stdout)
    if text.startswith("[{"):
        return sorted(text[2:-3].split("},{"))
    return sorted(text.split("\n")) if text.startswith("┌") else text


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario["name"])
def test_scenario(pveum, cluster, scenario):
    for step in scenario["steps"]:
        line = shlex.join(step["args"])
        if step["ok"]:
            assert comparable(pveum(line)) == comparable(step["stdout"]), line
        else:
            pveum.refuses(line, REFUSALS[line])
    for name, content in scenario["files"].items():
        arrange = str if name == "user.cfg" else lambda text: sorted(text.split("\n\n"))
        assert arrange(cluster.read(name)) == arrange(content)


def test_the_examples_of_proxmoxs_manual_run_as_typed(pveum, tmp_path):
    pveum.script("user add joe@pve\ngroup add developers")
    said = ""
    for line in MANUAL.strip().splitlines():
        said += run("sh", "-c", f"PATH={tmp_path}; {line}", input=f"{PASSWORD}\n").stderr
    assert "PVE_Power-only" in said and said.count("\n") == 1
    assert pveum.logs_in("developer1@pve", PASSWORD)
    assert pveum("check developer1@pve /pool/dev-pool VM.Allocate") == "yes\n"
    assert pveum.column("realm list", "realm") == ["myrealm2", "pam", "pve"]


def test_two_spellings_make_one_entry_and_tables_survive_a_pipe(pveum, cluster):
    pveum.script("user add ci@pve\ngroup add ops\naclmod / -user ci@pve -role PVEAuditor")
    first = cluster.read("user.cfg")
    pveum("acldel / -user ci@pve -role PVEAuditor")
    assert "acl:" not in cluster.read("user.cfg")
    pveum("acl modify / --users ci@pve --roles PVEAuditor --propagate")
    assert cluster.read("user.cfg") == first
    pveum.refuses("aclmod / -user cd@pve -role PVEAuditor", "user 'cd@pve' does not exist")
    assert cells(pveum("acl list"))[1:] == [["/", "PVEAuditor", "user", "ci@pve", "1"]]
    assert pveum.column("user list", "userid") == ["ci@pve", "root@pam"]
    assert pveum.column("group list", "groupid") == ["ops"]


def test_every_format_holds_the_same_data(pveum):
    pveum.script("group add 010\npool add null\nuser add 1@pve -groups 010\nuser token add 1@pve on")
    comments = ["yes", "1e3", "0x1f", "2020-01-01", "~", "a: b", "a #b", "it's", '"', "-", "[", "é\x85\x7f"]
    for index, comment in enumerate(comments):
        pveum(f"user add u{index}@pve --comment {shlex.quote(comment)}")
    listings = ["user list --full", "group list", "pool list null", "role list", "acl list", "user perm"]
    for listing in [*listings, "user perm 1@pve", "explain root@pam /", "who-can / Sys.Audit"]:
        data = pveum.json(listing)
        assert yaml.safe_load(pveum(f"{listing} --output-format yaml")) == data
        assert json.loads(pveum(f"{listing} --output-format json-pretty")) == data
        assert pveum(f"{listing} --quiet") == ""
    assert set(comments) < set(pveum.column("user list", "comment"))
