"""A realm gets only values that the release in use reads back, and doctor names the lines that it drops."""

import json
import shlex

import pytest

from harness import DATA

RECORDED = [json.loads(line) for line in (DATA / "cli/realm-values.jsonl").read_text().splitlines()]
LDAP = "ldap: corp\n\tserver1 127.0.0.1\n\tport 1\n\tbase_dn dc=x\n\tuser_attr uid\n"


def dropped(cli):
    """What doctor says of lines that Proxmox drops."""
    findings = json.loads(cli.attempt("doctor --json").stdout)
    return [finding for finding in findings if "Proxmox drops" in json.dumps(finding)]


@pytest.mark.parametrize("release", [7, 8, 9])
def test_the_recorded_values(cli, cluster, release):
    cluster.write("pveauth.cfg", f"release: {release}\n")
    cases, wrong = [case for case in RECORDED if case["release"] == release], []
    for case in cases:
        cluster.write("domains.cfg", "")
        done = cli.attempt(shlex.join(case["args"]))
        stored = ": corp" in cluster.read("domains.cfg")
        if (done.returncode, stored) != ((0, True) if case["ok"] else (2, False)):
            wrong.append((case["args"][-2:], done.stderr))
    assert cases and not wrong


def test_a_factor_that_proxmox_would_drop_is_refused(cli):
    cli("realm modify pve --tfa type=oath")
    cli.refuses("realm modify pve --tfa 'type=oath, digits=8'", "no space beside a comma")


@pytest.mark.parametrize(("release", "text", "severity", "named"), [
    (9, "pve: pve\n\ttfa type=oath, digits=8\n", "fault", "line 2: Proxmox drops 'tfa' of realm 'pve'"),
    (9, LDAP + "\tverify yes\n", "fault", "line 6: Proxmox drops 'verify'"),
    (9, LDAP + "\tgroup_name_attr a_b\n", "warning", "line 6: Proxmox drops 'group_name_attr'"),
    (7, LDAP.replace("dc=x", "o=a/b"), "fault", "'base_dn' of realm 'corp', and the whole realm"),
])
def test_doctor_names_a_line_that_proxmox_drops(cli, cluster, release, text, severity, named):
    cluster.write("pveauth.cfg", f"release: {release}\n")
    cluster.write("domains.cfg", text)
    [finding] = dropped(cli)
    assert finding["severity"] == severity and named in json.dumps(finding)


def test_doctors_remedy_mends_the_line(cli, cluster):
    cluster.write("domains.cfg", "pve: pve\n\ttfa type=oath, digits=8\n\n" + LDAP)
    assert "realm modify pve --tfa" in json.dumps(dropped(cli))
    cli("realm modify pve --tfa type=oath,digits=8")
    assert dropped(cli) == []
