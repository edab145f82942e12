"""The facts about pveproxy that we rely on, as its stand-in has them.

The tests that take `joe` also hold on a real node with the recorded guests; those that take `pveproxy` use
the stand-in's own controls.
"""

import json
import socket
import ssl
from pathlib import Path
from urllib.parse import quote

import pytest

from harness import NODE
from servers import pveproxy_keys as keys
from servers.pveproxy import APIDOC, CUT_SHORT, HUGE, NOT_JSON, SILENCE, hang_up
from servers.pveproxy_client import Client, connect, task_path
from servers.pveproxy_http import Wire
from servers.pveproxy_schema import NEWER_CALL, recordings, walk

WEB, CONTAINER = f"/nodes/{NODE}/qemu/100", f"/nodes/{NODE}/lxc/101"
VERSION = "/api2/json/version"
RECORDED = {recording["note"]: recording for recording in recordings("api")}
REFUSALS = [
    "unknown path", "unknown parameter", "bad value", "missing parameter", "bad vmid", "boolean as a word",
    "no permission", "no such guest, no permission", "guest is on another node", "root-only parameter",
    "root-only setting", "root-only call", "console, no permission", "guest exec without an agent",
    "websocket with a bad ticket",
]


@pytest.fixture
def joe(cluster, pveproxy):
    for user in "joe@pve", "vic@pve":
        cluster.add_user(user)
    cluster.append("user.cfg", "user:j\udcfcrg@pve:1:0::::::")
    pveproxy.refusal_delay = 0
    return Client(cluster, "joe@pve")


def served_certificate():
    with connect() as connection:
        return connection.getpeercert(binary_form=True)


def has_closed(connection):
    try:
        return connection.recv(1) == b""
    except (ConnectionError, ssl.SSLEOFError):
        return True


def attach(joe, guest):
    console, offer = joe.open_console(guest)
    console.send(f"{offer['user']}:{offer['ticket']}\n".encode())
    return console


def test_it_serves_the_certificate_in_the_cluster_file_system(joe, cluster):
    assert served_certificate() == ssl.PEM_cert_to_DER_cert(cluster.read("local/pve-ssl.pem"))


def test_the_csrf_token_is_that_of_the_test_vector():
    vector = RECORDED["CSRF test vector, made by Proxmox code"]
    assert keys.csrf_token(vector["pve-www.key"], vector["user"], vector["token"][:8]) == vector["token"]


def test_without_good_credentials_the_answer_is_401_and_has_no_body(joe, cluster):
    assert joe.data("GET", "/version")["release"] == "9.2"
    good, forged = joe.headers, keys.ticket(cluster, "joe@pve").replace(b"joe", b"vic")
    for headers, reason in [
        ({}, "No ticket"),
        ({**good, "Cookie": f"PVEAuthCookie={quote(forged)}"}, "Authentication failed!"),
        ({**good, "Cookie": f"PVEAuthCookie={quote(keys.ticket(cluster, 'joe@pve', 7300))}"}, None),
        (Client(cluster, "nobody@pve").headers, "Authentication failed!"),
        ({"Cookie": good["Cookie"]}, "Permission denied - invalid csrf token"),
        ({**Client(cluster, "vic@pve").headers, "Cookie": good["Cookie"]}, None),
    ]:
        joe.headers = headers
        answer = joe.ask("POST", f"{WEB}/status/stop")
        assert answer == (401, reason or answer.reason, b"")


def test_a_name_outside_ascii_is_in_the_ticket_as_latin_1(joe, cluster):
    client = Client(cluster, "jürg@pve")
    assert client.ask("POST", f"{WEB}/status/stop").status == 200
    client.headers["Cookie"] = client.headers["Cookie"].replace("%FC", "%C3%BC")
    assert client.ask("GET", "/version").status == 401


def test_such_a_name_is_latin_1_in_a_path_too_and_gets_no_console(joe, cluster):
    client = Client(cluster, "jürg@pve")
    upid = client.data("POST", f"{WEB}/status/stop")
    assert upid.endswith(":jürg@pve:") and client.finish(upid)[0] == "OK"
    in_utf_8 = task_path(upid).replace("%FC", "%C3%BC")
    assert client.ask("GET", f"{in_utf_8}/status").json["errors"] == {"upid": "no such task"}
    with pytest.raises(AssertionError, match="401 permission denied - invalid PVEVNC ticket"):
        client.open_console(CONTAINER)


