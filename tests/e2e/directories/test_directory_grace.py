"""`directory-grace`: who gets in while no server of the realm answers, and what people are told."""

import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scenes.accounts import IDS, id_of
from scenes.directory_sites import (
    BY_GRACE, NEW_PASSWORD, PASSWORD, RECORDS, SILENT, across, kept_hashes, on, record_of, wait_for_hash,
)
from harness import Service, converse, run, totp, wait_until, wrong_totp
from harness.doors import UNAVAILABLE, WRONG
from harness.manual import commands
from scenes.placements import placed
from servers.openldap import PEOPLE
from servers.scripted_ldap import BIND, BIND_DONE, SEQUENCE, elements, encode
from scenes.ssh_keys import public

GRACE = "directory-grace: 72h"
# Only for a server that is known to be silent, since a busy machine can make any other one late.
IMPATIENT = "directory-connect-timeout: 1s"


def logs_in(user, password=PASSWORD):
    return run("pveauth", "login", user, input=password + "\n", check=False).returncode == 0


def by_key(sshd, user):
    return sshd.login(user, key=True, methods="publickey")


@pytest.fixture
def staff(corp, host, sshd):
    """The grace is on, and both users have the test's key."""
    corp.settings(GRACE)
    host.setup(module_arguments="nodelay")
    for user in corp.ann, corp.bob:
        run("pveauth", "user", "key", "add", user, public(sshd.key))
    return corp


@across(("ordinary", "slapd"), ("service", "samba"), ("child", "slapd"))
def test_every_door_stays_open_for_whom_the_directory_has_confirmed(placement, staff, host, sshd, syslog):
    ann, bob = staff.ann, staff.bob
    host.sudoers(f'"{ann}" ALL=(ALL) ALL')
    assert sshd.login(ann, PASSWORD) and not syslog.lines("directory-grace stands in")
    staff.server.stop()

    assert sshd.login(ann, PASSWORD) and by_key(sshd, ann)
    assert len(syslog.lines("sshd", f"directory-grace stands in for {ann}", "Connection refused")) == 2
    for outcome in host.login(ann, PASSWORD), host.sudo(ann, PASSWORD):
        assert outcome.ok and SILENT in outcome.output and BY_GRACE in outcome.output, outcome.output
    assert not sshd.login(ann, NEW_PASSWORD) and not host.sudo(ann, NEW_PASSWORD)
    assert not sshd.login(bob, PASSWORD)
    refused = by_key(sshd, bob)
    assert not refused and SILENT in refused.output


@on("slapd")
def test_an_ssh_user_at_a_terminal_is_told_of_the_grace(staff, sshd):
    assert sshd.login(staff.ann, PASSWORD)
    staff.server.stop()
    client = ["ssh", "-F", "none", "-p", sshd.port, "-l", staff.ann, "-oStrictHostKeyChecking=no"]
    client += ["-oUserKnownHostsFile=/dev/null", "-oIdentityAgent=none"]
    for options, answers in (["-i", sshd.key], []), (["-oPubkeyAuthentication=no"], [PASSWORD]):
        outcome = converse([*client, *options, "127.0.0.1"], *answers, shell_command="true")
        assert outcome.ok and BY_GRACE in outcome.output, outcome.output


@across(("ordinary", "samba"), ("service", "slapd"))
@pytest.mark.parametrize("fault", ["hang", "blackhole"])
def test_a_silent_server_is_an_outage_too(placement, corp, host, tap, fault):
    is_samba = not hasattr(corp.server, "port")
    network = tap(636, tls=True) if is_samba else tap(corp.server.port)
    corp.point(port=network.port, mode="ldap")
    corp.settings(GRACE)
    assert host.pamtester(corp.ann, PASSWORD)
    {"hang": corp.server.hang, "blackhole": network.blackhole}[fault]()
    corp.settings(GRACE, IMPATIENT)
    outcome = host.pamtester(corp.ann, PASSWORD)
    assert outcome.ok and BY_GRACE in outcome.output, outcome.output
    assert not host.pamtester(corp.ann, NEW_PASSWORD) and not host.pamtester(corp.bob, PASSWORD)


@on("slapd")
@placed("ordinary", "service")
def test_without_the_grace_every_door_names_the_cause(placement, staff, host, sshd):
    ann = staff.ann
    staff.settings("directory-keys: sshPublicKey")
    host.sudoers(f'"{ann}" ALL=(ALL) ALL')
    assert sshd.login(ann, PASSWORD) and by_key(sshd, ann) and not kept_hashes()
    staff.server.stop()
    doors = sshd.login(ann, PASSWORD), by_key(sshd, ann), host.login(ann, PASSWORD), host.sudo(ann, PASSWORD)
    for outcome in doors:
        assert not outcome.ok and SILENT in outcome.output, outcome.output


