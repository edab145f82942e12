"""qm, pct, pvesm, vzdump and pvesh in a user's hands: who gets them, what they send, help and completion."""

import json
import os
import re
import shutil
from urllib.parse import unquote

import pexpect
import pytest

from scenes.command_line import cells
from scenes.guest_user import NODE_PATH, VM
from harness import converse, run
from harness.manual import commands, transcript
from harness.process import PATIENCE, as_user
from scenes.relay import JOE
from servers.pveproxy_http import Refusal, bad_parameters
from servers.pveproxy_schema import recordings

PASSWORD, SECRET = "secret-one", "Xy7-hunter2"
KEY = "ssh-ed25519 AAAAC3Nz+/= joe@laptop\n"


def sent(pveproxy):
    """The last change."""
    request = pveproxy.changes()[-1]
    return f"{request.method} {request.path}", request.parameters


@pytest.fixture
def links(scratch):
    """The environment of a user whose PATH starts with links to pveauth."""
    for name in "qm", "pct", "pvesm", "vzdump", "qmrestore", "pvesh":
        (scratch / name).symlink_to(shutil.which("pveauth"))
    return {"PATH": f"{scratch}:/usr/local/bin:/usr/bin:/bin"}


def test_while_they_are_off_the_user_is_told_how_to_turn_them_on(guest_user, cluster, pveproxy):
    cluster.write("pveauth.cfg", "")
    for line in "qm", "qm list", "pvesh get /version":
        done = guest_user.attempt(line)
        assert done.returncode == 2 and "config set guest-commands 1" in done.stderr, done
    assert "qm start VMID" in guest_user("qm help") and not pveproxy.requests


def test_root_is_sent_to_proxmoxs_own_also_through_sudo(guest_user, pveauth, pveproxy):
    done = pveauth("qm", "list", check=False)
    assert done.returncode == 2 and "root has Proxmox's own /usr/sbin/qm" in done.stderr
    uid = run("id", "-u", JOE).stdout.strip()
    done = run("pveauth-sudo", "qm", "list", check=False, env={"SUDO_UID": uid})
    assert done.returncode == 2 and "without sudo" in done.stderr
    assert not pveproxy.requests


def test_over_ssh_joe_starts_his_guest_and_no_other(guest_user, pveproxy, sshd):
    started = sshd.login(JOE, PASSWORD, command="qm start 100 && qm status 100")
    assert started.output == "status: running\n"
    assert pveproxy.tasks[-1].facts["user"] == JOE
    refused = sshd.login(JOE, PASSWORD, command="qm start 200")
    assert (refused.status, refused.output) == (255, "Permission check failed (/vms/200, VM.PowerMgmt)\n")


def test_a_guest_is_found_on_any_node(guest_user, pveproxy):
    guest_user("qm start 300")
    assert sent(pveproxy)[0] == "POST /nodes/node2/qemu/300/status/start"
    assert guest_user("qm status 300") == "status: running\n"
    assert "300" not in guest_user("qm list")
    assert "nodes/node1/qemu-server/101.conf' does not exist" in guest_user.refused("qm config 101")


def test_vzdump_goes_to_each_guests_node(guest_user, pveproxy):
    pveproxy.tasks.plan(outcome="no room")
    assert guest_user.refused("vzdump 300 100,101 --compress zstd") == "no room\n"
    backups = [(request.path, request.parameters["vmid"]) for request in pveproxy.changes()]
    assert backups == [("/nodes/node1/vzdump", "100,101"), ("/nodes/node2/vzdump", "300")]
    assert guest_user("vzdump 300 --node node1") == ""
    assert guest_user("vzdump --all --node node2") == guest_user("vzdump 300 --stop") == ""
    assert [request.path for request in pveproxy.changes()[2:]] == ["/nodes/node1/vzdump"] * 2
    assert guest_user("vzdump --all --quiet 1") == "" and pveproxy.tasks[-1].exitstatus == "OK"
    assert sent(pveproxy) == ("POST /nodes/node1/vzdump", {"all": "1"})
    pveproxy.route("GET", "/cluster/resources", [])
    assert "no backup was made" in guest_user.refused("vzdump 300")


