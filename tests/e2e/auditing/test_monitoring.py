"""`doctor` for Nagios and Prometheus, and what it says of expiries and of other nodes."""

import json
import re
import ssl
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
import yaml

from harness import CHECKOUT, STATE_DIR, Service, free_port, run, totp, wait_for_port
from harness.manual import assert_shown, blocks, commands
from harness.paths import NODE_FILES
from scenes.monitors import metrics, nagios, prometheus_program, samples
from scenes.node_files import await_node_file
from scenes.remedies import advised, complaints
from scenes.ssh_keys import make_key, public
from servers.certificates import NEW_KEY
from servers.openldap import OpenLdap

PASSWORD = "correct horse"
DAY = 86_400
# Few of these tests run the service.
SKIP = "--skip", "watcher"


@pytest.fixture
def secret(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    return secret


def add_dead_realm(cluster):
    cluster.add_realm("ldap", "corp", server1="127.0.0.1", port=free_port(), base_dn="dc=x", user_attr="uid")
    run("pveauth", "setup", "--yes")


def messages(check):
    found = json.loads(run("pveauth", "doctor", "--json", check=False).stdout)
    return [(finding["severity"], finding["message"]) for finding in found if finding["check"] == check]


def test_one_users_trouble_is_a_warning_and_the_nodes_a_fault(secret, cluster, pveauth):
    status, text, data = nagios(*SKIP)
    assert (status, text) == (0, "PVEAUTH OK - Faults: 0. Warnings: 0.")
    assert (data["faults"], data["realms_down"], data["root_without_factor"]) == ("0", "0", "0")

    cluster.add_realm("pve", "pve", tfa="type=oath")
    cluster.add_user("new@pve", PASSWORD)
    pveauth("refresh")
    status, text, data = nagios(*SKIP)
    assert (status, data["warnings"]) == (1, "1") and "[users] new@pve cannot log in" in text
    assert pveauth("doctor", check=False).returncode == 0

    add_dead_realm(cluster)
    status, text, data = nagios(*SKIP)
    assert (status, data["realms_down"]) == (2, "1") and text.index("[realms]") < text.index("[users]")
    assert pveauth("doctor", check=False).returncode == 1
    found = metrics()
    assert (found['realm_up{realm="corp"}'], found['realm_up{realm="pve"}']) == (0, 1)
    assert found['doctor_findings{check="realms",severity="fault"}'] == 1

    assert nagios("--skip", "watcher,users", "--skip", "realms")[0] == 0
    assert not any("realm" in name for name in metrics("--skip", "realms"))
    assert "realms" not in pveauth("doctor", "--skip", "realms").stdout


def test_a_doctor_that_could_not_run_is_unknown_to_nagios(pveauth):
    status, text, _ = nagios("--skip", "realm")
    assert status == 3 and "there is no check 'realm'" in text
    assert nagios("--no-such-option")[0] == 3
    assert pveauth("doct", "--output=nagios", "--skip", "realm", check=False).returncode == 3
    assert pveauth("who-can", "doctor", "nagios", check=False).returncode == 2
    for options in [], ["--output-format", "prometheus"]:
        done = pveauth("doctor", "--skip", "realm", *options, check=False)
        assert (done.returncode, done.stdout) == (2, "")


def test_every_check_can_be_skipped(pveauth):
    source = "".join(file.read_text() for file in (CHECKOUT / "libpveauth/src/host").rglob("*.rs"))
    named = set(re.findall(r'(?:Check::new\(|const CHECK: &str = )"(\w+)"', source))
    offered = pveauth("doctor", "--skip", "x", check=False).stderr.split(" only ")[1]
    assert "pam" in named
    assert named <= set(offered.strip().split(", ")), "add the check to CHECKS in doctor/mod.rs"


def test_what_was_not_measured_never_looks_well(pmxcfs, secret):
    pmxcfs.kill()
    status, text, data = nagios("--skip", "files,watcher")
    assert (status, data["root_without_factor"]) == (2, "U") and "[files]" in text
    found = metrics()
    assert found["root_accounts_known"] == 0 and not any("without_factor" in name for name in found)
    assert not any('"users"' in name for name in found)
    pmxcfs.recover()


def test_the_node_exporter_serves_logins_and_those_who_are_root(secret, cluster, host, scratch):
    cluster.add_user("terraform@pve", PASSWORD)
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Console\n")
    with Service():
        await_node_file()
        assert host.pamtester("joe@pve", PASSWORD, totp(secret))
        assert not host.pamtester("terraform@pve", "wrong") and not host.pamtester("terraform@pve", "wrong")
        page = run("pveauth", "doctor", "--output-format", "prometheus").stdout
        data = nagios()[2]
    assert (data["login_success"], data["login_failure"], data["root_without_factor"]) == ("1c", "2c", "1")
    (scratch / "pveauth.prom").write_text(page)
    port = free_port()
    options = [f"--web.listen-address=127.0.0.1:{port}", f"--collector.textfile.directory={scratch}"]
    options += ["--collector.disable-defaults", "--collector.textfile"]
    with subprocess.Popen([prometheus_program("prometheus-node-exporter"), *options]) as exporter:
        try:
            wait_for_port(port, exporter)
            client = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            served = client.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        finally:
            exporter.terminate()
    found = samples(served)
    assert "node_textfile_scrape_error 0" in served and found == samples(page)
    assert found['logins_total{method="password+totp",result="success"}'] == 1
    assert found['logins_total{method="password",result="failure"}'] == 2
    assert (found["root_accounts"], found['root_accounts_without_factor{by="password"}']) == (2, 1)
    assert found['node_behind{node="node1"}'] == 0 and "terraform" not in page
    run(prometheus_program("promtool"), "check", "metrics", input=page)


def test_keys_that_cannot_be_listed_are_not_passed_over(secret, cluster):
    cluster.write("priv/pveauth-keys", "no folder")
    status, text, _ = nagios("--skip", "watcher,ids")
    assert status == 1 and "keys and expiries cannot be checked" in text


def test_a_damaged_record_of_logins_gives_no_counts(secret):
    record = STATE_DIR / "private/logins"
    record.write_text("nonsense")
    assert "login_success" not in nagios()[2]
    with advised("keep a copy of the record of logins", about=str(record)):
        record.unlink()


def test_what_is_about_to_expire_is_named(secret, cluster, pveauth, scratch):
    soon, later = int(time.time()) + 3 * DAY, int(time.time()) + 60 * DAY
    cluster.add_user("gone@pve", PASSWORD, expire=1000)
    cluster.add_user("disabled@pve", PASSWORD, expire=soon - 9, enable=False)
    pveauth("user", "modify", "joe@pve", "--expire", soon)
    with advised("if the user stays", about="the user joe@pve expires at") as remedy:
        remedy.run(DATE=str(later))
    pveauth("user", "token", "add", "joe@pve", "ci", "--expire", soon)
    with advised("if it is still used", about="joe@pve!ci") as remedy:
        remedy.run(DATE=str(later + 1))
    for name in "old", "new":
        make_key(scratch / name)
    pveauth("user", "key", "add", "joe@pve", public(scratch / "old"), "--expire", soon)
    with advised("add its successor", about="an SSH key of joe@pve") as remedy:
        remedy.run()
        pveauth("user", "key", "add", "joe@pve", public(scratch / "new"), "--expire", later + 2, "--replace")
    found = metrics()
    times = [found[f'next_expiry_timestamp_seconds{{kind="{kind}"}}'] for kind in ("user", "token", "key")]
    assert times == [later, later + 1, later + 2]
    assert 59 * DAY < int(nagios()[2]["next_expiry"].rstrip("s")) <= 60 * DAY

    for number in range(25):
        cluster.add_user(f"student{number}@pve", expire=soon + number, may_log_in=False)
    listed = messages("expiry")
    assert len(listed) == 20 and "student0@" in listed[0][1] and "and 5 more" in listed[-1][1]


@pytest.mark.parametrize("mode", ["ldaps", "ldap+starttls"])
def test_the_directorys_certificate(cluster, host, tmp_path, mode):
    certificate, key = tmp_path / "certificate", tmp_path / "key"

    def issue(days):
        run(*NEW_KEY, "-subj", "/CN=localhost", "-days", days, "-keyout", key, "-out", certificate)
        end = run("openssl", "x509", "-noout", "-enddate", "-in", certificate).stdout
        return ssl.cert_time_to_seconds(end.strip().split("=")[1])

    end = issue(2)
    server = OpenLdap(certificate=(certificate, key))
    try:
        checked = {"verify": 1, "capath": certificate} if mode == "ldaps" else {}
        server.add_realm(cluster, mode=mode, server1="localhost", **checked)
        cluster.add_user("joe@pve", PASSWORD)
        host.setup()
        assert metrics()['next_expiry_timestamp_seconds{kind="certificate"}'] == end
        with advised("renew that server's certificate", about="the certificate of realm 'corp' at ldap"):
            server.stop()
            issue(90)
            server.start()
    finally:
        server.close()


def test_nodes_that_are_behind_or_ignore_a_setting(pmxcfs, secret, cluster):
    pmxcfs.join()
    with Service():
        await_node_file()
    own = json.loads((NODE_FILES / "node1.json").read_text())

    def node2_writes(**changes):
        cluster.write("priv/pveauth-nodes/node2.json", json.dumps({**own, **changes}))

    def node2_is():
        found = metrics()
        return found['node_behind{node="node2"}'], found['node_on_older_release{node="node2"}']

    # Older releases write no file. A setting that has its default is not in use.
    cluster.write("pveauth.cfg", "login-path: /nodes\nrequire-factor: 0\ndirectory-grace: 0s\n")
    assert complaints() == [] and node2_is() == (1, 1)
    cluster.replace("pveauth.cfg", "grace: 0s", "grace: 1h\nremember-factor: 8h")
    with advised("upgrade pveauth on that node", about="node2 may ignore directory-grace, remember-factor"):
        node2_writes()
    assert node2_is() == (0, 0)

    node2_writes(release="0.2.10", settings=["directory-grace", "login-path"])
    assert messages("nodes") == [("warning", "node2 ignores remember-factor in pveauth.cfg")]
    assert node2_is() == (0, 1)
    node2_writes(release="0.10.0", written=own["written"] - DAY)
    assert metrics()['node_on_older_release{node="node1"}'] == 1
    with advised("see to the cluster and the clock", about="node2 has an old file"):
        node2_writes()
    cluster.write("priv/pveauth-nodes/node1.json", "{")
    assert "node1 has a damaged file" in complaints()[0]["message"]


def test_who_can_doubts_a_node_that_does_not_exist(pmxcfs, cluster, pveauth):
    pmxcfs.join()
    cluster.add_user("joe@pve")
    mistyped = pveauth("who-can", "/nodes/nod4", "Sys.Console")
    assert "joe@pve" in mistyped.stdout and "has no node 'nod4', only node1, node2" in mistyped.stderr
    real = pveauth("who-can", "/nodes/node2", "Sys.Console").stderr
    assert "warning" not in real and "`pveauth report` lists who can become root" in real
    assert pveauth("who-can", "/nodes/node2", "Sys.Console", "--output-format", "json").stderr == ""


def test_the_manuals_command_for_nagios(secret):
    with Service():
        await_node_file()
        (script,) = commands("auditing.md", "Nagios and Icinga")
        assert_shown("auditing.md", "Nagios and Icinga", run("sh", "-c", script).stdout)


def test_the_manuals_alert_rules(secret, cluster, host, tmp_path):
    """Real metrics are held steady for an hour, as the collector would serve them."""
    (rules,) = blocks("docs/auditing.md", "yaml")
    (tmp_path / "rules.yml").write_text(rules)

    def firing(found, renewed=True):
        # promtool's clock starts at 0.
        values = {name: f"{value:.0f}+0x60" for name, value in found.items()}
        values["doctor_last_run_timestamp_seconds"] = f"0+{60 * renewed}x60"
        return [{"series": f"pveauth_{name}", "values": steps} for name, steps in values.items()]

    def case(series, *alerts):
        expected = [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts]
        query = {"expr": 'group by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "1h"}
        queries = [{**query, "exp_samples": expected}]
        return {"interval": "1m", "input_series": series, "promql_expr_test": queries}

    healthy = metrics()
    cases = [case(firing(healthy)), case(firing(healthy, renewed=False), "PveauthNotMeasured")]
    host.add_account("lou", PASSWORD, "--groups=sudo")
    cases.append(case(firing(metrics()), "PveauthRootWithoutFactor"))
    Path("/etc/ssh/sshd_config.d/50-pveauth.conf").unlink()
    cases.append(case(firing(metrics()), "PveauthFault", "PveauthRootWithoutFactor"))
    unknown = {**healthy, "root_accounts_known": 0}
    cases += [case(firing(unknown), "PveauthNotMeasured"), case([], "PveauthNotMeasured")]
    (tmp_path / "tests.yml").write_text(yaml.safe_dump({"rule_files": ["rules.yml"], "tests": cases}))
    run(prometheus_program("promtool"), "test", "rules", tmp_path / "tests.yml")
