"""The helpers that the service keeps for a directory, with their open connections."""

import os
import random
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import CHECKOUT, run, wait_until
from harness.doors import UNAVAILABLE
from scenes.kept_helpers import LOST, Phone, helpers, warm_up
from servers.certificates import Authority
from servers.openldap import PEOPLE, READER, SUFFIX, person, person_dn
from servers.scripted_ldap import BIND, SEARCH

PASSWORD = "a secret of ann's that is long enough to outlast a free"
ANN, BOB = person("ann", PASSWORD), person("bob", "secret of bob")
PAM_AUTH_ERR = 7
CROWD = int(os.environ.get("CROWD", 1500))


@pytest.fixture(autouse=True)
def node(pmxcfs, cluster, service):
    cluster.add_user("ann@corp")
    cluster.add_user("bob@corp")


@pytest.fixture
def ann(host):
    host.service("kept", "auth required pam_pve.so nodelay\naccount required pam_pve.so")
    return lambda password=PASSWORD: host.pamtester("ann@corp", password, service="kept")


@pytest.fixture
def wire(cluster, openldap, tap, ann):
    server = openldap(ANN, BOB)
    wire = tap(server.port)
    server.add_realm(cluster, port=wire.port)
    warm_up(wire, ann)
    return wire


def test_a_users_connection_is_never_searched_on(wire, ann, host, service):
    assert not ann("wrong") and not host.pamtester("stranger@corp", PASSWORD) and ann()
    assert host.pamtester("bob@corp", "secret of bob") and not host.pamtester("bob@corp", PASSWORD)
    for requests in wire.connections:
        users = [at for at, (kind, name) in enumerate(requests) if kind == BIND and name.endswith(PEOPLE)]
        if users:
            assert (BIND, READER) in requests[:users[0]]
            assert SEARCH not in [kind for kind, _ in requests[users[0]:]]
    for helper in helpers(service):
        assert re.search(r"Uid:(\t65534){4}", Path(f"/proc/{helper}/status").read_text())


def test_a_connection_that_a_firewall_forgot_costs_no_refusal_and_no_second_bind(wire, ann, syslog):
    for password in PASSWORD, "wrong":
        binds = wire.binds(person_dn("ann"))
        wire.forget_connections()
        assert bool(ann(password)) == (password == PASSWORD)
        assert wire.binds(person_dn("ann")) == binds + 1
        warm_up(wire, ann)
    assert not syslog.lines(LOST)


def test_a_proxy_that_allows_no_bind_after_a_users(wire, ann):
    def hang_up(request):
        if any(requests[-1] is request and (BIND, person_dn("ann")) in requests[:-1]
               for requests in wire.connections if requests):
            raise ConnectionError

    wire.before, binds = hang_up, wire.binds(person_dn("ann"))
    assert ann() and ann() and ann()
    assert wire.binds(person_dn("ann")) == binds + 3


def test_a_bind_that_waits_for_a_phone_holds_up_nobody(wire, ann, host):
    phone = Phone(wire, person_dn("bob"))
    with ThreadPoolExecutor() as pool:
        bobs = [pool.submit(host.pamtester, "bob@corp", "secret of bob", service="kept") for _ in range(3)]
        wait_until(lambda: wire.binds(person_dn("bob")) == 3, "the pushes")
        assert ann() and not ann("wrong") and not any(bob.done() for bob in bobs)
        phone.approved.set()
        assert all(bob.result() for bob in bobs) and wire.binds(person_dn("bob")) == 3


def test_a_late_answer_reaches_no_other_login(cluster, wire, ann, host):
    cluster.write("pveauth.cfg", "directory-answer-timeout: 2\n")
    warm_up(wire, ann)
    phone = Phone(wire, person_dn("bob"))
    assert UNAVAILABLE in host.pamtester("bob@corp", "secret of bob").output
    phone.approved.set()
    assert not ann("wrong") and wire.binds(person_dn("bob")) == 1


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "hung"])
def test_a_helper_that_fails_is_replaced(cluster, wire, ann, service, syslog, fate):
    cluster.write("pveauth.cfg", "directory-connect-timeout: 3s\n")
    warm_up(wire, ann)
    [helper] = wait_until(lambda: len(found := helpers(service)) == 1 and found, "the old helper's end")
    os.kill(helper, fate)
    assert ann()
    assert not Path(f"/proc/{helper}").exists() and not syslog.lines(LOST)


def test_a_helper_that_dies_in_a_bind_is_not_followed_by_another_bind(wire, ann, service):
    def kill(request):
        for helper in helpers(service) if request.name == person_dn("ann") else []:
            os.kill(helper, signal.SIGKILL)

    wire.before, binds = kill, wire.binds(person_dn("ann"))
    assert UNAVAILABLE in ann().output and wire.binds(person_dn("ann")) == binds + 1


def test_a_changed_realm_or_bind_password_counts_at_once(cluster, wire, ann):
    for file, old, new in [
        ("priv/realm/corp.pw", "reader-secret", "another"),
        ("domains.cfg", READER, f"cn=nobody,{SUFFIX}"),
        ("domains.cfg", f"base_dn {PEOPLE}", f"base_dn ou=Nowhere,{SUFFIX}"),
        ("domains.cfg", "server1 127.0.0.1", "server1 127.0.0.2"),
        ("domains.cfg", "\tuser_attr", "\tmode ldap+starttls\n\tuser_attr"),
    ]:
        cluster.replace(file, old, new)
        assert UNAVAILABLE in ann().output, new
        cluster.replace(file, new, old)
        warm_up(wire, ann)