@on("slapd")
@pytest.mark.parametrize("setting", [GRACE, ""])
def test_strangers_are_told_the_same_for_every_name(staff, cluster, host, sshd, scratch, setting):
    cluster.add_user("off@corp", enable=False)
    staff.settings(setting)
    assert logs_in(staff.ann)
    if setting:
        wait_for_hash(staff.ann)

    def hashes_made(user):
        """yescrypt maps its 16 MiB once for each."""
        run("strace", "-o", scratch / "calls", "-e", "trace=mmap", "pveauth", "login", user, input="guess\n",
            check=False)
        return len(re.findall(r"mmap\(NULL, 16\d{6},", (scratch / "calls").read_text()))

    names = staff.ann, staff.bob, "off@corp", "nobody@corp"
    assert [hashes_made(user) for user in names] == [1 if setting else 0] * 4
    staff.server.stop()
    assert [hashes_made(user) for user in names] == [1 if setting else 0] * 4
    for door in sshd.login, host.pamtester:
        (shown,) = {door(user, "guess").output.replace(user, "NAME") for user in names}
        assert SILENT in shown
    assert (WRONG if setting else UNAVAILABLE) in shown
    cluster.add_totp(staff.ann)
    for answer in "123456", "x" * 508 + "123456":
        assert len({host.pamtester(user, answer, arguments="append_code").output for user in names}) == 1
    assert not record_of("nobody@corp").exists() and not record_of("off@corp").exists()


@on("slapd")
def test_the_second_factor_is_still_due(staff, cluster, sshd):
    secret = cluster.add_totp(staff.ann)
    run("pveauth", "refresh")
    assert not sshd.login(staff.ann, PASSWORD, wrong_totp(secret))
    staff.server.stop()
    assert not sshd.login(staff.ann, PASSWORD, wrong_totp(secret)) and not by_key(sshd, staff.ann)
    assert sshd.login(staff.ann, PASSWORD, totp(secret))
    outcome = sshd.login(staff.ann, totp(secret, steps=1), key=True)
    assert outcome.ok and BY_GRACE in outcome.prompts[0]


def test_keys_that_the_directory_holds_count_as_it_last_gave_them(corp, host, sshd):
    corp.settings(GRACE, f"directory-keys: {corp.key_attribute}")
    host.setup(module_arguments="nodelay")
    for user in corp.ann, corp.bob:
        corp.set(user, corp.key_attribute, public(sshd.key).read_text().strip())
        assert by_key(sshd, user)
    corp.set(corp.bob, corp.key_attribute, [])
    assert not by_key(sshd, corp.bob)
    corp.server.stop()
    assert by_key(sshd, corp.ann) and not by_key(sshd, corp.bob)
    # A key shows nothing of the password.
    assert not logs_in(corp.ann)
    corp.settings(GRACE, "directory-keys: description")
    assert not by_key(sshd, corp.ann)


@across(("ordinary", "slapd"), ("service", "samba"))
@pytest.mark.parametrize("change", ["disable", "delete"])
def test_nobody_is_admitted_whom_the_directory_last_refused(placement, staff, host, sshd, change):
    for user in staff.ann, staff.bob:
        assert host.pamtester(user, PASSWORD)
        getattr(staff, change)(user)
    assert not by_key(sshd, staff.ann) and not host.pamtester(staff.bob, "any guess")
    staff.server.stop()
    for user in staff.ann, staff.bob:
        assert not by_key(sshd, user) and not host.pamtester(user, PASSWORD, operations="authenticate")
    assert not kept_hashes()


@across(("ordinary", "samba"), ("service", "slapd"))
def test_no_old_password_comes_back(placement, corp, host):
    corp.settings(GRACE)
    for user in corp.ann, corp.bob:
        assert host.pamtester(user, PASSWORD)
        corp.set_password(user, NEW_PASSWORD)
    corp.server.stop()
    corp.server.start()
    assert host.pamtester(corp.ann, NEW_PASSWORD) and not host.pamtester(corp.bob, PASSWORD)
    # A stranger erases nothing.
    assert not host.pamtester(corp.ann, PASSWORD) and not host.pamtester(corp.ann, "a guess")
    corp.server.stop()
    assert not host.pamtester(corp.ann, PASSWORD) and not host.pamtester(corp.bob, PASSWORD)
    assert host.pamtester(corp.ann, NEW_PASSWORD)


