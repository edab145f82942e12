"""Long-lived and careless C callers: nothing leaks, and nothing crashes."""

from pathlib import Path

import pytest

from scenes.accounts import PROGRAMS, under_valgrind
from scenes.faults import CAPS, PASSWORD, add_joe
from harness import Cluster, Host, run

ROUNDS = 640


@pytest.fixture
def endurance(cluster: Cluster, host: Host) -> tuple[Path, str]:
    """The program, and a token's header for it."""
    token = add_joe(cluster).token
    cluster.add_user("ann@pve", PASSWORD)
    hooks = ("auth", "account", "session")
    host.service("endurance", "\n".join(f"{hook} required pam_pve.so nodelay" for hook in hooks))
    host.enable_nss()
    return host.compile(PROGRAMS / "endurance.c", "-pthread", "-lpam"), f"PVEAPIToken=joe@pve!ci={token}"


@pytest.mark.long
def test_thousands_of_logins_and_checks_leak_nothing(endurance: tuple[Path, str]) -> None:
    program, header = endurance
    assert "libpveauth" not in run("ldd", program).stdout, "dlclose would have nothing to close"
    # What glibc keeps for a thread's later use would look like growth.
    uncached = {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    done = run(program, ROUNDS, PASSWORD, header, timeout=900, env=uncached)
    heap, descriptors = zip(*(map(int, line.split()) for line in done.stdout.splitlines()))
    assert done.stderr == "" and len(set(descriptors)) == 1
    # The smallest leak, one 32-byte chunk a round, would add 16 bytes a round over the last two batches.
    assert heap[-1] - heap[1] < 4 * ROUNDS, heap


@pytest.mark.long
def test_logins_and_checks_are_clean_under_valgrind(endurance: tuple[Path, str]) -> None:
    program, header = endurance
    under_valgrind(program, 16, PASSWORD, header)


def test_bad_arguments_are_errors(cluster: Cluster, host: Host) -> None:
    add_joe(cluster)
    program = host.compile(PROGRAMS / "bad_arguments.c")
    assert run(*CAPS, program).stderr == ""
    under_valgrind(program)


def test_a_name_or_password_that_is_not_utf_8_is_only_wrong(cluster: Cluster, host: Host) -> None:
    cluster.add_user("ann@pve", PASSWORD)
    host.add_account("kim", "p\udce4ssword")
    host.setup(module_arguments="nodelay")

    def status(user: str, password: str) -> int:
        command = ("pamtester", "sshd", user, "authenticate", "acct_mgmt")
        return run(*command, input=f"{password}\n", check=False).returncode

    assert status("\udcff@pve", PASSWORD) == status("ann@pve", "\udcff" + PASSWORD) == 1
    run("usermod", "--badname", "--login", "k\udcefm", "kim")
    assert status("k\udcefm", "p\udce4ssword") == 0
