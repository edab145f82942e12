"""A user's guest commands print over ssh what root's printed on a real node."""

import json
import re
from pathlib import Path

from scenes.guest_user import FAILED
from servers.pveproxy import APIDOC
from servers.pveproxy_schema import SCHEMA, recordings, walk

# Where ours says the same in its own words, or the API says less than root's command sees.
OTHER_WORDS = {
    "qm set 100 --s 1": "--s is ambiguous: ",
    "qm set 100 --nope 1": "nope: property is not defined in schema",
    "qm start": "VMID is missing; usage: qm start VMID",
    "qm start 100 200": "unexpected argument '200'",
    "qm start --skiplock 100": "VMID is missing",
    "qm terminal 200": "a console needs a terminal",
    "pvesh get /nope": "does not pass on GET /nope",
    "qm config 999": "Permission check failed (/vms/999, VM.Audit)",
}
OTHER_OUTPUT = {
    "pvesm alloc local 100 vm-100-disk-9.raw 1M": "successfully created 'local:100/vm-100-disk-9.raw'\n",
    "pvesh set /nodes/node1/qemu/100/config --memory 512": "",
    # Root's skips a guest of another node.
    "vzdump 300": (
        "INFO: starting new backup job: vzdump 300 --node node2\nINFO: Starting Backup of VM 300 (qemu)\n"
        "INFO: Finished Backup of VM 300 (00:00:00)\nINFO: Backup job finished successfully\n"
    ),
}
# The stand-in does not know the logs of these tasks by itself.
RECORDED_LOGS = ["qm disk resize 100 scsi0 +1M", "vzdump 201 --storage local --mode stop"]
TITLES = {
    "id": "ID", "node": "Node", "pid": "PID", "starttime": "Starttime", "type": "Type", "upid": "UPID",
    "user": "User", "endtime": "Endtime", "status": "Status",
}


def install_the_nodes_schema():
    """The excerpt has no titles, and is older than the recorded node by one column."""
    tree = json.loads(SCHEMA.read_text())
    entries = {entry["path"]: entry for entry in walk(tree)}

    def columns(path):
        return entries[path]["info"]["GET"]["returns"]["items"]["properties"]

    columns("/cluster/resources")["host-arch"] = {"optional": 1, "type": "string"}
    for name, title in TITLES.items():
        columns("/nodes/{node}/tasks")[name]["title"] = title
    Path("/", APIDOC).write_text(f"const apiSchema = {json.dumps(tree)};\n")


def steady(command, output):
    """Without what changed between root's command and the recorded call, or differs between two tasks."""
    if command == "pvesh get /nodes/node1/storage":
        output = re.sub(r"\w+(,\w+)+", lambda found: ",".join(sorted(found[0].split(","))), output)
        # Its rows are in the order of those lists, which Perl shuffles.
        output = "\n".join(sorted(re.sub(r"\.\d\d GiB", ".00 GiB", output).split("\n")))
    if command.startswith(("pvesh create", "pvesh delete")):
        output = re.sub(r"(:[0-9A-F]{8}){3}", "", output).replace("root@pam", "joe@pve")
    return re.sub(r"(?m)^uptime: \d+", "uptime", output)


def test_every_recorded_command(guest_user, pveproxy, sessions):
    joe = sessions.connect("joe@pve")
    install_the_nodes_schema()
    guests = pveproxy.guests
    guests[100].state, guests[200].users, guests[201].users = "running", None, None
    recorded = recordings("cli")
    settings = next(r["stdout"] for r in recorded if r["command"] == "qm conf 200")
    guests[200].config = dict(line.split(": ", 1) for line in settings.splitlines())
    assert len(recorded) == 50

    for recording in recorded:
        command = recording["command"]
        if "api" in recording:
            pveproxy.replay(recording)
        if command in RECORDED_LOGS:
            pveproxy.tasks.plan(recording["stdout"].splitlines())
        done = joe.run(f"TZ=UTC {command}")

        assert done.returncode == (FAILED if recording["exit"] else 0), done
        meant = OTHER_OUTPUT.get(command, recording["stdout"])
        assert steady(command, done.stdout) == steady(command, meant), command
        if command in OTHER_WORDS:
            assert OTHER_WORDS[command] in done.stderr, command
        else:
            assert done.stderr == recording["stderr"], command
        if call := recording.get("api"):
            last, parameters = pveproxy.requests[-1], {k: str(v) for k, v in call["params"].items()}
            assert (f"/api2/json{last.path}", last.parameters) == (call["path"], parameters), command
    assert {request.user for request in pveproxy.requests} == {"joe@pve"}
    assert guest_user.refused("pvesh get /cluster/nope") == "No 'get' handler defined for '/cluster/nope'\n"
