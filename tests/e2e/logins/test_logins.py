"""Logins through real sshd, login, su, sudo and passwd, with the configuration that `setup` applies."""

import json
import re
import shutil
from pathlib import Path

import pytest

from harness import CHECKOUT, CONFIG_DIR, MODULE, run, totp, wrong_totp
from scenes.placements import placed

pytestmark = pytest.mark.usefixtures("placement")

PASSWORD = "correct horse"
REALM_KEY = "JBSWY3DPEHPK3PXP"
PROGRAMS = ["sshd", "login", "su", "sudo"]
EACH_ONCE = [("service", "sshd"), ("in-process", "login"), ("child", "su"), ("ordinary", "sudo")]


@pytest.fixture
def secret(cluster, host):
    """Sets the host up for joe@pve and a local account, and gives joe's TOTP key."""
    cluster.add_user("joe@pve", PASSWORD, groups=["ops", "sudo"])
    key = cluster.add_totp("joe@pve")
    host.add_account("lee", "lee's password")
    host.sudoers("%pveauth,lee ALL=(ALL) ALL")
    host.setup(module_arguments="nodelay")
    login = Path("/etc/pam.d/login")
    login.write_text(login.read_text().replace("delay=3000000", "delay=1"))
    return key


@pytest.fixture
def enter(host, sshd):
    return lambda program, *arguments, **options: (
        sshd.login if program == "sshd" else getattr(host, program)
    )(*arguments, **options)


def refused(outcome):
    return not outcome.ok and "uid=" not in outcome.output


@pytest.mark.parametrize("program", ["sshd", "login", "su"])
def test_password_and_code_get_a_shell_with_home_and_groups(secret, enter, program):
    command = 'echo "<$(id -un)|$(id -Gn)|$PWD|$(stat -c %U:%a .)|$PVE_USERID>"'
    outcome = enter(program, "joe@pve", PASSWORD, totp(secret), command=command)
    assert outcome.ok, outcome
    user, groups, home, owner, userid = re.findall(r"<(joe.*)>", outcome.output)[0].split("|")
    assert (user, home, owner, userid) == ("joe@pve", "/home/joe@pve", "joe@pve:700", "joe@pve")
    assert set(groups.split()) == {"joe@pve", "pveauth", "pve-ops", "pve-sudo"}
    assert len(outcome.prompts) == 2 and outcome.prompts[0] == "Password: "


@pytest.mark.parametrize("command", ["id", "-i id"])
def test_sudo_asks_for_password_and_code(secret, host, command):
    outcome = host.sudo("joe@pve", PASSWORD, totp(secret), command=command)
    assert outcome.ok and "uid=0(root)" in outcome.output, outcome


@pytest.mark.parametrize("program", PROGRAMS)
def test_wrong_password_wrong_code_and_replay_are_refused(secret, enter, program):
    code = totp(secret)
    assert refused(enter(program, "joe@pve", "wrong", code))
    assert refused(enter(program, "joe@pve", "", code))
    assert refused(enter(program, "joe@pve", PASSWORD, wrong_totp(secret)))
    assert refused(enter(program, "joe@pve", PASSWORD, ""))
    assert enter(program, "joe@pve", PASSWORD, code).ok
    assert refused(enter(program, "joe@pve", PASSWORD, code))


@pytest.mark.parametrize("placement, program", EACH_ONCE, indirect=["placement"])
def test_changes_apply_at_once_without_a_refresh(secret, cluster, pveauth, enter, program):
    cluster.add_user("amy@pve", PASSWORD)
    pveauth("refresh")
    good = cluster.read("user.cfg")
    for old, new in [
        ("user:amy@pve:1:0:", "user:amy@pve:0:0:"),
        ("user:amy@pve:1:0:", "user:amy@pve:1:1000:"),
        ("amy@pve:PVESysAdmin", "amy@pve:PVEAuditor"),
        ("/nodes:amy@pve", "/nodes/node2:amy@pve"),
        ("user:amy@pve:", "user:someone-else@pve:"),
    ]:
        cluster.replace("user.cfg", old, new)
        assert refused(enter(program, "amy@pve", PASSWORD)), new
        cluster.write("user.cfg", good)
    # The service may have seen her deleted, and sshd needs her account.
    pveauth("ids", "restore", "amy@pve", check=False)
    pveauth("refresh")
    assert enter(program, "amy@pve", PASSWORD).ok


