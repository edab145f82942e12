"""Local accounts that are twins of Proxmox users, and all that `adopt` could change of them."""

import os
import stat
import subprocess
from pathlib import Path
from typing import Any, Iterator

import pytest

from harness import Cluster, Host, run, wait_until
from scenes.command_line import PASSWORD

HOMES, TABLES, MAIL = Path("/home"), Path("/var/spool/cron/crontabs"), Path("/var/mail")
OLD_PASSWORD = "an old horse"


def write_as(user: str, name: str, text: str) -> None:
    """Writes a file below the user's home."""
    run("sh", "-c", 'cd && mkdir -p "$(dirname "$0")" && cat >"$0"', name, input=text, user=user)


def give_mail(user: str, text: str) -> None:
    run("install", "-m660", "-o", user, "-gmail", "/dev/stdin", MAIL / user, input=text)


def give_jobs(user: str, *jobs: str) -> None:
    run("crontab", "-u", user, "-", input="".join(f"{job}\n" for job in jobs))


def tree(*tops: Path) -> dict[str, tuple[int, int, int, bytes | str]]:
    """The owner, group, mode and content of everything below `tops`."""
    found = {}
    for path in (path for top in tops for path in top.rglob("*")):
        status = path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes() or b""
        found[str(path)] = status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), content
    return found


def everything() -> dict[str, Any]:
    keys = run("pveauth", "user", "key", "list", "--output-format", "json").stdout
    return {
        **tree(HOMES, TABLES, MAIL),
        **{name: Path("/etc", name).read_text() for name in ("passwd", "shadow", "group")},
        "accounts": run("getent", "--service=pve", "passwd").stdout,
        "keys": [field for field in keys.split(",") if "SHA256:" in field],
    }


def jobs_run_at_boot(scratch: Path) -> None:
    """Starts a real cron, which runs the users' @reboot jobs, and ends it once they are over."""
    Path("/run/crond.reboot").unlink(missing_ok=True)
    # cron starts all such jobs before it first sleeps.
    script = "mount -t tmpfs tmpfs /etc/cron.d; mount -B /dev/null /etc/crontab; exec cron -f"
    with subprocess.Popen(["unshare", "--mount", "sh", "-c", script], cwd=scratch) as cron:
        process = Path(f"/proc/{cron.pid}")

        def is_over() -> bool:
            return set(run("ps", "-o", "state=", "--ppid", cron.pid, check=False).stdout.split()) <= {"Z"}

        try:
            wait_until(lambda: "nanosleep" in (process / "wchan").read_text() and is_over(), "cron's jobs")
        finally:
            cron.kill()


@pytest.fixture
def tidy_spools() -> Iterator[None]:
    """The spools and root's home outlast a test."""
    before = {path for top in (TABLES, MAIL, Path("/root"), Path("/etc/cron.d")) for path in top.iterdir()}
    yield
    for top in TABLES, MAIL, Path("/root"), Path("/etc/cron.d"):
        run("rm", "-rf", *(set(top.iterdir()) - before))


@pytest.fixture
def twin_dan(tidy_spools: None, cluster: Cluster, host: Host) -> None:
    """The local account dan has a diary, a job and mail. dan@pve has never logged in."""
    cluster.add_user("dan@pve", PASSWORD)
    host.setup(module_arguments="nodelay")
    host.add_account("dan", OLD_PASSWORD)
    write_as("dan", "notes/diary", "old diary\n")
    give_jobs("dan", "0 3 * * * old job")
    give_mail("dan", "old mail\n")
