"""Measures pveauth beside its peers for docs/develop/performance.md. Start it with `make bench`.

`make bench BENCH="cluster --users 100"` takes only the logins on the cluster file system, at one size.
"""

import argparse
import contextlib
import itertools
import os
import re
import shutil
import statistics
import sys
import time
from pathlib import Path
from typing import Callable, Iterator

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "e2e"))

import directories  # noqa: E402
import doctor  # noqa: E402
import guests  # noqa: E402
import on_cluster  # noqa: E402
import reports  # noqa: E402
import ssh_logins  # noqa: E402
from big_site import HASH, PASSWORD, shadow_cfg, user_cfg, user_ids  # noqa: E402
from harness import CONFIG_DIR, MODULE, STATE_DIR, Cluster, Host, Syslog, run  # noqa: E402
from servers.openldap import OpenLdap, generated  # noqa: E402
from timing import WORK, Sample, race, sample, table  # noqa: E402

SIZES = (1000, 10_000)
NSSWITCH = Path("/etc/nsswitch.conf")


def install_site(users: int) -> Cluster:
    for directory in (CONFIG_DIR, STATE_DIR):
        shutil.rmtree(directory, ignore_errors=True)
    cluster = Cluster()
    cluster.write("user.cfg", user_cfg(users))
    cluster.write("priv/shadow.cfg", shadow_cfg(users))
    Host(WORK).enable_nss()
    return cluster


def logins() -> None:
    run("useradd", f"--password={HASH}", "local")
    (WORK / "one").write_text(f"local:{HASH}\n")
    first = f"[success=done ignore=ignore default=die] {MODULE}"
    unix = "auth required pam_unix.so\naccount required pam_unix.so"
    pwdfile = "auth required pam_pwdfile.so pwdfile={}\naccount required pam_permit.so"
    ours = f"auth required {MODULE}\naccount required {MODULE}"
    results = []
    for users in SIZES:
        install_site(users)
        last = user_ids(users)[-1]
        stacks = {
            "pam_unix, a handful of accounts": (unix, "local"),
            "**pam_pve**": (ours, last),
            "pam_pwdfile, the same hashes": (pwdfile.format(CONFIG_DIR / "priv/shadow.cfg"), last[:-4]),
            "pam_pwdfile, one hash": (pwdfile.format(WORK / "one"), "local"),
            "pam_unix with **pam_pve** in front": (f"auth {first}\naccount {first}\n{unix}", "local"),
        }
        contenders: dict[str, Callable[[], Sample]] = {}
        (WORK / "other").write_text("")
        for number, (name, (stack, user)) in enumerate(stacks.items()):
            (WORK / f"stack{number}").write_text(stack + "\n")
            contenders[name] = lambda n=number, u=user: sample("pam", WORK, f"stack{n}", u, PASSWORD)
        results.append([median.microseconds for median in race(301, contenders).values()])
    rows = {
        name: [cell for times in results for cell in (f"{times[at]:,.0f}", f"{times[at] / times[0]:.2f}")]
        for at, name in enumerate(stacks)
    }
    table("Login, µs", ["1,000 users", "of pam_unix", "10,000 users", "of pam_unix"], rows)


@contextlib.contextmanager
def replaced(file: Path, content: str) -> Iterator[None]:
    before = file.read_text()
    file.write_text(content)
    try:
        yield
    finally:
        file.write_text(before)


def write_cache_files(passwd: str) -> None:
    """libnss-cache's copy of the accounts, and its index: names and offsets in records of one width."""
    lines = passwd.splitlines(keepends=True)
    offsets = itertools.accumulate(map(len, lines), initial=0)
    records = sorted(f"{line.split(':')[0]}\0{offset}\0" for line, offset in zip(lines, offsets))
    width = max(map(len, records))
    Path("/etc/passwd.cache").write_text(passwd)
    index = "".join(record.ljust(width, "\0") + "\n" for record in records)
    Path("/etc/passwd.cache.ixname").write_text(index)


def look_ups() -> None:
    results = []
    for users in SIZES:
        install_site(users)
        accounts = run("getent", "--service=pve", "passwd").stdout
        write_cache_files(accounts)

        def look_up(service: str, name: str = user_ids(users)[-1]) -> Sample:
            with replaced(NSSWITCH, re.sub(r"(?m)^passwd:.*", f"passwd: {service}", NSSWITCH.read_text())):
                return sample("getpwnam", name)

        with replaced(Path("/etc/passwd"), Path("/etc/passwd").read_text() + accounts):
            contenders: dict[str, Callable[[], Sample]] = {
                "nss_files": lambda: look_up("files"),
                "**nss_pve**": lambda: look_up("pve"),
                "libnss-cache, with its index": lambda: look_up("cache"),
            }
            results.append([median.microseconds for median in race(301, contenders).values()])
    rows = {
        name: [*(f"{times[at]:,.0f}" for times in results), f"{results[-1][at] / results[-1][0]:.2f}"]
        for at, name in enumerate(contenders)
    }
    table("getpwnam, µs", ["1,000 users", "10,000 users", "of nss_files"], rows)


