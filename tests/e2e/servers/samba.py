"""A real Samba domain controller, with only its LDAP service."""

import subprocess
from pathlib import Path
from typing import Iterator

import pytest

from harness import Cluster, need, run, wait_for_port

from .certificates import Authority
from .openldap import Value, entry

DOMAIN = "ad.example.test"
USERS = "CN=Users,DC=ad,DC=example,DC=test"
ADMINISTRATOR, ADMINISTRATOR_PASSWORD = f"Administrator@{DOMAIN}", "Adm1n-secret"
PASSWORD = "Secret-123"
LOCKOUT_THRESHOLD = 3
NORMAL_ACCOUNT, DISABLED_ACCOUNT = "512", "514"


def account(name: str, password: str | None = PASSWORD, **attributes: Value) -> str:
    """A user in LDIF. One without a password is much quicker to add."""
    if password:
        secret = f'"{password}"'.encode("utf-16-le")
        attributes = {"unicodePwd": secret, "userAccountControl": NORMAL_ACCOUNT, **attributes}
    return entry(f"CN={name},{USERS}", objectClass="user", sAMAccountName=name, **attributes)


class Samba:
    """Listens on the standard ports of 127.0.0.1."""

    def __init__(self, directory: Path, authority: Authority) -> None:
        need("samba", "samba-tool", "ldapmodify", "/usr/share/samba/setup/ad-schema")
        self._authority = authority
        certificate, key = authority.issue("samba")
        configuration = directory / "etc/smb.conf"
        configuration.parent.mkdir()
        configuration.touch()
        options = {
            "interfaces": "127.0.0.1", "bind interfaces only": "yes", "server services": "ldap",
            "tls keyfile": key, "tls certfile": certificate, "tls cafile": authority.certificate,
            "pid directory": directory, "log file": directory / "log",
        }
        run(
            "samba-tool", "domain", "provision", "-s", configuration, f"--targetdir={directory}",
            f"--realm={DOMAIN}", "--domain=AD", "--server-role=dc", "--dns-backend=NONE", "--host-name=dc1",
            "--host-ip=127.0.0.1", f"--adminpass={ADMINISTRATOR_PASSWORD}",
            *(f"--option={name}={value}" for name, value in options.items()), timeout=600,
        )
        self._server = subprocess.Popen(
            ["samba", "-i", "-M", "single", "-s", configuration],
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
        )
        wait_for_port(636, self._server)
        self.modify(
            f"dn: {USERS.partition(',')[2]}\nchangetype: modify\n"
            f"replace: lockoutThreshold\nlockoutThreshold: {LOCKOUT_THRESHOLD}\n"
        )

    def close(self) -> None:
        self._server.kill()
        self._server.wait()

    def modify(self, *ldif: str) -> None:
        """Records without a `changetype` are added."""
        run(
            "ldapmodify", "-a", "-x", "-H", "ldaps://127.0.0.1", "-D", ADMINISTRATOR,
            "-w", ADMINISTRATOR_PASSWORD, input="".join(ldif), timeout=600,
            env={"LDAPTLS_CACERT": str(self._authority.certificate)},
        )

    def add_realm(self, cluster: Cluster, name: str = "office", **options: object) -> None:
        defaults = {"server1": "127.0.0.1", "domain": DOMAIN, "mode": "ldaps", "verify": 1}
        cluster.add_realm("ad", name, **{**defaults, "capath": self._authority.certificate, **options})
        if "bind_dn" in options:
            cluster.write(f"priv/realm/{name}.pw", ADMINISTRATOR_PASSWORD + "\n")


@pytest.fixture(scope="module")
def samba(tmp_path_factory: pytest.TempPathFactory, authority: Authority) -> Iterator[Samba]:
    """Shared by the tests of a file, since it takes seconds to make."""
    server = Samba(tmp_path_factory.mktemp("samba"), authority)
    yield server
    server.close()
