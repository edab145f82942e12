"""user tfa add, list, delete and unlock."""

import json
import re
import subprocess

import pytest

from scenes.command_line import PASSWORD, SECRET
from harness import DATA, converse, need, run, totp, wrong_totp
from servers.yubico import YubiKey, tfa_option

ADD_TOTP = f"user tfa add ann@pve --type totp --secret {SECRET}"
OLD_KEY = "MFRGGZDFMZTWQ2LK"


@pytest.fixture(autouse=True)
def ann(cli):
    cli(f"user add ann@pve --password '{PASSWORD}'")


def keys_field(cli):
    return cli.column("user list", "keys")[0]


def decode_qr(screen, directory):
    """Each character is two modules, one above the other; the drawn ones are light."""
    need("zbarimg")
    lines = [line for line in screen.split("\n") if line.startswith("██")]
    rows = [[c in lit for c in line] for line in lines for lit in ("█▀", "█▄")]
    pixels = b"".join(bytes(255 * light for light in row for _ in range(4)) * 4 for row in rows)
    (directory / "qr.pgm").write_bytes(f"P5 {len(rows[0]) * 4} {len(rows) * 4} 255\n".encode() + pixels)
    return run("zbarimg", "--quiet", "--raw", "--nodbus", directory / "qr.pgm").stdout.strip()


def test_the_qr_code_carries_the_key_and_a_terminal_may_try_again(cli, tmp_path):
    scanned = []

    def scan(screen):
        scanned.append(decode_qr(screen, tmp_path))
        return wrong_totp(secret())

    def secret():
        return re.search(r"secret=(\w+)", scanned[0])[1]

    command = ["pveauth", "user", "tfa", "add", "ann@pve", "--type", "totp", "--issuer", "A&B: lab"]
    enrolment = converse(command, scan, lambda _: totp(secret()))
    assert enrolment.ok and len(enrolment.prompts) == 2 and len(secret()) == 32
    assert scanned[0].startswith("otpauth://totp/A%26B%3A%20lab:ann%40pve?")
    assert not cli.logs_in("ann@pve", PASSWORD)
    assert cli.logs_in("ann@pve", PASSWORD, totp(secret(), 1))


def test_a_script_can_enrol_a_random_secret(cli):
    command = "pveauth user tfa add ann@pve --type totp --output-format json".split()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as enrolment:
        secret = json.loads(enrolment.stdout.readline())["secret"]
        added = json.loads(enrolment.communicate(totp(secret))[0])
    assert cli.column("user tfa list", "id") == [added["id"]]


@pytest.mark.parametrize("release", [7, 9])
def test_the_code_of_the_enrolment_does_not_work_again(cli, cluster, release):
    cluster.write("pveauth.cfg", f"release: {release}\n")
    code = totp(SECRET, digits=8, period=60)
    cli(f"{ADD_TOTP} --digits 8 --period 60 --code {code}")
    assert keys_field(cli) == "x" and ("last-count" in cluster.read("priv/tfa.cfg")) == (release == 9)
    assert "replayed" in cli.attempt("login ann@pve", PASSWORD, code).stderr
    assert cli.logs_in("ann@pve", PASSWORD, totp(SECRET, 1, digits=8, period=60))


def test_a_refused_enrolment_keeps_the_old_style_keys(cli):
    cli.script(f"realm modify pve --tfa type=oath\nuser modify ann@pve --keys {OLD_KEY}")
    cli.refuses(ADD_TOTP, "wrong code", wrong_totp(SECRET))
    cli.refuses(f"{ADD_TOTP} --description {'x' * 256}", "255", totp(SECRET))
    for options, saying in {
        "totp --secret 1!": "Base32", "totp --secret MFRGG": "80", "totp --digits 5": "digits",
        "totp --period 0": "period", "totp --algorithm MD5": "MD5", "totp --code 123456": "--secret",
        "totp": "no answer", "recovery --issuer x": "--issuer", "recovery --quiet": "--quiet",
        "yubico": "enforces TOTP", "sms": "'sms'",
    }.items():
        cli.refuses(f"user tfa add ann@pve --type {options}", saying)
    cli.refuses("user tfa add bob@pve --type recovery", "does not exist")


def test_old_style_keys_move_into_tfa_cfg_once(cli):
    cli("realm modify pve --tfa type=oath,digits=8")
    for kind in ["recovery", f"totp --secret {SECRET}"]:
        cli(f"user modify ann@pve --keys {OLD_KEY}")
        cli(f"user tfa add ann@pve --type {kind}", totp(SECRET))
    assert keys_field(cli) == "x"
    assert cli.column("user tfa list", "description") == [None, "<old userconfig key 0>", ""]
    assert cli.logs_in("ann@pve", PASSWORD, totp(OLD_KEY, digits=8))


