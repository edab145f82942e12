"""Our PAM lines leave the host's own rules in force, and a module that cannot load lifts none of ours."""

import shutil
from pathlib import Path

import pytest

from harness import MODULE, converse, need, run, totp, wrong_totp
from harness.configuration import changed_since, configuration
from harness.manual import commands, example

PASSWORD = "correct horse"
SAMPLES = Path("/usr/local/share/pveauth")
STACKS = Path("/etc/pam.d")
SERVICES = ["sshd", "login", "su", "sudo", "passwd"]
FAILLOCK = {
    "preauth": "Priority: 1024\nAuth-Type: Primary\nAuth:\n\trequisite pam_faillock.so preauth\n"
               "Account-Type: Primary\nAccount:\n\trequired pam_faillock.so\n",
    "authfail": "Priority: 0\nAuth-Type: Primary\nAuth:\n\t[default=die] pam_faillock.so authfail\n",
}


@pytest.fixture(autouse=True)
def users(cluster, host):
    cluster.add_user("joe@pve", PASSWORD, groups=["admin"])
    host.add_account("lou", PASSWORD)
    run("usermod", "--password", run("openssl", "passwd", "-5", PASSWORD).stdout.strip(), "root")


def enable(**profiles):
    for name, text in profiles.items():
        Path("/usr/share/pam-configs", name).write_text(f"Name: {name}\nDefault: no\n{text}")
    run("pam-auth-update", "--enable", *profiles, env={"DEBIAN_FRONTEND": "noninteractive"})


def enable_faillock(scratch):
    (scratch / "tally").mkdir()
    Path("/etc/security/faillock.conf").write_text(f"dir = {scratch}/tally\ndeny = 2\nnodelay\n")
    enable(**FAILLOCK)


def append(service, line):
    with (STACKS / service).open("a") as stack:
        stack.write(line + "\n")


def doctor():
    return run("pveauth", "doctor", check=False).stdout


def follow(page, heading, block=0, **options):
    script = commands(page, heading)[block].replace("/usr/share/pveauth", str(SAMPLES))
    run("bash", "-e", "-c", script, **options)


def use_setup(host):
    host.setup(module_arguments="nodelay")


def use_per_service_stacks(host):
    for service in SERVICES:
        shutil.copy(SAMPLES / "pam.d" / service, STACKS)
    host.enable_nss()


def use_the_manuals_lines(host):
    for hook in "auth", "account", "password":
        lines = [line for line in example("pam_pve.8").splitlines() if line.startswith(f"{hook} ")]
        host.service(f"common-{hook}", "\n".join([*lines, (STACKS / f"common-{hook}").read_text()]))
    host.enable_nss()


@pytest.mark.parametrize("order", ["before setup", "after setup"])
def test_faillock_locks_our_users_and_a_login_resets_its_count(order, host, sshd, scratch):
    if order == "before setup":
        enable_faillock(scratch)
    host.setup(module_arguments="nodelay")
    if order == "after setup":
        enable_faillock(scratch)
    for _ in range(2):
        refused = sshd.login("joe@pve", "wrong")
        assert not refused.ok and len(refused.prompts) == 1
        assert sshd.login("joe@pve", PASSWORD)
    assert not sshd.login("joe@pve", "wrong") and not host.su("joe@pve", "wrong")
    assert not sshd.login("joe@pve", PASSWORD)
    run("faillock", "--dir", scratch / "tally", "--user", "joe@pve", "--reset")
    assert sshd.login("joe@pve", PASSWORD) and "FAULT" not in doctor()


@pytest.mark.parametrize("hook", ["Auth", "Account"])
def test_a_rule_that_runs_before_pam_unix_binds_our_users(hook, host):
    enable(gate=f"Priority: 300\n{hook}-Type: Primary\n{hook}:\n\trequisite pam_succeed_if.so user = lou\n")
    host.setup()
    assert host.su("lou", PASSWORD) and not host.su("joe@pve", PASSWORD)


@pytest.mark.parametrize("wire", [use_per_service_stacks, use_the_manuals_lines, use_setup])
def test_later_lines_still_run(wire, host, sshd):
    wire(host)
    host.sudoers("joe@pve, lou ALL=(ALL) ALL")
    sshd.configure("KbdInteractiveAuthentication yes")
    doors = {"sshd": sshd.login, "login": host.login, "su": host.su, "sudo": host.sudo}
    for service, door in doors.items():
        assert door("joe@pve", PASSWORD) and door("lou", PASSWORD), service
        stack = (STACKS / service).read_text()
        for hook in "auth", "account":
            host.service(service, f"{stack}\n{hook} required pam_succeed_if.so user != joe@pve")
            assert not door("joe@pve", PASSWORD), (service, hook)
    assert not host.pamtester("lou", "wrong", service="su", caller="nobody")
    for user in "joe@pve", "lou":
        assert host.passwd(user, "new password", "new password")
    append("passwd", "password required pam_deny.so")
    assert not host.passwd("joe@pve", "newer password", "newer password")


