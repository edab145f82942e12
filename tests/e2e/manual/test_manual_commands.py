"""The manual's commands that no other file runs, and checks that its blocks, links and settings are whole."""

import ast
import contextlib
import os
import re
import shutil
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import CHECKOUT, CONFIG_DIR, Service, converse, run, totp, wait_until
from harness.manual import CONSOLE_BLOCK, SHELL_BLOCK
from harness.manual import assert_shown, blocks, commands, opening_commands, transcript
from servers import openldap as ldap, samba as ad, yubico
from servers.certificates import LOOPBACK, Authority
from servers.soft_key import SETTINGS, SoftKey
from scenes.ssh_keys import make_key, public, teach_the_client

PAGES = [CHECKOUT / "README.md", CHECKOUT / "SECURITY.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]

# The blocks that no call of `commands` or `transcript` names, and what runs them instead.
RUN_OTHERWISE = {
    ("../README.md", "", "sh", 0): "`make test` runs this very suite; test_demo.py runs `make demo`",
    ("../README.md", "", "console", 0): "test_demo.py finds it in the demo's output",
    ("../README.md", "", "console", 1): "the same",
    ("install.md", "From the package", "sh", 0): "tests/systemd builds its package so",
    ("install.md", "Upgrading a cluster", "sh", 0): "tests/systemd/test_upgrading.py",
    ("install.md", "From source", "sh", 0): "test_make_install_from_a_clone",
    ("install.md", "From source", "sh", 1): "tests/systemd/test_building.py",
    ("install.md", "Backing out", "sh", 2): "test_make_install_from_a_clone",
    ("auditing.md", "Prometheus", "sh", 0): "tests/systemd/test_monitor.py",
    ("recovery.md", "When an address is blocked", "sh", 0): "tests/systemd, which has Debian 13's sshd",
}


def follow(script, **options):
    return run("bash", "-e", "-c", script, **options).stdout


def type_in(script, *answers):
    outcome = converse(["bash", "-e", "-c", script], *answers)
    assert outcome.ok and len(outcome.prompts) == len(answers), outcome.output
    return outcome.output


def name_the_loopback(*names):
    with open("/etc/hosts", "a") as hosts:
        hosts.write(f"127.0.0.1 {' '.join(names)}\n")


def replay(steps):
    for command, shown in steps:
        assert follow(command) == shown


def test_a_shell_on_one_node(cluster):
    cluster.add_user("joe@pve", PASSWORD, may_log_in=False)
    assert_shown("access.md", "A shell", type_in(commands("access.md", "A shell")[0], PASSWORD))


def test_changing_a_setting_and_a_shell(cluster, host):
    cluster.add_user("joe@pve")
    host.enable_nss()
    replay(transcript("access.md", "Changing a setting"))
    follow(*commands("access.md", "zsh, or a restricted shell"))
    assert follow("getent passwd joe@pve").endswith(":/bin/zsh\n")


def test_mending_a_typo_in_the_settings(cluster):
    cluster.add_user("joe@pve")
    cluster.append("pveauth.cfg", "remember-factor: 8", "end-session: 1")
    mend, = commands("recovery.md", "A typo in the settings")
    assert_shown("recovery.md", "A typo in the settings", follow(mend))
    assert cluster.read("pveauth.cfg") == "remember-factor: 8h\n"


def test_a_login_rule_of_your_own(cluster, host):
    cluster.add_user("joe@pve", PASSWORD, may_log_in=False)
    cluster.grant("/", "joe@pve", "PVEAuditor")
    assert "do not have the permission" in host.pamtester("joe@pve", PASSWORD).output
    follow(commands("access.md", "A shell")[1])
    assert host.pamtester("joe@pve", PASSWORD)


@pytest.fixture
def roots_keys(pmxcfs, cluster, host, sshd, scratch):
    """As on a node, root has a password, and its authorized_keys is a link into /etc/pve."""
    cluster.add_user("joe@pve", PASSWORD)
    cluster.write("priv/authorized_keys", public(sshd.key).read_text())
    Path("/root/.ssh").mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "mode=700", "tmpfs", "/root/.ssh")
    Path("/root/.ssh/authorized_keys").symlink_to(CONFIG_DIR / "priv/authorized_keys")
    run("usermod", "--shell=/bin/bash", "--password", run("openssl", "passwd", "-5", PASSWORD).stdout.strip(),
        "root")
    sshd.configure("PermitRootLogin yes")
    host.setup()
    yield
    run("umount", "--lazy", "/root/.ssh")


