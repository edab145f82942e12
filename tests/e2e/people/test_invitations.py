"""`user invite` through the real programs. libpveauth/tests/invitations.rs has the variations."""

import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

import pytest

from harness import CONFIG_DIR, converse, run, totp
from harness.manual import assert_shown, commands
from scenes.clients import CLIENT
from scenes.command_line import PASSWORD, Cli
from scenes.placements import placed
from scenes.ssh_keys import public
from scenes.two_nodes import Nodes
from servers.openldap import person

WRONG = "0000-0000-0000-0000-0000"
ENROLLED = "Your second factor is enrolled"
ELSEWHERE = "log in with ssh or at a node's console"


class App:
    """An answer: takes the key that the prompt shows, and gives its code."""

    def __call__(self, prompt):
        self.shown = prompt
        self._key = dict(parse_qsl(re.search(r"URI: otpauth://totp/.*\?(\S+)", prompt)[1]))
        return self.code(0)

    def code(self, steps=1):
        return totp(self._key["secret"], steps, int(self._key["digits"]), int(self._key["period"]))


class HungUp(Exception):
    pass


def hang_up(_prompt):
    raise HungUp


def invite(user="joe@pve"):
    return Cli().json(f"user invite {user}")["code"]


def factors(user="joe@pve"):
    return Cli().column(f"user tfa list {user}", "type")


def add_joe(cluster):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.append("pveauth.cfg", "require-factor: 1")


@pytest.fixture
def joe(cluster, host):
    add_joe(cluster)
    host.setup(module_arguments="nodelay")


@placed("ordinary", "service", "child")
def test_over_ssh_after_a_password_and_again_after_one_that_broke_off(placement, joe, sshd, syslog):
    assert "pveauth user invite joe@pve" in sshd.login("joe@pve", PASSWORD).output
    code, app = invite(), App()
    with pytest.raises(HungUp):
        sshd.login("joe@pve", PASSWORD, code, hang_up)
    assert factors() == []
    outcome = sshd.login("joe@pve", PASSWORD, code, app)
    assert outcome.ok and "uid=" in outcome.output and ENROLLED in outcome.output, outcome
    assert outcome.prompts[1].endswith("Invitation code: ") and "█" in app.shown
    assert factors() == ["totp"] and not sshd.login("joe@pve", PASSWORD, code)
    assert sshd.login("joe@pve", PASSWORD, app.code())
    syslog.expect("changed;", "user=joe@pve invited-by=root@pam")
    syslog.expect("authentication succeeded", "method=password+invitation+totp")
    secret = re.search(r"Secret: (\w+)", app.shown)[1]
    assert code not in syslog.text and secret not in syslog.text


def follow(script):
    """The last word that it prints."""
    return run("bash", "-e", "-c", script).stdout.split()[-1:]


def test_the_manuals_newcomer(joe, cluster, sshd):
    cluster.add_user("ann@pve", PASSWORD)
    outcome = sshd.login("ann@pve", PASSWORD, *follow(*commands("people.md", "Inviting a newcomer")), App())
    assert outcome.ok and factors("ann@pve") == ["totp"]
    assert_shown("people.md", "Inviting a newcomer", outcome.prompts[1])


def test_the_manuals_lost_phone(joe, cluster, sshd):
    lost, new = cluster.add_totp("joe@pve"), App()
    replace, unlock = commands("people.md", "A lost phone")
    assert sshd.login("joe@pve", PASSWORD, *follow(replace), new)
    for _ in range(8):
        assert not Cli().logs_in("joe@pve", PASSWORD, totp(lost))
    assert not Cli().logs_in("joe@pve", PASSWORD, new.code())
    follow(unlock)
    assert Cli().logs_in("joe@pve", PASSWORD, new.code())


def test_after_a_key_for_a_user_who_has_no_password(joe, cluster, sshd):
    cluster.add_user("kai@pve")
    run("pveauth", "user", "key", "add", "kai@pve", public(sshd.key))
    app = App()
    assert sshd.login("kai@pve", invite("kai@pve"), app, key=True)
    assert not sshd.login("kai@pve", key=True) and sshd.login("kai@pve", app.code(), key=True)


