"""`remember-factor` at sudo: which sessions need only the password, and for how long."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import STATE_DIR, Service, need, run, totp, wait_until
from scenes.command_line import PASSWORD
from scenes.ssh_keys import fingerprint, public

SUDO = f"echo '{PASSWORD}' | sudo -S -k id"
RECORD = STATE_DIR / "private/joe@pve.remembered"
HOUR = 3600


@pytest.fixture
def secret(cluster, host, sshd, pveauth):
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"])
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    host.sudoers("Defaults passwd_tries=1\njoe@pve ALL=(ALL) ALL")
    cluster.append("pveauth.cfg", "remember-factor: 8h")
    pveauth("user", "key", "add", "joe@pve", public(sshd.key))
    return secret


class Tmux:
    """A server that outlives the login which has started it."""

    START = "tmux new-session -d sleep 600"

    def is_spared(self):
        """The server runs the command, so it is in the server's session."""
        run("tmux", "run-shell", f"{SUDO} >~/out 2>&1; true", user="joe@pve")
        return is_spared(Path("/home/joe@pve/out").read_text())


@pytest.fixture
def tmux(secret):
    need("tmux")
    yield Tmux()
    run("tmux", "kill-server", user="joe@pve", check=False)


def is_spared(output):
    assert "uid=0" in output or "Second factor" in output, output
    return "uid=0" in output


def let_pass(seconds):
    record = json.loads(RECORD.read_text())
    record["given"] = {holder: then - seconds for holder, then in record["given"].items()}
    RECORD.write_text(json.dumps(record))


def test_sudo_takes_the_password_alone_in_a_second_terminal_and_nowhere_else(
    placement, secret, host, sshd, syslog
):
    assert is_spared(sshd.login("joe@pve", totp(secret), key=True, command=SUDO).output)
    second = sshd.login("joe@pve", key=True, command=SUDO)
    assert second.prompts == [] and is_spared(second.output)
    syslog.expect("service=sshd", "method=key+remembered")
    syslog.expect("service=sudo", "method=password+remembered")
    assert "uid=0" not in sshd.login("joe@pve", key=True, command=SUDO.replace(PASSWORD, "wrong")).output
    assert not host.sudo("joe@pve", PASSWORD)


def test_tmux_counts_after_its_login_and_again_after_the_next_days_code(secret, sshd, tmux):
    with Service():
        assert sshd.login("joe@pve", PASSWORD, totp(secret), command=tmux.START)
        assert tmux.is_spared()
        let_pass(9 * HOUR)
        assert not tmux.is_spared()
        assert sshd.login("joe@pve", totp(secret, 1), key=True)
        assert tmux.is_spared()


def test_the_console_opens_such_a_session_too(secret, host, tmux):
    assert host.login("joe@pve", PASSWORD, totp(secret), command=tmux.START)
    assert tmux.is_spared()


def test_only_a_factor_that_is_really_given_starts_the_time_anew(secret, sshd, tmux):
    assert sshd.login("joe@pve", totp(secret), key=True)
    let_pass(7 * HOUR)
    assert sshd.login("joe@pve", key=True, command=tmux.START) and tmux.is_spared()
    let_pass(2 * HOUR)
    assert not tmux.is_spared() and not sshd.login("joe@pve", key=True)


def test_a_session_ends_with_a_change_of_factors(secret, cluster, sshd, tmux):
    assert sshd.login("joe@pve", totp(secret), key=True, command=tmux.START)
    cluster.add_totp("joe@pve")
    assert not tmux.is_spared()


def test_a_session_that_only_a_key_has_opened_ends_with_that_key(secret, sshd, tmux, pveauth):
    assert sshd.login("joe@pve", totp(secret), key=True)
    assert sshd.login("joe@pve", key=True, command=tmux.START) and tmux.is_spared()
    pveauth("user", "key", "delete", "joe@pve", fingerprint(sshd.key))
    assert not tmux.is_spared()


@pytest.mark.parametrize("with_loginuid", [True, False])
def test_a_login_by_key_alone_never_counts(secret, cluster, sshd, pveauth, with_loginuid):
    """Without pam_loginuid, all logins share the audit session in which sshd was started."""
    cluster.append("pveauth.cfg", "key-alone-groups: ops")
    pveauth("refresh")
    if not with_loginuid:
        run("sed", "-i", "/pam_loginuid/d", "/etc/pam.d/sshd")
        sshd.launcher = ["sh", "-c", 'echo 0 >/proc/self/loginuid && exec "$@"', "-"]
    assert is_spared(sshd.login("joe@pve", PASSWORD, totp(secret), command=SUDO).output)
    with_code = f"printf '%s\\n' '{PASSWORD}' {totp(secret, 1)} | sudo -S -k echo given"
    outcome = sshd.login("joe@pve", key=True, command=f"{with_code} && {SUDO}")
    assert "given" in outcome.output and not is_spared(outcome.output)


def test_a_cron_job_never_counts(secret, sshd):
    need("cron")
    assert is_spared(sshd.login("joe@pve", totp(secret), key=True, command=SUDO).output)
    out, table = Path("/home/joe@pve/out"), Path("/etc/cron.d/test")
    Path("/run/crond.reboot").unlink(missing_ok=True)
    table.write_text(f"@reboot joe@pve ({SUDO}; echo done) >{out} 2>&1\n")
    with subprocess.Popen(["cron", "-f"]) as cron:
        try:
            wait_until(lambda: out.exists() and "done" in out.read_text(), "the job")
        finally:
            cron.kill()
            table.unlink()
    assert not is_spared(out.read_text())


def test_short_logins_push_out_no_session_that_is_alive(secret, sshd, tmux):
    assert sshd.login("joe@pve", totp(secret), key=True, command=tmux.START)
    record = json.loads(RECORD.read_text())
    record["sessions"] += [{**record["sessions"][0], "login": "x", "audit": f"{n}"} for n in range(126)]
    RECORD.write_text(json.dumps(record))
    assert sshd.login("joe@pve", key=True) and sshd.login("joe@pve", key=True)
    assert len(json.loads(RECORD.read_text())["sessions"]) == 3 and tmux.is_spared()


def test_logins_at_the_same_moment_all_count(secret, sshd):
    assert sshd.login("joe@pve", totp(secret), key=True)
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda _: sshd.login("joe@pve", key=True), range(12)))
    assert len({session["audit"] for session in json.loads(RECORD.read_text())["sessions"]} - {None}) == 13


def test_each_release_reads_what_the_other_has_remembered(secret, sshd, released):
    released.install()
    assert sshd.login("joe@pve", totp(secret), key=True)
    released.upgrade()
    assert is_spared(sshd.login("joe@pve", key=True, command=SUDO).output)
    released.install()
    again = sshd.login("joe@pve", key=True)
    assert again and again.prompts == []