@pytest.mark.parametrize("changed", ["capath", "a file in capath", "capath on pmxcfs", "certkey"])
def test_a_changed_certificate_counts_at_once(cluster, openldap, authority, ann, scratch, syslog, changed):
    server = openldap(ANN, settings=f"TLSCACertificateFile {authority.certificate}\nTLSVerifyClient demand")
    certificate, key = (Path(shutil.copy(file, scratch)) for file in authority.issue("client"))
    roots = cluster.directory / "priv" if "pmxcfs" in changed else scratch / "roots"
    roots.mkdir(exist_ok=True)
    root = Path(shutil.copyfile(authority.certificate, roots / "ca.pem"))
    capath = roots if changed == "a file in capath" else root
    other = Authority(scratch, "other")
    server.add_realm(cluster, mode="ldaps", verify=1, capath=capath, cert=certificate, certkey=key)
    warm_up(server, ann)
    if changed == "certkey":
        key.write_bytes(other.issue("stranger")[1].read_bytes())
    else:
        root.write_text(other.certificate.read_text() + "\n" * 9)
    assert UNAVAILABLE in ann().output and not syslog.lines(LOST)


def test_a_capath_that_is_a_directory_of_the_clusters(cluster, openldap, authority, ann, scratch):
    cluster.write("priv/roots/ca.pem", authority.certificate.read_text())
    openldap(ANN).add_realm(cluster, mode="ldaps", verify=1, capath=cluster.directory / "priv/roots")
    assert ann() and ann()
    cluster.write("priv/roots/ca.pem", Authority(scratch, "other").certificate.read_text())
    assert UNAVAILABLE in ann().output


@pytest.mark.parametrize("way", ["direct", "a link"])
def test_the_service_leaves_a_certificate_on_the_mount_to_others(
    cluster, openldap, authority, ann, service, scratch, way
):
    """A call on the mount can hang for ever."""
    cluster.write("priv/ca.pem", authority.certificate.read_text())
    server = openldap(ANN)
    root, link = cluster.directory / "priv/ca.pem", scratch / "link.pem"
    link.symlink_to(root)
    server.add_realm(cluster, mode="ldaps", verify=1, capath=root if way == "direct" else link)
    warm_up(server, ann)
    command = ["strace", "--follow-forks", "--detach-on=execve", "--trace=%file", f"--attach={service.pid}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
        assert "attached" in tracer.stderr.readline()
        with ThreadPoolExecutor() as pool:
            calls = pool.submit(tracer.stderr.read)
            outcome = ann()
            tracer.terminate()
    others = [call for call in calls.result().splitlines() if "readlink" not in call]
    assert outcome and "/etc/pve" in calls.result()
    assert not [call for call in others if str(root) in call or str(link) in call]


def test_helpers_end_with_their_realm_and_with_the_service(cluster, wire, ann, service):
    realm = cluster.read("domains.cfg")
    assert helpers(service)
    cluster.write("domains.cfg", "")
    wait_until(lambda: not helpers(service), "the helper's end")
    cluster.write("domains.cfg", realm)
    assert ann()
    [helper] = helpers(service)
    service.end()
    wait_until(lambda: not Path(f"/proc/{helper}").exists(), "the helper's end")
    assert ann()


def writable_memory(pid):
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for start, end in re.findall(r"(?m)^(\w+)-(\w+) rw", Path(f"/proc/{pid}/maps").read_text()):
            try:
                yield os.pread(memory.fileno(), int(end, 16) - int(start, 16), int(start, 16))
            except OSError:
                pass


@pytest.mark.parametrize("mode", ["ldap", "ldaps"])
def test_no_password_stays_in_memory(cluster, openldap, ann, service, mode):
    openldap(ANN).add_realm(cluster, mode=mode)
    assert ann() and ann() and ann()
    # The allocator overwrites the start of what is freed.
    piece = PASSWORD.encode()[16:32]
    forms = piece, ",".join(map(str, piece)).encode()

    def holds(pid, *texts):
        return any(text in part for part in writable_memory(pid) for text in texts)

    [helper] = helpers(service)
    assert holds(helper, READER.encode())
    for pid in helper, service.pid:
        wait_until(lambda: not holds(pid, *forms), "the wiping", patience=20)


@pytest.mark.long
def test_a_crowd_of_logins_each_get_their_own_answer(cluster, openldap, authority, host, service):
    names, drivers, chance = [f"user{number}" for number in range(200)], 5, random.Random(22)
    server = openldap(*(person(name, f"secret of {name}") for name in names))
    server.add_realm(cluster, mode="ldaps", verify=1, capath=authority.certificate)
    cluster.append("user.cfg", *(f"user:{name}@corp:1:0::::::" for name in [*names, "leaver"]))
    host.service("many", "auth required pam_pve.so nodelay\naccount required pam_permit.so")
    host.service("other", "")
    program = host.compile(CHECKOUT / "tests/e2e/programs/logins.c", "-lpam")

    def attempt():
        name = chance.choice([*names, "leaver", "stranger"])
        owner = name if name in names and chance.random() < 0.5 else chance.choice(names)
        return f"{name}@corp\tsecret of {owner}\n", f"{0 if name == owner else PAM_AUTH_ERR} 1"

    def drive(attempts):
        lines, expected = zip(*attempts)
        assert run(program, "many", input="".join(lines), timeout=900).stdout.splitlines() == list(expected)

    shares = [[attempt() for _ in range(CROWD // drivers)] for _ in range(drivers)]
    with ThreadPoolExecutor(drivers) as pool:
        list(pool.map(drive, shares))
    # One bind for each login of a user whom the directory has, and few connections.
    known = sum(line.startswith("user") for share in shares for line, _ in share)
    assert len(re.findall(r'BIND dn="uid=user.* method=128', server.log)) == known
    assert server.log.count("ACCEPT") < CROWD // 10
    wait_until(lambda: len(helpers(service)) == 1, "the end of the spare helpers")
