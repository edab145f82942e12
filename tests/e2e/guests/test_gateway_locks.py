"""A user of the gateway gets nothing else from sshd, whatever has become of our file, or any other door."""

import json
import os
import re
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from scenes.accounts import id_of
from scenes.gateway_site import DROP_IN, EVERY_WAY, GATEWAY, GENEROUS, METHODS, PASSWORD, SETTINGS
from harness import CHECKOUT, Service, converse, free_port, run, wait_for_port, wait_until
from scenes.remedies import advised, complaints
from scenes.ssh_keys import fingerprint, make_key, public

SSHD_CONFIG = Path("/etc/ssh/sshd_config")
PID_FILE = Path("/run/sshd.pid")
BLOCK = re.compile(r"Match Group pveauth-gateway\n(    .*\n)+")


@pytest.fixture
def generous(site, sshd):
    SSHD_CONFIG.write_text(re.sub(r"/\S*/sftp-server", "internal-sftp", SSHD_CONFIG.read_text()))
    sshd.configure(GENEROUS)
    return site


@pytest.fixture
def reloadable(site, sshd):
    sshd.pid_file = PID_FILE
    sshd.start()
    wait_until(PID_FILE.exists, "the pid file")
    return site


def reload(sshd, syslog, how=lambda: run("kill", "-HUP", PID_FILE.read_text().strip())):
    syslog.clear()
    how()
    syslog.expect("Server listening")
    wait_until(lambda: PID_FILE.exists() and PID_FILE.read_text(), "the pid file")
    wait_for_port(sshd.port)


def account(user):
    return run("getent", "passwd", user).stdout.strip().split(":")


def test_the_trials_find_every_way_for_a_user_with_a_shell(generous):
    assert generous.client("joe@pve").ways_out() == EVERY_WAY


@pytest.mark.parametrize("method", METHODS)
def test_the_gateway_has_no_way_out(generous, method):
    vic = generous.client(method=method)
    assert "This account has no shell" in vic("help").stdout
    assert vic.ways_out() == set()


def test_the_sftp_server_that_is_a_program_is_refused_too(site):
    assert site.client("joe@pve").run("sftp", "node1", input="ls /etc/passwd\n").returncode == 0
    vic = site.client()
    assert vic.gets_in() and vic.run("sftp", "node1", input="ls /etc/passwd\n").returncode != 0


def test_there_is_no_tunnel(generous):
    Path("/dev/net").mkdir()
    os.mknod("/dev/net/tun", stat.S_IFCHR, os.makedev(10, 200))
    Path("/dev/net/tun").chmod(0o666)
    try:
        for number, user in enumerate(["joe@pve", "vic@pve"]):
            # Only a device that root has made for the user can be opened without privileges.
            run("ip", "tuntap", "add", f"tun{number}", "mode", "tun", "user", id_of(user))
            run("ip", "link", "set", f"tun{number}", "up")
            with generous.client(user).waiting(f"-w{8 + number}:{number}"):
                holders = run("sh", "-c", "grep -sh ^iff: /proc/[0-9]*/fdinfo/*", check=False).stdout.split()
            assert (f"tun{number}" in holders) == (user == "joe@pve")
    finally:
        shutil.rmtree("/dev/net")
        run("sh", "-c", "ip link delete tun0; ip link delete tun1", check=False)


@pytest.mark.parametrize("method", METHODS)
def test_without_our_file_nobody_has_the_gateway(generous, method):
    DROP_IN.unlink()
    vic = generous.client(method=method)
    assert not vic.gets_in() and vic.ways_out() == set()
    assert generous.client("joe@pve", "password")("true").returncode == 0
    wait_until(lambda: account("vic@pve")[6] == "/usr/sbin/nologin", "the refresh")


@pytest.mark.parametrize("method", METHODS)
def test_with_all_of_it_overridden_nobody_has_the_gateway(generous, sshd, method):
    lines = "ForceCommand none\nDisableForwarding no\nAllowTcpForwarding yes\nAllowAgentForwarding yes"
    sshd.configure(f"{GENEROUS}Match Group pve-students\n{lines}")
    vic = generous.client(method=method)
    assert not vic.gets_in() and vic.ways_out() == set()


