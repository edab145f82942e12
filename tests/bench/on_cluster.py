"""Logins on the cluster file system: the stand-in, or the real one that PMXCFS names."""

import base64
import contextlib
import functools
import hmac
import json
import random
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterator, Sequence

from big_site import HASH, PASSWORD, TOTP_SECRET, shadow_cfg, tfa_cfg, user_cfg, user_ids
from harness import CONFIG_DIR, MODULE, STATE_DIR, Cluster, Host, Service, run
from harness.service import children
from servers.pmxcfs import Pmxcfs
from timing import WORK, Sample, race, sample, table

FULL = 3600
# A real login finds cold caches. So does each sample after this many seconds, also that of a peer.
PAUSE = 0.25
ROUNDS = 51
OATH_USERS = Path("/var/lib/users.oath")
STACKS = {
    "unix": "auth required pam_unix.so\naccount required pam_unix.so",
    "oath": f"auth required pam_unix.so\nauth required pam_oath.so usersfile={OATH_USERS} window=1\n"
            "account required pam_unix.so",
    "ours": f"auth required {MODULE}\naccount required {MODULE}",
}


@contextlib.contextmanager
def site(users: int, enrolled: list[str], admitted: list[str]) -> Iterator[Pmxcfs]:
    for directory in (CONFIG_DIR, STATE_DIR):
        shutil.rmtree(directory, ignore_errors=True)
    with Pmxcfs() as pmxcfs:
        cluster = Cluster()
        cluster.write(
            "user.cfg", user_cfg(users) + "".join(f"acl:1:/nodes:{u}:PVESysAdmin:\n" for u in admitted)
        )
        cluster.write("priv/shadow.cfg", shadow_cfg(users))
        cluster.write("priv/tfa.cfg", tfa_cfg(enrolled))
        Host(WORK).enable_nss()
        yield pmxcfs


@contextlib.contextmanager
def settled_service() -> Iterator[Service]:
    with Service() as service:
        time.sleep(2)
        yield service


def log_in(stack: str, user: str, *answers: str) -> Sample:
    return sample("pam", WORK, stack, user, "\t".join([PASSWORD, *answers]))


def cells(peer: Sample, ours: Sample) -> list[str]:
    return [
        f"{peer.microseconds:,.0f}",
        f"{ours.microseconds:,.0f}",
        f"{ours.microseconds / peer.microseconds:.2f}",
    ]


@functools.cache
def install_peers() -> None:
    run("useradd", f"--password={HASH}", "peer")
    for name, stack in {**STACKS, "other": ""}.items():
        (WORK / name).write_text(stack + "\n")


def passwords(sizes: Sequence[int] = (100, 1000, 10_000), rounds: int = ROUNDS) -> None:
    install_peers()
    rows = {}
    for users in sizes:
        last = user_ids(users)[-1]
        contenders = {"unix": lambda: log_in("unix", "peer"), "ours": lambda: log_in("ours", last)}
        with site(users, [f"other{number}@pve" for number in range(FULL)], []):
            with settled_service() as service:
                served = race(rounds, contenders, PAUSE)
                peak = service.status("status", "VmHWM") / 1024
            alone = race(min(rounds, 11), {"ours": contenders["ours"]}, PAUSE)["ours"]
        rows[f"{users:,} users"] = [*cells(*served.values()), f"{peak:.1f}", f"{alone.microseconds:,.0f}"]
    table(
        "Password, µs",
        ["pam_unix", "**pam_pve**", "of pam_unix", "service's peak, MiB", "service down"],
        rows,
    )


