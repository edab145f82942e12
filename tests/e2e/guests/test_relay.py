"""The relay of guest commands: for whom it acts, what it passes on, and where a ticket may go."""

import re
import threading
from pathlib import Path
from urllib.parse import unquote

import pytest

from harness import run, totp, wait_until, wrong_totp
from scenes.relay import ANN, JOE, Caller, Refused, helpers
from servers import pveproxy_keys as keys
from servers.pveproxy import CREDENTIAL, GIVE_CREDENTIALS
from servers.pveproxy_http import Refusal

START = "/nodes/node1/qemu/100/status/start"
PASSWORD = "a-local-password"


def refusal(user: str | None, method: str = "GET", path: str | list[str] = "/version", *answers: str) -> str:
    with pytest.raises(Refused) as raised:
        Caller(user).call(method, path, *answers)
    return str(raised.value)


def add_local(cluster, name: str, *options: str) -> None:
    run("useradd", *options, name)
    run("chpasswd", input=f"{name}:{PASSWORD}")
    cluster.add_user(f"{name}@pam")


@pytest.mark.parametrize("volume", ["pmxcfs", "cluster"])
def test_calls_are_made_as_the_user_and_proxmox_decides(volume, request):
    request.getfixturevalue(volume)
    pveproxy, service = request.getfixturevalue("pveproxy"), request.getfixturevalue("relay")
    pveproxy.guests[200].users = {ANN}
    joe, ann = Caller(JOE), Caller(ANN)
    assert joe.greeting == {"node": "node1", "user": JOE}
    assert joe.call("POST", START).endswith(":qmstart:100:joe@pve:")
    assert joe.call("PUT", "/nodes/node1/qemu/100/config", description="Zoë; a=b&c\n+") is None
    assert pveproxy.guests[100].config["description"] == "Zoë; a=b&c\n+"
    assert ann.call("GET", "/nodes/node1/qemu/200/config")["name"] == "secret"
    with pytest.raises(Refused, match=r"^Denied: Permission check failed \(/vms/200, VM.Audit\)$"):
        joe.call("GET", "/nodes/node1/qemu/200/config")
    assert [seen.user for seen in pveproxy.requests] == [JOE, JOE, ANN, JOE]

    both = helpers(service)
    assert len(both) == 2
    assert all("Uid:\t65534\t65534\t65534" in (helper / "status").read_text() for helper in both)
    joe.close()
    ann.close()
    wait_until(lambda: not any(helper.exists() for helper in both), "the helpers' end")


def test_calls_take_no_worker_from_logins(pmxcfs, relay):
    joe = Caller(JOE)
    joe.call("GET", "/version")
    before = pmxcfs.counts()["readdir"]
    for _ in range(50):
        joe.call("GET", "/version")
    assert pmxcfs.counts()["readdir"] - before < 25


def test_a_name_that_is_not_ascii_and_a_new_key(cluster, pveproxy, relay):
    cluster.add_user("j\udcfcrg@pve")
    wait_until(lambda: run("id", "jürg@pve", check=False).returncode == 0, "the account")
    caller = Caller("jürg@pve")
    task = caller.call("POST", START)
    assert caller.call("GET", f"/nodes/node1/tasks/{task}/status")["user"] == "jürg@pve"
    with pytest.raises(Refused, match="Proxmox opens none for a user whose name is not ASCII"):
        Caller("jürg@pve").open_console()
    cluster.write("priv/authkey.key", (keys.key_pair("node") / "key").read_text())
    cluster.write("authkey.pub", (keys.key_pair("node") / "public").read_text())
    assert caller.call("GET", "/version")["release"] == "9.2"
    assert {seen.user for seen in pveproxy.requests} == {"jürg@pve"}


@pytest.mark.parametrize("file, old, new, said", [
    ("pveauth.cfg", "guest-commands: 1", "", "root turns them on with `pveauth config set guest-commands 1`"),
    ("user.cfg", "user:joe@pve:1:0", "user:joe@pve:0:0", "the user is disabled"),
    ("user.cfg", "user:joe@pve:1:0", "user:joe@pve:1:9", "the account has expired"),
    ("user.cfg", "joe@pve:PVESysAdmin", "joe@pve:PVEVMAdmin", "the user lacks Sys.Console on /nodes/node1"),
])
def test_each_call_and_each_console_needs_the_setting_and_a_standing(
    cluster, pveproxy, relay, file, old, new, said
):
    joe, console = Caller(JOE), Caller(JOE).open_console()
    joe.call("GET", "/version")
    cluster.replace(file, old, new)
    with pytest.raises(Refused, match=f"^Denied: .*{said}"):
        joe.call("POST", START)
    with pytest.raises(Refused, match=f"^Denied: the console was closed: .*{said}"):
        console.ending()
    wait_until(lambda: pveproxy.consoles[0].has_closed, "the end of the console's connection")
    assert said in refusal(JOE)
    assert [change.segments[-1] for change in pveproxy.changes()] == ["termproxy"]