def test_the_path_is_decoded_before_it_is_split_and_empty_segments_do_not_count(joe):
    assert joe.data("GET", f"//nodes%2F{NODE}//%71emu/100%2fconfig/")["name"] == "web"
    assert joe.ask("GET", "/version%0A").status == 200
    assert joe.ask("GET", "/nodes/../version").status != 200


@pytest.mark.parametrize("note", REFUSALS)
def test_a_refusal_is_as_recorded(joe, note):
    recording = RECORDED[note]
    answer = joe.ask(recording["method"], recording["path"].removeprefix("/api2/json"), **recording["params"])
    assert (answer.status, answer.reason) == (recording["status"], recording["reason"])
    assert answer.json == json.loads(recording["body"])


def test_a_refusal_by_the_server_itself_is_not_json(joe):
    recording = RECORDED["DELETE with a body"]
    with connect() as connection:
        answer = joe.send(connection, "DELETE", recording["path"], "a=b")
    assert answer == (501, recording["reason"], recording["body"].encode())


def test_keys_come_in_any_order_and_some_numbers_as_strings(joe):
    answers = [joe.data("GET", f"{WEB}/config") for _ in range(10)]
    assert len({tuple(answer) for answer in answers}) > 1
    assert isinstance(answers[0]["memory"], str) and isinstance(joe.data("GET", "/cluster/nextid"), str)


def test_lists_leave_out_forbidden_guests_and_resources_span_the_nodes(joe):
    assert [guest["vmid"] for guest in joe.data("GET", f"/nodes/{NODE}/qemu")] == [100]
    guests = joe.data("GET", "/cluster/resources", type="vm")
    assert {g["id"]: g["node"] for g in guests} == {"qemu/100": NODE, "lxc/101": NODE, "qemu/300": "node2"}


def test_a_task_can_fail_after_a_200_and_is_its_owners(joe, cluster):
    assert joe.finish(joe.data("POST", f"{WEB}/status/start")) == ("OK", ["TASK OK"])
    again = joe.data("POST", f"{WEB}/status/start")
    assert again.endswith(":qmstart:100:joe@pve:")
    assert joe.finish(again) == ("VM 100 already running", ["TASK ERROR: VM 100 already running"])
    assert Client(cluster, "vic@pve").ask("GET", f"{task_path(again)}/status").status == 403


def test_a_log_has_50_lines_unless_all_are_asked_for(joe):
    upid = joe.data("POST", f"{WEB}/config", description="\n".join(map(str, range(60))))
    assert len(joe.finish(upid)[1]) == 61
    assert len(joe.data("GET", f"{task_path(upid)}/log")) == 50
    assert joe.data("GET", f"{task_path(upid)}/log", start=60, limit=0) == [{"n": 61, "t": "TASK OK"}]


@pytest.mark.parametrize("text, sent", [("Zoë", "Zoë"), ("ë☃", "Ã«â\x98\x83")])
def test_a_log_is_sent_as_a_character_for_each_byte(joe, text, sent):
    log = joe.finish(joe.data("POST", f"{WEB}/config", description=text))[1]
    assert f"update VM 100: -description {sent}" in log


def test_a_backup_of_a_guest_on_another_node_is_a_bare_ok(joe):
    assert joe.data("POST", f"/nodes/{NODE}/vzdump", vmid=300, storage="local") == "OK"


def test_a_connection_serves_100_requests(joe):
    with connect() as connection:
        assert {joe.send(connection, "GET", VERSION).status for _ in range(100)} == {200}
        connection.settimeout(4)
        assert has_closed(connection)


def test_a_connection_is_closed_after_a_refusal(joe):
    with connect() as connection:
        assert joe.send(connection, "GET", "/api2/json/nope").status == 501
        connection.settimeout(4)
        assert has_closed(connection)


def test_an_idle_connection_is_closed(joe):
    with connect() as connection:
        assert joe.send(connection, "GET", VERSION).status == 200 and has_closed(connection)


def test_a_console_demands_the_first_line(joe):
    console, _ = joe.open_console(CONTAINER)
    console.send(b"joe@pve:PVEVNC:wrong\n")
    assert console.receive() is None


def test_a_console_counts_bytes_across_frames(joe):
    joe.finish(joe.data("POST", f"{WEB}/status/start"))
    console = attach(joe, WEB)
    assert console.read_through(b"serial0\r\n").startswith(b"OKstarting serial terminal")
    for piece in b"1:100:40:20:3:\xc3", b"\xbc!0:1:?":
        console.send(piece)
    assert console.read_through(b"?") == "ü!?".encode()


