"""Spellings, help, completion, prompts and hostile text."""

import json
import os
import shlex
import subprocess

import pexpect
import pytest

from scenes.command_line import PASSWORD, cells
from harness import CONFIG_DIR, converse, need, run

HOSTILE = "a:b\nuser:evil@pve:1:0::::::\nacl:1:/:evil@pve:Administrator:\r\x1b[2J\x9b%41│\u202e"


@pytest.mark.parametrize(
    "line, enable",
    [
        ("user modify a@pve -enable=no", 0), ("us mod a@pve --en OFF", 0), ("usermod -enable false a@pve", 0),
        ("user modify --userid a@pve --enable 0", 0), ("user modify --enable 0 -- a@pve", 0),
        ("user modify --enable a@pve", 1), ("userm a@pve -enable 0 -enable yes", 1),
    ],
)
def test_spellings(cli, line, enable):
    cli(f"user add a@pve --enable {1 - enable}")
    cli(line)
    assert cli.column("user list", "enable")[0] == enable


def test_lists_add_up_and_values_may_start_with_a_dash(cli):
    cli.script("group add a\ngroup add b\ngroup add c\nuser add u@pve -group 'a; b' -group c -comment -x")
    user = cli.json("user list --full")[1]
    assert (user["groups"], user["comment"]) == ("a,b,c", "-x")


def test_a_malformed_line_is_refused_with_its_cause(cli, pveauth):
    for line, saying in {
        "user": "needs one of: add", "user t list": "ambiguous: token, tfa", "user frob": "'user frob'",
        "user add": "USERID is missing", "user add a@pve b": "unexpected argument 'b'",
        "user add a@pve --comment": "--comment needs a value", "user add a@pve --enable=maybe": "'maybe'",
        "user add a@pve --enable maybe": "'maybe'", "user add a@pve -e 1": "--email, --enable, --expire",
        "user list --output-format xml": "'xml'", "--colour user list": "--colour", "'' list": "ambiguous",
        "--config-dir '' user list": "--config-dir",
    }.items():
        cli.refuses(line, saying)
    assert "argument 3 is not UTF-8" in pveauth("user", "add", "\udcff@pve", check=False).stderr


def test_help_covers_every_command(cli):
    overview = cli("")
    assert overview == cli("help") == cli("--help") and "--config-dir" in overview
    assert "user token add" in cli("help user") and "group add" not in cli("user --help")
    assert "--privsep" in cli("help user tok add") and cli("help user tok add") == cli("user token add -h")
    assert cli("help useradd") == cli("user add --help")
    assert cli("help pool delete") in cli("help --verbose")
    assert cli("--version").startswith("pveauth 0.")


COMPLETIONS = {
    "us": "user ", "user token mo": "user token modify ", "user delete an": "user delete ann@pve ",
    "acl modify / --ro": "acl modify / --roles ", "help real": "help realm ",
    "acl modify / -role NoAccess,PVEAud": "acl modify / -role NoAccess,PVEAuditor ",
    "user list --output-format y": "user list --output-format yaml ",
}


@pytest.mark.parametrize(
    "shell, load",
    [
        ("bash --norc", "source <(pveauth completion bash)"),
        ("zsh -f", "autoload compinit; compinit -uD"),
    ],
)
def test_tab_completes_in_a_real_shell(cli, shell, load):
    need(shell.split()[0])
    cli("user add ann@pve")
    child = pexpect.spawn(shell, encoding="utf-8", timeout=120, env={**os.environ, "TERM": "dumb"})
    child.sendline(f"{load}; bindkey -e; echo re''ady")
    child.expect("ready")
    for typed, completed in COMPLETIONS.items():
        # Ctrl-A goes to the start of the line, to turn it into an echo.
        child.sendline(f"pveauth {typed}\tEND\x01echo go''t ")
        child.expect(r"got pveauth ([^\r]*)END")
        assert child.match[1] == completed
    child.close()


def test_fish_completes(cli):
    need("fish")
    cli("user add ann@pve")
    for typed, completed in COMPLETIONS.items():
        script = f"pveauth completion fish | source; complete -C 'pveauth {typed}'"
        assert run("fish", "--no-config", "-c", script).stdout.split() == completed.split()[-1:]


def test_a_terminal_is_asked_twice_and_shows_no_password(cli):
    cli("user add ann@pve")
    differing = converse(["pveauth", "passwd", "ann@pve"], PASSWORD, "correct house")
    assert differing.status == 2 and "do not match" in differing.output
    assert not cli.logs_in("ann@pve", PASSWORD)
    agreeing = converse(["pveauth", "passwd", "ann@pve"], PASSWORD, PASSWORD)
    assert agreeing.ok and len(agreeing.prompts) == 2 and PASSWORD not in agreeing.output
    assert cli.logs_in("ann@pve", PASSWORD)


