"""Neither the caller of a set-uid program nor a file that others can write decides a login."""

import shutil
from pathlib import Path

import pytest

from scenes.faults import FAILURES_DIR, PASSWORD, RECOVERY_KEYS, add_joe, contents, failures
from harness import CONFIG_DIR, STATE_DIR, Cluster, Host, Outcome, Syslog, converse, run, totp, wrong_totp

NEW_PASSWORD = "battery staple"


@pytest.fixture
def secret(cluster: Cluster, host: Host) -> str:
    """The TOTP secret of joe@pve, who may use sudo on a node that is set up."""
    secrets = add_joe(cluster)
    host.sudoers("Defaults passwd_tries=1, !lecture\njoe@pve ALL=(ALL) ALL")
    host.setup(module_arguments="nodelay")
    return secrets.totp


def as_joe(preparation: str, command: str, *answers: str, env: dict[str, str] | None = None) -> Outcome:
    return converse(["bash", "-c", f"{preparation}; exec {command}"], *answers, user="joe@pve", env=env)


def test_the_callers_variables_change_nothing(secret: str, cluster: Cluster, scratch: Path) -> None:
    decoy = Cluster(scratch / "decoy")
    decoy.add_user("joe@pve", "decoy password")
    before = contents(scratch)
    names = ["PVEAUTH_CONFIG_DIR", "PVEAUTH_STATE_DIR", "CONFIG_DIR", "TMPDIR", "HOME", "XDG_RUNTIME_DIR"]
    env = {
        **dict.fromkeys(names, str(decoy.directory)), "HOSTNAME": "node2", "TZ": "XXX-23", "SUDO_UID": "0",
        "RUST_BACKTRACE": "full", "RUST_MIN_STACK": "1", "PVE_USERID": "root@pam", "LC_ALL": "C",
    }
    there = f"cd {decoy.directory}"
    for command, key in (("su joe@pve -c id", RECOVERY_KEYS[0]), ("sudo -k id", RECOVERY_KEYS[1])):
        assert not as_joe(there, command, "decoy password", env=env).ok
        assert not as_joe(there, command, PASSWORD, env=env).ok
        assert as_joe(there, command, PASSWORD, key, env=env).ok
    exported = as_joe(there, "su joe@pve -c 'printenv PVE_USERID'", PASSWORD, totp(secret), env=env)
    assert exported.output.split()[-1] == "joe@pve"

    shadow = cluster.read("priv/shadow.cfg")
    assert not as_joe(there, "passwd", "decoy password", NEW_PASSWORD, NEW_PASSWORD, env=env).ok
    assert cluster.read("priv/shadow.cfg") == shadow
    assert as_joe(there, "passwd", PASSWORD, totp(secret, 1), NEW_PASSWORD, NEW_PASSWORD, env=env).ok
    assert cluster.read("priv/shadow.cfg") != shadow and contents(scratch) == before


@pytest.mark.parametrize("umask", ["000", "777"])
def test_the_callers_umask_changes_no_mode(umask: str, secret: str) -> None:
    for made_by_a_login in (FAILURES_DIR.parent, CONFIG_DIR / "priv/lock", STATE_DIR / "private"):
        shutil.rmtree(made_by_a_login, ignore_errors=True)
    assert as_joe(f"umask {umask}", "su joe@pve -c id", PASSWORD, totp(secret)).ok
    assert as_joe(f"umask {umask}", "passwd", PASSWORD, totp(secret, 1), NEW_PASSWORD, NEW_PASSWORD).ok
    for top in (FAILURES_DIR.parent, CONFIG_DIR / "priv", STATE_DIR / "private"):
        for path in (top, *top.rglob("*")):
            status = path.stat()
            assert (status.st_uid, status.st_mode & 0o777) == (0, 0o700 if path.is_dir() else 0o600), path


@pytest.mark.parametrize("limit", ["-f 0", *(f"-n {descriptors}" for descriptors in range(4, 12))])
def test_the_callers_limits_give_no_free_guess_and_no_replay(limit: str, secret: str, host: Host) -> None:
    def su(code: str) -> Outcome:
        outcome = as_joe(f"ulimit {limit}", "su joe@pve -c true", PASSWORD, code)
        assert outcome.status >= 0 and "panick" not in outcome.output
        return outcome

    wrong = su(wrong_totp(secret))
    is_counted = (FAILURES_DIR / "joe@pve").exists() and (FAILURES_DIR / "joe@pve").stat().st_size > 2
    assert not wrong.ok and not su("").ok
    for code in (totp(secret), RECOVERY_KEYS[0]):
        right = su(code)
        assert is_counted or (right.status, right.output) == (wrong.status, wrong.output)
        assert not (right.ok and host.pamtester("joe@pve", PASSWORD, code).ok)
    assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[1]).ok
    assert failures("joe@pve") == {}


@pytest.mark.parametrize("name, spoil", [
    (".", "chmod g+w"), (".", "chown nobody"), ("priv", "chmod o+w"), ("user.cfg", "chmod g+w"),
    ("domains.cfg", "chmod o+w"), ("pveauth.cfg", "chown nobody"), ("priv/shadow.cfg", "chmod g+w"),
    ("priv/tfa.cfg", "chown nobody"),
])
def test_what_others_can_write_is_not_trusted(
    name: str, spoil: str, cluster: Cluster, host: Host, syslog: Syslog
) -> None:
    add_joe(cluster)
    cluster.add_realm("pve", "pve")
    cluster.append("pveauth.cfg", "release: 9")
    assert host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[0]).ok
    run(*spoil.split(), CONFIG_DIR / name)
    assert not host.pamtester("joe@pve", PASSWORD, RECOVERY_KEYS[1]).ok
    syslog.expect(f"{CONFIG_DIR / name} is not trusted")
    if name in (".", "user.cfg", "pveauth.cfg"):
        for command in ("check joe@pve /nodes Sys.Console", "user add ann@pve", "refresh"):
            done = run("pveauth", *command.split(), check=False)
            assert done.returncode == 2 and "not trusted" in done.stderr, command


@pytest.mark.parametrize("directory", [STATE_DIR, STATE_DIR / "private", FAILURES_DIR])
def test_node_state_that_others_can_write_is_not_trusted(
    directory: Path, cluster: Cluster, host: Host, syslog: Syslog
) -> None:
    secret = add_joe(cluster).totp
    assert host.pamtester("joe@pve", PASSWORD, totp(secret)).ok
    run("chmod", "o+w", directory)
    try:
        assert not host.pamtester("joe@pve", PASSWORD, totp(secret, 1)).ok
        syslog.expect("not trusted")
    finally:
        run("chmod", "o-w", directory)


def test_a_users_own_directory_counts_only_for_that_user(host: Host, scratch: Path, syslog: Syslog) -> None:
    own = Cluster(scratch / "own")
    own.add_user("joe@pve", PASSWORD)
    run("chown", "-R", "nobody", scratch)
    arguments = f"config_dir={own.directory} state_dir={scratch}/state"
    assert host.pamtester("joe@pve", PASSWORD, arguments=arguments, caller="nobody").ok
    assert not host.pamtester("joe@pve", PASSWORD, arguments=arguments).ok
    syslog.expect("not trusted")