def test_what_no_privilege_grants_is_refused_by_name(guest_user, pveproxy):
    for line in "qm unlock 100", "pct exec 101 -- id", "pvesm path local:x", "vzdump --stdout":
        assert f"'{' '.join(line.split()[:2])}' is for root alone" in guest_user.refused(line)
    assert not pveproxy.requests


def test_every_command_with_a_call_makes_it(guest_user, pveproxy):
    pveproxy.route("GET", "/cluster/resources", [])
    examples = {"vmid": "100", "volume": "storage:a/b"}
    for row in recordings("commands"):
        if not row.get("path") or row["tool"] == "vzdump":
            continue
        method = "POST" if (row["tool"], row["command"]) == ("qm", "set") else row["method"]
        pveproxy.route(method, row["path"], None)
        values = {name: examples.get(name, name) for name in row["positional"]}
        guest_user(" ".join([row["tool"], row["command"], *values.values()]), input=f"{SECRET}\n")
        request = pveproxy.requests[-1]
        assert request.method == method
        assert request.path == row["path"].format_map({"storage": "storage", **values, "node": "node1"})
        assert {**request.names, **request.parameters}.items() >= values.items(), row


@pytest.mark.parametrize("schema", ["stale", None])
def test_commands_run_with_an_old_schema_or_none(guest_user, pveproxy, schema):
    pveproxy.install_apidoc(schema)
    pveproxy.guests[100].state = "running"
    assert guest_user("qm set 100 --onboot --memory 640") == "update VM 100: -memory 640 -onboot 1\n"
    guest_user("qm reboot 100 --timeout 5")
    assert ["version", "9.2.11"] in cells(guest_user("pvesh get /version"))
    assert "qemu/300" in guest_user("pvesh get /cluster/resources --type vm")
    listed = guest_user("pvesh ls /nodes/node1/qemu/100/status").split()
    assert listed[2:4] == ["-----" if schema else "?????", "reboot"]
    assert "passed to Proxmox as it is typed" in guest_user("qm help reboot")


def test_passwords_are_asked_for_and_stay_out_of_errors(guest_user, pveproxy, syslog):
    dialogue = converse(["pveauth", "qm", "set", "100", "--cipassword"], "other", "other2", user=JOE)
    assert "do not match" in dialogue.output and not pveproxy.changes()
    dialogue = converse(["pveauth", "qm", "guest", "passwd", "100", "root"], SECRET, SECRET, user=JOE)
    assert dialogue.ok and SECRET not in dialogue.output
    assert sent(pveproxy)[1] == {"username": "root", "password": SECRET}

    pveproxy.route("POST", f"{NODE_PATH}/lxc", lambda request: bad_parameters(request.parameters))
    for rest, typed in ("--password", f"{SECRET}\n"), (f"--password {SECRET}", ""):
        assert "password: (hidden)\n" in guest_user.refused(f"pct create 102 local:t {rest}", input=typed)
        assert sent(pveproxy)[1]["password"] == SECRET
    assert SECRET not in "\n".join(syslog.lines())


def test_files_are_read_with_the_users_own_rights(guest_user, pveproxy, scratch):
    (scratch / "keys").write_text(KEY)
    guest_user(f"qm set 100 --sshkeys {scratch}/keys")
    keys = sent(pveproxy)[1]["sshkeys"]
    assert unquote(keys) == KEY and re.fullmatch(r"[\w%-]+", keys)
    guest_user("pct create 102 local:t --ssh-public-keys - --password", input=f"{SECRET}\n{KEY}")
    assert sent(pveproxy)[1].items() >= {"ssh-public-keys": KEY, "password": SECRET}.items()
    guest_user("pvesm add pbs far --encryption-key autogen --master-pubkey -", input="pem")
    assert sent(pveproxy)[1].items() >= {"encryption-key": "autogen", "master-pubkey": "cGVt"}.items()

    assert "/etc/shadow: Permission denied" in guest_user.refused("qm set 100 --sshkeys /etc/shadow")
    assert "has over" in guest_user.refused("qm set 100 --sshkeys /dev/zero")
    assert len(pveproxy.changes()) == 3


