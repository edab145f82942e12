"""The pam realm: host passwords for library callers, and Proxmox's second factor for local accounts."""

from pathlib import Path

import pytest

from harness import converse, run, totp, wrong_totp

PASSWORD = "local secret"
SERVICE = "proxmox-ve-auth"
library_doors = pytest.mark.parametrize("door", ["c", "command"], indirect=True)


@pytest.fixture(autouse=True)
def lou(cluster, host):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam")


def set_root_password():
    run("chpasswd", input=f"root:{PASSWORD}\n")


@library_doors
def test_a_library_caller_needs_the_host_password_and_the_factor(cluster, host, door):
    host.setup("--local-accounts")
    assert door("lou@pam", PASSWORD) and not door("lou@pam", "wrong")
    secret = cluster.add_totp("lou@pam")
    assert not door("lou@pam", PASSWORD, wrong_totp(secret))
    assert door("lou@pam", PASSWORD, totp(secret))


@library_doors
def test_the_hosts_account_rules_apply(door):
    run("usermod", "--expiredate", "1", "lou")
    assert not door("lou@pam", PASSWORD)


@library_doors
def test_an_account_without_a_password_takes_none(door):
    run("passwd", "--delete", "lou")
    assert not door("lou@pam", "") and not door("lou@pam", "anything")


def test_the_service_decides(host, pveauth):
    host.service(SERVICE, "auth required pam_permit.so\naccount required pam_deny.so")
    done = pveauth("login", "lou@pam", input=PASSWORD, check=False)
    assert done.returncode != 0 and f"{SERVICE} refused the account" in done.stdout + done.stderr


def test_a_stack_that_hangs_is_given_up(host, pveauth):
    host.service(SERVICE, "auth required pam_exec.so /bin/sleep 60\naccount required pam_permit.so")
    done = pveauth("login", "lou@pam", input=PASSWORD, check=False)
    assert done.returncode != 0 and "no answer within 20 s" in done.stdout + done.stderr


@pytest.mark.parametrize("own_file", [False, True], ids=["through other", "with its own file"])
def test_the_web_login_is_left_alone(cluster, host, own_file):
    set_root_password()
    cluster.add_user("root@pam")
    cluster.add_user("joe@pve", "correct horse")
    cluster.add_user("joe@pve@pam")
    cluster.add_totp("lou@pam")
    cluster.add_totp("root@pam")
    host.setup("--local-accounts", module_arguments="include_root")
    if own_file:
        host.service(SERVICE, "@include common-auth\n@include common-account")
    for name in "root", "lou":
        outcome = host.pamtester(name, PASSWORD, PASSWORD, service=SERVICE)
        assert outcome and len(outcome.prompts) == 1
    assert not converse(["pveauth", "login", "joe@pve@pam"], "correct horse")


@pytest.mark.parametrize("password", ["new: secret", "new\\nroot:x pässwörd"])
def test_passwd_sets_the_hosts_password(host, pveauth, password):
    host.setup("--local-accounts")
    others = [line for line in Path("/etc/shadow").read_text().splitlines() if not line.startswith("lou:")]
    pveauth("passwd", "lou@pam", input=password + "\n")
    assert host.su("lou", password)
    assert set(others) < set(Path("/etc/shadow").read_text().splitlines())


@pytest.mark.parametrize("name", ["joe", "joe@pve"])
def test_passwd_never_reaches_one_of_our_accounts(cluster, host, pveauth, name):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    cluster.add_user("joe@pve", "correct horse")
    cluster.add_user(f"{name}@pam")
    host.setup()
    before = cluster.read("priv/shadow.cfg")
    done = pveauth("passwd", f"{name}@pam", input="taken over\n", check=False)
    assert done.returncode != 0 and "does not exist" in done.stderr
    assert cluster.read("priv/shadow.cfg") == before