@pytest.mark.parametrize("line", [
    "ForceCommand internal-sftp", "DisableForwarding no", "PermitTunnel yes", "PermitUserRC yes",
    "AcceptEnv LD_*",
])
def test_one_lock_that_is_overridden_closes_it(site, sshd, syslog, line):
    sshd.configure(f"Match Group pveauth\n{line}")
    assert not site.client(method="key").gets_in()
    refused = site.client(method="password")("help")
    assert refused.returncode == 255 and "The gateway is closed" in refused.stderr
    syslog.expect("account refused", "user=vic@pve", f"sshd has `{line}")


@pytest.mark.parametrize("criteria, is_open", [
    ("Address 127.0.0.0/8", False), ("Address 192.0.2.0/24", True), ("LocalAddress 127.0.0.1", False),
    ("LocalPort {port}", False), ("LocalPort 22", True), ("User vic@pve", False), ("User ann@pve", True),
    ("RDomain mgmt", False), ("RDomain mgmt Group *,!pveauth-gateway", True),
])
def test_the_locks_are_those_of_this_very_connection(reloadable, sshd, syslog, criteria, is_open):
    vic = reloadable.client()
    sshd.configure(f"Match {criteria.format(port=sshd.port)}\nDisableForwarding no")
    reload(sshd, syslog)
    assert vic.gets_in() == is_open
    assert not syslog.lines("not been reloaded")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loaded", ["no file", "no block", "an override"])
def test_an_sshd_that_has_loaded_other_settings_admits_nobody_to_it(generous, syslog, method, loaded):
    whole, override = DROP_IN.read_text(), DROP_IN.with_name("10-sftp.conf")
    if loaded == "an override":
        override.write_text("Match Group pve-students\nForceCommand internal-sftp\n")
    else:
        DROP_IN.write_text(BLOCK.sub("", whole) if loaded == "no block" else "")
    vic = generous.client(method=method)
    if loaded == "an override":
        override.unlink()
    else:
        DROP_IN.write_text(whole)
    run("pveauth", "refresh")
    assert not vic.gets_in()
    if (method, loaded) != ("key", "no file"):
        syslog.expect("account refused", "sshd has not been reloaded since /etc/ssh/sshd_config.d")


def test_a_reload_does_not_count_for_a_connection_from_before_it(reloadable, sshd, syslog):
    sshd.configure("Match Group pve-students\nForceCommand internal-sftp")

    def mend_then_answer(_prompt):
        sshd.configure("")
        reload(sshd, syslog)
        return PASSWORD

    assert sshd.login("vic@pve", mend_then_answer, command="help").status == 255
    syslog.expect("account refused", "sshd has not been reloaded")


@pytest.mark.parametrize("option, said", [("--yes", "nothing was changed"), ("--upgrade", "its old lines")])
def test_a_setup_that_fails_leaves_it_open(request, reloadable, sshd, syslog, pveauth, option, said):
    vic = reloadable.client()
    DROP_IN.write_text(DROP_IN.read_text() + "# Old.\n")
    reload(sshd, syslog)
    # This sshd rejects the file that setup writes.
    picky = Path("/usr/local/sbin/sshd")
    request.addfinalizer(picky.unlink)
    picky.write_text(f'#!/bin/sh\ngrep -qx "# Old." {DROP_IN} && exec /usr/sbin/sshd "$@"\n')
    picky.chmod(0o755)

    def fail():
        assert said in pveauth("setup", option, check=False).stderr

    reload(sshd, syslog, fail)
    assert vic.gets_in()


def test_an_sshd_with_another_file_admits_nobody_to_it(site, sshd, scratch, syslog):
    (scratch / "other").write_text("UsePAM yes\nPidFile none\n")
    vic, port = site.client(method="password"), free_port()
    command = ["/usr/sbin/sshd", "-Df", scratch / "other", "-h", scratch / "host-key"]
    with subprocess.Popen([*command, f"-oListenAddress=127.0.0.1:{port}"]) as second:
        try:
            wait_for_port(port, second)
            there = f"-oHostKeyAlias=[127.0.0.1]:{sshd.port}", "-p", port, "node1", "true"
            assert site.client("joe@pve", "password").run("ssh", *there).returncode == 0
            assert vic.run("ssh", *there).returncode == 255
        finally:
            second.terminate()
    syslog.expect("account refused", "user=vic@pve", "sshd runs with another file")


