"""Input past each limit, and files as people save them."""

import os
import re
import subprocess
from typing import Callable

import pytest

from scenes.accounts import IDS, our_lines
from scenes.faults import CAPS, PASSWORD, RECOVERY_KEYS, add_joe
from harness import CONFIG_DIR, Cluster, Host, Syslog, run

FILE_LIMIT = 16 << 20
HUGE_CREDENTIAL = '{"users":{"joe@pve":{"webauthn":[{"id":"a","created":1,"entry":['
LOGIN_FILES = ["user.cfg", "domains.cfg", "pveauth.cfg", "priv/shadow.cfg", "priv/tfa.cfg"]


@pytest.fixture
def token(cluster: Cluster, host: Host) -> str:
    """Fills every file, and returns the secret of joe@pve!ci."""
    secrets = add_joe(cluster)
    cluster.add_user("zoë@pve", PASSWORD)
    cluster.add_realm("pve", "pve", comment="Zoë's realm", tfa="type=oath")
    cluster.append("pveauth.cfg", "# Zoë's settings", "login-path: /nodes", "group-prefix: px-")
    module = "required pam_pve.so nodelay allow_tokens"
    host.service("capped", f"auth {module}\naccount {module}")
    run("pveauth", "refresh")
    return secrets.token


def capped(*command: object, answers: tuple[str, ...] = ()) -> subprocess.CompletedProcess[str]:
    done = run(*CAPS, *command, check=False, input="".join(f"{answer}\n" for answer in answers))
    assert 0 <= done.returncode <= 2 and "panick" not in done.stderr, done.stderr[-500:]
    assert len(done.stderr) < 100_000
    return done


def log_in(user: str, *answers: str) -> bool:
    return capped("pamtester", "capped", user, "authenticate", "acct_mgmt", answers=answers).returncode == 0


@pytest.mark.parametrize("name", [*LOGIN_FILES, "priv/token.cfg", IDS])
def test_a_file_past_the_limit_or_of_the_wrong_kind(name: str, token: str, syslog: Syslog) -> None:
    file = CONFIG_DIR / name
    for spoil, cause in (
        (lambda: os.truncate(file, FILE_LIMIT + 1), "16 MiB"),
        (lambda: os.truncate(file, 1 << 40), "16 MiB"),
        (lambda: (file.unlink(), os.mkfifo(file, 0o600)), "regular file"),
        (lambda: (file.unlink(), file.symlink_to("/dev/zero")), "regular file"),
    ):
        syslog.clear()
        spoil()
        if name == IDS:
            assert re.search(f"{name}.*{cause}", capped("pveauth", "refresh").stderr)
            continue
        credentials = ("joe@pve!ci", token) if "token" in name else ("joe@pve", PASSWORD, RECOVERY_KEYS[0])
        assert not log_in(*credentials)
        syslog.expect(name, cause)