class LateAnswer:
    """Passes LDAP on. Once armed, it holds back the server's answer to one bind with that password."""

    def __init__(self, port):
        self.port, self.password = port, None
        self.is_held, self.may_pass = threading.Event(), threading.Event()

    def __call__(self, client):
        is_late = threading.Event()
        with socket.create_connection(("127.0.0.1", self.port)) as server:
            threading.Thread(target=self.pass_replies, args=(server, client, is_late), daemon=True).start()
            for _, message in elements(client.makefile("rb")):
                if message[2 + message[1]] == BIND and self.password and self.password.encode() in message:
                    self.password = None
                    is_late.set()
                server.sendall(encode(SEQUENCE, message))

    def pass_replies(self, server, client, is_late):
        try:
            for _, reply in elements(server.makefile("rb")):
                if is_late.is_set() and reply[2 + reply[1]] == BIND_DONE:
                    self.held = client
                    self.is_held.set()
                    self.may_pass.wait()
                client.sendall(encode(SEQUENCE, reply))
        except OSError:
            pass


@pytest.fixture
def late(corp, listen):
    proxy = LateAnswer(corp.server.port)
    proxy.listener = listen(proxy)
    corp.point(port=proxy.listener.port)
    corp.settings(GRACE)
    yield proxy
    proxy.may_pass.set()


@on("slapd")
@pytest.mark.parametrize("meanwhile", ["the new password", "the old one is refused", "disabled"])
def test_a_yes_that_arrives_late_brings_nothing_back(corp, late, meanwhile):
    late.password = PASSWORD
    with ThreadPoolExecutor() as pool:
        first = pool.submit(logs_in, corp.ann)
        wait_until(late.is_held.is_set, "the bind")
        if meanwhile == "disabled":
            corp.disable(corp.ann)
        else:
            corp.set_password(corp.ann, NEW_PASSWORD)
        is_new = meanwhile == "the new password"
        assert logs_in(corp.ann, NEW_PASSWORD if is_new else PASSWORD) == is_new
        late.may_pass.set()
        assert first.result() == (meanwhile != "disabled")
    assert logs_in(corp.bob)
    late.listener.shutdown()
    late.listener.server_close()
    assert logs_in(corp.bob) and not logs_in(corp.ann)
    assert logs_in(corp.ann, NEW_PASSWORD) == is_new


@on("slapd")
@placed("ordinary", "service")
def test_a_bind_that_waits_for_a_push_approval_earns_no_grace(placement, corp, late, host, syslog):
    assert host.pamtester(corp.ann, PASSWORD)
    wait_for_hash(corp.ann)
    corp.settings(GRACE, "directory-answer-timeout: 3s")

    def is_refused_after_its_bind():
        late.password = PASSWORD
        outcome = host.pamtester(corp.ann, PASSWORD)
        assert not outcome.ok and UNAVAILABLE in outcome.output, outcome.output
        return late.is_held.is_set()

    wait_until(is_refused_after_its_bind, "a login that gets as far as its bind")
    assert not syslog.lines("directory-grace stands in")


@on("slapd")
@placed("ordinary", "service")
@pytest.mark.parametrize("typed", [PASSWORD, "a guess"])
def test_an_unanswered_bind_takes_the_grace_of_its_own_password_alone(placement, corp, late, host, typed):
    assert host.pamtester(corp.ann, PASSWORD)
    wait_for_hash(corp.ann)
    is_right, late.password = typed == PASSWORD, typed
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(host.pamtester, corp.ann, typed)
        wait_until(late.is_held.is_set, "the bind")
        late.listener.shutdown()
        late.listener.server_close()
        if is_right:
            wait_until(lambda: not kept_hashes(), "the erasure")
            refused = host.pamtester(corp.ann, PASSWORD)
            assert not refused.ok and SILENT in refused.output, refused.output
            late.may_pass.set()
        else:
            late.held.shutdown(socket.SHUT_RDWR)
        assert waiting.result().ok == is_right
    # An approval that comes after all brings the grace back.
    outcome = host.pamtester(corp.ann, PASSWORD)
    assert outcome.ok and BY_GRACE in outcome.output, outcome.output