def code() -> str:
    digest = hmac.digest(base64.b32decode(TOTP_SECRET), (int(time.time()) // 30).to_bytes(8, "big"), "sha1")
    return f"{(int.from_bytes(digest[digest[-1] & 15:][:4], 'big') & 0x7FFFFFFF) % 10**6:06}"


def codes(sizes: Sequence[int] = (100, 1000, FULL), rounds: int = ROUNDS) -> None:
    install_peers()
    rows = {}
    for users in sizes:
        assert rounds <= users <= FULL, f"with TOTP, the users must be from {rounds} to {FULL}"
        names = [*user_ids(users)[:-1], "peer"]
        entries = "".join(f"HOTP/T30/6 {name} - {base64.b32decode(TOTP_SECRET).hex()}\n" for name in names)
        # A code works once, so each of our logins is another user's.
        admitted = user_ids(users)[-rounds:]
        waiting = iter(admitted)

        def with_oath() -> Sample:
            taken = log_in("oath", "peer", code())
            # This lets the code work again. Before the sample, it would warm the caches.
            OATH_USERS.write_text(entries)
            return taken

        OATH_USERS.write_text(entries)
        with site(users, user_ids(users), admitted), settled_service():
            contenders = {"oath": with_oath, "ours": lambda: log_in("ours", next(waiting), code())}
            medians = race(rounds, contenders, PAUSE)
            assert Cluster().read("priv/tfa.cfg").count("last-count") == rounds
        rows[f"{users:,} enrolled users"] = cells(*medians.values())
    table("Password and TOTP, µs", ["pam_unix, pam_oath", "**pam_pve**", "of those"], rows)


def tries_for_the_lock() -> int:
    """Takes the lock on tfa.cfg as Proxmox does, once a second. Giving up after ten tries counts as 11."""
    lock = CONFIG_DIR / "priv/lock/file-priv_tfa_cfg"
    for tries in range(1, 11):
        with contextlib.suppress(FileExistsError):
            lock.mkdir()
            lock.rmdir()
            return tries
        time.sleep(1)
    return 11


def rush(rates: Sequence[int] = (20, 60), seconds: int = 20) -> None:
    install_peers()
    rows = {}
    for rate in rates:
        admitted = user_ids(FULL)[-rate * seconds:]
        with site(FULL, user_ids(FULL), admitted), settled_service(), ThreadPoolExecutor(200) as pool:
            (CONFIG_DIR / "priv/lock").mkdir(exist_ok=True)
            before, start, logins, writers = tfa_writes(), time.monotonic(), [], []
            for number, user in enumerate(admitted):
                time.sleep(max(0, start + number / rate - time.monotonic()))
                logins.append(pool.submit(log_in, "ours", user, code()))
                if number % (rate // 4) == 0:
                    writers.append(pool.submit(lambda: time.sleep(random.random()) or tries_for_the_lock()))
            median = statistics.median(login.result().microseconds for login in logins) / 1000
            tries, writes = [writer.result() for writer in writers], tfa_writes() - before
            unrecorded = len(admitted) - Cluster().read("priv/tfa.cfg").count("last-count")
        rows[f"{rate} logins a second"] = [
            f"{median:.0f}", f"{writes} for {len(admitted):,}", str(unrecorded),
            f"{statistics.mean(tries):.1f}", f"{tries.count(11)} of {len(tries)}",
        ]
    table("TOTP in a rush", ["login, ms", "writes", "unrecorded", "Proxmox's tries", "its time-outs"], rows)


def tfa_writes() -> int:
    return json.loads((CONFIG_DIR / ".version").read_text())["priv/tfa.cfg"]


def key_command() -> None:
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", WORK / "key")
    rows = {}
    for users in (100, 1000, 10_000):
        last = user_ids(users)[-1]
        command = ["pveauth", "key-command", "--alone", "--", last]
        contenders = {"ours": lambda: sample("run", *command), "floor": lambda: sample("run", "true")}
        with site(users, [f"other{number}@pve" for number in range(FULL)], []):
            run("pveauth", "user", "key", "add", last, WORK / "key.pub")
            with settled_service():
                assert run(*command).stdout.startswith("ssh-ed25519 ")
                served = race(301, contenders)
            medians = [*served.values(), race(31, contenders)["ours"]]
        rows[f"{users:,} users"] = [f"{median.microseconds / 1000:.1f}" for median in medians]
    table("The key command, ms", ["**pveauth key-command**", "`true`", "service down"], rows)


def client_checks() -> None:
    program = Host(WORK).compile(Path(__file__).with_name("checks.c"), "-O2", "-pthread")
    run("groupadd", "--force", "--system", "pveauth-clients")
    run("useradd", "--groups=pveauth-clients", "client")
    rows: dict[str, list[str]] = {"root": [], "a client": []}
    for users in (1000, 10_000):
        with site(users, [], []), settled_service():
            turns = [
                [run(program, users, 1, user=account).stdout.split() for account in ("root", "client")]
                for _ in range(5)
            ]
        assert len({share_allowed for turn in turns for _, _, share_allowed in turn}) == 1
        for row, runs in zip(rows.values(), zip(*turns)):
            row.append(f"{statistics.median(float(figures[0]) for figures in runs):.0f}")
    table("pveauth_db_has_privilege on the cluster file system, ns", ["1,000 users", "10,000 users"], rows)


def service_at_work_and_idle() -> None:
    install_peers()
    enrolled = user_ids(10_000)[:FULL]
    with site(10_000, enrolled, enrolled[:20]), settled_service() as service:
        for user in enrolled[:20]:
            log_in("ours", user, code())
            run("pveauth", "user", "modify", user, "--lastname", "Changed")
            time.sleep(0.3)
        time.sleep(3)
        workers = [
            Path(f"/proc/{worker}/smaps_rollup").read_text().split("Pss:")[1].split()[0]
            for worker in children()
        ]
        files, ticks = changes(), service.processor_ticks()
        time.sleep(65)
        ticks = service.processor_ticks() - ticks
        figures = {
            "peak, after 20 logins and changes": f"{service.status('status', 'VmHWM') / 1024:.1f} MiB",
            "at rest": f"{service.status('status', 'VmRSS') / 1024:.1f} MiB",
            "its idle workers": f"{sum(map(int, workers)) / 1024:.1f} MiB",
            "files written in 65 idle seconds": str(len(changes() - files)),
            "processor time in them": f"{ticks * 10} ms",
        }
    table("pveauthd", ["10,000 users"], {name: [figure] for name, figure in figures.items()})


def changes() -> set[tuple[Path, int, int]]:
    paths = [path for top in (CONFIG_DIR, STATE_DIR, Path("/run/pveauth")) for path in top.rglob("[!.]*")]
    return {(path, path.lstat().st_mtime_ns, path.lstat().st_size) for path in paths}


def logins(**choices: object) -> None:
    passwords(**choices)
    codes(**choices)
