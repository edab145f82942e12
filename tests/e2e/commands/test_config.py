"""`pveauth config`."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CONFIG_DIR, NODE, Service, run
from scenes.command_line import PASSWORD, Cli, files
from scenes.node_files import await_node_file
from scenes.released import BUILT

FILE = "pveauth.cfg"


@pytest.fixture
def root(cluster):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("ann@pve", PASSWORD, groups=["ops"])
    cluster.grant("/", "ann@pve", "Administrator")
    cluster.replace("user.cfg", "acl:1:/nodes:ann@pve:PVESysAdmin:\n", "")
    return Cli()


def groups(user):
    return run("id", "-Gn", user).stdout.split()


def test_a_change_keeps_comments_says_who_is_affected_and_holds_at_once(root, cluster, host, syslog):
    cluster.write(FILE, "# Ask ann first.\nlocal-groups: adm=Sys.Syslog # for the logs\nhome: /home/{user}")
    host.enable_nss()
    before, line = files(), "config set local-groups sudo=Sys.Modify"
    preview = root(f"{line} --dry-run")
    assert files() == before and "sudo" not in groups("ann@pve")
    *said, way_back = root(line).splitlines()
    assert said == preview.splitlines()[:-1] == [
        "local-groups: sudo=Sys.Modify (was: adm=Sys.Syslog)",
        f"ann@pve gains sudo and loses adm on {NODE}",
        f"joe@pve loses adm on {NODE}",
    ]
    assert cluster.read(FILE).splitlines() == [
        "# Ask ann first.", "# for the logs", "local-groups: sudo=Sys.Modify", "home: /home/{user}",
    ]
    assert "sudo" in groups("ann@pve") and "adm" not in groups("joe@pve")
    assert "Nothing was changed" in root(line)
    syslog.expect("user=root@pam account=root command=config set local-groups 'sudo=Sys.Modify'")
    assert sum("command=config set" in logged for logged in syslog.lines()) == 1

    run("sh", "-c", way_back.removeprefix("To take it back: "))
    assert "adm" in groups("joe@pve") and "sudo" not in groups("ann@pve")

    said = root("config set login-privilege Sys.Modify")
    assert said.endswith(f"loses shell on {NODE}\nTo take it back: pveauth config unset login-privilege\n")
    assert root.json("config unset login-privilege")["access"] == [
        {"user": "joe@pve", "gained": ["shell"], "lost": [], "nodes": [NODE]}
    ]
    assert "ann@pve gains key-alone" in root("config set key-alone-groups ops")


def test_get_gives_the_value_or_the_default(root, cluster):
    cluster.write(FILE, "end-sessions: True\nshell: '/bin/sh' # small\n")
    assert [root(f"config get {key}") for key in ("end-sessions", "shell", "home")] == [
        "1\n", "/bin/sh\n", "/home/{user}\n",
    ]
    everything = root.json("config get")
    cluster.write(FILE, root("config get"))
    assert root.json("config get") == everything and not root.attempt("config get").stderr


def test_a_bad_key_or_value_changes_nothing(root, cluster):
    for line, cause in {
        "set end-session 1": "'end-session' is not a setting; these are: ",
        "set end-session 1 --force": "is not a setting",
        "unset end-session": "is not a setting",
        "get end-session": "is not a setting",
        "set end-sessions maybe --force": "bad end-sessions 'maybe': expected 0 or 1",
        "set login-privilege Sys.Fly": "'Sys.Fly' does not exist",
        "set login-privilege ''": "expected privileges",
        "set key-alone-groups 'ops\nlogin-privilege: none'": "one line",
        "set shell /bin/zhs": "no program on this node",
        "set shell": "VALUE is missing",
    }.items():
        root.refuses(f"config {line}", cause)
    assert "which is no Proxmox group" in root.attempt("config set key-alone-groups opps --dry-run").stderr
    cluster.write(FILE, "shell: /bin/sh\n".encode("utf-16"))
    root.refuses("config set shell /bin/sh", "save it as UTF-8")


def test_it_mends_a_file_that_shuts_everybody_out(root, cluster, host):
    lines = ["local-groups: sudo=Sys.Modify", "end-session: 1", "remember-factor: 8", "Shell = /bin/sh"]
    cluster.append(FILE, *lines, "local-groups: adm=Sys.Syslog")
    assert not host.pamtester("joe@pve", PASSWORD)
    root.refuses("user list", "mend it with `pveauth config set remember-factor VALUE`")
    first = root.attempt("config set remember-factor 8h")
    assert first.returncode == 1 and re.search("line 4: expected .* no Proxmox user can log in", first.stderr)
    assert root.attempt("config get shell").returncode == 1
    second = root.attempt("config set shell /bin/sh")
    assert second.returncode == 0 and second.stderr.count("unknown key 'end-session'") == 1
    assert "joe@pve gains shell" in second.stdout and host.pamtester("joe@pve", PASSWORD)
    root("config unset end-session")
    last = root.attempt("config set local-groups sudo=Sys.Modify adm=Sys.Syslog")
    assert "ann@pve gains sudo" in last.stdout and last.stderr == (
        f"warning: this takes away each of these lines: '{lines[0]}', 'local-groups: adm=Sys.Syslog'\n"
    )
    assert cluster.read(FILE).splitlines() == [
        "remember-factor: 8h", "shell: /bin/sh", "local-groups: sudo=Sys.Modify adm=Sys.Syslog",
    ]


def test_a_switch_is_read_in_any_spelling_and_written_for_the_last_release(root, cluster, host, released):
    cluster.write(FILE, "end-sessions: True\nguest-commands: OFF\nrequire-factor: False\n")
    assert host.pamtester("joe@pve", PASSWORD)
    assert "bad end-sessions" in run(BUILT / "pveauth", "user", "list", check=False).stderr
    root("config set end-sessions True")
    assert cluster.read(FILE).startswith("end-sessions: 1\n") and run(BUILT / "pveauth", "user", "list")


def test_only_root_changes_them_and_only_auditors_read_them(root, cluster, host):
    cluster.write(FILE, "key-alone-groups: ops\n")
    host.setup()
    with Service():
        ann, joe = (Cli("pveauth", user=user) for user in ("ann@pve", "joe@pve"))
        assert ann("config get key-alone-groups") == "ops\n"
        joe.refuses("config get", "needs Sys.Audit on /access")
        for administrator in ann, root.acting_as("ann@pve"):
            administrator.refuses("config set local-groups sudo=Sys.Audit", "only root")
            administrator.refuses("config unset key-alone-groups", "only root")


def test_a_key_that_a_node_may_not_understand_takes_force(pmxcfs, root, cluster):
    root("config set require-factor 0")
    pmxcfs.join()
    other = next(name for name in json.loads(cluster.read(".members"))["nodelist"] if name != NODE)
    root.refuses("config set require-factor 1", f"{other} has written no file")
    forced = root.attempt("config set require-factor 1 --force")
    assert other in forced.stderr and root("config get require-factor") == "1\n"
    root("config unset require-factor")

    # Every release has this key, and the rule differs from node to node.
    cluster.grant(f"/nodes/{other}", "joe@pve", "Administrator")
    said = root("config set login-privilege Sys.Modify")
    assert said.splitlines()[1:-1] == [f"joe@pve loses shell on {NODE}"]

    with Service():
        await_node_file()
    ours, theirs = (f"priv/pveauth-nodes/{node}.json" for node in (NODE, other))
    shutil.copyfile(CONFIG_DIR / ours, CONFIG_DIR / theirs)
    root("config set require-factor 1")
    cluster.replace(theirs, "require-factor", "something-else")
    root.refuses("config set require-factor 1", f"{other} runs a release without it")

    pmxcfs.lose_quorum()
    assert "quorum" in root.attempt("config set shell /bin/sh").stderr and "/bin/sh" not in cluster.read(FILE)


def test_writers_on_two_nodes_lose_no_change(pmxcfs, root, scratch):
    other = Cli("pveauth", "--config-dir", pmxcfs.other_node, "--state-dir", scratch / "state")
    wanted = {
        "release": "8", "login-path": "/", "short-names": "pve", "home": "/srv/{user}", "shell": "/bin/sh",
        "group-prefix": "c-", "remember-factor": "1h", "directory-grace": "2h",
    }

    def change(node, key):
        node(f"config set {key} {wanted[key]} --force")

    with ThreadPoolExecutor(len(wanted)) as pool:
        list(pool.map(change, [root, other] * len(wanted), wanted))
    assert wanted.items() <= root.json("config get").items()
