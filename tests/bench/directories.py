"""Logins to one slapd over LDAPS, beside SSSD and nslcd, and the memory that the kept helpers take."""

import contextlib
import functools
import subprocess
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterator

from big_site import PASSWORD, user_ids
from harness import CHECKOUT, Cluster, Service, run, wait_until
from harness.service import children
from scenes.kept_helpers import helpers
from on_cluster import FULL, PAUSE, ROUNDS, install_peers, log_in, settled_service, site
from servers.certificates import Authority
from servers.openldap import GROUPS, PEOPLE, READER, READER_PASSWORD, SUFFIX, OpenLdap, entry, person
from timing import WORK, race, table

PEERS = CHECKOUT / "build/ldap-peers"
LIBRARIES = f"lib/{sysconfig.get_config_var('MULTIARCH')}"
USERS = 1000
NAME = f"user{USERS - 1}"

SSSD = f"""[sssd]
services = nss, pam
domains = corp

[domain/corp]
id_provider = ldap
auth_provider = ldap
ldap_uri = ldaps://127.0.0.1:{{port}}
ldap_search_base = {SUFFIX}
ldap_user_search_base = {PEOPLE}
ldap_group_search_base = {GROUPS}
ldap_default_bind_dn = {READER}
ldap_default_authtok = {READER_PASSWORD}
ldap_tls_cacert = {{authority}}
ldap_tls_reqcert = demand
"""
NSLCD = f"""uri ldaps://127.0.0.1:{{port}}
base {PEOPLE}
binddn {READER}
bindpw {READER_PASSWORD}
tls_cacertfile {{authority}}
tls_reqcert demand
"""


@functools.cache
def authority() -> Authority:
    return Authority(WORK)


@contextlib.contextmanager
def directory() -> Iterator[OpenLdap]:
    """Its hashes are slapd's default, which is quick, so that the clients' own time shows."""
    stored = run("slappasswd", "-n", "-s", PASSWORD).stdout
    people = (
        person(
            f"user{number}", stored, objectClass=["inetOrgPerson", "posixAccount"],
            uidNumber=str(20_000 + number), gidNumber="20000", homeDirectory=f"/home/user{number}",
        )
        for number in range(USERS)
    )
    staff = entry(f"cn=staff,{GROUPS}", objectClass="posixGroup", cn="staff", gidNumber="20000")
    schema, certificate = "include /etc/ldap/schema/nis.schema", authority().issue("slapd")
    with contextlib.closing(OpenLdap(*people, staff, settings=schema, certificate=certificate)) as server:
        yield server


@functools.cache
def link_peers() -> None:
    """They look for their parts in /usr, of which the sandbox has a copy."""
    for folder in "usr/libexec", "usr/share/sssd", f"usr/{LIBRARIES}", LIBRARIES:
        for file in filter(Path.is_file, (PEERS / folder).rglob("*")):
            link = Path("/usr", folder.removeprefix("usr/"), file.relative_to(PEERS / folder))
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.exists():
                link.symlink_to(file)
    for place in "db", "mc", "pipes/private", "pubconf", "secrets":
        Path("/var/lib/sss", place).mkdir(parents=True)
    for place in "/var/log/sssd", "/etc/sssd/conf.d", "/run/nslcd":
        Path(place).mkdir(parents=True)


@contextlib.contextmanager
def peer(stack: str, settings: Path, text: str, *command: str) -> Iterator[None]:
    """Gives the PAM service `stack`, after a first login has filled any cache."""
    [module] = PEERS.glob(f"**/security/pam_{stack}.so")
    (WORK / stack).write_text(f"auth required {module}\naccount required {module}\n")
    settings.write_text(text)
    settings.chmod(0o600)

    def status(password: str) -> int:
        assert daemon.poll() is None, f"{command[0]} has ended"
        return run(WORK / "driver", "pam", WORK, stack, NAME, password, check=False).returncode

    with subprocess.Popen([PEERS / "usr/sbin" / command[0], *command[1:]]) as daemon:
        try:
            wait_until(lambda: status(PASSWORD) == 0, command[0])
            assert status("wrong") != 0
            yield
        finally:
            daemon.terminate()