def test_an_account_is_not_the_next_holder_of_its_name(cluster, pveproxy, relay):
    joe, uid = Caller(JOE), run("id", "-u", JOE).stdout.strip()
    snapshot = Path("/var/lib/pveauth/accounts")
    # The node cannot follow the change, so that only the id file tells of it.
    run("mount", "--bind", "-o", "ro", snapshot.parent, snapshot.parent)
    try:
        run("pveauth", "user", "delete", JOE)
        run("pveauth", "user", "add", JOE)
        cluster.grant("/nodes", JOE, "PVESysAdmin")
        assert run("id", "-u", JOE).stdout.strip() == uid
        with pytest.raises(Refused, match="the user who had this account was deleted"):
            joe.call("GET", "/version")
    finally:
        run("umount", "--lazy", snapshot.parent)
    assert not pveproxy.requests


def test_never_root_nor_a_system_account(cluster, pveproxy, relay):
    cluster.add_user("root@pam")
    add_local(cluster, "printer", "--system")
    cluster.add_user("nobody@pam")
    assert "never acts as root@pam" in refusal(None)
    for account in "printer", "nobody":
        assert refusal(account) == f"Denied: permission denied for {account}@pam: it is a system account"
    run("useradd", "stranger")
    assert "stranger@pam: no such user" in refusal("stranger")
    assert pveproxy.connections == 0


def test_a_local_account_that_owes_a_factor_confirms_even_a_read(cluster, pveproxy, relay, syslog):
    add_local(cluster, "lee")
    before = Caller("lee")
    before.call("GET", "/version")
    assert pveproxy.requests.pop().user == "lee@pam"

    secret = cluster.add_totp("lee@pam")
    with pytest.raises(Refused, match="^Denied: permission denied for lee@pam"):
        before.call("GET", "/version", PASSWORD, wrong_totp(secret))
    syslog.expect("authentication failure", "user=lee@pam", "account=lee")
    assert not pveproxy.requests

    lee = Caller("lee")
    lee.call("GET", "/version", PASSWORD, totp(secret))
    assert "qmstart:100:lee@pam" in lee.call("POST", START)
    with pytest.raises(AssertionError, match="there came Password"):
        Caller("lee").open_console()
    # Another factor is a reset, which ends the confirmation.
    cluster.add_totp("lee@pam")
    with pytest.raises(AssertionError, match="there came Password"):
        lee.call("GET", "/version")


def test_guest_commands_allow_no_more_guesses_at_once_than_other_doors(cluster, relay):
    add_local(cluster, "lee")
    cluster.add_totp("lee@pam")
    callers = [Caller("lee") for _ in range(4)]
    for caller in callers:
        caller.begin("GET", "/version")
        assert caller.receive()[0] == "Password"
    assert "too many logins at once" in refusal("lee")


def test_no_call_that_gives_a_credential_reaches_proxmox(pveproxy, relay):
    joe = Caller(JOE)
    for call in [*GIVE_CREDENTIALS, "POST /nodes/node1/execute", "GET /nodes/node1/qemu/100/vncwebsocket"]:
        method, path = re.sub(r"\{\w+\}", "x", call.format_map({
            "node": "node1", "vmid": 100, "userid": JOE, "tokenid": "t"
        })).split()
        with pytest.raises(Refused, match="^Denied: pveauth does not pass on"):
            joe.call(method, [path.replace("/", "//")])
    assert "control character" in refusal(JOE, "POST", "/nodes/node1/termproxy\n")
    with pytest.raises(Refused, match="is not a node's name"):
        Caller(JOE).open_console(node="node1/termproxy")
    assert not pveproxy.requests

    # What is encoded once more stays so, and leads nowhere.
    for path in "/nodes/node1/termprox%79", "/nodes/node1%2Ftermproxy", "/nodes/node1/termproxy?":
        said = refusal(JOE, "POST", path)
        assert said.startswith("NotFound") and CREDENTIAL not in said
    assert joe.call("GET", "/access/permissions")


def test_a_ticket_that_proxmox_quotes_does_not_reach_the_user(pveproxy, relay, syslog):
    def quoted(request) -> str:
        cookie = request.headers["cookie"]
        return f"{cookie} {unquote(cookie)} {request.headers['csrfpreventiontoken']}"

    joe = Caller(JOE)
    pveproxy.route("POST", START, lambda request: [{"n": 1, "t": quoted(request)}], times=1)
    assert joe.call("POST", START)[0]["t"].count("***") == 3
    for pveproxy.release in 7, 9:
        pveproxy.route("POST", START, lambda request: Refusal(500, quoted(request), {"a": quoted(request)}))
        with pytest.raises(Refused, match=r"PVE:joe@pve:\w{8}::\*\*\*"):
            joe.call("POST", START)
    joe.open_console().send("Keys", b"\r")
    joe.read_through(b"# ")

    secrets = {pveproxy.consoles[0].ticket[-40:-2]}
    for seen in pveproxy.changes():
        cookie = seen.headers["cookie"]
        secrets |= {cookie[-60:-10], unquote(cookie)[-40:-2], seen.headers["csrfpreventiontoken"][9:]}
    assert not [secret for secret in secrets if secret in joe.received.decode("latin-1") + syslog.text]