def test_an_interrupted_prompt_gives_the_echo_back(cli):
    child = pexpect.spawn("sh", ["-c", "pveauth passwd root@pam; stty -a"], encoding="utf-8", timeout=120)
    child.expect("new password: ")
    child.sendintr()
    shown = child.read()
    assert "interrupted" in shown and " echo " in shown


def test_a_closed_pipe_is_no_fault_but_a_full_disk_is(cli):
    reader, writer = os.pipe()
    os.close(reader)
    closed = subprocess.run(["pveauth", "role", "list"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (closed.returncode, closed.stderr) == (0, b"")
    full = run("sh", "-c", "pveauth role list >/dev/full", check=False)
    assert full.returncode == 2 and "No space left" in full.stderr


def test_hostile_text_stays_text(cli, cluster, host):
    text = shlex.quote(HOSTILE)
    cli(f"user add ann@pve --comment {text} --firstname {text} --lastname {text}")
    for adding in ["group add g", "pool add p", "user token add ann@pve ci", "realm modify pve"]:
        cli(f"{adding} --comment {text}")
    assert [line.split(":")[0] for line in cluster.read("user.cfg").split("\n") if line] == [
        "user", "token", "user", "group", "pool",
    ]
    assert cluster.read("domains.cfg").count("\n") == 6
    for listing in ["user list --full", "group list", "pool list", "user token list ann@pve", "realm list"]:
        assert HOSTILE in cli.column(listing, "comment")
        assert len({len(row) for row in cells(cli(listing))}) == 1
        for style in ["", "--noborder", "--output-format json", "--output-format yaml"]:
            lines = cli(f"{listing} {style}").split("\n")
            assert all(line.isprintable() and not line.startswith(("user:", "acl:")) for line in lines)
    host.enable_nss()
    entry = run("getent", "passwd", "ann@pve").stdout
    assert entry.count(":") == 6 and entry[:-1].isprintable()


def test_hostile_text_is_refused_where_a_file_holds_it_raw(cli):
    cli("user add ann@pve")
    realm = "realm add corp --type ad --domain d --server1 s"
    for line in [
        "user add {}@pve", "user modify ann@pve --email {}", "user modify ann@pve --keys {}", "group add {}",
        "role add {}", "pool add {}", "user token add ann@pve {}",
        "acl modify {} -user ann@pve -role NoAccess",
        "realm add {} --type ad", f"{realm} --bind_dn {{}}", f"{realm} --password {{}}", "user delete {}",
        "group delete {}", "{}", "user list --{}",
    ]:
        line = line.format(shlex.quote(HOSTILE))
        cli.refuses(line, "pveauth: ")
        assert cli.attempt(line).stderr[:-1].isprintable(), line


def test_an_escape_sequence_in_a_name_or_description_is_shown_as_text(cli, cluster):
    cli("user add '\x1b[2J@pve'")
    entry = {"id": "\x1b", "description": HOSTILE, "created": 0, "entry": "cccccbcdefgh"}
    cluster.write("priv/tfa.cfg", json.dumps({"users": {"\x1b[2J@pve": {"yubico": [entry]}}}))
    assert cli("user tfa list").count("\n") == 3
    for line in ["user list", "user tfa list", "explain '\x1b[2J@pve' /", "complete -- user delete ''"]:
        assert "\\u{1b}[2J@pve" in cli(line) and "\x1b" not in cli(line)


def test_first_use_makes_the_directories_with_safe_modes(tmp_path):
    options = f"--config-dir {tmp_path}/pve --state-dir {tmp_path}/state"
    run("sh", "-c", f"umask 0; pveauth {options} user add ann@pve --password '{PASSWORD}'")
    modes = {"": 0o755, "user.cfg": 0o640, "priv": 0o700, "priv/shadow.cfg": 0o600}
    assert {name: (tmp_path / "pve" / name).stat().st_mode & 0o777 for name in modes} == modes
    assert not CONFIG_DIR.exists()


def test_help_goes_by_task_and_leaves_out_what_only_programs_call(cli):
    overview = cli("help")
    listed = [line.split()[0] for line in overview.splitlines() if line.startswith("  ")]
    assert listed[:3] == ["setup", "doctor", "config"]
    assert overview.count("  user key add ") == 1 and "user key add" in overview.split("\nSSH keys")[1]
    for command in "key-command", "complete":
        assert command not in listed and f"Usage: pveauth {command} " in cli(f"help {command}")
    assert cli("complete -- k") == "" and cli("complete -- config set end") == "end-sessions\n"


def test_a_command_without_its_first_word_points_to_the_whole(cli):
    for line in "key add joe@pve", "key list", "key", "keys list":
        cli.refuses(line, "you may mean 'pveauth user key'")
    cli.refuses("tfa unlock joe@pve", "you may mean 'pveauth user tfa'")
    cli("user add joe@pve")
    # sshd passes any name, and a script may have cut the command short.
    for line in "key-command list", "key joe@pve":
        assert cli(line) == ""
