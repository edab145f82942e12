"""Where things are in the sandbox."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
DATA = CHECKOUT / "tests/data"
CONFIG_DIR = Path("/etc/pve")
STATE_DIR = Path("/var/lib/pveauth")
LIBDIR = Path("/usr/local/lib")
MODULE = LIBDIR / "security/pam_pve.so"
NODE = "node1"