def checks() -> None:
    program = Host(WORK).compile(HERE / "checks.c", "-O2", "-pthread")
    rows: dict[str, list[str]] = {}
    for users in SIZES:
        install_site(users)
        # A handle reads a file again if it was changed just before it was read.
        time.sleep(0.1)
        for threads in sorted({1, min(os.cpu_count() or 1, 8)}):
            runs = [run(program, users, threads).stdout.split() for _ in range(5)]
            assert all(float(share_allowed) > 0 for _, _, share_allowed in runs)
            nanoseconds = statistics.median(float(figures[0]) for figures in runs)
            allocations = max(int(figures[1]) for figures in runs)
            cells = rows.setdefault(f"{threads} thread{'s' * (threads > 1)}", [])
            cells += [f"{nanoseconds:.0f}", str(allocations)]
    columns = ["1,000 users", "allocations", "10,000 users", "allocations"]
    table("pveauth_db_has_privilege, ns on each thread", columns, rows)


def pveauth(*arguments: object) -> Sample:
    return sample("run", "pveauth", *arguments)


def commands() -> None:
    results = []
    for users in SIZES:
        install_site(users)
        last, changes = user_ids(users)[-1], itertools.count()
        medians = race(31, {
            "user permissions": lambda: pveauth("user", "permissions", user_ids(users)[7]),
            "user permissions, an administrator": lambda: pveauth("user", "permissions", last),
            "user modify": lambda: pveauth("user", "modify", last, "-lastname", next(changes)),
            "who-can": lambda: pveauth("who-can", "/vms/100", "VM.Console"),
        })
        with contextlib.closing(OpenLdap(generated(users))) as server:

            def first_sync() -> Sample:
                server.add_realm(install_site(100))
                return pveauth("realm", "sync", "corp", "--scope", "both")

            results.append({**medians, **race(5, {"realm sync, all new": first_sync})})
    rows = {}
    for name, large in results[1].items():
        small = results[0][name]
        cells = [f"{size.microseconds / 1000:.1f} ms, {size.mebibytes:.1f} MiB" for size in (small, large)]
        rows[name] = [*cells, ", ".join(f"{after / before:.1f}×" for before, after in zip(small, large))]
    table("pveauth", ["1,000 users", "10,000 users", "growth"], rows)


def main() -> None:
    if os.environ.get("PVEAUTH_SANDBOX") != "1":
        sys.exit("this rewrites accounts and /etc/pve: start it with `make bench`")
    cold = {"cluster": on_cluster.logins, "password": on_cluster.passwords, "totp": on_cluster.codes}
    cold["ssh"] = ssh_logins.logins
    cold |= {"qm": guests.listing, "consoles": guests.consoles}
    others = {"login": logins, "nss": look_ups, "checks": checks, "commands": commands}
    others |= {"service": on_cluster.service_at_work_and_idle, "keys": on_cluster.key_command}
    others |= {"clients": on_cluster.client_checks, "rush": on_cluster.rush}
    others["report"] = reports.report
    others |= {"ldap": directories.logins, "ldap-memory": directories.memory, "doctor": doctor.doctor}
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    usual = ["cluster", "ssh", "qm", "consoles", *others]
    parser.add_argument("parts", nargs="*", default=usual, help=", ".join([*cold, *others]))
    parser.add_argument("--users", dest="sizes", type=int, nargs=1, help=f"for {', '.join(cold)}")
    parser.add_argument("--rounds", type=int, help="likewise")
    choices = vars(parser.parse_args())
    parts = choices.pop("parts")
    if unknown := set(parts) - {*cold, *others}:
        parser.error(f"no such part: {', '.join(unknown)}")

    WORK.mkdir()
    Syslog()
    run("cc", "-O2", "-Wall", "-Wextra", "-Werror", "-o", WORK / "driver", HERE / "driver.c", "-lpam")
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["unknown processor"]
    print(f"{os.cpu_count()} cores of {processor[0]}, load {os.getloadavg()[0]:.1f}")
    for name in parts:
        if name in cold:
            cold[name](**choices)
        else:
            others[name]()


if __name__ == "__main__":
    main()