def test_at_the_console_but_not_in_su_or_sudo(joe, host):
    host.sudoers("joe@pve ALL=(ALL) ALL")
    code, app = invite(), App()
    for outcome in host.su("joe@pve", PASSWORD, code, app), host.sudo("joe@pve", PASSWORD, code, app):
        assert not outcome and len(outcome.prompts) == 1 and ELSEWHERE in outcome.output, outcome
    assert "uid=" in host.login("joe@pve", PASSWORD, code, app).output
    assert host.sudo("joe@pve", PASSWORD, app.code())


def test_the_enrolment_opens_a_session_for_remember_factor(joe, cluster, host, sshd):
    cluster.append("pveauth.cfg", "remember-factor: 8h")
    host.sudoers("joe@pve ALL=(ALL) ALL")
    outcome = sshd.login("joe@pve", PASSWORD, invite(), App(), command=f"echo {PASSWORD} | sudo -S id")
    assert "uid=0(root)" in outcome.output, outcome


def test_in_a_directory_that_enforces_totp_for_a_user_who_gets_no_shell(cluster, host, sshd, openldap):
    openldap(person("nia", PASSWORD)).add_realm(cluster, tfa="type=oath,digits=8,step=60")
    cluster.add_user("nia@corp", may_log_in=False)
    host.setup(module_arguments="nodelay")
    app = App()
    outcome = sshd.login("nia@corp", PASSWORD, invite("nia@corp"), app)
    assert not outcome and ENROLLED in outcome.output and "not have the permission" in outcome.output, outcome
    assert "8 digits, every 60 seconds" in app.shown and Cli().logs_in("nia@corp", PASSWORD, app.code())


def test_for_the_gateway(cluster, host, sshd):
    cluster.add_user("vic@pve", PASSWORD, groups=["students"], may_log_in=False)
    cluster.append("pveauth.cfg", "guest-commands: 1", "gateway-groups: students", "require-factor: 1")
    host.setup(module_arguments="nodelay")
    outcome = sshd.login("vic@pve", PASSWORD, invite("vic@pve"), App(), command="help")
    assert outcome.ok and "user tfa add" in outcome.output and factors("vic@pve") == ["totp"], outcome


def test_for_a_local_account_whose_password_is_never_taken_for_a_code(cluster, host, sshd):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam")
    host.setup("--local-accounts", module_arguments="nodelay")
    done, app = Cli().attempt("user invite lou@pam"), App()
    assert "--local-accounts" in done.stderr and "can skip the invitation" in done.stderr
    assert sshd.login("lou", PASSWORD, methods="password")
    assert sshd.login("lou", PASSWORD, done.stdout.strip(), app)
    assert not host.su("lou", PASSWORD) and host.su("lou", PASSWORD, app.code())


@pytest.fixture
def consoles(pmxcfs, cluster, host, scratch):
    """Logs Joe in at the console of node 1 or 2."""
    add_joe(cluster)
    return Nodes(pmxcfs, host, scratch).at_the_console


def test_logins_on_two_nodes_that_race_with_one_code_enrol_once(consoles, cluster):
    code, apps = invite(), [App() for _ in range(4)]
    all_have_a_secret = threading.Barrier(len(apps), timeout=100)

    def enrol(node, app):
        def with_the_others(prompt):
            app(prompt)
            all_have_a_secret.wait()
            return app.code(0)

        return consoles(node, PASSWORD, code, with_the_others).ok

    with ThreadPoolExecutor(len(apps)) as pool:
        admitted = list(pool.map(enrol, [1, 2, 1, 2], apps))
    assert admitted.count(True) == 1 and factors() == ["totp"]
    assert not consoles(1, PASSWORD, code) and not consoles(2, PASSWORD, code)
    assert consoles(2, PASSWORD, apps[admitted.index(True)].code())


def test_wrong_codes_on_one_node_lock_the_invitation_on_all(consoles):
    code = invite()
    for _ in range(8):
        assert not consoles(1, PASSWORD, WRONG)
    assert not consoles(2, PASSWORD, code, hang_up)
    assert "user tfa unlock joe@pve" in (again := Cli().attempt("user invite joe@pve")).stderr
    Cli()("user tfa unlock joe@pve")
    assert consoles(2, PASSWORD, again.stdout.strip(), App())