@on("slapd")
@pytest.mark.parametrize("fault", ["certificate", "bind_dn", "helper"])
def test_no_other_fault_is_an_outage(corp, cluster, authority, scratch, host, fault):
    roots = scratch / "roots.pem"
    roots.write_bytes(authority.certificate.read_bytes())
    corp.point(mode="ldaps", verify=1, capath=roots)
    corp.settings(GRACE)
    assert logs_in(corp.ann)
    wait_for_hash(corp.ann)
    helper = Path("/usr/local/libexec/pveauth/pveauth-helper")
    if fault == "certificate":
        roots.write_bytes(authority.issue("no root")[0].read_bytes())
    elif fault == "bind_dn":
        cluster.write("priv/realm/corp.pw", "wrong\n")
    else:
        run("mount", "--bind", "/bin/false", helper)
    try:
        outcome = host.pamtester(corp.ann, PASSWORD)
    finally:
        run("umount", helper, check=False)
    assert UNAVAILABLE in outcome.output and SILENT not in outcome.output, outcome.output


@on("slapd")
def test_a_name_that_is_not_found_is_an_outage_unless_the_nodes_ports_are_used_up(corp, host):
    hosts, ports = Path("/etc/hosts"), Path("/proc/sys/net/ipv4/ip_local_port_range")
    names, all_ports = hosts.read_text(), ports.read_text()
    hosts.write_text(names + "127.0.0.1 ldap.example.test\n")
    corp.point(server1="ldap.example.test")
    corp.settings(GRACE)
    assert logs_in(corp.ann)
    hosts.write_text(names)
    assert BY_GRACE in host.pamtester(corp.ann, PASSWORD).output
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("", 0))
        ports.write_text("{0} {0}".format(taken.getsockname()[1]))
        try:
            outcome = host.pamtester(corp.ann, PASSWORD)
        finally:
            ports.write_text(all_ports)
    assert UNAVAILABLE in outcome.output and SILENT not in outcome.output, outcome.output


@on("slapd")
def test_a_login_does_not_wait_for_its_hash_and_the_old_one_is_void_at_once(corp, scratch):
    corp.settings(GRACE)
    assert logs_in(corp.ann)
    wait_for_hash(corp.ann)
    corp.set_password(corp.ann, NEW_PASSWORD)
    # This child welcomes its caller, and ends without making the hash.
    child, daemon = scratch / "child", "/usr/local/sbin/pveauthd"
    child.write_text(
        "#!/usr/bin/python3\nimport os, struct\nif not os.fork():\n"
        "    os.write(0, struct.pack('<II', 10, 0) + b'\"Accepted\"')\n    while os.read(0, 999): pass\n"
    )
    child.chmod(0o755)
    run("mount", "--bind", child, daemon)
    try:
        assert logs_in(corp.ann, NEW_PASSWORD)
    finally:
        run("umount", "--lazy", daemon)
    assert not kept_hashes()


@on("slapd")
def test_a_record_serves_only_its_own_person_and_directory(staff, cluster, sshd):
    ann, bob = staff.ann, staff.bob
    cluster.add_user(ann.capitalize())
    run("pveauth", "refresh")
    assert logs_in(ann)
    wait_for_hash(ann)
    staff.server.stop()
    assert not logs_in(ann.capitalize())
    run("cp", record_of(ann), record_of(bob))
    assert not logs_in(bob)
    for elsewhere in {"server1": "127.0.0.2"}, {"base_dn": f"ou=Other,{PEOPLE}"}, {"user_attr": "cn"}:
        staff.point(**elsewhere)
        assert not logs_in(ann), elsewhere
    staff.point(comment="the same directory")
    assert logs_in(ann)
    uid = id_of(ann)
    run("pveauth", "user", "delete", ann)
    cluster.add_user(ann)
    run("pveauth", "refresh")
    run("pveauth", "user", "key", "add", ann, public(sshd.key))
    assert id_of(ann) != uid and not logs_in(ann)
    assert run("pveauth", "explain", ann, "--key", public(sshd.key)).stdout.startswith("no: realm 'corp'")


@on("samba")
def test_a_password_earns_no_grace_for_a_key_that_the_directory_refuses(staff, sshd):
    staff.point(base_dn=staff.dn(staff.bob))
    assert not by_key(sshd, staff.ann) and logs_in(staff.ann)
    staff.server.stop()
    assert logs_in(staff.ann) and not by_key(sshd, staff.ann)


@on("slapd")
def test_while_the_id_file_is_lost_a_record_is_neither_used_nor_wiped(staff, cluster):
    ids = cluster.read(IDS)
    assert logs_in(staff.ann)
    wait_for_hash(staff.ann)
    cluster.write(IDS, "\0")
    assert not logs_in(staff.ann, "a guess")
    staff.server.stop()
    assert not logs_in(staff.ann)
    cluster.write(IDS, ids)
    assert logs_in(staff.ann)