def test_keys_and_the_shell_hold_where_no_lock_is_checked_or_loaded(generous):
    whole = DROP_IN.read_text()
    DROP_IN.write_text(BLOCK.sub("", whole))
    vic = generous.client()
    DROP_IN.write_text(whole)
    run("sed", "-i", "s/pam_pve.so/& require=none/", "/etc/pam.d/common-account")
    run("pveauth", "refresh")
    assert "This account has no shell" in vic("help").stdout
    assert vic.ways_out() == set()


def test_a_connection_from_before_the_user_had_the_gateway_is_refused(site, cluster, sshd, syslog, pveauth):
    """sshd has picked its settings by then, and they hold no lock."""
    cluster.add_user("ann@pve", PASSWORD, may_log_in=False)
    pveauth("refresh")

    def join_then_answer(_prompt):
        pveauth("user", "modify", "ann@pve", "--groups", "students")
        return PASSWORD

    assert sshd.login("ann@pve", join_then_answer, command="help").status == 255
    syslog.expect("account refused", "got the gateway after this connection began")
    assert sshd.login("ann@pve", PASSWORD, command="help")


def test_another_user_who_joins_disturbs_no_login(site, sshd, pveauth):
    def add_then_answer(_prompt):
        pveauth("user", "add", "ann@pve", "--groups", "students")
        return PASSWORD

    assert sshd.login("vic@pve", add_then_answer, command="help")


def test_a_shell_that_the_snapshot_still_gives_is_refused(cluster, host, sshd, syslog):
    cluster.add_user("vic@pve", PASSWORD, groups=["students"])
    cluster.write("pveauth.cfg", SETTINGS)
    host.setup(module_arguments="nodelay")
    cluster.replace("user.cfg", "PVESysAdmin", "PVEAuditor")
    assert not sshd.login("vic@pve", PASSWORD)
    syslog.expect("account refused", "not one of the gateway's")
    run("pveauth", "refresh")
    assert "does not offer this" in sshd.login("vic@pve", PASSWORD).output


def test_sshd_gets_restricted_keys_and_none_with_a_command_of_its_own(site, cluster, sshd, scratch, pveauth):
    key = " ".join(public(sshd.key).read_text().split()[:2])
    name = f"priv/pveauth-keys/{id_of('vic@pve')}.json"
    stored = json.loads(cluster.read(name))
    other = " ".join(make_key(scratch / "other").read_text().split()[:2])
    stored["keys"].append({**stored["keys"][0], "key": f'command="qm list" {other}'})
    cluster.write(name, json.dumps(stored))
    assert pveauth("key-command", "vic@pve").stdout == f'restrict,pty,command="{GATEWAY}" {key}\n'
    assert pveauth("key-command", "joe@pve").stdout == f"{key}\n"


def test_nothing_that_a_former_shell_has_left_in_the_home_is_used(site, pveauth):
    home = Path("/home/joe@pve")
    site.client("joe@pve")("true")
    (home / ".pam_environment").write_text("LD_PRELOAD=/from/the/home.so\n")
    assert "/from/the/home.so" in site.client("joe@pve")("true").stderr
    pveauth("user", "modify", "joe@pve", "--groups", "students")
    pveauth("acl", "delete", "/nodes", "--users", "joe@pve", "--roles", "PVESysAdmin")
    done = site.client("joe@pve")("help")
    assert (done.returncode, done.stderr) == (0, "") and home.exists()


def test_the_client_can_send_only_its_locale(generous):
    send = ["-oSetEnv=LD_PRELOAD=/from/the/client.so", "node1", "help"]
    assert "/from/the/client.so" in generous.client("joe@pve").run("ssh", *send).stderr
    done = generous.client().run("ssh", *send)
    assert (done.returncode, done.stderr) == (0, "")