def test_nothing_is_sent_to_a_server_with_another_certificate(cluster, pveproxy, relay):
    pveproxy.use_custom_certificate()
    joe = Caller(JOE)
    joe.call("GET", "/version")
    pveproxy.requests.clear()
    # It is the second of the chain in pveproxy-ssl.pem.
    pveproxy.use_wrong_certificate()
    for method, path in ("GET", "/version"), ("POST", START):
        assert re.match("Unreachable: the server at 127.0.1.1:8006 .* nothing", refusal(JOE, method, path))
    with pytest.raises(Refused, match="does not have this node's certificate"):
        Caller(JOE).open_console()
    (cluster.directory / "nodes/node1/pveproxy-ssl.pem").unlink()
    with pytest.raises(Refused, match="does not have this node's certificate"):
        joe.call("GET", "/version")
    assert not pveproxy.requests


def test_only_an_address_of_this_host_is_used(pveproxy, relay):
    """The network is the sandbox's own. The route to each foreign address ends at this test's interface."""
    hosts = Path("/etc/hosts")
    before = hosts.read_text()
    run("sh", "-ec", """
        ip link add near type veth peer name far
        for end in near far; do ip link set $end up; done
        for own in 192.0.2.1/24 192.0.2.2/24 '2001:db8::1/64 nodad'; do ip address add $own dev near; done
        echo 1 >/proc/sys/net/ipv4/ip_nonlocal_bind; echo 1 >/proc/sys/net/ipv6/ip_nonlocal_bind
    """)
    try:
        for foreign in "192.0.2.9", "2001:db8::9", "::ffff:192.0.2.9":
            hosts.write_text(f"{foreign} node1\n")
            assert refusal(JOE).startswith("Untrusted: node1 stands for no address of this host"), foreign
        for own in "192.0.2.2", "2001:db8::1", "127.0.0.1":
            pveproxy.listen_on(own)
            assert Caller(JOE).call("GET", "/version")
    finally:
        hosts.write_text(before)
        run("ip", "link", "delete", "near")
        for family in "ipv4", "ipv6":
            Path(f"/proc/sys/net/{family}/ip_nonlocal_bind").write_text("0")


def test_changes_are_logged_without_their_secrets(pveproxy, relay, syslog):
    joe = Caller(JOE)
    joe.call("GET", "/version")
    with pytest.raises(Refused):
        joe.call("POST", "/nodes/node1/qemu/200/status/start")
    assert not syslog.lines("command=pvesh")
    joe.call("PUT", "/nodes/node1/qemu/100/config", cipassword="hunter2")
    fields = "changed; service=pveauth rhost=- user=joe@pve account=joe@pve"
    syslog.expect(f"{fields} command=pvesh set /nodes/node1/qemu/100/config --cipassword ***")
    with pytest.raises(Refused):
        joe.call("PUT", "/nodes/node1/qemu/100/config", args="-S")
    syslog.expect("change failed;", "--args *** reason=only root can set 'args' config")
    joe.open_console()
    syslog.expect("changed;", "user=joe@pve", "command=console 101")
    assert "hunter2" not in syslog.text

    # A user who leaves before the answer is in the log all the same.
    has_left = threading.Event()
    pveproxy.route("POST", START, lambda _: has_left.wait(120))
    leaver = Caller(ANN)
    leaver.begin("POST", START)
    wait_until(lambda: pveproxy.changes()[-1].user == ANN, "the change")
    leaver.close()
    has_left.set()
    syslog.expect("changed;", "user=ann@pve", f"command=pvesh create {START}")


def test_fifty_consoles_leave_the_service_small_and_logins_their_places(pmxcfs, pveproxy, relay):
    consoles = [Caller(JOE).open_console() for _ in range(50)]
    for console in consoles:
        console.send("Keys", b"\r")
        console.read_through(b"# ")
    assert relay.status("status", "VmRSS") < 40 << 10
    assert JOE in run("pveauth", "user", "list", user=JOE).stdout
    commands = [Caller(JOE) for _ in range(14)]
    with pytest.raises(AssertionError, match="Busy"):
        Caller(JOE)
    assert JOE in run("pveauth", "user", "list", user=JOE).stdout
    assert commands[0].call("GET", "/version") == Caller(ANN).call("GET", "/version")