@on("slapd")
def test_a_damaged_record_means_no_grace_until_the_next_answer(staff, sshd):
    assert logs_in(staff.ann)
    wait_for_hash(staff.ann)
    staff.server.stop()
    record = record_of(staff.ann)
    whole = record.read_bytes()
    assert PASSWORD.encode() not in whole
    assert (record.stat().st_mode & 0o777, RECORDS.stat().st_mode & 0o777) == (0o600, 0o700)
    for damaged in b"", whole[:-9], b"\0" * len(whole), whole.replace(b'"uptime":', b'"uptime":1'):
        record.write_bytes(damaged)
        assert not logs_in(staff.ann) and not by_key(sshd, staff.ann)
    record.write_bytes(whole)
    record.chmod(0o666)
    assert not logs_in(staff.ann)
    record.chmod(0o600)
    assert logs_in(staff.ann)
    record.write_bytes(whole[:-9])
    staff.server.start()
    assert logs_in(staff.ann)
    staff.server.stop()
    assert logs_in(staff.ann)


@on("slapd")
def test_the_grace_runs_out_and_logins_under_it_do_not_renew_it(staff, sshd):
    assert logs_in(staff.ann)
    staff.server.stop()
    staff.settings("directory-grace: 3s")
    wait_until(lambda: not logs_in(staff.ann) and not by_key(sshd, staff.ann), "the end of the grace")
    assert kept_hashes()
    with Service():
        wait_until(lambda: not kept_hashes(), "the service's sweep")


@on("slapd")
def test_a_key_does_not_renew_the_password(staff, sshd):
    def moments():
        return re.findall(r'"(confirmed|accepted)":({.*?})', record_of(staff.ann).read_text())

    assert logs_in(staff.ann)
    wait_for_hash(staff.ann)
    before = dict(moments())
    assert by_key(sshd, staff.ann)
    after = dict(moments())
    assert after["accepted"] == before["accepted"] and after["confirmed"] != before["confirmed"]


@on("slapd")
@pytest.mark.parametrize("noticed_by", ["the service", "a refresh", "a guess"])
def test_hashes_go_when_the_setting_does(corp, noticed_by):
    corp.settings(GRACE)
    assert logs_in(corp.ann)
    wait_for_hash(corp.ann)
    corp.settings()
    if noticed_by == "the service":
        with Service():
            wait_until(lambda: not kept_hashes(), "the erasure")
    elif noticed_by == "a refresh":
        run("pveauth", "refresh")
    else:
        assert not logs_in(corp.bob, "a guess")
    corp.server.stop()
    corp.settings(GRACE)
    assert not kept_hashes() and not logs_in(corp.ann)


@on("slapd")
def test_guesses_are_delayed_and_cannot_fill_the_services_memory(pmxcfs, corp, host, scratch):
    corp.settings(GRACE)
    run("pveauth", "refresh")
    host.service("guarded", "auth required pam_pve.so")
    login = ["pamtester", "guarded", corp.ann, "authenticate"]
    with Service() as service, ThreadPoolExecutor(24) as pool:
        run(*login, input=PASSWORD + "\n")
        wait_for_hash(corp.ann)
        corp.server.stop()
        before = service.status("status", "VmHWM")
        guesses = pool.map(lambda n: run(*login, input=f"guess {n}\n", check=False), range(24))
        assert all(WRONG in guess.stderr for guess in guesses)
        assert service.status("status", "VmHWM") - before < 24 << 10
        pauses = ["strace", "-o", scratch / "calls", "-e", "trace=/select|nanosleep"]
        run(*pauses, *login, input="a guess\n", check=False)
        assert re.search(r"tv_sec=[12],", (scratch / "calls").read_text())
        run(*login, input=PASSWORD + "\n")


@on("slapd")
def test_the_manuals_way_through_an_outage(corp, host):
    host.setup()
    (turn_on,) = commands("realms.md", "When the directory does not answer")
    assert logs_in(corp.bob)
    run("bash", "-e", "-c", turn_on)
    assert logs_in(corp.ann)
    corp.server.stop()
    assert logs_in(corp.ann) and not logs_in(corp.bob)
    assert "only those whom directory-grace covers can log in" in run("pveauth", "doctor", check=False).stdout
    run("pveauth", "config", "unset", "directory-grace")
    assert "nobody can log in to realm" in run("pveauth", "doctor", check=False).stdout
