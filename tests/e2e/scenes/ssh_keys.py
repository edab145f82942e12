"""SSH keys for tests, and clients that are told nothing but where sshd is."""

import base64
import struct
from pathlib import Path
from subprocess import CompletedProcess

from harness import Sshd, run

SNAPSHOT = Path("/var/lib/pveauth/accounts")


def make_key(file: Path, *options: str) -> Path:
    """Returns the public half."""
    run("ssh-keygen", "-q", "-N", "", "-C", file.name, "-f", file, *(options or ("-t", "ed25519")))
    return public(file)


def public(private: Path) -> Path:
    return private.with_suffix(".pub")


def fingerprint(file: Path) -> str:
    return run("ssh-keygen", "-l", "-f", file).stdout.split()[1]


def key_line(kind: str, *fields: bytes) -> str:
    blob = b"".join(struct.pack(">I", len(field)) + field for field in (kind.encode(), *fields))
    return f"{kind} {base64.b64encode(blob).decode()}"


def last_field(file: Path, size: int) -> bytes:
    return base64.b64decode(file.read_text().split()[1])[-size:]


def teach_the_client(sshd: Sshd) -> None:
    """Makes `ssh node1` reach this sshd with its test key. /etc/ssh is put back after each test."""
    sshd.start()
    host_key = run("ssh-keyscan", "-t", "ed25519", "-p", sshd.port, "127.0.0.1").stdout
    Path("/etc/ssh/ssh_known_hosts").write_text(host_key)
    Path("/etc/ssh/ssh_config.d/test.conf").write_text(
        f"Host node1\nHostName 127.0.0.1\nPort {sshd.port}\nIdentityFile {sshd.key}\n"
    )


def in_batch_mode(sshd: Sshd, user: str, command: str = "id") -> CompletedProcess[str]:
    teach_the_client(sshd)
    return run("ssh", "-oBatchMode=yes", "-l", user, "node1", command, check=False)


def gets_in_alone(sshd: Sshd, user: str) -> bool:
    return in_batch_mode(sshd, user).returncode == 0