def test_without_quorum_nothing_is_stored_and_the_invitation_stays_good(consoles, pmxcfs):
    code, app = invite(), App()

    def once_cut_off(prompt):
        pmxcfs.lose_quorum()
        return app(prompt)

    outcome = consoles(1, PASSWORD, code, once_cut_off)
    assert not outcome and "Nothing was enrolled" in outcome.output, outcome
    pmxcfs.recover()
    assert factors() == [] and consoles(1, PASSWORD, code, app)


def test_whoever_may_add_the_factor_may_invite_after_their_own_login(cluster, host, service, syslog):
    for user in "joe@pve", "boss@pve", "ann@pve":
        cluster.add_user(user, PASSWORD, groups=["staff"] if user == "joe@pve" else [])
    cluster.grant("/access/groups/staff", "boss@pve", "PVEUserAdmin")
    secret = cluster.add_totp("boss@pve")
    host.enable_nss()
    boss = Cli(user="boss@pve")
    Cli(user="ann@pve").refuses("user invite joe@pve", "needs User.Modify", PASSWORD)
    boss.refuses("user invite ann@pve", "needs User.Modify", PASSWORD)
    boss.refuses("user invite joe@pve", "permission denied", PASSWORD)
    invited = boss.json("user invite joe@pve --valid 2h", PASSWORD, totp(secret))
    assert invited["userid"] == "joe@pve" and 7000 < invited["expire"] - time.time() <= 7200
    syslog.expect("user=boss@pve", "command=user invite joe@pve --valid 2h")
    stored = CONFIG_DIR / "priv/pveauth-invitations/joe@pve.json"
    assert json.loads(stored.read_text())["by"] == "boss@pve" and stored.stat().st_mode & 0o077 == 0


def test_bad_input_changes_nothing(cluster):
    add_joe(cluster)
    for options, saying in ("--valid 0", "48h"), ("--valid soon", "soon"), ("--quiet", "only once"):
        Cli().refuses(f"user invite joe@pve {options}", saying)
    Cli().refuses("user invite jo@pve", "does not exist")


@pytest.mark.parametrize("age", ["todays", "released"])
def test_a_c_program_is_never_shown_a_secret(pmxcfs, cluster, client, c_daemon, released, age):
    add_joe(cluster)
    code = invite()
    if age == "released":
        released.install("libpveauth.so")
    for caller in None, CLIENT:
        assert c_daemon(caller)("login", "joe@pve", 0, "-", "-", PASSWORD, code)[0] == "AUTH"
    assert factors() == []


def test_the_last_releases_module_refuses_through_todays_service(pmxcfs, joe, service, sshd, released):
    run("pveauth", "user", "key", "add", "joe@pve", public(sshd.key))
    code = invite()
    released.install("libpam_pve.so")
    for outcome in sshd.login("joe@pve", PASSWORD, code, hang_up), sshd.login("joe@pve", code, key=True):
        assert not outcome and "Invitation code" not in "".join(outcome.prompts)
    released.upgrade()
    assert sshd.login("joe@pve", PASSWORD, code, App())


@pytest.mark.parametrize("lines", [
    "",
    "user tfa add joe@pve --type recovery\nuser tfa delete joe@pve --id recovery",
    f"user delete joe@pve\nuser add joe@pve --password '{PASSWORD}'",
], ids=["left alone", "a factor meanwhile", "made again"])
def test_a_node_on_the_last_release_reads_past_an_invitation_and_can_end_it(cluster, host, released, lines):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    cluster.add_user("joe@pve", PASSWORD)
    host.service("login", "auth required pam_pve.so nodelay")
    code = invite()
    released.install()
    assert factors() == [] and not Cli().logs_in("joe@pve", PASSWORD, code)
    Cli().script(lines)
    released.upgrade()
    outcome = converse(["pamtester", "login", "joe@pve", "authenticate"], PASSWORD, code, App())
    assert outcome.ok == (not lines), outcome