def test_a_program_runs_through_the_guest_agent(guest_user, pveproxy):
    end = {"exited": 1, "exitcode": 0, "out-data": "a\n"}
    pveproxy.route("POST", f"{VM}/agent/exec", {"pid": 7})
    pveproxy.route("GET", f"{VM}/agent/exec-status", end)
    pveproxy.route("GET", f"{VM}/agent/exec-status", {"exited": 0}, times=2)
    shown = guest_user("qm guest exec 100 --pass-stdin --timeout 0 -- grep -h a", input="a\n☃\udcff")
    assert shown == '{\n   "exitcode" : 0,\n   "exited" : 1,\n   "out-data" : "a\\n"\n}\n'
    words = [("command", "grep"), ("command", "-h"), ("command", "a")]
    # Proxmox makes a byte of each character.
    assert pveproxy.changes()[-1].pairs == [*words, ("input-data", "a\n\xe2\x98\x83\xff")]

    pveproxy.route("GET", f"{VM}/agent/exec-status", {"exited": 0})
    assert json.loads(guest_user("qm guest exec 100 --synchronous 0 -- id")) == {"pid": 7}
    done = guest_user.attempt("qm guest exec 100 --timeout 1 -- id")
    assert (json.loads(done.stdout), done.stderr) == ({"pid": 7}, "timeout reached, returning pid\n")
    pveproxy.route("POST", f"{VM}/agent", {"result": {}})
    assert guest_user("qm agent 100 ping") == ""


def test_the_monitor_sends_each_line(guest_user, pveproxy):
    pveproxy.route("POST", f"{VM}/monitor", "VM status: running\n")
    pveproxy.route("POST", f"{VM}/monitor", Refusal(403, "for root only"), times=1)
    shown = guest_user("qm monitor 100", input="stop\n\ninfo status\nq\nnever\n")
    assert shown.splitlines()[1:] == ["ERROR: for root only", "VM status: running"]
    assert [request.parameters["command"] for request in pveproxy.changes()] == ["stop", "info status"]


def test_volumes_are_restored_imported_and_pruned(guest_user, pveproxy):
    guest_user("qmrestore local:backup/a.vma 102 --unique")
    assert sent(pveproxy)[1] == {"archive": "local:backup/a.vma", "vmid": "102", "unique": "1"}

    line = "qm importdisk 100 local:import/a.raw other"
    assert "--target-disk" in guest_user.refused(line)
    assert "already exists" in guest_user.refused(f"{line} --target-disk scsi0")
    shown = guest_user(f"{line} --target-disk scsi1 --format raw")
    assert sent(pveproxy)[1]["scsi1"] == "other:0,import-from=local:import/a.raw,format=raw"
    assert "scsi1: successfully imported disk 'other:" in shown and len(pveproxy.changes()) == 2

    pruning = NODE_PATH + "/storage/{storage}/prunebackups"
    pveproxy.route("GET", pruning, [{"volid": "local:a", "type": "qemu", "vmid": 100, "mark": "remove"}])
    pveproxy.route("DELETE", pruning, lambda request: pveproxy.tasks.begin(request, "prune", "", "removing"))
    line = "pvesm prune-backups local --keep-last 2 --keep-daily 1 --vmid 100"
    assert guest_user(f"{line} --dry-run").split()[-3:] == ["local:a", "qemu/100", "remove"]
    assert len(pveproxy.changes()) == 2 and guest_user(line) == "removing\n"
    assert sent(pveproxy)[1] == {"vmid": "100", "prune-backups": "keep-daily=1,keep-last=2"}

    pveproxy.route("GET", f"{NODE_PATH}/vzdump/extractconfig", lambda request: request.parameters["volume"])
    assert guest_user("pvesm extractconfig local:backup/a.vma") == "local:backup/a.vma\n"


def test_no_text_of_the_servers_drives_the_terminal(guest_user, pveproxy):
    evil = "a\x1b]0;title\x07\x9b2J\u202ez"
    pveproxy.guests[100].config |= {"name": evil, evil: evil}
    pveproxy.guests[100].snapshots[0]["description"] = evil
    pveproxy.route("GET", "/cluster/odd", [{evil: evil}])
    pveproxy.route("POST", f"{VM}/agent", {"result": {evil: evil}})
    pveproxy.route("GET", "/version", bad_parameters({evil: evil}))
    pveproxy.tasks.plan([evil], evil)
    for line in [
        "qm list", "qm config 100", "qm pending 100", "qm status 100 --verbose", "qm listsnapshot 100",
        "qm start 100", "qm agent 100 info", "pvesh get /version",
        *(f"pvesh get /cluster/odd --output-format {to}" for to in ("text", "json", "json-pretty", "yaml")),
    ]:
        done = guest_user.attempt(line)
        shown = done.stdout + done.stderr
        assert "title" in shown and not set(shown) & set("\x1b\x07\x9b\u202e"), line