@placed("service")
@pytest.mark.parametrize("program", PROGRAMS)
def test_an_enforcing_realm_wants_a_key(secret, cluster, pveauth, enter, program):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    cluster.add_user("keyless@pve", PASSWORD)
    cluster.add_user("keyed@pve", PASSWORD, keys=REALM_KEY)
    pveauth("refresh")
    assert refused(enter(program, "keyless@pve", PASSWORD, totp(REALM_KEY)))
    assert enter(program, "keyed@pve", PASSWORD, totp(REALM_KEY)).ok


def test_neither_a_key_nor_password_authentication_skips_the_code(secret, sshd):
    sshd.authorize("joe@pve")
    assert refused(sshd.login("joe@pve", methods="publickey"))
    assert refused(sshd.login("joe@pve", PASSWORD, methods="password"))
    assert len(sshd.login("joe@pve", PASSWORD, totp(secret), key=True).prompts) == 2


@placed("ordinary", "service")
@pytest.mark.parametrize("change", ["0:0", "1:1000"], ids=["disabled", "expired"])
def test_the_account_hook_alone_stops_a_key_login(secret, cluster, sshd, syslog, change):
    cluster.write("priv/tfa.cfg", '{"users":{}}')
    sshd.take_own_keys("publickey")
    sshd.authorize("joe@pve")
    assert sshd.login("joe@pve", methods="publickey").ok
    cluster.replace("user.cfg", "user:joe@pve:1:0:", f"user:joe@pve:{change}:")
    assert refused(sshd.login("joe@pve", methods="publickey"))
    syslog.expect("pam_pve(sshd:account)", "joe@pve")


@placed("ordinary", "service")
def test_refusals_look_alike(secret, cluster, pveauth, host, sshd):
    cluster.add_user("off@pve", PASSWORD, enable=False)
    cluster.add_user("locked@pve", PASSWORD)
    cluster.add_totp("locked@pve")
    factors = json.loads(cluster.read("priv/tfa.cfg"))
    factors["users"]["locked@pve"].update({"totp-locked": True, "tfa-locked-until": 4_000_000_000})
    cluster.write("priv/tfa.cfg", json.dumps(factors))
    pveauth("refresh")
    for attempt in sshd.login, host.pamtester:
        seen = set()
        for name in "ghost@pve", "off@pve", "locked@pve", "joe@pve":
            outcome = attempt(name, "wrong")
            seen.add((outcome.status, tuple(outcome.prompts), outcome.output.replace(name, "NAME")))
        assert len(seen) == 1 and seen.pop()[:2] in [(255, ("Password: ",)), (1, ("Password: ",))], seen


@placed("ordinary", "service")
def test_every_refusal_asks_libpam_for_the_same_delay(cluster, host):
    cluster.add_user("off@pve", PASSWORD, enable=False)
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_totp("joe@pve")
    host.service("delayed", "auth required pam_pve.so")
    program = host.compile(CHECKOUT / "tests/e2e/programs/pam_fail_delay.c", "-lpam")
    delays = [int(run(program, "delayed", name).stdout) for name in ("ghost@pve", "off@pve", "joe@pve")]
    # libpam varies the two seconds by up to half.
    assert all(1_000_000 <= delay <= 3_000_000 for delay in delays), delays


@placed("service")
@pytest.mark.parametrize("hook, operation", [("auth", "authenticate"), ("account", "acct_mgmt")])
@pytest.mark.parametrize("arguments", ["", "realm=pam", "second_factor_only", "require=none"])
def test_nothing_to_check_is_never_success(secret, host, hook, operation, arguments):
    host.service("nothing", f"{hook} sufficient pam_pve.so nodelay {arguments}\n{hook} required pam_deny.so")
    for name in "root", "lee", "lee@pam", "root@pam", "stranger", "joe@elsewhere":
        outcome = host.pamtester(name, service="nothing", operations=operation)
        assert not outcome.ok and not outcome.prompts, name


