"""What pveum printed and wrote, and the examples of Proxmox's manual, through a link named pveum."""

import json
import re
import shlex
import shutil

import pytest
import yaml

from command_line import PASSWORD, Cli, cells
from harness import CHECKOUT, DATA, run

SCENARIOS = [json.loads(line) for line in (DATA / "cli/scenarios.jsonl").read_text().splitlines()]
UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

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
            pveum.refuses(line, "pveum: ")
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


def test_the_examples_of_our_manual_run_as_typed(pveum):
    page = (CHECKOUT / "docs/administration.md").read_text()
    transcripts = re.findall(r"```console\n\$ (.*?)\n(.*?)```", page, re.DOTALL)
    for script in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        run("bash", "-ec", script, input=f"{PASSWORD}\n" * 2)
    assert transcripts
    for line, shown in transcripts:
        assert run("sh", "-c", line).stdout == shown


def test_r19_two_spellings_make_one_entry_and_tables_survive_a_pipe(pveum, cluster):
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