@pytest.mark.parametrize("wire", [use_per_service_stacks, use_setup])
def test_google_authenticator_after_our_line_is_asked(wire, host, sshd, scratch):
    need("google-authenticator")
    wire(host)
    sshd.configure("KbdInteractiveAuthentication yes")
    secret, file = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP", scratch / "secret"
    file.write_text(f'{secret}\n" TOTP_AUTH\n')
    file.chmod(0o400)
    append("sshd", f"auth required pam_google_authenticator.so user=root secret={file}")
    assert not sshd.login("joe@pve", PASSWORD, wrong_totp(secret))
    assert sshd.login("joe@pve", PASSWORD, totp(secret))


def test_the_per_service_stacks_let_nobody_past_a_common_stack_without_pam_deny(host):
    use_per_service_stacks(host)
    host.service("common-auth", "auth sufficient pam_unix.so nodelay")
    assert host.su("lou", PASSWORD) and not host.su("lou", "wrong")


def test_root_passes_the_per_service_stacks_without_the_module(host, sshd):
    use_per_service_stacks(host)
    MODULE.unlink()
    sshd.authorize("root")
    assert sshd.login("root", key=True) and host.su("root", PASSWORD) and host.login("root", PASSWORD)


def test_later_lines_and_faillock_still_bind_under_the_key_recipe(cluster, host, sshd, scratch):
    secret = cluster.add_totp("joe@pve")
    cluster.add_user("amy@pve")
    enable_faillock(scratch)
    host.setup(module_arguments="nodelay")
    follow("reference/upgrades.md", "Keys in home directories")
    for user in "joe@pve", "amy@pve":
        sshd.authorize(user)
    assert len(host.su("joe@pve", PASSWORD, totp(secret)).prompts) == 2, "other services ask for the password"
    assert sshd.login("joe@pve", totp(secret, steps=1), key=True)
    assert sshd.login("amy@pve", key=True) and "FAULT" not in doctor()
    assert not host.su("amy@pve", "wrong") and not host.su("amy@pve", "wrong")
    assert not sshd.login("amy@pve", key=True)
    run("faillock", "--dir", scratch / "tally", "--user", "amy@pve", "--reset")
    append("sshd", "auth required pam_deny.so")
    assert not sshd.login("amy@pve", key=True)


def test_the_key_recipe_can_be_taken_back(host, sshd):
    host.setup()
    before, stack = configuration(), (STACKS / "sshd").read_text()
    follow("reference/upgrades.md", "Keys in home directories")
    (STACKS / "sshd").write_text(stack)
    Path("/etc/ssh/sshd_config.d/10-key-and-factor.conf").unlink()
    assert "profiles are not those" in doctor()
    host.setup()
    assert changed_since(before) == [] and sshd.login("joe@pve", PASSWORD)


@pytest.mark.parametrize("service, line, complaint", [
    ("sshd", "auth [success=done default=ignore] pam_pve.so second_factor_only", "skip every later line"),
    ("su", "account sufficient pam_pve.so", "skip every later line"),
    ("su", "auth [success=ok ignore=ignore module_unknown=ignore] pam_pve.so realm=pam", "from loading"),
])
def test_doctor_calls_a_line_that_skips_a_rule_a_fault(service, line, complaint, host, pveauth):
    host.setup()
    host.service(service, f"{line}\n{(STACKS / service).read_text()}")
    assert any(found.startswith("FAULT") and complaint in found for found in doctor().splitlines())
    assert complaint in pveauth("setup", "--yes").stdout, "setup says so first, and goes on"


def test_doctor_says_when_the_per_service_stacks_skip_faillock(host, scratch):
    use_per_service_stacks(host)
    assert "skip" not in doctor()
    enable_faillock(scratch)
    assert "our users skip pam_faillock.so" in doctor()


