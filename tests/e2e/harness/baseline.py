"""The configuration that every test starts from."""

import os
import re
import shutil
import stat
import time
from pathlib import Path

from .paths import CONFIG_DIR, MODULE, STATE_DIR
from .process import run

# What a test may change without cleaning up.
RESTORED = [
    "/etc/pam.d", "/etc/nsswitch.conf", "/etc/ssh", "/etc/security", "/etc/sudoers.d", "/etc/hosts",
    "/etc/passwd", "/etc/shadow", "/etc/group", "/etc/gshadow", "/etc/subuid", "/etc/subgid",
    "/etc/systemd/system", "/etc/fail2ban", "/etc/profile.d", "/etc/environment", "/etc/shells",
    "/var/lib/pam", "/var/cache/debconf", "/usr/share/pam-configs", str(MODULE),
]
REMOVED = [str(CONFIG_DIR), str(STATE_DIR), "/run/sudo", "/run/pve-private", "/run/pveauth"]


def fingerprint(path: str) -> list[tuple[str, int, int]]:
    """Differs once anything at or below `path` is written, replaced or given another mode."""
    try:
        status = os.lstat(path)
    except FileNotFoundError:
        return []
    found = [(path, status.st_ino, status.st_ctime_ns)]
    for name in os.listdir(path) if stat.S_ISDIR(status.st_mode) else []:
        found += fingerprint(f"{path}/{name}")
    return found


def lighten() -> None:
    """`setup` runs sshd and debconf many times, and they spend most of that on what no test needs."""
    for kind in "rsa", "ecdsa":
        run("rm", "-f", *Path("/etc/ssh").glob(f"ssh_host_{kind}_key*"))
    for database in Path("/var/cache/debconf").iterdir():
        records = database.read_bytes().split(b"\n\n")
        kept = (record + b"\n\n" for record in records if re.match(rb"Name: (debconf|libpam)", record))
        database.write_bytes(b"".join(kept))


class Baseline:
    def __init__(self, directory: Path) -> None:
        shutil.copy("/usr/share/openssh/sshd_config", "/etc/ssh/sshd_config")
        for drop_in in Path("/etc/ssh/sshd_config.d").glob("*"):
            drop_in.unlink()
        lighten()
        # `doctor` would name any account of this machine's own that has a password and sudo.
        run("sed", "-i", "/^root:/!s/:[^:]*/:*/", "/etc/shadow")
        self._directory = directory
        self._homes = set(Path("/home").iterdir())
        self._saved = [path for path in RESTORED if Path(path).exists()]
        run("cp", "-a", "--parents", *(path[1:] for path in self._saved), directory, cwd="/")
        self._untouched = {path: fingerprint(path) for path in RESTORED}

    def changed(self) -> list[str]:
        return [path for path in RESTORED if fingerprint(path) != self._untouched[path]]

    def restore(self) -> None:
        for line in reversed(Path("/proc/mounts").read_text().splitlines()):
            mount_point = Path(line.split()[1])
            if mount_point.is_relative_to(CONFIG_DIR) or mount_point.is_relative_to(STATE_DIR):
                run("umount", "--lazy", "--no-canonicalize", mount_point)
        changed = self.changed()
        run("rm", "-rf", *changed, *REMOVED, *(set(Path("/home").iterdir()) - self._homes))
        if saved := [path[1:] for path in changed if path in self._saved]:
            run("cp", "-a", "--parents", *saved, "/", cwd=self._directory)
        self._untouched.update((path, fingerprint(path)) for path in changed)
        if changed:
            # Times have steps of a few milliseconds, and the next test's first write must show.
            time.sleep(0.011)
