"""The host's configuration as one value, to show that something left it as it was."""

import os
from pathlib import Path
from typing import Iterator

ROOTS = ["/etc", "/var/lib/pam", "/usr/share/pam-configs"]
# The cluster's own directory, and what other programs rewrite as they please.
IGNORED = ["/etc/pve", "/etc/ld.so.cache", "/etc/group-", "/etc/gshadow-"]


def _below(directory: Path) -> Iterator[Path]:
    """Never touches what is ignored, which may be a dead mount."""
    for path in (path for path in directory.iterdir() if str(path) not in IGNORED):
        yield from _below(path) if path.is_dir() and not path.is_symlink() else [path]


def configuration() -> dict[str, object]:
    """Every file's mode and content, and every link's target."""
    found: dict[str, object] = {}
    for path in (path for root in ROOTS for path in _below(Path(root))):
        if path.is_symlink():
            found[str(path)] = os.readlink(path)
        elif path.is_file():
            found[str(path)] = (path.stat().st_mode, path.read_bytes())
    return found


def changed_since(before: dict[str, object]) -> list[str]:
    now = configuration()
    return sorted(path for path in before.keys() | now.keys() if before.get(path) != now.get(path))
