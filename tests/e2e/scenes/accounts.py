"""Asks real NSS, and checks programs for memory faults."""

from pathlib import Path

from harness import STATE_DIR, need, run

PROGRAMS = Path(__file__).parents[1] / "programs"
SNAPSHOT = STATE_DIR / "accounts"
IDS = "pveauth-ids.cfg"


def entry(database: str, key: object) -> list[str] | None:
    """The fields of one passwd or group line."""
    done = run("getent", database, "--", key, check=False)
    assert done.returncode in (0, 2) and not done.stderr, done
    return done.stdout.rstrip("\n").split(":") if done.stdout else None


def id_of(name: str, database: str = "passwd") -> int | None:
    fields = entry(database, name)
    return int(fields[2]) if fields else None


def our_lines(database: str) -> list[str]:
    return run("getent", "--service=pve", database).stdout.splitlines()


def our_ids() -> dict[str, int]:
    """Every user has a private group, so the groups show every id."""
    return {line.split(":")[0]: int(line.split(":")[2]) for line in our_lines("group")}


def user_lines(*names: str) -> list[str]:
    return [f"user:{name}:1:0::::::" for name in names]


def under_valgrind(*command: object) -> str:
    need("valgrind")
    lost = "definite,indirect"
    checks = ["--leak-check=full", f"--show-leak-kinds={lost}", f"--errors-for-leak-kinds={lost}"]
    return run("valgrind", "--quiet", "--error-exitcode=99", *checks, *command, timeout=900).stdout