def test_it_is_for_sshd_alone(site, host, syslog):
    host.sudoers("ALL ALL=(ALL) ALL")
    assert host.login("joe@pve", PASSWORD) and host.sudo("joe@pve", PASSWORD)
    assert not host.login("vic@pve", PASSWORD) and not host.sudo("vic@pve", PASSWORD)
    assert not host.su("vic@pve", PASSWORD, command="help")
    assert run("su", "vic@pve", "-c", "help", check=False).returncode == 1
    # The last is a program that only calls itself sshd.
    for service in "cron", "login", "systemd-user", "sshd":
        for user in "joe@pve", "vic@pve":
            options = "-E", "SSH_CONNECTION=127.0.0.1 1 127.0.0.1 22", "-I", "tty=ssh"
            outcome = host.pamtester(user, service=service, operations="acct_mgmt", options=options)
            assert outcome.ok == (user == "joe@pve"), service
    syslog.expect("account refused", "user=vic@pve", "has only the gateway")


def test_a_rule_of_a_service_and_a_c_caller_know_nothing_of_it(site, cluster, host, sshd, syslog):
    cluster.grant("/vms/100", "vic@pve", "PVEVMUser")
    assert host.pamtester("vic@pve", PASSWORD, arguments="require=VM.Console path=/vms/100")
    log_in = host.compile(CHECKOUT / "tests/e2e/programs/log_in.c")
    assert converse([log_in, "joe@pve"], PASSWORD) and not converse([log_in, "vic@pve"], PASSWORD)
    run("sed", "-i", "s/pam_pve.so/& require=Sys.Console/", "/etc/pam.d/common-account")
    assert not sshd.login("vic@pve", PASSWORD, command="help")
    syslog.expect("account refused", "user=vic@pve", "lacks Sys.Console")


def test_it_gives_no_local_group(site, cluster):
    cluster.append("pveauth.cfg", "local-groups: sudo=Sys.Audit")
    cluster.grant("/nodes", "vic@pve", "PVEAuditor")
    run("pveauth", "refresh")
    assert "sudo" in run("id", "-Gn", "joe@pve").stdout.split()
    assert "sudo" not in run("id", "-Gn", "vic@pve").stdout.split()


def test_the_last_releases_module_and_service_let_no_such_user_in(released, cluster, host, sshd):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.write("pveauth.cfg", SETTINGS)
    host.setup(module_arguments="nodelay")
    assert sshd.login("vic@pve", PASSWORD, command="help")
    released.install("libnss_pve.so")
    assert sshd.login("vic@pve", PASSWORD, command="help")
    released.install("libpam_pve.so")
    assert sshd.login("joe@pve", PASSWORD) and not sshd.login("vic@pve", PASSWORD, command="help")
    released.install("pveauth", "pveauthd")
    run("pveauth", "refresh")
    assert account("vic@pve")[6] == "/usr/sbin/nologin" and sshd.login("joe@pve", PASSWORD)


def test_the_last_releases_module_gets_no_gateway_from_todays_service(pmxcfs, released, site, sshd, syslog):
    assert sshd.login("vic@pve", PASSWORD, command="help")
    released.install("libpam_pve.so")
    assert sshd.login("joe@pve", PASSWORD) and not sshd.login("vic@pve", PASSWORD, command="help")
    syslog.expect("user=vic@pve", "has only the gateway")


def test_end_sessions_ends_the_shell_of_a_user_who_keeps_the_gateway(site, cluster, sessions, pveauth):
    cluster.append("pveauth.cfg", "end-sessions: 1")
    pveauth("user", "modify", "joe@pve", "--groups", "students")
    shell, left_behind = sessions.connect("joe@pve"), sessions.start("sleep", 600, user="joe@pve")
    with site.client().waiting() as vics:
        pveauth("acl", "delete", "/nodes", "--users", "joe@pve", "--roles", "PVESysAdmin")
        with site.client("joe@pve").waiting() as joes:
            assert vics.poll() is None
            wait_until(lambda: None not in (shell.master.poll(), left_behind.poll()), "the end of the shell")
            # By the time that this one has ended, whatever else is to be ended has had its signals.
            pveauth("user", "modify", "vic@pve", "--groups", "")
            wait_until(lambda: vics.poll() is not None, "the end of vic's gateway")
            assert joes.poll() is None