@pytest.mark.parametrize("name, start, repeated, cause, status", [
    ("user.cfg", "", "\n", "no such user", 0),
    ("user.cfg", "", "xx:\n", "no such user", 0),
    ("user.cfg", "user:joe@pve:1:0:", "%41", "lacks Sys.Console", 0),
    ("user.cfg", "group:ops:", "joe@pve,", "no such user", 0),
    ("user.cfg", "acl:1:", "/a", "no such user", 0),
    ("user.cfg", "acl:1:/:" + "joe@pve," * 100_000 + ":", "PVEAdmin,", "no such user", 0),
    ("domains.cfg", "pve: pve\n", "\tcomment x\n", None, 0),
    ("pveauth.cfg", "", "key: value\n", None, 0),
    ("priv/shadow.cfg", "joe:$5$", "a", "damaged password hash", 0),
    ("priv/tfa.cfg", "", "[", "tfa.cfg: it is not JSON", 0),
    ("priv/tfa.cfg", HUGE_CREDENTIAL, "0,", "tfa.cfg: invalid type", 0),
    (IDS, "pveauth-ids 1\n", "70000\n", "accounts are out of date", 1),
], ids=lambda value: repr(str(value)[:16]))
@pytest.mark.usefixtures("token")
@pytest.mark.long
def test_a_file_just_within_the_limit(
    name: str, start: str, repeated: str, cause: str | None, status: int, cluster: Cluster, syslog: Syslog
) -> None:
    cluster.write(name, start + repeated * ((FILE_LIMIT - len(start)) // len(repeated)))
    assert log_in("joe@pve", PASSWORD, RECOVERY_KEYS[0]) == (cause is None)
    syslog.expect(cause or "authentication succeeded")
    assert capped("pveauth", "refresh").returncode == status


@pytest.mark.usefixtures("token")
def test_passwords_up_to_511_bytes(cluster: Cluster) -> None:
    cluster.write("domains.cfg", "")
    longest = "é" * 255 + "x"
    # openssl cuts a password short at 256 bytes, so the system's crypt makes the hash.
    hashed = run("perl", "-e", "print crypt($ARGV[0], '$5$salt')", longest).stdout
    cluster.write("priv/shadow.cfg", f"zoë:{hashed}:\n")
    assert capped("pveauth", "login", "zoë@pve", answers=(longest,)).returncode == 0
    for password in (longest + "x", "x" * 60_000):
        done = capped("pveauth", "login", "zoë@pve", answers=(password,))
        assert done.returncode != 0 and "511" in done.stdout + done.stderr


@pytest.mark.usefixtures("token")
def test_only_other_hashes_need_libcrypt_and_its_absence_is_named(cluster: Cluster, syslog: Syslog) -> None:
    cluster.write("domains.cfg", "")
    library = re.findall(r"/\S*/libcrypt\.so\.1", run("ldconfig", "-p").stdout)[0]
    without = ["unshare", "--mount", "sh", "-c", f'mount --bind /dev/null {library} && exec "$@"', "-"]
    attempt = ["pamtester", "capped", "zoë@pve", "authenticate"]
    assert capped(*without, *attempt, answers=(PASSWORD,)).returncode == 0

    hashed = run("perl", "-e", "print crypt($ARGV[0], '$y$j75$saltsalt')", PASSWORD).stdout
    cluster.write("priv/shadow.cfg", f"zoë:{hashed}:\n")
    assert capped(*attempt, answers=(PASSWORD,)).returncode == 0
    assert capped(*attempt, answers=("another one",)).returncode == 1
    refused = capped(*without, *attempt, answers=(PASSWORD,))
    stranger = capped(*without, "pamtester", "capped", "nobody@pve", "authenticate", answers=(PASSWORD,))
    assert refused.returncode == 1 and refused.stderr == stranger.stderr
    syslog.expect("authentication failure", "cannot load crypt(3)", "libcrypt.so.1")

    done = capped(*without, "pveauth", "passwd", "zoë@pve", answers=("a new password",) * 2)
    assert done.returncode != 0 and "cannot load crypt(3)" in done.stderr
    assert cluster.read("priv/shadow.cfg") == f"zoë:{hashed}:\n"


@pytest.mark.usefixtures("token")
def test_paths_up_to_4096_bytes_and_long_names() -> None:
    longest = "/nodes" + "/a" * 2045
    assert capped("pveauth", "check", "joe@pve", longest, "Sys.Console").returncode == 0
    for path in (longest + "a", "/" * 100_000):
        done = capped("pveauth", "check", "joe@pve", path, "Sys.Console")
        assert done.returncode == 2 and "4096" in done.stderr.replace(",", "")
    assert not log_in("j" * 100_000 + "@pve", PASSWORD)
    assert capped("getent", "--service=pve", "passwd", "j" * 100_000 + "@pve").returncode == 2


SAVED_AS: dict[str, Callable[[str], bytes]] = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "byte order mark": lambda text: text.encode("utf-8-sig"),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "spaces for tabs": lambda text: text.replace("\t", "    ").encode(),
    "blanks at line ends": lambda text: (text.replace("\n", " \t\n") + "\n\n").encode(),
    "Latin-1": lambda text: text.encode("latin-1"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_files_as_people_save_them_read_like_clean_ones(way: str, token: str, cluster: Cluster) -> None:
    def observe() -> list[object]:
        listings = [run("pveauth", kind, "list") for kind in ("user", "acl", "realm")]
        listings.append(run("pveauth", "refresh"))
        return [*((done.stdout, done.stderr) for done in listings), our_lines("passwd"), our_lines("group")]

    clean = observe()
    for name in [*LOGIN_FILES, "priv/token.cfg", IDS]:
        cluster.write(name, SAVED_AS[way](cluster.read(name)))
    assert observe() == clean
    assert log_in("joe@pve", PASSWORD, RECOVERY_KEYS[0]) and log_in("joe@pve!ci", token)
    assert not log_in("zoë@pve", PASSWORD), "the realm enforces a factor"
    cluster.write("domains.cfg", "")
    assert log_in("zoë@pve", PASSWORD)


@pytest.mark.parametrize("name", LOGIN_FILES)
@pytest.mark.usefixtures("token")
def test_utf_16_is_refused_by_name(name: str, cluster: Cluster, syslog: Syslog) -> None:
    cluster.write(name, cluster.read(name).encode("utf-16"))
    assert not log_in("joe@pve", PASSWORD, RECOVERY_KEYS[0])
    syslog.expect(name, "UTF-16")
