"""Where things are in the sandbox."""

import os
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
DATA = CHECKOUT / "tests/data"
CONFIG_DIR = Path("/etc/pve")
NODE_FILES = CONFIG_DIR / "priv/pveauth-nodes"
STATE_DIR = Path("/var/lib/pveauth")
LIBDIR = Path("/usr/local/lib")
MODULE = LIBDIR / "security/pam_pve.so"
NODE = "node1"
# The directory that the sandboxes of side_by_side.py share, for as long as they run.
BOARD = Path(os.environ["PVEAUTH_BOARD"]) if "PVEAUTH_BOARD" in os.environ else None
