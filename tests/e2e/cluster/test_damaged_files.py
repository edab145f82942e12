"""A file that is damaged or missing gives a refusal that names it: no crash, and no way in."""

import os
import random

import pytest

from scenes.command_line import Cli
from harness import CHECKOUT, CONFIG_DIR, run, totp

PASSWORD = "correct horse"
FILES = ["user.cfg", "domains.cfg", "pveauth.cfg", "priv/shadow.cfg", "priv/tfa.cfg"]
UNAVAILABLE = "Authentication service cannot retrieve authentication info"


def replace_with(make):
    return lambda file: (file.unlink(), make(file))


# test_awkward_input.py has files that are too large or pipes, and test_trust.py those that others can write.
DAMAGE = {
    "noise": lambda file: file.write_bytes(random.Random(1).randbytes(4096)),
    "zeroed": lambda file: file.write_bytes(bytes(512)),
    "directory": replace_with(os.mkdir),
    "dangling link": replace_with(lambda file: file.symlink_to("gone")),
}


@pytest.fixture
def secret(cluster):
    cluster.add_realm("pve", "pve")
    cluster.write("pveauth.cfg", "release: 9\n")
    cluster.add_user("joe@pve", PASSWORD)
    return cluster.add_totp("joe@pve")


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", FILES)
def test_damage_is_a_pam_error_and_a_log_line(secret, host, syslog, name, damage):
    DAMAGE[damage](CONFIG_DIR / name)
    outcome = host.pamtester("joe@pve", PASSWORD, totp(secret))
    assert outcome.status == 1 and "panic" not in outcome.output, outcome
    syslog.expect("pam_pve(", f"{CONFIG_DIR}/{name}")


def test_damage_is_a_refusal_through_sshd(secret, host, sshd, syslog):
    host.setup(module_arguments="nodelay")
    for file in (CONFIG_DIR / name for name in FILES):
        whole = file.read_bytes()
        DAMAGE["noise"](file)
        syslog.clear()
        assert not sshd.login("joe@pve", PASSWORD, totp(secret))
        syslog.expect("pam_pve(sshd:", str(file))
        file.write_bytes(whole)
    assert sshd.login("joe@pve", PASSWORD, totp(secret))


@pytest.mark.parametrize("name, size", [
    ("user.cfg", None), ("user.cfg", 0), ("user.cfg", 15),
    ("priv/shadow.cfg", None), ("priv/shadow.cfg", 0), ("priv/shadow.cfg", 15),
    # As in Proxmox, a tfa.cfg that is empty or was never there means that nobody has a factor.
    ("priv/tfa.cfg", 15),
])
def test_a_file_that_is_missing_or_cut_short_is_no_way_in(secret, host, name, size):
    os.unlink(CONFIG_DIR / name) if size is None else os.truncate(CONFIG_DIR / name, size)
    assert host.pamtester("joe@pve", PASSWORD, totp(secret)).status == 1


def test_long_paths_for_many_users_and_roles_shut_nobody_out(cluster, host):
    users = [f"u{number}@pve" for number in range(100)]
    for user in users:
        cluster.add_user(user, may_log_in=False)
    cluster.add_user("joe@pve", PASSWORD)
    roles = ",".join(role for role in Cli().column("role list", "roleid") if role.startswith("PVE"))
    lines = (f"acl:1:/pool/dev/{number:x>4000}:{','.join(users)}:{roles}:" for number in range(200))
    cluster.append("user.cfg", *lines)
    assert len(cluster.read("user.cfg")) < 1 << 20 and host.pamtester("joe@pve", PASSWORD)
    in_little_memory = Cli("prlimit", f"--data={64 << 20}", "pveauth")
    in_little_memory.script("user modify u0@pve --enable 0 \n user delete u1@pve")
    assert "user:u0@pve:0:" in cluster.read("user.cfg") and "u1@pve" not in cluster.read("user.cfg")
    assert host.pamtester("joe@pve", PASSWORD)


@pytest.mark.parametrize("damaged, result", [(False, "Success"), (True, UNAVAILABLE)])
def test_a_thread_exits_after_the_module_is_unloaded(cluster, host, damaged, result):
    cluster.add_user("joe@pve", PASSWORD)
    if damaged:
        DAMAGE["noise"](CONFIG_DIR / "user.cfg")
    host.service("threaded", "auth required pam_pve.so nodelay")
    program = host.compile(CHECKOUT / "tests/e2e/programs/pam_in_thread.c", "-lpam", "-pthread")
    done = run(program, "threaded", "joe@pve", PASSWORD)
    assert (done.stdout.strip(), done.stderr) == (result, "")