def test_a_process_cannot_join_the_group_by_which_it_would_be_spared(site):
    uid = id_of("vic@pve")
    without_groups = ["setpriv", "--reuid", uid, "--regid", uid, "--clear-groups"]
    assert run(*without_groups, "sg", "pve-students", "-c", "true", check=False).returncode == 0
    assert run(*without_groups, "sg", "pveauth-gateway", "-c", "true", check=False).returncode != 0


def test_no_other_process_of_the_user_can_enter_a_gateway(site):
    """The kernel makes it so from the first instruction, for a program that the user cannot read."""
    assert run("test", "-r", GATEWAY, user="vic@pve", check=False).returncode == 1
    with site.client().waiting():
        pid = run("pgrep", "-nU", id_of("vic@pve"), "pveauth-gate").stdout.strip()
        assert "Permission denied" in run("cat", f"/proc/{pid}/maps", user="vic@pve", check=False).stderr


def test_explain_and_login_know_it(site, sshd, pveauth):
    assert "gives vic@pve the gateway" in pveauth("explain", "vic@pve", "/nodes/node1").stdout
    assert "gateway" not in pveauth("explain", "joe@pve", "/nodes/node1", "--output-format", "json").stdout
    by_key = "explain", "vic@pve", "--key", fingerprint(public(sshd.key))
    assert "it opens the gateway, and no shell" in pveauth(*by_key).stdout
    assert "has only the gateway" in pveauth("login", "vic@pve", input=PASSWORD, check=False).stderr
    sshd.configure("Match User vic@pve\nPermitTunnel yes")
    assert pveauth(*by_key).stdout.startswith("no: the gateway is closed: sshd has `PermitTunnel yes`")


def test_setup_shows_who_would_get_it(cluster, pveauth):
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.add_user("joe@pve", PASSWORD, groups=["students"])
    cluster.write("pveauth.cfg", SETTINGS)
    done = pveauth("setup", "--yes")
    assert "groups students. These users would get it:\n  vic@pve\nOver ssh" in done.stdout
    assert "gateway is closed" not in done.stderr and account("vic@pve")[6] == GATEWAY


@pytest.fixture
def content(pveproxy, site):
    assert complaints() == []
    return site


def test_doctor_finds_a_file_without_the_locks(content):
    DROP_IN.write_text(BLOCK.sub("", DROP_IN.read_text()))
    with advised("run `pveauth setup`", about="lacks the gateway's locks") as remedy:
        remedy.run()
    assert content.client().gets_in()


def test_doctor_finds_a_lock_that_is_overridden_and_an_sshd_that_is_behind(content, reloadable, sshd, syslog):
    sshd.configure("Match Address 127.0.0.1\nX11Forwarding yes")
    vic = content.client()
    wait_until(PID_FILE.exists, "the pid file")
    with advised("to the Match line of the earlier block", about="`X11Forwarding yes`") as remedy:
        sshd.configure(f"Match Address 127.0.0.1 {remedy.quoted[0]}\nX11Forwarding yes")
        assert not vic.gets_in()
        with advised("run `pveauth setup`", about="sshd has not been reloaded"):
            reload(sshd, syslog, lambda: remedy.run(1))
    assert vic.gets_in()


def test_doctor_finds_a_local_group_of_that_name(content):
    run("sed", "-i", "$a pveauth-gateway:x:900:", "/etc/group")
    run("pveauth", "refresh")
    assert not content.client().gets_in()
    with advised("remove any local group of that name", about="the gateway is closed") as remedy:
        run("sed", "-i", "/^pveauth-gateway:/d", "/etc/group")
        remedy.run()
    assert content.client().gets_in()


@pytest.mark.parametrize("settings, words", [
    ("gateway-groups: students\n", "guest-commands is off"),
    ("guest-commands: 1\ngateway-groups: students, studnets\n", "'studnets', which is no Proxmox group"),
])
def test_a_slip_in_the_settings_is_named(site, cluster, pveauth, settings, words):
    cluster.write("pveauth.cfg", settings)
    assert words in pveauth("refresh").stderr


def test_it_works_while_the_service_is_down_and_on_the_cluster_file_system(pmxcfs, cluster, host, sshd):
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.write("pveauth.cfg", SETTINGS)
    host.setup()
    assert sshd.login("vic@pve", PASSWORD, command="help")
    with Service():
        assert sshd.login("vic@pve", PASSWORD, command="help")
