"""A machine as a Proxmox node: its cluster file system, its sshd, and the pages of the manual."""

import itertools
import shutil
from pathlib import Path
from typing import Any, Sequence

from harness import Answer, Cluster, Outcome, converse, run
from harness.manual import commands
from machine import DEBIAN_13, NO_REMOVALS, Machine
from servers.pmxcfs_stand_in import program

PASSWORD, ROOT_PASSWORD = "correct horse", "battery staple"
HELD = "/var/lib/pve-cluster/held"
# sshd holds refusals against their address, so each login comes from another.
ADDRESSES = (f"127.1.{high}.{low}" for high, low in itertools.product(range(256), range(1, 255)))


class ProxmoxNode(Machine):
    """`key` is root's, as the other nodes have it. A test may give it to a user too."""

    def __init__(
        self, directory: Path, key: Path, layers: Sequence[Path] = (), image: Path = DEBIAN_13
    ) -> None:
        super().__init__(directory, layers, image=image)
        self.key, self.public_key = key, key.with_suffix(".pub").read_text()

    def provision(self) -> None:
        shutil.copy(program(), self.path("/usr/local/bin"))
        shutil.copytree(Path(__file__).with_name("node"), self.path("/tmp/node"))
        self.run("/tmp/node/provision", input=self.public_key)
        self.run("chpasswd", input=f"root:{ROOT_PASSWORD}\n")

    @property
    def cluster(self) -> Cluster:
        return Cluster(self.path("/etc/pve"))

    def follow(self, page: str, heading: str, *blocks: int, **options: Any) -> str:
        """Runs the commands under a heading of the manual: all, or the blocks with these numbers."""
        found = commands(page, heading)
        assert found, f"{page} has no commands under {heading}"
        return self.sh("".join([found[number] for number in blocks] or found), timeout=900, **options)

    def offer(self, package: Path) -> None:
        """Puts a package where `make deb` would."""
        self.sh("rm -rf build; mkdir build")
        shutil.copy(package, self.path("/root/build/pveauth_offered.deb"))

    def install(self, package: Path) -> None:
        self.offer(package)
        self.follow("install.md", "From the package", 1)

    def purge(self) -> None:
        self.path(NO_REMOVALS).unlink()
        self.follow("install.md", "Backing out", 1)

    def await_account(self, user: str) -> None:
        """The service makes it by itself."""
        self.run("timeout", 100, "sh", "-c", f"until getent passwd {user}; do sleep 0.1; done")

    def ssh(
        self,
        user: str,
        *answers: Answer,
        command: str = "id",
        key: bool = False,
        terminal: bool = False,
        source: str | None = None,
    ) -> Outcome:
        return converse(self.ssh_command(user, command, key, terminal, source), *answers)

    def ssh_command(
        self, user: str, command: str, key: bool = False, terminal: bool = False, source: str | None = None
    ) -> list[str]:
        methods = "publickey," * key + "keyboard-interactive,password"
        return [
            *self.on_its_network, "ssh", "-F", "none", "-l", user, "-i", str(self.key),
            "-b", source or next(ADDRESSES), "-tt" if terminal else "-T", "-oLogLevel=ERROR",
            f"-oPreferredAuthentications={methods}", "-oNumberOfPasswordPrompts=1", "-oIdentitiesOnly=yes",
            "-oIdentityAgent=none", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null",
            "-oKexAlgorithms=curve25519-sha256", "-oConnectTimeout=10", "127.0.0.1", command,
        ]

    def root_key_works(self, source: str | None = None) -> bool:
        """As when another node connects, which types nothing."""
        *client, host, command = self.ssh_command("root", "true", key=True, source=source)
        return run(*client, "-oBatchMode=yes", host, command, check=False).returncode == 0

    def processes_of(self, user: str) -> list[str]:
        return self.run("ps", "-o", "comm=", "-U", user, check=False).stdout.split()