def test_no_memory_limit_lets_a_local_account_skip_its_factor(cluster, host):
    cluster.add_user("lou@pam")
    secret = cluster.add_totp("lou@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    refused_after_the_password = 0
    for limit in range(4_000_000, 24_000_000, 500_000):
        su = ["prlimit", f"--as={limit}", "su", "--command", "echo inside-$USER", "lou"]
        outcome = converse(su, PASSWORD, user="nobody")
        assert "inside-lou" not in outcome.output, limit
        refused_after_the_password += "Module is unknown" in outcome.output
        if len(outcome.prompts) == 2:
            break
    assert refused_after_the_password and host.su("lou", PASSWORD, totp(secret))


@pytest.mark.parametrize("arguments", ["", "include_root"])
def test_without_the_module_root_alone_gets_in(arguments, host, sshd):
    host.sudoers("lou ALL=(ALL) NOPASSWD: ALL")
    sshd.configure("PermitRootLogin yes")
    host.setup("--local-accounts", module_arguments=f"nodelay {arguments}")
    for user in "root", "lou":
        sshd.authorize(user)
    assert sshd.login("lou", key=True) and host.sudo("lou") and run("su", "lou", "-c", "true")
    MODULE.unlink()
    assert not host.su("lou", PASSWORD) and not sshd.login("lou", key=True) and not host.sudo("lou")
    assert host.su("root", PASSWORD) and host.su("root", caller="root") and host.login("root", PASSWORD)
    assert sshd.login("root", key=True) and sshd.login("root", PASSWORD)
    assert sshd.login("root", PASSWORD, methods="password")
    assert "(lou)" in host.sudo("root", command="-u lou id").output


def test_without_the_module_roots_cron_jobs_run(host, scratch):
    need("cron")
    host.setup("--local-accounts")
    MODULE.unlink()
    (scratch / "jobs").mkdir()
    (scratch / "jobs/test").write_text(f"@reboot root touch {scratch}/ran\n")
    alone = f"mount -B {scratch}/jobs /etc/cron.d; cron -f & until [ -e {scratch}/ran ]; do sleep .1; done"
    Path("/run/crond.reboot").unlink(missing_ok=True)
    run("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", alone, timeout=20)


def test_include_root_on_the_line_that_root_skips_is_a_fault(cluster, host):
    cluster.add_user("root@pam")
    secret = cluster.add_totp("root@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    assert "locks root out" not in doctor()
    run("sed", "-i", "/module_unknown/!s/realm=pam/& include_root/", STACKS / "common-auth")
    assert "include_root is only on" in doctor()
    run("sed", "-i", "/module_unknown/s/realm=pam/& include_root/", STACKS / "common-auth")
    assert "include_root" not in doctor() and not host.su("root", PASSWORD, wrong_totp(secret))


def test_undo_takes_exactly_our_lines_out_of_an_edited_stack(host, pveauth):
    def rules():
        text = "".join(file.read_text() for file in sorted(STACKS.glob("common-*")))
        # pam-auth-update gives this to a pam_unix that is not the first line. As the first, it means nothing.
        lines = text.replace("nullok try_first_pass", "nullok").splitlines()
        return [line.split() for line in lines if line and line[0] != "#" and "pam_echo" not in line]

    append("common-auth", "auth [success=ignore ignore=ignore default=1] pam_succeed_if.so quiet user = root")
    append("common-auth", "auth [default=1] pam_permit.so\nauth optional pam_warn.so")
    before = rules()
    host.setup("--local-accounts")
    follow("reference/upgrades.md", "Keys in home directories")
    run("sed", "-i", "/^# end of pam-auth-update/i auth optional pam_echo.so", STACKS / "common-auth")
    pveauth("setup", "--undo")
    assert rules() == before


def test_the_sudo_recipe_tells_letter_cases_apart(host):
    host.setup()
    host.sudoers("JOE@pve, %pve-ADMIN ALL=(ALL) NOPASSWD: /usr/bin/whoami")
    assert host.sudo("joe@pve", command="-n whoami") and "sudoers names JOE@pve" in doctor()
    follow("access.md", "sudo for a group")
    assert not host.sudo("joe@pve", command="-n whoami") and "sudoers names" not in doctor()


@pytest.mark.parametrize("rules, warns", [
    ("%pve-admin ALL=(ALL) ALL", True),
    ("User_Alias OPS = lou, joe@pve\nDefaults !case_insensitive_group", True),
    ("%pve-admin ALL=(ALL) ALL\nDefaults env_reset, !case_insensitive_group", False),
    ("lou ALL=(ALL) ALL # not joe@pve\nDefaults mailto=root@example.org", False),
])
def test_doctor_warns_while_sudo_folds_one_of_our_names(rules, warns, host):
    host.setup()
    host.sudoers(rules)
    assert ("another letter case" in doctor()) == warns
