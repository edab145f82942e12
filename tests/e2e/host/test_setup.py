"""`pveauth setup` and `setup --undo`."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import (
    CHECKOUT, MODULE, Cluster, converse, free_port, run, totp, wait_for_port, wait_until, wrong_totp,
)
from harness.configuration import changed_since, configuration
from harness.host import run_setup

pytestmark = pytest.mark.real_setup
PASSWORD = "correct horse"
COMMON_AUTH = Path("/etc/pam.d/common-auth")
NSSWITCH = Path("/etc/nsswitch.conf")
SSHD_CONFIG = Path("/etc/ssh/sshd_config")
WANTED_UNIT = Path("/etc/systemd/system/multi-user.target.wants/pveauth.service")


@pytest.fixture(autouse=True)
def users(cluster):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("ann@pve", PASSWORD, may_log_in=False)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def edit_stack_by_hand():
    edit(COMMON_AUTH, "# end of pam-auth-update", "auth optional pam_echo.so\n# end of pam-auth-update")


def test_it_shows_who_would_get_a_shell_and_asks(cluster, pveauth):
    before = configuration()
    outcome = converse(["pveauth", "setup"], "n")
    assert outcome.status == 1 and "joe@pve" in outcome.output and "ann@pve" not in outcome.output
    unattended = pveauth("setup", check=False)
    assert unattended.returncode == 2 and "--yes" in unattended.stderr
    assert changed_since(before) == [] and cluster.read("pveauth-ids.cfg") == ""
    assert converse(["pveauth", "setup"], "y")
    run("getent", "passwd", "joe@pve")


@pytest.mark.parametrize("options", [[], ["--local-accounts"]])
def test_twice_is_like_once_and_undo_restores_every_byte(host, pveauth, options):
    # pam-auth-update alone would tidy these away.
    edit(COMMON_AUTH, "pam_unix.so nullok", "pam_unix.so   quiet  nullok")
    NSSWITCH.write_bytes(NSSWITCH.read_bytes().replace(b"group:", b"#group:") + b"# caf\xe9")
    before = configuration()
    host.setup(*options)
    once = configuration()
    assert WANTED_UNIT.exists() and host.su("joe@pve", PASSWORD)
    host.setup()
    assert changed_since(once) == []
    for _ in range(2):
        pveauth("setup", "--undo")
        assert changed_since(before) == []
    assert run("getent", "passwd", "joe@pve", check=False).returncode == 2


def test_undo_keeps_what_was_edited_since(host, pveauth):
    host.add_account("lee", PASSWORD)
    host.setup()
    edit(NSSWITCH, "hosts:", "# mine\nhosts:")
    edit_stack_by_hand()
    pveauth("setup", "--undo")
    assert "# mine" in NSSWITCH.read_text() and "pve" not in NSSWITCH.read_text()
    stacks = "".join(file.read_text() for file in Path("/etc/pam.d").glob("common-*"))
    assert "pam_echo.so" in stacks and "pam_pve" not in stacks and "pam_mkhomedir" not in stacks
    assert host.passwd("lee", "new password", "new password")
    assert host.su("lee", "new password") and not host.su("lee", PASSWORD)


@pytest.mark.parametrize("obstacle, complaint", [
    (edit_stack_by_hand, "edited by hand"),
    (lambda: edit(SSHD_CONFIG, "Include", "#Include"), "Include /etc/ssh/sshd_config.d"),
    (lambda: edit(SSHD_CONFIG, "UsePAM yes", "UsePAM no"), "UsePAM yes"),
    (lambda: NSSWITCH.write_text("passwd: files [NOTFOUND=return]\ngroup: files\n"), "getent passwd"),
    (MODULE.unlink, "not installed"),
    (lambda: MODULE.chmod(0o666), "not trusted"),
    (lambda: Cluster().write("user.cfg", b"\0"), "user.cfg"),
], ids=["stack", "include", "no pam", "nsswitch", "no module", "writable module", "damaged cluster"])
def test_a_failure_is_explained_and_rolled_back(pveauth, obstacle, complaint):
    obstacle()
    before = configuration()
    done = pveauth("setup", "--yes", check=False)
    assert done.returncode == 2 and complaint in done.stderr, done.stderr
    assert changed_since(before) == []


def test_only_root_may_run_it(pveauth):
    for options in ["--yes"], ["--undo"]:
        done = pveauth("setup", *options, user="nobody", check=False)
        assert done.returncode == 2 and "root" in done.stderr


def test_another_config_dir_is_carried_into_the_stacks_and_the_unit(pveauth, sshd, scratch):
    Cluster(scratch / "pve").add_user("amy@pve", PASSWORD)
    pveauth("--config-dir", scratch / "pve", "setup", "--yes")
    assert sshd.login("amy@pve", PASSWORD)
    assert f"pveauth --config-dir {scratch}/pve refresh --watch" in WANTED_UNIT.read_text()


def test_another_state_dir_is_refused_because_nss_cannot_follow(pveauth, scratch):
    done = pveauth("--state-dir", scratch, "setup", "--yes", check=False)
    assert done.returncode == 2 and "/var/lib/pveauth" in done.stderr


def test_a_prefix_that_the_loader_does_not_know(uninstalled, sshd):
    before = configuration()
    run("make", "-C", CHECKOUT, "-o", "build", "install", "PREFIX=/run/elsewhere")
    run("/run/elsewhere/bin/pveauth", "setup", "--yes")
    assert sshd.login("joe@pve", PASSWORD)
    assert "ExecStart=/run/elsewhere/bin/pveauth " in WANTED_UNIT.read_text()
    run("make", "-C", CHECKOUT, "uninstall", "PREFIX=/run/elsewhere")
    assert changed_since(before) == []
    assert [path for path in Path("/run/elsewhere").rglob("*") if not path.is_dir()] == []


def test_it_needs_neither_systemd_nor_users_yet(pveauth, sshd):
    shutil.rmtree("/etc/systemd/system")
    shutil.rmtree("/etc/pve")
    assert "refresh --watch" in pveauth("setup", "--yes").stderr
    pveauth("user", "add", "amy@pve", "--password", PASSWORD)
    pveauth("acl", "modify", "/nodes", "--users", "amy@pve", "--roles", "PVESysAdmin")
    assert sshd.login("amy@pve", PASSWORD)


def test_a_running_sshd_is_told(host, syslog):
    port = free_port()
    run("ssh-keygen", "-A")
    with subprocess.Popen(["/usr/sbin/sshd", "-D", f"-oListenAddress=127.0.0.1:{port}"]) as server:
        try:
            wait_for_port(port, server)
            wait_until(Path("/run/sshd.pid").exists, "the pid file")
            host.setup()
            syslog.expect("Received SIGHUP; restarting")
        finally:
            server.terminate()


def test_a_keys_only_host_stays_so_for_other_accounts(host, pveauth, sshd):
    host.add_account("lee", PASSWORD)
    host.add_account("lee@example.org", PASSWORD, "--badname")
    sshd.configure("PasswordAuthentication no")
    assert "second factor" not in pveauth("setup", "--yes", "--local-accounts").stderr
    for name in "lee", "lee@example.org":
        outcome = sshd.login(name, PASSWORD, methods="keyboard-interactive,password")
        assert not outcome.ok and not outcome.prompts
    assert sshd.login("joe@pve", PASSWORD)


def test_local_accounts_owe_their_proxmox_factor_by_choice(cluster, host, sshd):
    host.add_account("lee", PASSWORD)
    cluster.add_user("lee@pam", may_log_in=False)
    secret = cluster.add_totp("lee@pam")
    host.setup()
    assert len(host.su("lee", PASSWORD).prompts) == 1
    host.setup("--local-accounts", module_arguments="nodelay")
    assert not sshd.login("lee", PASSWORD, wrong_totp(secret))
    assert sshd.login("lee", PASSWORD, totp(secret))
    assert sshd.login("joe@pve", PASSWORD)
    MODULE.unlink()
    sshd.authorize("root")
    assert sshd.login("root", key=True)


def test_with_systemd_the_unit_is_started_and_stopped(host, pveauth, scratch):
    """A sandbox cannot boot systemd, so this records what systemctl is asked."""
    recorder = Path("/usr/local/sbin/systemctl")
    recorder.write_text(f'#!/bin/sh\necho "$*" >>{scratch}/calls\n')
    recorder.chmod(0o755)
    Path("/run/systemd/system").mkdir(parents=True)
    try:
        host.setup()
        pveauth("setup", "--undo")
    finally:
        recorder.unlink()
        shutil.rmtree("/run/systemd")
    calls = (scratch / "calls").read_text()
    assert re.search(r"(?s)daemon-reload\nrestart pveauth.service.*\nstop pveauth.service", calls), calls
    assert calls.count("try-reload-or-restart ssh.service") == 2


OLD_UNIT = Path("/etc/systemd/system/pveauth-refresh.service")


@pytest.mark.parametrize("old_unit", [None, "# Written by `pveauth setup`.\n", "# The admin's own.\n"])
def test_setup_takes_over_from_the_unit_of_the_first_release(old_unit, host, pveauth, sshd):
    host.setup()
    old_link, installed = WANTED_UNIT.with_name(OLD_UNIT.name), Path(
        "/usr/local/lib/systemd/system", OLD_UNIT.name
    )
    WANTED_UNIT.unlink()
    if old_unit:
        OLD_UNIT.write_text(old_unit)
    old_link.symlink_to(OLD_UNIT if old_unit else installed)
    assert "ExecStart=/usr/local/sbin/pveauthd" in installed.read_text(), "the old name leads to the new unit"
    host.setup()
    is_admins = "admin" in (old_unit or "")
    assert (WANTED_UNIT.exists(), old_link.is_symlink(), OLD_UNIT.exists()) == (
        not is_admins,
        is_admins,
        is_admins,
    )
    assert sshd.login("joe@pve", PASSWORD)
    pveauth("setup", "--undo")
    assert list(WANTED_UNIT.parent.glob("pveauth*")) == []


@pytest.mark.parametrize("options", [(), ("--local-accounts",), ("--keys-only",)], ids=str)
def test_the_recording_that_other_tests_use_leaves_the_same_host(machine, recorded_setup, options):
    def node(set_up, *users):
        machine[0].restore()
        cluster = Cluster()
        cluster.add_realm("ldap", "corp", server1="127.0.0.1", base_dn="o=x", user_attr="uid")
        for user in users:
            cluster.add_user(user, groups=["ops"])
        cluster.write("pveauth.cfg", "key-alone-groups: ops\n" * (len(users) - 1))
        recording = recorded_setup.recording_for(*options)
        set_up(*options)
        modes = run("find", "/var/lib/pveauth", "-maxdepth", "1", "-printf", "%m %p\n").stdout.splitlines()
        joe = run("getent", "passwd", "joe@pve", check=False).stdout
        return recording, configuration(), joe, sorted(modes)

    recording, *_ = node(recorded_setup, "other@corp")
    assert recording.exists()
    assert node(recorded_setup, "joe@pve", "ann@pve") == node(run_setup, "joe@pve", "ann@pve")