def test_help_comes_from_the_table_and_the_schema(guest_user, pveauth):
    assert "qm COMMAND" in pveauth("help").stdout and "console VMID" in guest_user("help")
    page = guest_user("qm help set")
    assert page == guest_user("qm set --help") == pveauth("help", "qm", "set").stdout
    assert "--cipassword [PASSWORD]" in page and "--onboot [0|1]" in page and "--vmid" not in page
    assert re.search(r"For root alone: .*\bexec\b", guest_user("pct help"))
    assert "qm disk resize VMID DISK SIZE" in guest_user.refused("qm disk")
    assert "--compress" in guest_user("vzdump help")
    path = "/nodes/node1/qemu/100/snapshot"
    usage = f"USAGE: pvesh get {path}\nUSAGE: pvesh create {path} --snapname <string> [OPTIONS]\n"
    assert guest_user(f"pvesh usage {path}") == usage


def test_completion_offers_the_users_own_guests(guest_user, links):
    for line, offered in {
        "qm sta": "status start",
        "qm start ": "100 300",
        "pct enter ": "101",
        "vzdump 100 1": "100 101",
        "qm create ": "102",
        "qm rollback 100 ": "s1",
        "qm migrate 100 ": "node1 node2",
        "qm set 100 --onb": "--onboot",
        "qm help disk res": "resize rescan",
        "vzdump --mode s": "snapshot suspend stop",
        "pvesm list l": "local",
        "pvesh get /nodes/node1/qemu/1": "/nodes/node1/qemu/100",
        "pvesh get /cluster/resources --ty": "--type",
    }.items():
        words = line.split(" ")
        assert run("pveauth", "complete", "--", *words, user=JOE).stdout.split() == offered.split(), line
        # Proxmox's own script for bash asks in this way.
        shell = {**links, "COMP_LINE": line, "COMP_POINT": str(len(line))}
        asked = run(words[0], "bashcomplete", words[0], words[-1], words[-2], user=JOE, env=shell)
        assert asked.stdout.split() == offered.split(), line
    assert guest_user("complete -- console ''").split() == ["100", "101", "300"]
    guest_user.service.end()
    assert guest_user("complete -- qm start ''") == ""


def test_tab_completes_a_guest_in_bash(guest_user, links):
    program, *words = [*as_user(JOE), "bash", "--norc"]
    environment = {**os.environ, **links, "TERM": "dumb"}
    with pexpect.spawn(program, words, encoding="utf-8", timeout=PATIENCE, env=environment) as bash:
        # The second is how Proxmox's packages register their commands.
        bash.sendline("source <(pveauth completion bash); complete -C 'qm bashcomplete' qm; echo re''ady")
        bash.expect("ready")
        for typed in "pveauth qm start 3", "qm start 3":
            # Ctrl-A goes to the start of the line, to turn it into an echo.
            bash.sendline(f"{typed}\tEND\x01echo go''t ")
            bash.expect(r"got ([^\r]*)END")
            assert bash.match[1] == f"{typed}00 "


def test_the_manual(guest_user, cluster, pveproxy, links, scratch):
    def follow(script, user=JOE):
        return run("bash", "-e", "-c", f"exec 2>&1; cd {scratch}\n{script}", user=user, env=links).stdout

    cluster.write("pveauth.cfg", "")
    follow(*commands("access.md", "Guests"), user=None)
    for command, shown in transcript("access.md", "Guests"):
        assert re.sub(r"(?m) +$", "", follow(f"{command} || true")) == shown
    (scratch / "id_ed25519.pub").write_text(KEY)
    scripted = follow(*commands("access.md", "Guests in scripts"))
    assert scripted.endswith('"type":"qemu","uptime":0,"vmid":300}]\n')
    assert pveproxy.guests[100].snapshots[-1]["name"] == "nightly"
