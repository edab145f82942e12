"""A realm `corp` on a real slapd or Samba, and what an administrator does to its people there."""

import itertools
from pathlib import Path
from typing import Any, Iterator

import pytest

from harness import STATE_DIR, Cluster, run, wait_until
from harness.service import SOCKET
from servers import openldap as ldap, samba as ad
from servers.daemon import Daemon

PASSWORD, NEW_PASSWORD = ad.PASSWORD, "Another-456"
RECORDS = STATE_DIR / "private/directory"
SILENT = "The directory of realm 'corp' does not answer."
BY_GRACE = "rests on its last answer"
SLAPD_SETTINGS = """
moduleload ppolicy
attributetype (1.3.6.1.4.1.24552.500.1.1.1.13 NAME 'sshPublicKey'
    EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40)
"""
POLICY = f"cn=policy,{ldap.SUFFIX}"
NUMBERS = itertools.count()


class Site:
    """`ann` and `bob` are user ids. Samba is shared by a file's tests, so each gives them other names."""

    server: Daemon
    key_attribute: str

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, number = cluster, next(NUMBERS)
        self.ann, self.bob = f"ann{number}@corp", f"bob{number}@corp"
        cluster.append("user.cfg", "user:root@pam:1:0::::::")
        for user in self.ann, self.bob:
            cluster.add_user(user)
        # A login that comes before the service has handed out the user's id earns no grace under that id.
        if SOCKET.exists():
            run("pveauth", "refresh")

    def dn(self, user: str) -> str:
        raise NotImplementedError

    def modify(self, ldif: str) -> None:
        self.server.modify(ldif)  # type: ignore[attr-defined]

    def set(self, user: str, attribute: str, value: ldap.Value) -> None:
        _, _, lines = ldap.entry("", **{attribute: value}).partition("\n")
        self.modify(f"dn: {self.dn(user)}\nchangetype: modify\nreplace: {attribute}\n{lines}")

    def delete(self, user: str) -> None:
        self.modify(f"dn: {self.dn(user)}\nchangetype: delete\n")

    def settings(self, *lines: str) -> None:
        self.cluster.write("pveauth.cfg.new", "".join(f"{line}\n" for line in lines))
        (self.cluster.directory / "pveauth.cfg.new").rename(self.cluster.directory / "pveauth.cfg")

    def point(self, **options: object) -> None:
        """Writes the realm anew, with `options` in place of the right ones."""
        self.cluster.write("domains.cfg", "")
        self.server.add_realm(self.cluster, "corp", **options)  # type: ignore[attr-defined]


def name_of(user: str) -> str:
    return user.partition("@")[0]


class SlapdSite(Site):
    key_attribute = "sshPublicKey"

    def __init__(self, cluster: Cluster, start: Any) -> None:
        super().__init__(cluster)
        policy = ldap.entry(
            POLICY, objectClass=["device", "pwdPolicy"], cn="policy", pwdAttribute="userPassword",
            pwdLockout="TRUE", pwdMaxFailure="0",
        )
        classes = ["inetOrgPerson", "extensibleObject"]
        people = [ldap.person(name_of(user), PASSWORD, objectClass=classes) for user in (self.ann, self.bob)]
        self.server = server = start(policy, *people, settings=SLAPD_SETTINGS)
        server.edit_configuration("dbnosync", f"dbnosync\noverlay ppolicy\nppolicy_default {POLICY}")
        self.point()

    def dn(self, user: str) -> str:
        return ldap.person_dn(name_of(user))

    def set_password(self, user: str, password: str) -> None:
        self.set(user, "userPassword", password)

    def disable(self, user: str) -> None:
        self.set(user, "pwdAccountLockedTime", "000001010000Z")

    def enable(self, user: str) -> None:
        self.set(user, "pwdAccountLockedTime", [])

    def lock_after_wrong_passwords(self) -> None:
        change = f"replace: pwdMaxFailure\npwdMaxFailure: {ad.LOCKOUT_THRESHOLD}"
        self.modify(f"dn: {POLICY}\nchangetype: modify\n{change}\n")


class SambaSite(Site):
    key_attribute = "altSecurityIdentities"

    def __init__(self, cluster: Cluster, samba: ad.Samba) -> None:
        super().__init__(cluster)
        self.server = samba
        samba.modify(*(ad.account(name_of(user)) for user in (self.ann, self.bob)))
        self.point()

    def point(self, **options: object) -> None:
        options = {"bind_dn": ad.ADMINISTRATOR, **options}
        super().point(**{key: value for key, value in options.items() if value is not None})

    def dn(self, user: str) -> str:
        return f"CN={name_of(user)},{ad.USERS}"

    def set_password(self, user: str, password: str) -> None:
        """A domain controller takes the last password for another hour, so there is one in between."""
        for each in "Between-789", password:
            self.set(user, "unicodePwd", f'"{each}"'.encode("utf-16-le"))

    def disable(self, user: str) -> None:
        self.set(user, "userAccountControl", ad.DISABLED_ACCOUNT)

    def enable(self, user: str) -> None:
        self.set(user, "userAccountControl", ad.NORMAL_ACCOUNT)

    def lock_after_wrong_passwords(self) -> None:
        """The domain does so from the start."""


@pytest.fixture(params=["slapd", "samba"])
def corp(request: pytest.FixtureRequest, cluster: Cluster) -> Iterator[Site]:
    """Name it after `placement`."""
    if request.param == "slapd":
        yield SlapdSite(cluster, request.getfixturevalue("openldap"))
        return
    samba = request.getfixturevalue("samba")
    yield SambaSite(cluster, samba)
    samba.recover()


def on(*servers: str) -> pytest.MarkDecorator:
    """Narrows the fixture `corp` down."""
    return pytest.mark.parametrize("corp", servers, indirect=True)


def across(*pairs: tuple[str, str]) -> pytest.MarkDecorator:
    """These pairs of `placement` and `corp`, in place of every combination."""
    return pytest.mark.parametrize("placement, corp", pairs, indirect=True)


def record_of(user: str) -> Path:
    return RECORDS / f"{user}.record"


def kept_hashes() -> str:
    return run("grep", "-rlF", '"made":"$y$', STATE_DIR, check=False).stdout


def wait_for_hash(user: str) -> None:
    wait_until(lambda: str(record_of(user)) in kept_hashes(), f"the hash of {user}")