@pytest.mark.parametrize("outage", ["shut_down", "kill", "hang"])
def test_root_gets_in_while_the_cluster_file_system_is_down(roots_keys, pmxcfs, sshd, scratch, outage):
    by_password, prepare, by_key = commands("recovery.md", "Root while the cluster file system is down")
    make_key(scratch / "spare")
    follow(prepare, cwd=scratch)
    run("pveauth", "setup", "--yes")
    run("pveauth", "doctor")
    teach_the_client(sshd)
    usual_key = ["ssh", "-oBatchMode=yes", "root@node1", "true"]
    run(*usual_key)

    getattr(pmxcfs, outage)()
    if outage == "hang":
        assert run("timeout", "2", *usual_key, check=False).returncode == 124
    else:
        assert "Permission denied" in run(*usual_key, check=False).stderr
    for script, answers in (by_password, [PASSWORD]), (by_key, []):
        session = converse(["env", "-C", scratch, "sh", "-c", script], *answers, shell_command="id")
        assert "uid=0(root)" in session.output and len(session.prompts) == len(answers), session.output
    pmxcfs.recover()


def test_giving_up_a_file_that_has_gone(cluster, host, syslog):
    cluster.add_realm("pve", "pve")
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))
    for name in "priv/tfa.cfg", "domains.cfg":
        (CONFIG_DIR / name).unlink()
    assert not host.pamtester("joe@pve", PASSWORD)
    syslog.expect("authentication failure", "domains.cfg")
    follow(*commands("recovery.md", "A file that has gone"))
    assert host.pamtester("joe@pve", PASSWORD)


def test_root_sets_a_password(cli):
    cli("user add joe@pve")
    type_in(*commands("people.md", "A forgotten password"), PASSWORD, PASSWORD)
    assert cli.logs_in("joe@pve", PASSWORD)


class CorporateAuthority(Authority):
    """Its certificates also name the servers of the manual."""

    SERVERS = ["ldap1.example.test", "ldap2.example.test", "dc1.ad.example.test"]

    def issue(self, name, names=LOOPBACK):
        return super().issue(name, ",".join([names, *(f"DNS:{server}" for server in self.SERVERS)]))


@pytest.fixture
def corporate_authority(tmp_path):
    authority = CorporateAuthority(tmp_path)
    name_the_loopback(*authority.SERVERS)
    installed = Path(shutil.copy(authority.certificate, "/etc/ssl/corp-ca.pem"))
    yield authority
    installed.unlink()


def test_an_ldap_realm(cli, host, openldap, corporate_authority, monkeypatch):
    monkeypatch.setattr(ldap, "free_port", iter([389, 636]).__next__)
    ann = ldap.person("ann", PASSWORD, mail="ann@example.test")
    openldap(ann, ldap.group("ops", ldap.person_dn("ann")), issuer=corporate_authority)
    script = commands("realms.md", "LDAP")[0]
    assert_shown("realms.md", "LDAP", type_in(script, ldap.READER_PASSWORD, ldap.READER_PASSWORD, PASSWORD))
    assert "ann@example.test" in cli.column("user list", "email")


def test_an_active_directory_realm(cli, host, corporate_authority):
    with contextlib.closing(ad.Samba(corporate_authority)) as controller:
        controller.modify(ad.account("joe"))
        assert "joe@office" in type_in(commands("realms.md", "Active Directory")[0], ad.PASSWORD)


def test_an_openid_realm(cli, provider, host):
    follow(*commands("realms.md", "OpenID Connect"))
    # What is particular to the test's provider: its address, its key, and the scope that gives the groups.
    cli(f"realm modify sso --issuer-url {provider.url} --client-key 'secret: 100%' --scopes 'profile staff'")
    provider.set_claims("7", preferred_username="ann", groups=["ops"])
    assert "pve-ops-sso" in host.login("ann@sso", "", provider.approve("7")).output


