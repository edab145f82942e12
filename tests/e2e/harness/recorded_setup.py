"""`pveauth setup` for tests that are about something else, since it takes longer than most of them.

On an untouched host it runs once for each list of realms. Later calls get the files that it wrote, and a
refresh. test_setup.py checks that this comes to the same.
"""

import hashlib
import re
import shutil
import tempfile
from pathlib import Path

from .baseline import Baseline
from .paths import CONFIG_DIR, STATE_DIR
from .process import run

BACKUP = STATE_DIR / "setup-backup.json"
# Of these, only the names that hold an "@" bear on what `setup` writes.
ACCOUNTS = {f"/etc/{name}" for name in "passwd shadow group gshadow subuid subgid sudoers.d".split()}


class RecordedSetup:
    def __init__(self, baseline: Baseline, directory: Path) -> None:
        """Several sandboxes may share `directory`."""
        self._baseline, self._directory = baseline, directory

    def __call__(self, *options: str) -> None:
        recording = self.recording_for(*options)
        if recording and recording.exists():
            run("groupadd", "--force", "--system", "pveauth-clients")
            saved = (recording / "paths").read_text().split()
            run("cp", "-a", "--parents", *saved, "/", cwd=recording)
            assert run("pveauth", "refresh", check=False).returncode in (0, 1)
            return
        run("pveauth", "setup", "--yes", *options)
        if recording:
            self._record(recording)

    def recording_for(self, *options: str) -> Path | None:
        is_untouched = set(self._baseline.changed()) <= ACCOUNTS and not BACKUP.exists()
        if not is_untouched or not (CONFIG_DIR / "user.cfg").is_file():
            return None
        domains = CONFIG_DIR / "domains.cfg"
        realms = re.findall(rb"(?m)^\S.*", domains.read_bytes()) if domains.is_file() else []
        accounts = re.findall(rb"(?m)^[^:]*@[^:]*", Path("/etc/passwd").read_bytes())
        digest = hashlib.sha256(repr([options, realms, accounts]).encode()).hexdigest()
        return self._directory / f"setup-{digest}"

    def _record(self, recording: Path) -> None:
        written = [path[1:] for path in [*self._baseline.changed(), str(BACKUP)] if path not in ACCOUNTS]
        draft = Path(tempfile.mkdtemp(dir=self._directory))
        run("cp", "-a", "--parents", *written, draft, cwd="/")
        (draft / "paths").write_text("\n".join(written))
        try:
            draft.rename(recording)
        except OSError:
            # Another sandbox was quicker.
            shutil.rmtree(draft)
