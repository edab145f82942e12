"""Debian under its own systemd, in systemd-nspawn, with a loopback network and nothing else."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Sequence

from harness import CHECKOUT, NODE, Answer, Outcome, converse, run, wait_until

KEPT = CHECKOUT / "build/systemd"
DEBIAN_13, DEBIAN_12, NSPAWN = KEPT / "image/root", KEPT / "image-12/root", KEPT / "image/nspawn"
ENVIRONMENT = {"HOME": "/root", "LC_ALL": "C.UTF-8", "TERM": "dumb", "DEBIAN_FRONTEND": "noninteractive"}
NO_REMOVALS = "/etc/apt/apt.conf.d/no-removals"
REBOOTED = 133


class Machine:
    """Its changes go to `changes`, over `layers`, which are those of earlier machines, and over `image`."""

    def __init__(
        self, directory: Path, layers: Sequence[Path] = (), binds: Sequence[str] = (), image: Path = DEBIAN_13
    ) -> None:
        self.changes, self._root = directory / "changes", directory / "root"
        self._console = directory / "console"
        self._cgroup = Path(tempfile.mkdtemp(dir=os.environ["CGROUP"]))
        self._cgroup.chmod(0o755)
        self._binds = binds
        for needed in self.changes, self._root, directory / "work":
            needed.mkdir()
        lower = ":".join(map(str, [*layers, image]))
        options = f"lowerdir={lower},upperdir={self.changes},workdir={directory / 'work'}"
        run("mount", "-t", "overlay", "-o", options, "overlay", self._root)
        (self._root / "etc/hostname").write_text(f"{NODE}\n")
        (self._root / "etc/hosts").write_text(f"127.0.0.1 localhost\n127.0.1.1 {NODE}\n")
        (self._root / "etc/resolv.conf").write_text("")
        (self._root / NO_REMOVALS[1:]).write_text('APT::Get::Remove "false";\n')

    def __enter__(self) -> "Machine":
        self._start()
        self.await_boot()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._nspawn.terminate()
        self._nspawn.wait()
        run("umount", "--lazy", self._root)

    def _start(self) -> None:
        command = [
            "sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self._cgroup,
            NSPAWN / "usr/bin/systemd-nspawn", "--quiet", "--boot", f"--directory={self._root}",
            f"--machine={NODE}", "--private-network", "--register=no", "--keep-unit", "--console=read-only",
            "--resolv-conf=off", "--timezone=off", "--link-journal=no", "--bind=/dev/fuse", *self._binds,
        ]
        libraries = ":".join(map(str, NSPAWN.glob("usr/lib/*/systemd")))
        environment = {"PATH": os.environ["PATH"], "LD_LIBRARY_PATH": libraries}
        with self._console.open("wb") as console:
            self._nspawn = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=console, stderr=console
            )
        self.pid = wait_until(self._systemd, "systemd")
        wait_until(self.path("/run/dbus/system_bus_socket").exists, "the system bus")

    def _systemd(self) -> int | None:
        assert self._nspawn.poll() is None, self._console.read_text()
        found = run("pgrep", "--exact", "--parent", self._nspawn.pid, "systemd", check=False).stdout
        return int(found) if found else None

    def await_boot(self) -> None:
        self.run("systemctl", "is-system-running", "--wait", check=False)

    def reboot(self) -> None:
        """Returns as soon as commands can be run."""
        self.run("systemctl", "reboot", check=False)
        assert self._nspawn.wait() == REBOOTED
        self._start()

    def path(self, name: str | Path) -> Path:
        """A file of the machine, seen from outside. No absolute link may be on the way."""
        return Path(f"/proc/{self.pid}/root{name}")

    @property
    def on_its_network(self) -> list[str]:
        """The start of a command line for a client that is not the machine's own."""
        return ["nsenter", f"--target={self.pid}", "--net"]

    def _as_unit(self, terminal: str, environment: dict[str, str], *command: object) -> list[str]:
        variables = (f"--setenv={name}={value}" for name, value in {**ENVIRONMENT, **environment}.items())
        return [
            "nsenter", f"--target={self.pid}", "--all", "env", "-i", "TERM=dumb", "/usr/bin/systemd-run",
            "--quiet", "--wait", "--collect", terminal, *variables, "--working-directory=/root", "--",
            # systemd would fill variables in.
            *(str(word).replace("$", "$$") for word in command),
        ]

    def run(
        self, *command: object, env: dict[str, str] | None = None, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program as root; takes the options of `harness.run`."""
        return run(*self._as_unit("--pipe", env or {}, *command), **options)

    def sh(self, script: str, **options: Any) -> str:
        return self.run("bash", "-e", "-c", script, **options).stdout

    def type(self, script: str, *answers: Answer, **options: Any) -> Outcome:
        """Runs `script` as root on a terminal; takes the options of `harness.converse`."""
        return converse(self._as_unit("--pty", {}, "bash", "-e", "-c", script), *answers, **options)

    def show(self, unit: str, field: str = "ActiveState") -> str:
        return self.run("systemctl", "show", "--value", f"--property={field}", unit).stdout.strip()

    def journal(self, *matches: str) -> str:
        self.run("journalctl", "--sync")
        return self.run("journalctl", "--boot", "--output=cat", *matches).stdout
