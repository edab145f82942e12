"""What the gateway runs and what it refuses, and how our users find the guest commands."""

import re
from pathlib import Path

import pytest

from scenes.gateway_site import DROP_IN, GATEWAY, PASSWORD, Client, await_text
from harness import Service, converse, run, totp, wait_until
from harness.manual import assert_shown, commands
from scenes.remedies import advised, complaints
from servers.pveproxy import CREDENTIAL
from scenes.ssh_keys import fingerprint, make_key, public, teach_the_client

LINKS = "/usr/local/libexec/pveauth/bin"
NEW_PASSWORD = "another horse"


@pytest.fixture
def vic(pveproxy, site):
    return site.client()


def wait_for_console(pveproxy):
    return wait_until(lambda: [console for console in pveproxy.consoles if console.is_open], "a console")[0]


def test_a_guest_command_runs_as_the_user(vic, pveproxy):
    assert vic("qm start 100").returncode == 0
    assert vic("pveauth qm set 100 --description 'a; $b'").returncode == 0
    start, change = pveproxy.changes()
    assert (start.user, start.path.endswith("/qemu/100/status/start")) == ("vic@pve", True)
    assert change.parameters["description"] == "a; $b"
    refused = vic("qm start 200")
    assert refused.returncode != 0 and pveproxy.guests[200].state == "stopped"


def test_without_a_command_it_lists_the_guests_and_what_can_be_typed(vic):
    for terminal in "-T", "-tt":
        done = vic.run("ssh", terminal, "node1", input="id\n")
        assert done.returncode == 0 and "web" in done.stdout and "console VMID" in done.stdout
        assert "uid=" not in done.stdout


def test_while_guest_commands_are_off_it_says_so_and_the_account_commands_work(vic, cluster):
    cluster.write("pveauth.cfg", "gateway-groups: students\n")
    done = vic()
    assert "guest-commands" in done.stderr and "console VMID" in done.stdout
    assert "SHA256:" in vic("user key list").stdout


def test_a_console(vic, pveproxy):
    with vic.open("-tt", "node1", "console 101") as ssh:
        pveproxy_console = wait_for_console(pveproxy)
        pveproxy_console.show(b"hello from the guest\r\n")
        assert await_text(ssh, ssh.stdout, b"hello from the guest")
        ssh.stdin.write(b"\x01q")
        ssh.stdin.flush()
        assert ssh.wait(120) == 0 and pveproxy_console.user == "vic@pve"


def test_any_other_line_is_refused_before_anything_runs(vic, pveproxy):
    for line, words in [
        ("bash", "does not offer this"),
        ("/usr/sbin/qm start 100", "does not offer this"),
        ("PATH=/bin qm start 100", "does not offer this"),
        (GATEWAY, "does not offer this"),
        ("qm start 100; id", "is no shell"),
        ("qm start 100\nid", "is no shell"),
        ("qm start $(id -u)", "is no shell"),
        ("qm config 100 >/tmp/file", "is no shell"),
        ("qm start '100", "a quote is not closed"),
        ("qm start \udcff", "not UTF-8"),
        ("pveauth --config-dir /tmp qm start 100", "does not offer this"),
        ("pveauth user list", "does not offer this"),
    ]:
        done = vic(line)
        assert (done.returncode, done.stdout) == (2, "") and words in done.stderr, (line, done.stderr)
    assert pveproxy.requests == []


def test_it_reads_no_file_of_the_node(vic, site, pveproxy, sshd):
    file = public(sshd.key)
    assert site.client("joe@pve")(f"qm set 100 --sshkeys {file}").returncode == 0
    before = len(pveproxy.changes())
    for line in [
        f"qm set 100 --sshkeys {file}", "qm set 100 --sshk=/etc/passwd", f"user key add {file}",
        f"pct create 105 local:vztmpl/a.tar.zst --ssh-public-keys {file}",
    ]:
        done = vic(line, input=f"{PASSWORD}\n")
        assert done.returncode != 0 and "standard input" in done.stderr, (line, done.stderr)
    assert len(pveproxy.changes()) == before
    assert vic("qm set 100 --sshkeys -", input=file.read_text()).returncode == 0
    assert "ssh-ed25519" in pveproxy.changes()[-1].parameters["sshkeys"]


def test_it_gives_no_ticket_token_or_secret(vic, cluster):
    old_secret = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
    cluster.add_user("old@pve", keys=old_secret)
    cluster.append("pveauth.cfg", "key-alone-groups: students")
    cluster.grant("/access", "vic@pve", "Administrator")
    secret = cluster.add_totp("vic@pve")
    for line in [
        "ticket vic@pve", "user token add vic@pve mine", "user list --full", "user tfa list old@pve",
        "pvesh create /access/ticket --username vic@pve --password x", "pvesh get /access/users",
        "pvesh create /access/users/vic@pve/token/mine", "pvesh create /nodes/node1/termproxy",
        "pvesh create /nodes/node1/qemu/100/vncproxy",
    ]:
        done = vic(line, input=f"{PASSWORD}\n{totp(secret)}\n")
        assert done.returncode != 0 and done.stdout == "", line
        assert CREDENTIAL not in done.stderr and old_secret not in done.stderr
    listed = vic("user tfa list --output-format json").stdout
    assert "phone" in listed and secret not in listed and "token:" not in cluster.read("user.cfg")


def test_the_service_refuses_what_the_gateway_would_not_run(vic, cluster):
    """As for a process that is left from a shell."""
    for user in "joe@pve", "vic@pve":
        cluster.grant("/access", user, "Administrator")
        for line in [
            f"pveauth ticket {user}", f"pveauth user token add {user} mine", "pveauth user list",
            "pveauth user key list", "pveauth user tfa list joe@pve",
        ]:
            done = run(*line.split(), user=user, input=f"{PASSWORD}\n", check=False)
            assert (done.returncode == 0) == (user == "joe@pve"), (line, done.stderr)
            assert ("the gateway" in done.stderr) == (user == "vic@pve"), (line, done.stderr)
    assert "token:vic@pve" not in cluster.read("user.cfg")