def test_a_console_outlives_its_program_until_the_next_input(joe):
    console = attach(joe, WEB)
    console.read_through(b"VM 100 not running\r\n")
    console.send(b"2")
    console.wire.connection.settimeout(1)
    with pytest.raises(TimeoutError):
        console.receive()
    console.wire.connection.settimeout(120)
    console.send(b"0:1:a")
    while (shown := console.receive()) is not None:
        assert shown == b"a"


def test_each_request_is_recorded_with_its_user(joe, pveproxy):
    joe.ask("PUT", f"{WEB}/config", description="Zoë")
    (request,) = pveproxy.changes()
    assert (request.user, request.path) == ("joe@pve", f"{WEB}/config")
    assert request.parameters == {"description": "Zoë"}


def test_a_task_runs_for_a_few_polls_and_has_no_content_at_first(joe, pveproxy):
    pveproxy.tasks.plan(["one", "two"], "WARNINGS: 1")
    upid = joe.data("POST", f"{WEB}/status/start")
    for lines in ["no content"], ["one"]:
        assert joe.data("GET", f"{task_path(upid)}/status")["status"] == "running"
        assert [line["t"] for line in joe.data("GET", f"{task_path(upid)}/log")] == lines
    assert joe.finish(upid) == ("WARNINGS: 1", ["one", "two", "TASK WARNINGS: 1"])


def test_a_task_outlasts_a_restart_and_can_be_interrupted(joe, pveproxy):
    task = pveproxy.tasks.plan(["waiting"], polls=None)
    upid = joe.data("POST", f"{WEB}/status/start")
    with connect() as connection:
        pveproxy.stop()
        assert has_closed(connection)
    with pytest.raises(ConnectionRefusedError):
        connect()
    pveproxy.start()
    joe.data("DELETE", task_path(upid))
    assert task.interrupted and joe.finish(upid)[1] == ["waiting", "TASK ERROR: received interrupt"]


def test_release_7_has_its_text_only_in_the_status_line(joe, pveproxy):
    pveproxy.release = 7
    answer = joe.ask("GET", f"/nodes/{NODE}/qemu/200/config")
    assert "Permission check failed" in answer.reason and answer.json == {"data": None}


def test_other_certificates_and_addresses(joe, pveproxy):
    seen = {served_certificate()}
    for change in pveproxy.use_wrong_certificate, pveproxy.use_custom_certificate:
        change()
        seen.add(served_certificate())
    assert len(seen) == 3
    pveproxy.listen_on("127.0.0.9")
    socket.create_connection(("127.0.0.9", 8006)).close()
    with pytest.raises(ConnectionRefusedError):
        connect()


def test_faults_on_demand(joe, pveproxy):
    for fault in reversed([NOT_JSON, hang_up, CUT_SHORT, HUGE, SILENCE]):
        pveproxy.route("GET", "/version", fault, times=1)

    def asked():
        wire = Wire(connect())
        wire.connection.sendall(joe.encode("GET", VERSION))
        return wire

    assert joe.ask("GET", "/version").body.startswith(b"<html>")
    assert has_closed(asked().connection)
    with pytest.raises(ConnectionError):
        asked().read(400)
    assert asked().read(1 << 20).endswith(b"aaa")
    silent = asked()
    silent.connection.settimeout(0.2)
    with pytest.raises(TimeoutError):
        silent.read(1)


def test_a_recording_can_be_replayed(joe, pveproxy):
    pveproxy.replay(RECORDED["storages"])
    assert joe.ask("GET", f"/nodes/{NODE}/storage").body.decode() == RECORDED["storages"]["body"]


def test_the_schema_file_can_be_current_stale_or_missing(pveproxy):
    def paths():
        text = Path("/", APIDOC).read_text()
        tree, end = json.JSONDecoder().raw_decode(text, text.index("["))
        assert text.startswith("const apiSchema = ") and "[" in text[end:]
        return {entry["path"] for entry in walk(tree)}

    current = paths()
    pveproxy.install_apidoc("stale")
    assert current - paths() == {NEWER_CALL}
    pveproxy.install_apidoc(None)
    assert not Path("/", APIDOC).exists()


def test_it_serves_from_the_cluster_file_system_too(pmxcfs, joe, cluster):
    assert cluster.read("local/pve-ssl.pem") and joe.ask("POST", f"{WEB}/status/start").status == 200