def test_a_local_account_needs_both_password_and_code(cluster, host, sshd):
    secret = cluster.add_totp("lou@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    assert not sshd.login("lou", "wrong", totp(secret))
    assert not sshd.login("lou", PASSWORD, "")
    assert not sshd.login("lou", PASSWORD, methods="password")
    outcome = sshd.login("lou", PASSWORD, totp(secret))
    assert outcome and "(lou)" in outcome.output and len(outcome.prompts) == 2


@pytest.mark.parametrize("program", ["login", "su", "sudo"])
def test_the_console_asks_for_the_code_too(cluster, host, program):
    secret = cluster.add_totp("lou@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    host.sudoers("lou ALL=(ALL) ALL")
    attempt = getattr(host, program)
    assert not attempt("lou", PASSWORD, wrong_totp(secret))
    assert attempt("lou", PASSWORD, totp(secret))


def test_the_code_is_asked_only_by_choice(cluster, host):
    cluster.add_totp("lou@pam")
    host.setup()
    assert host.su("lou", PASSWORD)


def test_local_accounts_owe_no_login_privilege_and_keep_passwd(cluster, host):
    host.add_account("plain", PASSWORD)
    cluster.write("user.cfg", "user:lou@pam:1:0::::::\n")
    host.setup("--local-accounts")
    for name in "lou", "plain":
        assert host.passwd(name, PASSWORD, "Another secret 1", "Another secret 1", caller=name)
        assert host.su(name, "Another secret 1")


@pytest.mark.parametrize("fields", ["0:0", "1:1000"], ids=["disabled", "expired"])
def test_an_inactive_entry_bars_the_local_account(cluster, host, sshd, fields):
    host.setup("--local-accounts", module_arguments="nodelay")
    sshd.authorize("lou")
    assert sshd.login("lou", key=True)
    cluster.replace("user.cfg", "lou@pam:1:0", f"lou@pam:{fields}")
    assert not sshd.login("lou", key=True, methods="publickey")
    assert not host.su("lou", PASSWORD)


def test_the_module_never_stands_in_for_the_password(cluster, host):
    secret = cluster.add_totp("lou@pam")
    host.service("alone", "auth sufficient pam_pve.so realm=pam nodelay\nauth required pam_deny.so")
    outcome = host.pamtester("lou", totp(secret), service="alone", operations="authenticate")
    assert not outcome and len(outcome.prompts) == 1


@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_without_the_files_only_those_who_owed_a_factor_are_refused(cluster, host, fault):
    set_root_password()
    host.add_account("plain", PASSWORD)
    cluster.add_user("plain@pam")
    cluster.add_user("root@pam")
    secret = cluster.add_totp("lou@pam")
    cluster.add_totp("root@pam")
    host.setup("--local-accounts", module_arguments="nodelay include_root")
    if fault == "missing":
        run("rm", "-r", *cluster.directory.iterdir())
    else:
        cluster.write("priv/tfa.cfg", "{")
    assert not host.su("lou", PASSWORD, totp(secret))
    assert host.su("plain", PASSWORD) and host.su("root", PASSWORD)


def test_root_is_asked_only_with_include_root(cluster, host, sshd):
    set_root_password()
    cluster.add_user("root@pam")
    secret = cluster.add_totp("root@pam")
    host.setup("--local-accounts")
    assert host.su("root", PASSWORD)
    run("sed", "-i", "s/realm=pam/& include_root nodelay/", "/etc/pam.d/common-auth")
    assert not host.su("root", PASSWORD, wrong_totp(secret))
    assert host.su("root", PASSWORD, totp(secret))
    sshd.authorize("root")
    assert sshd.login("root", key=True, methods="publickey")


def test_an_enforcing_realm_cannot_lock_out_a_root_without_a_key(cluster, host, syslog):
    cluster.add_realm("pam", "pam", tfa="type=oath")
    stack = "auth required pam_pve.so nodelay realm=pam include_root\nauth required pam_permit.so"
    host.service("local", stack)
    assert host.pamtester("root", service="local", operations="authenticate")
    assert syslog.expect("root passes unchecked", "no usable TOTP")
    assert not host.pamtester("lou", service="local", operations="authenticate")


@pytest.mark.parametrize("user_cfg, passes", [
    ("", False), ("junk\n", False), ("user:lou@pam:1:never:\n", False), ("user:root@pam:1:0:\n", True),
])
def test_only_a_real_deletion_ends_a_local_accounts_debt(cluster, host, pveauth, user_cfg, passes):
    cluster.add_totp("lou@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    cluster.write("user.cfg", user_cfg)
    pveauth("refresh")
    assert bool(host.su("lou", PASSWORD)) == passes
