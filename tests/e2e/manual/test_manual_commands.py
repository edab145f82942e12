"""The manual's commands that no other file runs, and checks that its blocks, links and settings are whole."""

import ast
import contextlib
import re
import shutil
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import CHECKOUT, CONFIG_DIR, converse, run, totp
from harness.manual import SHELL_BLOCK, blocks, commands, opening_commands
from servers import openldap as ldap, samba as ad, yubico
from servers.certificates import LOOPBACK, Authority
from servers.soft_key import SETTINGS, SoftKey
from scenes.ssh_keys import make_key, public, teach_the_client

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]

# Pages whose blocks the check below does not look for, and why.
LEFT_TO_OTHERS = {
    "install.md": "test_installation.py and tests/systemd build and install pveauth as it says",
    "testing.md": "its commands run the tests",
    "testing-systemd.md": "its commands run the tests",
}
# Single blocks that no test in this sandbox can run, and why.
NOT_RUN = {
    ("README.md", "", 0): "`make test` runs this very suite; test_demo.py runs `make demo`",
    ("recovery.md", "When an address is blocked", 0): "needs Debian 13's sshd, so tests/systemd runs it",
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


def test_a_login_rule_of_your_own(cluster, host):
    cluster.add_user("joe@pve", PASSWORD, may_log_in=False)
    cluster.grant("/", "joe@pve", "PVEAuditor")
    assert "do not have the permission" in host.pamtester("joe@pve", PASSWORD).output
    follow(*opening_commands("settings.md"))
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
    follow(*commands("service.md", "A file that has gone"))
    assert host.pamtester("joe@pve", PASSWORD)


def test_root_sets_a_password(cli):
    cli("user add joe@pve")
    type_in(*commands("realms.md", "Changing a password"), PASSWORD, PASSWORD)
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


def test_an_ldap_realm(cli, openldap, corporate_authority, monkeypatch):
    monkeypatch.setattr(ldap, "free_port", iter([389, 636]).__next__)
    ann = ldap.person("ann", PASSWORD, mail="ann@example.test")
    openldap(ann, ldap.group("ops", ldap.person_dn("ann")), issuer=corporate_authority)
    script = commands("realms.md", "Example: an LDAP directory")[0]
    type_in(script, ldap.READER_PASSWORD, ldap.READER_PASSWORD, PASSWORD)
    assert "ann@example.test" in cli.column("user list", "email")


def test_an_active_directory_realm(cli, corporate_authority):
    with contextlib.closing(ad.Samba(corporate_authority)) as controller:
        controller.modify(ad.account("joe"))
        assert "joe@office" in type_in(commands("realms.md", "Example: an LDAP directory")[1], ad.PASSWORD)


def test_an_openid_realm(cli, provider, host):
    follow(*commands("openid.md", "Set-up"))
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


def test_totp_with_recovery_keys(cli):
    phone = Phone()
    [script] = commands("second-factors.md", "Example: TOTP with recovery keys")
    shown = type_in(script, PASSWORD, PASSWORD, phone.scan, PASSWORD, phone.next_code)
    assert cli.logs_in("joe@pve", PASSWORD, re.search(r"(?m)^\w{4}-\w{4}-\w{4}-\w{4}$", shown)[0])


def test_a_yubikey(cluster, monkeypatch, request):
    name_the_loopback("otp.example.test")
    monkeypatch.setattr(yubico, "free_port", lambda: 8000)
    key = request.getfixturevalue("yubiserver").add_key("vvcccccccccb")
    cluster.add_user("joe@pve", PASSWORD)
    [script] = commands("second-factors.md", "YubiKey")
    assert "url=http://otp.example.test:8000/" in script, "without it, pveauth would ask Yubico's own server"
    type_in(script, key.touch(), PASSWORD, key.touch())
    assert key.public_id in cluster.read("priv/tfa.cfg")


def test_a_security_key(cluster, computer, host):
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.add_user("ann@pve", PASSWORD)
    key = SoftKey.new()
    type_in(*commands("security-keys.md", "Enrolment"), computer.using(key))
    login = host.pamtester("ann@pve", PASSWORD, computer.using(key))
    assert login.ok and len(login.prompts) == 2


def test_the_c_example(cluster, scratch):
    cluster.add_user("root@pam")
    (scratch / "libpveauth").symlink_to(CHECKOUT / "libpveauth")
    shown = follow(*opening_commands("c-interface.md"), cwd=scratch)
    assert shown == "VM.Console on /vms/100 for root@pam: yes\n"


def test_the_transcripts_about_accounts(cli, host):
    cli.script("user add joe@pve --firstname Joe --lastname Bloggs\ngroup add admin")
    cli.script("user modify joe@pve --groups admin\nacl modify /nodes --groups admin --roles PVESysAdmin")
    host.enable_nss()
    look_ups, restoring = blocks("docs/accounts.md", "console")
    for transcript in look_ups, restoring:
        for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:[^$].*\n)*)", transcript):
            assert follow(command) == shown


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


def shell_blocks(page):
    """Each as the page's name, its heading and its number there. The top of the page has an empty heading."""
    for number, section in enumerate(page.read_text().split("\n## ")):
        heading = section.partition("\n")[0] if number else ""
        yield from ((page.name, heading, index) for index, _ in enumerate(SHELL_BLOCK.findall(section)))


def blocks_taken_by(test_file):
    """What its calls of `commands` and `opening_commands` take. Without an index, that is a whole section."""
    nodes = list(ast.walk(ast.parse(test_file.read_text())))
    indexes = {node.value: node.slice for node in nodes if isinstance(node, ast.Subscript)}
    for call in nodes:
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("commands", "opening_commands"):
            page, heading = [*(getattr(argument, "value", None) for argument in call.args), ""][:2]
            yield page, heading, getattr(indexes[call], "value", None) if call in indexes else "all"


def test_a_test_runs_every_block():
    tests = CHECKOUT / "tests/e2e"
    taken = {block for file in tests.glob("*/*.py") for block in blocks_taken_by(file)}
    # These two files find their blocks in ways of their own.
    daemon_tests = (tests / "library/test_daemon_recipes.py").read_text()
    assert "docs/administration.md" in (tests / "commands/test_pveum_scenarios.py").read_text()

    def is_run(page, heading, index):
        return (
            taken & {(page, heading, index), (page, heading, "all")}
            or page == "administration.md"
            or page == "daemons.md" and f'"{heading}"' in daemon_tests
        )

    found = [block for page in PAGES if page.name not in LEFT_TO_OTHERS for block in shell_blocks(page)]
    assert [block for block in found if not is_run(*block)] == list(NOT_RUN)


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

    broken = [f"{page.name}: {link}" for page, link in links if not resolves(page, link)]
    assert len(links) > len(PAGES)
    assert not broken, "\n".join(broken)


def test_the_manual_names_exactly_the_settings_that_the_code_knows():
    source = (CHECKOUT / "libpveauth/src/format/settings.rs").read_text()
    setter = source.split("fn set(")[1].split("_ => return Ok(false)")[0]
    known = sorted(set(re.findall(r'(?m)^\s*"([a-z-]+)" (?:if .*)?=>', setter)))
    assert "login-privilege" in known
    assert sorted(re.findall(r"(?m)^\| `([a-z-]+)` \|", (CHECKOUT / "docs/settings.md").read_text())) == known
    roff = (CHECKOUT / "docs/man/pveauth.cfg.5").read_text().replace("\\-", "-")
    assert sorted(re.findall(r'(?m)^\.TP\n\.BR ([a-z-]+) ":', roff)) == known