def add_realm(server: OpenLdap, realm: str, users: list[str], **options: object) -> None:
    cluster = Cluster()
    server.add_realm(cluster, realm, mode="ldaps", verify=1, **options)
    cluster.append("user.cfg", *(f"user:{name}@{realm}:1:0::::::" for name in users))
    cluster.grant("/nodes", f"{NAME}@{realm}", "PVESysAdmin")
    run("pveauth", "refresh")


def logins() -> None:
    install_peers()
    link_peers()
    with directory() as server, site(100, [], []):
        places = {"port": server.tls_port, "authority": authority().certificate}
        add_realm(server, "corp", [f"user{number}" for number in range(USERS)], capath=places["authority"])
        contenders = {
            "sssd": lambda: log_in("sss", NAME),
            "nslcd": lambda: log_in("ldap", NAME),
            "ours": lambda: log_in("ours", f"{NAME}@corp"),
        }
        with (
            peer("sss", Path("/etc/sssd/sssd.conf"), SSSD.format(**places), "sssd", "-i", "--logger=files"),
            peer("ldap", Path("/etc/nslcd.conf"), NSLCD.format(**places), "nslcd", "--nofork"),
        ):
            with settled_service():
                race(3, contenders)
                binds = server.log.count(f'BIND dn="uid={NAME},{PEOPLE}" method=128')
                rows = {"after a pause": race(ROUNDS, contenders, PAUSE), "at once": race(ROUNDS, contenders)}
                # Nobody has answered from a stored password.
                binds = server.log.count(f'BIND dn="uid={NAME},{PEOPLE}" method=128') - binds
                assert binds >= len(rows) * ROUNDS * len(contenders)
            rows["service down"] = race(11, contenders, PAUSE)
    cells = {}
    for name, medians in rows.items():
        sssd, nslcd, ours = (median.microseconds for median in medians.values())
        cells[name] = [*(f"{taken:,.0f}" for taken in (sssd, nslcd, ours)), f"{ours / sssd:.2f}"]
        cells[name].append(f"{ours / nslcd:.2f}")
    columns = ["SSSD", "nslcd", "**pam_pve**", "of SSSD (target 0.5)", "of nslcd (target below 1)"]
    table(f"LDAPS login among {USERS:,} users, µs", columns, cells)


def mebibytes(service: Service) -> list[float]:
    """The service's peak, and the proportional shares of its workers and of its helpers."""

    def share(pid: int) -> int:
        with contextlib.suppress(OSError, IndexError):
            return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
        return 0

    parts = service.status("status", "VmHWM"), sum(map(share, children())), sum(map(share, helpers(service)))
    return [part / 1024 for part in (*parts, sum(parts))]


def memory() -> None:
    install_peers()
    realms, rows = ["corp", "lab", "office"], {}
    with directory() as server, site(10_000, user_ids(10_000)[:FULL], []):
        # The system's roots take the most memory.
        with authority().trusted_by_the_system():
            for realm in realms:
                add_realm(server, realm, [NAME])
            with settled_service() as service:

                def note(moment: str) -> None:
                    count = len(helpers(service))
                    rows[moment] = [str(count), *(f"{part:.1f}" for part in mebibytes(service))]

                for realm in realms * 20:
                    log_in("ours", f"{NAME}@{realm}")
                note("after logins one by one")
                with ThreadPoolExecutor(12) as pool:
                    list(pool.map(lambda realm: log_in("ours", f"{NAME}@{realm}"), realms * 100))
                note("after twelve at a time")
                time.sleep(10)
                note("10 s later")
    columns = ["helpers", "service's peak", "its workers", "its helpers", "together (target 60)"]
    table("10,000 users and three realms, MiB", columns, rows)
