"""What the tests of the service's kept helpers share."""

import threading
from pathlib import Path
from typing import Callable

from harness import Service, wait_until
from harness.process import PATIENCE
from servers.ldap_tap import Request, Tap
from servers.openldap import OpenLdap

LOST, BACK = "directory server lost", "directory server back"


def helpers(service: Service) -> list[int]:
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            _, name, state, parent, *_ = (process / "stat").read_text().split()
        except (FileNotFoundError, ProcessLookupError):
            continue
        if name == "(pveauth-helper)" and state != "Z" and parent == str(service.pid):
            found.append(int(process.name))
    return found


def warm_up(end: Tap | OpenLdap, log_in: Callable[[], object]) -> None:
    """Until a login has needed no new connection. On a busy machine, one may seem dropped."""

    def connections() -> int:
        return len(end.connections) if isinstance(end, Tap) else end.log.count("ACCEPT")

    def needs_none() -> bool:
        before = connections()
        return bool(log_in()) and connections() == before

    wait_until(needs_none, "a login over open connections")


class Phone:
    """Holds the binds of some names back until they are approved."""

    def __init__(self, wire: Tap, *names: str) -> None:
        self.approved = threading.Event()
        self._names, wire.before = names, self._hold

    def _hold(self, request: Request) -> None:
        if request.name in self._names:
            self.approved.wait(PATIENCE)