def test_recovery_keys_are_shown_once_and_work_once(cli, cluster):
    keys = cli("user tfa add ann@pve --type recovery").split()
    assert len(set(keys)) == 10 and keys[0] not in cluster.read("priv/tfa.cfg")
    assert [cli.logs_in("ann@pve", PASSWORD, keys[3]) for _ in range(2)] == [True, False]
    cli.refuses("user tfa add ann@pve --type recovery", "already exists")


def test_a_yubikey_is_enrolled_only_where_the_realm_checks_it(cli, yubiserver):
    key, adding = yubiserver.add_key("vvcccccccccb"), "user tfa add ann@pve --type yubico"
    cli.refuses(adding, "no Yubico account", key.touch())
    cli(f"realm modify pve --tfa {tfa_option(yubiserver.port)}")
    cli.refuses(ADD_TOTP, "enforces YubiKey", totp(SECRET))
    cli.refuses(adding, "32 to 48", key.public_id)
    cli.refuses(adding, "pveauth: ", YubiKey("vvcccccccccd").touch())
    cli(adding, otp := key.touch())
    assert not cli.logs_in("ann@pve", PASSWORD, otp)
    assert cli.logs_in("ann@pve", PASSWORD, key.touch())


def test_list_has_pveums_layout(cli, cluster):
    def entry(name, **more):
        return [{"id": name, "created": 0, "entry": "cccccbcdefgh", **more}]

    recovery = {"secret": "s", "entries": [], "created": 0}
    users = {
        "bob@pve": {"yubico": entry("b", enable=False)},
        "ann@pve": {"yubico": entry("a", description="key"), "recovery": recovery},
    }
    cluster.write("priv/tfa.cfg", json.dumps({"users": users}))
    assert cli("user tfa list ann@pve") == "recovery: recovery\n    \n\nyubico:   a\n    key\n"
    listing = cli("user tfa list")
    assert listing.endswith("    yubico:   a\n        key\n\nbob@pve:\n    yubico:   b\n        \n")
    assert cli("user tfa list eve@pve") == ""


def test_a_change_keeps_the_entries_that_proxmox_wrote(cli, cluster):
    cluster.write("priv/tfa.cfg", (DATA / "tfa/tfa-pve9.cfg").read_bytes())
    before = json.loads(cluster.read("priv/tfa.cfg"))
    cli.script("user add new@pve\nuser tfa add new@pve --type recovery\nuser tfa delete new@pve")
    assert json.loads(cluster.read("priv/tfa.cfg")) == before


def test_the_marker_lasts_as_long_as_any_entry(cli, cluster):
    added = cli.json(ADD_TOTP, totp(SECRET))
    cli.script("user tfa add ann@pve --type recovery\nuser modify ann@pve --keys ''")
    cli.refuses("user tfa delete ann@pve --id other", "no such entry")
    cli(f"user tfa delete ann@pve --id {added['id']}")
    assert keys_field(cli) == "x"
    cli("user tfa delete ann@pve --id recovery")
    assert (keys_field(cli), cluster.read("priv/tfa.cfg")) == (None, "{}")
    cli("user tfa delete nobody@pve")


def test_unlock(cli):
    cli.refuses("user tfa unlock ann@pve", "no such user")
    cli(ADD_TOTP, totp(SECRET))
    for _ in range(8):
        assert not cli.logs_in("ann@pve", PASSWORD, wrong_totp(SECRET))
    assert cli.column("user list", "totp-locked") == [1, None]
    assert not cli.logs_in("ann@pve", PASSWORD, totp(SECRET, 1))
    cli("user tfa unlock ann@pve")
    assert cli.column("user list", "totp-locked") == [None, None]
    assert cli.logs_in("ann@pve", PASSWORD, totp(SECRET, 1))


def test_oathkeygen_makes_a_key_for_the_keys_field(cli):
    key = cli("oathkeygen")
    assert re.fullmatch(r"[A-Z2-7]{16}\n", key) and key != cli("oathkeygen")
    cli.script(f"realm modify pve --tfa type=oath\nuser modify ann@pve --keys {key}")
    assert cli.logs_in("ann@pve", PASSWORD, totp(key.strip()))


@pytest.mark.parametrize("removal", [
    "user tfa delete ann@pve", f"user delete ann@pve\nuser add ann@pve --password '{PASSWORD}'",
])
def test_the_nodes_own_lock_shows_and_goes_with_the_last_factor(cli, cluster, removal):
    cluster.write("pveauth.cfg", "release: 7\n")
    cli(ADD_TOTP, totp(SECRET))
    for _ in range(8):
        assert not cli.logs_in("ann@pve", PASSWORD, wrong_totp(SECRET))
    assert "totp-locked" not in cluster.read("priv/tfa.cfg")
    assert cli.column("user list", "totp-locked") == [1, None]
    cli.script(removal)
    secret = cluster.add_totp("ann@pve")
    assert cli.logs_in("ann@pve", PASSWORD, totp(secret))
