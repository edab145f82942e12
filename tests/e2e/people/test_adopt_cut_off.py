"""`adopt` and its undo, killed or failing on the way. strace does that at each call that changes things."""

import itertools
import re
from pathlib import Path

import pytest

from harness import Service, need, run
from scenes.accounts import entry
from scenes.command_line import PASSWORD, Cli
from scenes.remedies import advised
from scenes.ssh_keys import make_key
from scenes.twin_site import HOMES, OLD_PASSWORD, everything, give_jobs, give_mail, write_as

ADOPT, UNDO = "adopt dan dan@pve --keys --yes", "adopt dan dan@pve --undo --yes"
# Every change is one of these, or a run of usermod. Some architectures have only the calls that end in "at".
CHANGES = "/^(rename|symlink|unlink|[fl]chown|clone|vfork)"
cli = Cli()


@pytest.fixture
def both_in_use(twin_dan, scratch):
    """So that an adoption has every kind of step."""
    need("strace")
    run("usermod", "--shell", "/bin/dash", "dan")
    run("rm", *(HOMES / "dan").glob(".bash*"))
    write_as("dan", ".ssh/authorized_keys", make_key(scratch / "dans").read_text())
    run("install", "-d", "-o", "dan@pve", "-g", "dan@pve", HOMES / "dan@pve")
    write_as("dan@pve", "notes/diary", "new diary\n")
    write_as("dan@pve", "tool", "new tool\n")
    give_jobs("dan@pve", "0 5 * * * new job")
    give_mail("dan@pve", "new mail\n")


def traced(line, log, *options):
    return Cli("strace", "-o", str(log), "-e", f"trace={CHANGES}", *options, "pveauth").attempt(line)


def changes_of(line, log):
    """Runs the command. Gives each call that changed something, and which of its name it was."""
    assert traced(line, log).returncode == 0
    counts = {}
    calls = re.findall(r"(?m)^(\w+)\((.*)\) += (-?)", log.read_text())
    numbered = [(name, next(counts.setdefault(name, itertools.count(1))), *rest) for name, *rest in calls]
    return [(name, number, what) for name, number, what, failed in numbered if not failed]


def kill_at(line, log, name, number):
    assert traced(line, log, "-e", f"inject={name}:signal=KILL:when={number}").returncode == -9


@pytest.mark.long
@pytest.mark.parametrize("killed", [ADOPT, UNDO], ids=["adopt", "undo"])
def test_it_can_be_killed_before_any_change(both_in_use, scratch, killed):
    log, states, changes = scratch / "calls", {}, {}
    states[UNDO] = everything()
    # The first adoption makes the cluster's files of keys and shells.
    cli.script(f"{ADOPT}\n{UNDO}")
    for line in ADOPT, UNDO:
        changes[line] = changes_of(line, log)
        assert everything() == states.setdefault(line, everything())
    assert len(changes[killed]) > 20 and states[ADOPT] != states[UNDO]

    start = UNDO if killed == ADOPT else ADOPT
    now = UNDO
    # A step has several changes, so each is both finished and undone.
    for (name, number, what), then in zip(changes[killed], itertools.cycle([ADOPT, UNDO])):
        if now != start:
            cli(start)
        kill_at(killed, log, name, number)
        done = cli.attempt(then)
        assert done.returncode == 0 or then == UNDO and "no record" in done.stderr, (name, what, done.stderr)
        assert everything() == states[then], (name, what)
        now = then


def test_nobody_gets_into_either_account_midway(both_in_use, host, scratch):
    kill_at(ADOPT, scratch / "calls", "fchownat", 2)
    # The service's own refresh must not bring the account back.
    with Service():
        cli("refresh")
        assert entry("passwd", "dan@pve") is None
        for user, password in ("dan", OLD_PASSWORD), ("dan@pve", PASSWORD):
            assert not host.pamtester(user, password, service="sshd")
            assert not host.pamtester(user, service="cron", operations="acct_mgmt")
    with advised("run it again to finish it", about="`pveauth adopt dan dan@pve` has not finished"):
        cli("adopt dan dan@pve --yes")
    assert host.pamtester("dan@pve", PASSWORD, service="sshd")


def test_a_session_that_slips_in_midway_makes_it_go_back(both_in_use):
    """Its login had passed PAM when the account was shut."""
    before, wrapper, pid = everything(), Path("/usr/local/sbin/usermod"), Path("/run/late.pid")
    uid = entry("passwd", "dan")[2]
    wrapper.write_text(
        f'#!/bin/sh\n/usr/sbin/usermod "$@" || exit\n[ ! -e {pid} ] || exit 0\n'
        f"setpriv --reuid {uid} sleep 600 >/dev/null 2>&1 &\necho $! >{pid}\n"
        'until [ "$(cat /proc/$!/comm)" = sleep ]; do sleep .01; done\n'
    )
    wrapper.chmod(0o755)
    try:
        cli.refuses(ADOPT, "dan has processes")
    finally:
        wrapper.unlink()
        run("kill", pid.read_text().strip())
        pid.unlink()
    assert everything() == before


def test_a_step_that_fails_takes_the_others_back(both_in_use, scratch):
    before = everything()
    done = traced(ADOPT, scratch / "calls", "-e", "inject=fchownat:error=EDQUOT:when=3")
    assert done.returncode == 2 and "quota" in done.stderr and "nothing has been moved" in done.stderr
    assert everything() == before


def test_without_quorum_both_ways_leave_things_as_they_were(pmxcfs, both_in_use):
    for line in ADOPT, UNDO:
        before = everything()
        pmxcfs.lose_quorum()
        done = cli.attempt(line)
        assert done.returncode == 2 and "quorum" in done.stderr and "nothing has been moved" in done.stderr
        pmxcfs.recover()
        assert everything() == before
        cli(line)
