"""The arguments of pam_pve.so, and bare names."""

import time
from pathlib import Path

import pytest

from harness import Cluster, run, totp, wrong_totp

PASSWORD = "correct horse"
ROOT_PASSWORD = "root's own"


@pytest.fixture(autouse=True)
def joe(cluster):
    cluster.add_user("joe@pve", PASSWORD)


def test_config_dir_and_state_dir(host, scratch):
    other = Cluster(scratch / "pve")
    other.add_user("ann@pve", PASSWORD)
    code = totp(other.add_totp("ann@pve"))
    arguments = f"config_dir={other.directory} state_dir={scratch}/state"
    assert host.pamtester("ann@pve", PASSWORD, code, arguments=arguments)
    assert not host.pamtester("joe@pve", PASSWORD, arguments=arguments)
    assert any(file.is_file() for file in (scratch / "state").rglob("*"))


@pytest.mark.parametrize(("arguments", "allowed"), [
    ("", False),
    ("require=none", True),
    ("require=VM.Console path=/vms/100", True),
    ("require=VM.Console,VM.Audit path=/vms/100", True),
    ("require=VM.Console,VM.Allocate path=/vms/100", False),
    ("require=VM.Console path=/vms/101", False),
    ("require=VM.Console", False),
])
def test_require_and_path(cluster, host, arguments, allowed):
    cluster.add_user("guest@pve", PASSWORD, may_log_in=False)
    cluster.grant("/vms/100", "guest@pve", "PVEVMUser")
    assert host.pamtester("guest@pve", PASSWORD, arguments=arguments).ok == allowed


@pytest.mark.parametrize("argument", [
    "require=Sys.Consol", "require=", "path=/a:b", "realm=", "config_dir=pve",
])
def test_a_bad_value_refuses_our_users(host, syslog, argument):
    assert not host.pamtester("joe@pve", PASSWORD, arguments=argument)
    syslog.expect("pam_pve", argument.partition("=")[2] or argument[:-1])


def test_an_unknown_argument_is_only_logged(host, syslog):
    assert host.pamtester("joe@pve", PASSWORD, arguments="colour=red")
    syslog.expect("pam_pve", "colour")


def test_realm_claims_bare_names_that_no_account_has(cluster, host):
    host.add_account("lou", "local secret")
    cluster.add_user("lou@pve", PASSWORD)
    cluster.add_user("root@pve", PASSWORD)
    assert host.pamtester("joe", PASSWORD, arguments="realm=pve")
    assert not host.pamtester("joe", "wrong", arguments="realm=pve")
    for name, arguments in ("joe", ""), ("lou", "realm=pve"), ("root", "realm=pve"):
        outcome = host.pamtester(name, PASSWORD, arguments=arguments)
        assert not outcome and outcome.prompts == []


def test_short_names_over_ssh(cluster, host, sshd):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    sshd.authorize("joe@pve")
    assert not sshd.login("joe", key=True, methods="publickey")
    assert not sshd.login("joe", PASSWORD, wrong_totp(secret))
    outcome = sshd.login("joe", PASSWORD, totp(secret), command="id -un; echo $PVE_USERID")
    assert outcome and outcome.output.split()[-2:] == ["joe@pve", "joe@pve"]


def test_a_local_account_keeps_its_short_name(cluster, host):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    host.setup(module_arguments="nodelay")
    with open("/etc/passwd", "a") as accounts:
        accounts.write("joe:*:1234:1234::/:/bin/sh\n")
    assert not host.su("joe", PASSWORD)
    assert host.su("joe@pve", PASSWORD)


def test_root_at_pve_never_becomes_root(cluster, host, sshd):
    run("chpasswd", input=f"root:{ROOT_PASSWORD}\n")
    cluster.write("pveauth.cfg", "short-names: pve\n")
    cluster.add_user("root@pve", PASSWORD)
    host.setup(module_arguments="realm=pve nodelay")
    sshd.configure("PermitRootLogin yes\nKbdInteractiveAuthentication yes")
    assert not sshd.login("root", PASSWORD) and not host.su("root", PASSWORD)
    assert sshd.login("root", ROOT_PASSWORD)
    outcome = sshd.login("root@pve", PASSWORD, command="id -u; id -G")
    assert outcome and "0" not in outcome.output.split()


def test_second_factor_only_needs_the_key_and_the_code(cluster, host, sshd):
    secret = cluster.add_totp("joe@pve")
    cluster.add_user("ann@pve", PASSWORD)
    host.setup(module_arguments="second_factor_only nodelay")
    for name in "joe@pve", "ann@pve":
        sshd.authorize(name)
        assert not sshd.login(name, totp(secret), totp(secret))
    sshd.take_own_keys("publickey,keyboard-interactive")
    assert not sshd.login("joe@pve", totp(secret))
    assert not sshd.login("joe@pve", wrong_totp(secret), key=True)
    outcome = sshd.login("joe@pve", totp(secret), key=True)
    assert outcome and len(outcome.prompts) == 1 and "Password" not in outcome.prompts[0]
    outcome = sshd.login("ann@pve", key=True)
    assert outcome and outcome.prompts == []