def test_the_user_changes_her_own_password_keys_and_factors(vic, sshd, scratch, cluster):
    new_key = make_key(scratch / "new")
    assert vic("user key add", input=f"wrong\n{new_key.read_text()}").returncode == 2
    assert vic("user key add", input=f"{PASSWORD}\n{new_key.read_text()}").returncode == 0
    assert fingerprint(new_key) in vic("user key list").stdout
    assert vic(f"user key delete {fingerprint(new_key)}", input=f"{PASSWORD}\n").returncode == 0
    assert fingerprint(new_key) not in vic("user key list").stdout

    assert converse(["ssh", "-t", "vic@pve@node1", "passwd"], PASSWORD, NEW_PASSWORD, NEW_PASSWORD)
    secrets = []

    def code(shown):
        secrets.extend(re.findall(r"Secret: (\w+)", shown))
        return totp(secrets[0])

    assert converse(["ssh", "-t", "vic@pve@node1", "user tfa add --type totp"], NEW_PASSWORD, code)
    run("pveauth", "refresh")
    assert not vic.gets_in()
    assert sshd.login("vic@pve", NEW_PASSWORD, totp(secrets[0], 1), command="user tfa list")


def test_the_manual_gives_a_student_the_gateway(pveproxy, cluster, host, sshd, scratch):
    host.setup()
    (scratch / "vic.pub").write_text(public(sshd.key).read_text())
    teach_the_client(sshd)
    with Service():
        for script in commands("access.md", "Giving a student the gateway"):
            assert converse(["env", "-C", scratch, "bash", "-e", "-c", script], PASSWORD, PASSWORD)
        guests, account = commands("access.md", "What the student types")
        pveproxy.guests[100].config["serial0"] = "socket"
        everyday, console = guests.rsplit("ssh -t", 1)
        assert_shown("access.md", "What the student types", run("bash", "-e", "-c", everyday).stdout)
        assert pveproxy.guests[100].state == "running"
        with Client("vic@pve", "key", scratch).open("-tt", *console.split("#")[0].split()):
            wait_for_console(pveproxy)
        managed = converse(["bash", "-e", "-c", account], PASSWORD, NEW_PASSWORD, NEW_PASSWORD)
        assert managed and "SHA256:" in managed.output


@pytest.fixture
def proxmoxs_own():
    programs = [Path("/usr/sbin/qm"), Path("/usr/bin/pvesh")]
    for program in programs:
        program.write_text('#!/bin/sh\necho "the real ${0##*/} $*"\n')
        program.chmod(0o755)
    yield
    for program in programs:
        program.unlink()


def test_our_users_find_our_commands_and_others_find_proxmoxs(site, host, sshd, proxmoxs_own):
    ask = "for name in qm qmrestore pct pvesm vzdump pvesh; do command -v $name; done; true"
    ours = [f"{LINKS}/{name}" for name in "qm qmrestore pct pvesm vzdump pvesh".split()]
    joe = site.client("joe@pve")
    assert joe(ask).stdout.split() == joe(f"bash -lc '{ask}'").stdout.split() == ours
    assert all(link in host.login("joe@pve", PASSWORD, command=ask).output for link in ours)
    host.add_account("lee", PASSWORD)
    for user in "root", "lee":
        sshd.authorize(user)
        for line in ask, f"bash -lc '{ask}'":
            assert "/usr/bin/pvesh" in (found := site.client(user)(line).stdout) and LINKS not in found


def test_root_gets_proxmoxs_command_even_with_a_users_path(proxmoxs_own):
    """`su` without a dash keeps it."""
    path = {"PATH": f"{LINKS}:/usr/bin"}
    shown = run("sh", "-c", "qm list; pvesh get /", env=path).stdout
    assert shown == "the real qm list\nthe real pvesh get /\n"


@pytest.mark.parametrize("file, text", [
    ("/etc/ssh/sshd_config.d/90-site.conf", 'SetEnv "SITE=two words" PATH=/opt/site:/usr/bin\n'),
    ("/etc/environment", 'SITE="two words"\nexport PATH="/opt/site:/usr/bin" # ours\n'),
], ids=["sshd", "pam"])
def test_the_hosts_own_variables_stay(cluster, host, sshd, file, text):
    cluster.add_user("joe@pve", PASSWORD)
    Path(file).write_text(text)
    host.setup()
    shown = sshd.login("joe@pve", PASSWORD, command="echo $SITE $PATH").output
    assert shown.endswith(f"two words {LINKS}:/opt/site:/usr/bin\n")


def test_doctor_finds_a_path_that_is_not_set(vic, site, sshd):
    assert complaints() == []
    Path("/etc/profile.d/pveauth.sh").unlink()
    with advised("run `pveauth setup`", about="does not set PATH") as remedy:
        remedy.run()

    # A block that our line would override makes `setup` leave that line out.
    own = Path("/etc/ssh/sshd_config.d/90-site.conf")
    own.write_text("Match User joe@pve\nSetEnv SITE=1\n")
    run("pveauth", "setup", "--yes")
    assert "SetEnv" not in DROP_IN.read_text()
    with advised("to the SetEnv line for that user") as remedy:
        own.write_text(f"Match User joe@pve\nSetEnv SITE=1 {remedy.quoted[0]}\n")
    assert site.client("joe@pve")("echo $SITE; command -v qm").stdout == f"1\n{LINKS}/qm\n"
