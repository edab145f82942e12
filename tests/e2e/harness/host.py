"""The sandbox as a machine: its accounts, its PAM services and the programs that use them."""

import re
import shutil
import threading
from pathlib import Path
from typing import Callable

from .compiler import compiled
from .dialogue import Answer, Outcome, converse
from .passwords import hashed
from .paths import CHECKOUT, MODULE
from .process import run


def run_setup(*options: str) -> None:
    run("pveauth", "setup", "--yes", *options)


class Host:
    def __init__(self, scratch: Path, set_up: Callable[..., None] = run_setup) -> None:
        self._scratch, self._set_up = scratch, set_up

    def setup(self, *options: str, module_arguments: str = "") -> None:
        """Applies the shipped configuration. `module_arguments="nodelay"` makes refusals quick."""
        self._set_up(*options)
        if module_arguments:
            for stack in Path("/etc/pam.d").glob("common-*"):
                stack.write_text(stack.read_text().replace("pam_pve.so", f"pam_pve.so {module_arguments}"))
        if "nodelay" in module_arguments:
            # A wrong password goes on to pam_unix, which asks for a delay of its own.
            run("sed", "-i", "s/pam_unix.so/& nodelay/", "/etc/pam.d/common-auth")

    def enable_nss(self) -> None:
        """Only the NSS part of `setup`, with a refresh."""
        file = Path("/etc/nsswitch.conf")
        file.write_text(re.sub(r"(?m)^(passwd|group):.*", r"\1: files pve", file.read_text()))
        run("pveauth", "refresh")

    def add_account(self, name: str, password: str | None = None, *useradd_options: str) -> None:
        stored = hashed(password) if password else "*"
        run("useradd", "--create-home", "--shell=/bin/bash", f"--password={stored}", *useradd_options, name)

    def sudoers(self, text: str) -> None:
        file = Path("/etc/sudoers.d/test")
        file.write_text(text + "\n")
        file.chmod(0o440)

    def service(self, name: str, stack: str) -> None:
        """Writes /etc/pam.d/NAME; a bare `pam_pve.so` becomes the installed module."""
        # Another thread's login may be reading it.
        staged = Path(f"/etc/pam.d/.{name}.{threading.get_ident()}")
        staged.write_text(re.sub(r"(?<!/)pam_pve\.so", str(MODULE), stack) + "\n")
        staged.rename(staged.with_name(name))

    def pamtester(
        self,
        user: str,
        *answers: Answer,
        arguments: str = "",
        operations: str = "authenticate acct_mgmt",
        service: str | None = None,
        options: tuple[str, ...] = (),
        caller: str | None = None,
    ) -> Outcome:
        """Without `service`, runs our module alone, with `nodelay` and `arguments`."""
        if service is None:
            service = "pveauth-test"
            hooks = ("auth", "account", "password", "session")
            self.service(service, "\n".join(f"{h} required pam_pve.so nodelay {arguments}" for h in hooks))
        return converse(["pamtester", *options, service, user, *operations.split()], *answers, user=caller)

    def login(self, user: str, *answers: Answer, command: str = "id") -> Outcome:
        return converse(["login", user], *answers, shell_command=command)

    def su(self, user: str, *answers: Answer, command: str = "id", caller: str = "nobody") -> Outcome:
        return converse(["su", "--login", "--command", command, user], *answers, user=caller)

    def sudo(self, caller: str, *answers: Answer, command: str = "id") -> Outcome:
        """`command` is split at spaces, and may start with sudo's own options."""
        Path("/etc/sudoers.d/one-try").write_text("Defaults passwd_tries=1, !lecture\n")
        return converse(["sudo", "-k", *command.split()], *answers, user=caller)

    def passwd(self, user: str, *answers: Answer, caller: str | None = None) -> Outcome:
        """Run by root, unless `caller` is given."""
        return converse(["passwd", user], *answers, user=caller)

    def compile(self, source: Path, *flags: str) -> Path:
        """Builds a C program against the installed library, through pkg-config."""
        program = self._scratch / source.stem
        library = run("pkg-config", "--cflags", "--libs", "pveauth").stdout.split()
        words = ["cc", "-Wall", "-Wextra", "-Werror", "-g", source, *library, *flags]
        if source.is_relative_to(CHECKOUT / "tests"):
            shutil.copy(compiled(*words), program)
        else:
            run(*words, "-o", program)
        return program