class Phone:
    """Reads the secret from the screen, and then gives the codes that follow."""

    def scan(self, shown):
        self.secret = re.search(r"Secret: (\w+)", shown)[1]
        return totp(self.secret)

    def next_code(self, _):
        return totp(self.secret, 1)


def test_enrolling_from_a_script(cli, cluster):
    cluster.add_user("ann@pve", PASSWORD)
    [script] = commands("reference/logins.md", "Enrolling from a script")
    secret = follow(script + 'echo "$secret"').split()[-1]
    assert not cli.logs_in("ann@pve", PASSWORD) and cli.logs_in("ann@pve", PASSWORD, totp(secret, 1))


def test_demanding_totp(cli, cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    said = follow(commands("realms.md", "Demanding a second factor")[0])
    assert_shown("realms.md", "Demanding a second factor", said)
    assert not cli.logs_in("joe@pve", PASSWORD)


def test_a_yubikey(cluster, monkeypatch, request):
    name_the_loopback("otp.example.test")
    monkeypatch.setattr(yubico, "free_port", lambda: 8000)
    key = request.getfixturevalue("yubiserver").add_key("vvcccccccccb")
    cluster.add_user("joe@pve", PASSWORD)
    script = commands("realms.md", "Demanding a second factor")[1]
    assert "url=http://otp.example.test:8000/" in script, "without it, pveauth would ask Yubico's own server"
    type_in(script, key.touch(), PASSWORD, key.touch())
    assert key.public_id in cluster.read("priv/tfa.cfg")


def test_a_security_key(cluster, computer, host):
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.add_user("ann@pve", PASSWORD)
    key = SoftKey.new()
    type_in(*commands("people.md", "Security keys"), computer.using(key))
    login = host.pamtester("ann@pve", PASSWORD, computer.using(key))
    assert login.ok and len(login.prompts) == 2


def test_the_c_example(cluster, scratch):
    cluster.add_user("root@pam")
    (scratch / "libpveauth").symlink_to(CHECKOUT / "libpveauth")
    shown = follow(*opening_commands("develop/c-interface.md"), cwd=scratch)
    assert [shown] == blocks("docs/develop/c-interface.md", "text")


def add_ann():
    type_in(*commands("people.md", "Adding a person"), PASSWORD, PASSWORD)


def test_a_person_is_added_and_comes_back(cli, host):
    cli("refresh")
    host.enable_nss()
    add_ann()
    replay(transcript("people.md", "Adding a person"))
    replay(transcript("people.md", "When a name comes back"))


def test_who_may_do_what(cli):
    add_ann()
    cli("acl modify / --groups ops --roles PVEAuditor")
    cli("acl modify /vms/100 --users ann@pve --roles PVEVMUser")
    replay(transcript("auditing.md", "Who may do what"))
    assert follow(*commands("auditing.md", "Who may do what")).startswith('yes\n[{"')


def test_somebody_leaves(cli, cluster, host, sessions):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup()
    process = sessions.start("sleep", 600, user="joe@pve")
    with Service():
        follow("".join(commands("people.md", "When somebody leaves")))
        wait_until(lambda: process.poll() is not None, "the end of the leaver's process")
    assert cli.column("user list", "userid") == ["root@pam"]


def test_letting_others_manage_users(cli):
    cli("user add joe@pve")
    follow("".join(commands("people.md", "Letting others manage users")))
    assert cli.column("user list --enabled 0", "userid") == ["cid@pve"]


def test_the_examples_of_pveauth_1(cluster):
    roff = (CHECKOUT / "docs/man/pveauth.1").read_text()
    script = "".join(re.findall(r"(?ms)^\.nf\n(.*?)^\.fi$", roff)).replace("\\-", "-")
    assert "yes: ann@pve has Sys.Console on /nodes" in type_in(script, PASSWORD, PASSWORD, Phone().scan)


@pytest.mark.parametrize("trouble, status", [("lose_quorum", 0), ("shut_down", 1), ("kill", 2)])
def test_the_exit_status_of_refresh(pmxcfs, cluster, pveauth, trouble, status):
    cluster.add_user("joe@pve")
    pveauth("refresh")
    cluster.add_user("ann@pve")
    getattr(pmxcfs, trouble)()
    done = pveauth("refresh", check=False)
    assert done.returncode == status
    assert ("the cluster file system" if status else "ann@pve has no account") in done.stderr


def command_blocks(page):
    """Each as its page, heading, language and number there. The top of the page has an empty heading."""
    name = os.path.relpath(page, CHECKOUT / "docs")
    for number, section in enumerate(page.read_text().split("\n## ")):
        heading = section.partition("\n")[0] if number else ""
        for language, pattern in ("sh", SHELL_BLOCK), ("console", CONSOLE_BLOCK):
            yield from ((name, heading, language, index) for index, _ in enumerate(pattern.findall(section)))


def blocks_taken_by(test_file):
    """What its calls of the harness take from the manual. Without an index, that is a whole section."""
    languages = {"commands": "sh", "opening_commands": "sh", "transcript": "console"}
    nodes = list(ast.walk(ast.parse(test_file.read_text())))
    indexes = {node.value: node.slice for node in nodes if isinstance(node, ast.Subscript)}
    for call in nodes:
        if isinstance(call, ast.Call) and (language := languages.get(getattr(call.func, "id", ""))):
            page, heading = [*(getattr(argument, "value", None) for argument in call.args), ""][:2]
            yield page, heading, language, getattr(indexes[call], "value", None) if call in indexes else "all"


def test_a_test_runs_every_block():
    tests = CHECKOUT / "tests/e2e"
    taken = {block for file in tests.glob("*/*.py") for block in blocks_taken_by(file)}
    # This file finds its blocks in a way of its own.
    daemon_tests = (tests / "library/test_daemon_recipes.py").read_text()

    def is_run(page, heading, language, index):
        is_named = taken & {(page, heading, language, index), (page, heading, language, "all")}
        return is_named or page == "develop/daemons.md" and f'"{heading}"' in daemon_tests

    found = [block for page in PAGES for block in command_blocks(page)]
    assert {block for block in found if not is_run(*block)} == set(RUN_OTHERWISE)


def test_the_tests_under_systemd_follow_blocks_that_exist():
    """They are run seldom, and a page may change in between."""
    sources = "".join(file.read_text() for file in (CHECKOUT / "tests/systemd").glob("*.py"))
    named = re.findall(r'\("([\w/-]+\.md)", "([^"]+)"', sources)
    found = {block[:2] for page in PAGES for block in command_blocks(page)}
    assert named and set(named) <= found


@pytest.mark.parametrize("language", ["bash", "shell"])
def test_no_block_hides_from_that_check(language):
    assert [page.name for page in PAGES if blocks(page, language)] == []


def prose(page):
    return re.sub(r"(?ms)^```.*?^```$", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!\w+:)([^)]+)\)", prose(page))]

    def resolves(page, link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    broken = [f"{page}: {link}" for page, link in links if not resolves(page, link)]
    assert len(links) > len(PAGES)
    assert not broken, "\n".join(broken)


def test_an_index_names_every_page():
    indexes = [page for page in PAGES if page.name == "README.md"]
    links = [(index, link) for index in indexes for link in re.findall(r"\]\(([^)#]+)\)", prose(index))]
    assert set(PAGES) - {index.parent / link for index, link in links} == {CHECKOUT / "README.md"}


def test_the_manual_names_exactly_the_settings_that_the_code_knows():
    source = (CHECKOUT / "libpveauth/src/format/settings.rs").read_text()
    setter = source.split("fn set(")[1].split("_ => return Ok(false)")[0]
    known = sorted(set(re.findall(r'(?m)^\s*"([a-z-]+)" (?:if .*)?=>', setter)))
    assert "login-privilege" in known
    roff = (CHECKOUT / "docs/man/pveauth.cfg.5").read_text().replace("\\-", "-")
    assert sorted(re.findall(r'(?m)^\.TP\n\.BR ([a-z-]+) ":', roff)) == known
