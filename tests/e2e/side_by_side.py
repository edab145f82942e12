"""Runs the end-to-end tests in several sandboxes at once. Arguments go to pytest; SANDBOXES sets how many."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
# Every sandbox sees this directory.
SHARED = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target") / "tmp"
# Most tests wait for something, such as a deadline that they are about.
SANDBOXES = int(os.environ.get("SANDBOXES", min(5 * len(os.sched_getaffinity(0)), 24)))
PYTEST = [CHECKOUT / "tests/sandbox", "/usr/bin/python3", "-m", "pytest", "-qq", "--tb=short"]


def start(board: Path, number: int) -> subprocess.Popen[bytes]:
    environment = {**os.environ, "PVEAUTH_BOARD": str(board), "PYTHONPYCACHEPREFIX": str(SHARED / "pycache")}
    with open(board / f"output-{number}", "wb") as output:
        return subprocess.Popen(
            [*PYTEST, *sys.argv[1:]], cwd=CHECKOUT, env=environment,
            stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT,
        )


def outcomes(board: Path) -> dict[str, str]:
    """Each test's last word: an error in its teardown comes after its result."""
    lines = (board / "outcomes").read_text().split("\n")[:-1]
    return dict(map(json.loads, lines))


def main(board: Path) -> int:
    begin = last_report = time.monotonic()
    (board / "outcomes").touch()
    sandboxes = [start(board, 0)]
    try:
        # The others then find the tests compiled.
        while sandboxes[0].poll() is None and not (board / "collected").exists():
            time.sleep(0.1)
        if (board / "collected").exists():
            sandboxes += [start(board, number) for number in range(1, SANDBOXES)]
        while any(sandbox.poll() is None for sandbox in sandboxes):
            time.sleep(0.2)
            if time.monotonic() - last_report > 30:
                last_report = time.monotonic()
                print(f"{last_report - begin:4.0f} s: {len(outcomes(board))} tests have run", flush=True)
    finally:
        for sandbox in sandboxes:
            sandbox.kill()

    found = outcomes(board)
    counts = Counter(found.values())
    for number, sandbox in enumerate(sandboxes):
        output = (board / f"output-{number}").read_text(errors="replace")
        if sandbox.returncode != 0 or "SKIPPED" in output:
            print(f"--- sandbox {number} ended with {sandbox.returncode}\n{output}")
    collected = json.loads((board / "collected").read_text()) if (board / "collected").exists() else []
    for name in collected:
        if found.get(name) != "passed":
            print(f"{found.get(name, 'never ran').upper()}: {name}")
    failed = counts["failed"] + len(set(collected) - set(found))
    print(f"{SANDBOXES} sandboxes took {time.monotonic() - begin:.0f} s.")
    print(f"{counts['passed']} passed, {failed} failed, {counts['skipped']} skipped")
    return int(failed > 0 or not collected or any(sandbox.returncode != 0 for sandbox in sandboxes))


if __name__ == "__main__":
    SHARED.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SHARED, prefix="board-") as directory:
        sys.exit(main(Path(directory)))