@placed("service")
def test_a_proxmox_group_named_sudo_is_not_the_local_one(secret, host, sshd):
    host.sudoers("%sudo ALL=(ALL) ALL")
    assert "sudo" not in sshd.login("joe@pve", PASSWORD, totp(secret), command="id -Gn").output.split()
    assert refused(host.sudo("joe@pve", PASSWORD, totp(secret, 1)))


def test_passwd_changes_a_pve_password(secret, host):
    new, code = ["new password"] * 2, totp(secret)
    assert not host.passwd("joe@pve", "wrong", code, *new, caller="joe@pve")
    assert host.passwd("joe@pve", PASSWORD, code, *new, caller="joe@pve")
    assert host.su("joe@pve", "new password", totp(secret, 1))
    assert host.passwd("joe@pve", "set by root", "set by root")
    assert host.pamtester("joe@pve", "set by root").prompts[1].startswith("Second factor")


@placed("ordinary", "service")
@pytest.mark.parametrize("trouble", ["none", "no /etc/pve", "damaged cluster", "no module"])
def test_local_accounts_and_roots_key_are_untouched(
    request, secret, cluster, host, sshd, enter, syslog, trouble
):
    if trouble == "no /etc/pve" and CONFIG_DIR.is_mount():
        request.getfixturevalue("pmxcfs").shut_down()
    elif trouble == "no /etc/pve":
        shutil.rmtree(CONFIG_DIR)
    elif trouble == "damaged cluster":
        for name in "user.cfg", "domains.cfg", "pveauth.cfg", "priv/tfa.cfg":
            cluster.write(name, b"\0\xff{")
    elif trouble == "no module":
        MODULE.unlink()
    sshd.authorize("root")
    outcome = sshd.login("root", key=True)
    assert outcome.ok and not outcome.prompts
    for outcome in [sshd.login("lee", "lee's password", methods="password")] + [
        enter(program, "lee", "lee's password") for program in ("login", "su", "sudo")
    ]:
        assert outcome.ok and len(outcome.prompts) == 1, outcome
    assert host.passwd("lee", "lee's password", "An0ther secret", "An0ther secret", caller="lee")
    assert host.su("lee", "An0ther secret")
    assert not syslog.lines("pam_pve(") and not syslog.lines("pam_close_session")
    assert sshd.login("joe@pve", PASSWORD, totp(secret)).ok == (trouble == "none")


@placed("service")
def test_a_wrong_local_password_still_fails(secret, host):
    assert refused(host.su("lee", "wrong"))


@placed("service")
def test_without_the_module_a_key_does_not_admit_our_users(secret, sshd):
    sshd.take_own_keys("publickey")
    sshd.authorize("joe@pve")
    MODULE.unlink()
    assert refused(sshd.login("joe@pve", methods="publickey"))


@placed("service")
def test_only_our_users_are_given_a_home(secret, host):
    host.add_account("homeless", "password")
    shutil.rmtree("/home/homeless")
    assert host.su("homeless", "password")
    assert not Path("/home/homeless").exists()


@placed("service")
def test_cron_knows_our_accounts(secret, cluster, host):
    operations = "acct_mgmt open_session close_session"
    assert host.pamtester("joe@pve", service="cron", operations=operations)
    cluster.replace("user.cfg", "user:joe@pve:1:", "user:joe@pve:0:")
    assert not host.pamtester("joe@pve", service="cron", operations=operations)


@placed("service")
def test_the_per_service_stacks_work_without_the_profiles(cluster, host, sshd, enter):
    cluster.add_user("joe@pve", PASSWORD)
    host.add_account("lee", "lee's password")
    host.sudoers("%pveauth,lee ALL=(ALL) ALL")
    host.enable_nss()
    shutil.copy("/usr/local/share/pveauth/sshd/50-pveauth.conf", "/etc/ssh/sshd_config.d")
    for service in *PROGRAMS, "passwd":
        run("cp", f"/usr/local/share/pveauth/pam.d/{service}", "/etc/pam.d/")
    assert host.passwd("joe@pve", "new password", "new password")
    assert host.passwd("lee", "new password", "new password")
    for program in PROGRAMS:
        assert enter(program, "joe@pve", "new password").ok, program
    assert Path("/home/joe@pve").is_dir()
    assert refused(sshd.login("joe@pve", PASSWORD))
    assert sshd.login("lee", "new password", methods="password") and host.su("lee", "new password")