def test_second_factor_only_believes_no_callers_environment(host):
    host.setup(module_arguments="second_factor_only nodelay")
    forged = {"SSH_AUTH_INFO_0": "publickey ssh-ed25519 AAAA"}
    done = run("su", "joe@pve", "-c", "id", user="nobody", env=forged, input="\n", check=False)
    assert done.returncode != 0 and done.stdout == ""


def test_append_code(cluster, host):
    cluster.add_user("ann@pve", "ends in 123456")
    assert host.pamtester("ann@pve", "ends in 123456", arguments="append_code")
    secret = cluster.add_totp("joe@pve")
    for answer in PASSWORD, totp(secret), PASSWORD + wrong_totp(secret), "wrong" + totp(secret):
        outcome = host.pamtester("joe@pve", answer, totp(secret), arguments="append_code")
        assert not outcome and len(outcome.prompts) == 1
    assert host.pamtester("joe@pve", PASSWORD + totp(secret), arguments="append_code")


def test_append_code_serves_ssh_password_logins(cluster, host, sshd):
    cluster.add_realm("pve", "pve", tfa="type=oath,digits=8")
    cluster.add_user("ann@pve", PASSWORD, keys="JBSWY3DPEHPK3PXP")
    host.setup(module_arguments="append_code")
    sshd.configure("Match Group pveauth\nAuthenticationMethods password\nPasswordAuthentication yes")
    assert sshd.login("ann@pve", PASSWORD + totp("JBSWY3DPEHPK3PXP", digits=8), methods="password")


def test_allow_tokens(cluster, host):
    cluster.add_totp("joe@pve")
    secret, limited = cluster.add_token("joe@pve!ci"), cluster.add_token("joe@pve!limited", privsep=True)
    assert not host.pamtester("joe@pve!ci", secret)
    outcome = host.pamtester("joe@pve!ci", secret, arguments="allow_tokens")
    assert outcome and len(outcome.prompts) == 1
    for name, answer in ("ci", limited), ("ci", PASSWORD), ("limited", limited), ("none", secret):
        assert not host.pamtester(f"joe@pve!{name}", answer, arguments="allow_tokens")
    assert host.pamtester("joe@pve!limited", limited, arguments="allow_tokens require=none")
    cluster.replace("user.cfg", "user:joe@pve:1", "user:joe@pve:0")
    assert not host.pamtester("joe@pve!ci", secret, arguments="allow_tokens")


@pytest.mark.parametrize("argument", ["use_first_pass", "try_first_pass"])
def test_an_earlier_modules_password_is_taken(host, argument):
    host.service("second", f"auth optional pam_unix.so nodelay\nauth required pam_pve.so nodelay {argument}")
    outcome = host.pamtester("joe@pve", PASSWORD, service="second", operations="authenticate")
    assert outcome and len(outcome.prompts) == 1
    assert not host.pamtester("joe@pve", "wrong", service="second", operations="authenticate")


def test_without_an_earlier_password_only_try_first_pass_asks(host):
    assert host.pamtester("joe@pve", PASSWORD, arguments="try_first_pass")
    outcome = host.pamtester("joe@pve", PASSWORD, arguments="use_first_pass")
    assert not outcome and outcome.prompts == []


def test_a_later_module_gets_the_password_and_not_the_code(cluster, host, scratch):
    secret = cluster.add_totp("joe@pve")
    keep = f"auth required pam_exec.so expose_authtok /usr/bin/tee {scratch}/token"
    host.service("first", f"auth required pam_pve.so\n{keep}")
    assert host.pamtester("joe@pve", PASSWORD, totp(secret), service="first", operations="authenticate")
    assert (scratch / "token").read_text().rstrip("\0") == PASSWORD


def test_a_refusal_is_delayed_without_nodelay(host):
    host.service("slow", "auth required pam_pve.so")
    start = time.monotonic()
    assert not host.pamtester("joe@pve", "wrong", service="slow", operations="authenticate")
    assert time.monotonic() - start >= 1


def test_debug_logs_more_but_no_secret(cluster, host, syslog):
    secret = cluster.add_totp("joe@pve")
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))
    quiet, code = len(syslog.lines("pam_pve")), totp(secret, steps=1)
    syslog.clear()
    assert host.pamtester("joe@pve", PASSWORD, code, arguments="debug")
    assert len(syslog.lines("pam_pve")) > quiet
    assert not any(word in syslog.text for word in (PASSWORD, code, secret))


def test_root_shares_proxmoxs_counters_from_other_directories_too(host, scratch):
    other = Cluster(scratch / "pve")
    other.add_user("joe@pve", "correct horse")
    secret, arguments = other.add_totp("joe@pve"), f"config_dir={scratch}/pve state_dir={scratch}/state"
    assert not host.pamtester("joe@pve", "correct horse", wrong_totp(secret), arguments=arguments)
    assert '"totp_failures":1' in Path("/run/pve-private/tfa-challenges/joe@pve").read_text()
