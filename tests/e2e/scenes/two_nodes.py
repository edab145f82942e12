"""Logins of joe@pve on two nodes, and what keeps a used code out of tfa.cfg."""

import os
from pathlib import Path

from scenes.faults import PASSWORD
from harness import CONFIG_DIR, Answer, Cluster, Host, Outcome, converse, run
from servers.pmxcfs import Pmxcfs

OLD_KEY = "JBSWY3DPEHPK3PXP"
MARKERS = CONFIG_DIR / "priv/pveauth-used-codes"


class Nodes:
    """Node 1 is this machine. Node 2 has the other mount, and its own state and failure counts."""

    def __init__(self, pmxcfs: Pmxcfs, host: Host, scratch: Path) -> None:
        self._directories = f"config_dir={pmxcfs.other_node}", f"state_dir={scratch}/state"
        (scratch / "counts").mkdir(mode=0o700)
        os.makedirs("/run/pve-private", mode=0o700, exist_ok=True)
        self._enter = [
            "unshare",
            "-m",
            "sh",
            "-c",
            f'mount --bind {scratch}/counts /run/pve-private; exec "$@"',
            "-",
        ]
        host.service("node1", "auth required pam_pve.so nodelay")
        host.service("node2", f"auth required pam_pve.so nodelay {' '.join(self._directories)}")

    def log_in(self, node: int, code: str) -> bool:
        command = ["pamtester", f"node{node}", "joe@pve", "authenticate"]
        return converse(self._enter * (node - 1) + command, PASSWORD, code).ok

    def at_the_console(self, node: int, *answers: Answer) -> Outcome:
        """Under the name of the console's PAM service, which each node has for itself."""
        own_stack = f'mount --bind /etc/pam.d/node{node} /etc/pam.d/login; exec "$@"'
        enter = self._enter * (node - 1) + ["unshare", "-m", "sh", "-c", own_stack, "-"]
        return converse([*enter, "pamtester", "login", "joe@pve", "authenticate"], *answers)

    def unlock_on_node_2(self) -> None:
        options = [f"--{directory}".replace("_dir=", "-dir=") for directory in self._directories]
        run(*self._enter, "pveauth", *options, "user", "tfa", "unlock", "joe@pve")


def stale_lock(cluster: Cluster) -> None:
    (CONFIG_DIR / "priv/lock/file-priv_tfa_cfg").mkdir(parents=True)


def old_style_key(cluster: Cluster) -> str:
    cluster.add_realm("pve", "pve", tfa="type=oath")
    cluster.replace("user.cfg", ":x:", f":{OLD_KEY}:")
    cluster.write("priv/tfa.cfg", "{}")
    return OLD_KEY
