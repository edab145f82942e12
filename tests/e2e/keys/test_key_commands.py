"""`user key add`, `list` and `delete`; `explain --key` and `login --key`."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD, Cli
from harness import CONFIG_DIR, run, totp
from scenes.ssh_keys import fingerprint, key_line, last_field, make_key


@pytest.fixture(autouse=True)
def users(cli, cluster):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_user("amy@pve", PASSWORD)


@pytest.fixture
def key(scratch):
    return make_key(scratch / "laptop")


def offered(cli, user="joe@pve"):
    return cli(f"key-command {user}").splitlines()


def test_every_type_that_openssh_takes_has_its_fingerprint(cli, scratch, key):
    files = [key, make_key(scratch / "rsa", "-t", "rsa", "-b", "2048")]
    files += [make_key(scratch / f"p{bits}", "-t", "ecdsa", "-b", bits) for bits in ("256", "384", "521")]
    for name, line in {
        "sk1": key_line("sk-ssh-ed25519@openssh.com", last_field(key, 32), b"ssh:"),
        "sk2": key_line("sk-ecdsa-sha2-nistp256@openssh.com", b"nistp256", last_field(files[2], 65), b"ssh:"),
    }.items():
        files.append(scratch / name)
        files[-1].write_text(line + "\n")
    for file in files:
        cli(f"user key add joe@pve {file}")
    assert cli.column("user key list joe@pve", "fingerprint") == [fingerprint(file) for file in files]
    assert offered(cli) == [" ".join(file.read_text().split()[:2]) for file in files]
    assert offered(cli, "amy@pve") == []


@pytest.mark.parametrize("shape", [
    "{0}\r\n\r\n{1}\r\n", "\ufeff{0}\n# spare\n\n  {1}", "{0}  \n\t{1}\t\n\n\n",
], ids=["CRLF", "BOM and no last newline", "blanks"])
def test_a_file_with_several_keys_is_read(cli, scratch, key, shape):
    lines = [file.read_text().strip() for file in (key, make_key(scratch / "desk"))]
    run("pveauth", "user", "key", "add", "joe@pve", input=shape.format(*lines))
    assert cli.column("user key list", "comment") == ["laptop", "desk"]


def test_a_bad_key_is_refused_with_its_cause_and_adds_none(cli, scratch, key):
    good, private = key.read_text(), (scratch / "laptop").read_text()
    run("ssh-keygen", "-q", "-s", scratch / "laptop", "-I", "x", key)
    small_rsa = make_key(scratch / "weak", "-t", "rsa", "-b", "1024").read_text()
    for content, cause in [
        (private, "private key"),
        (good + small_rsa, "line 2: this RSA key of 1024 bits is too weak"),
        (key_line("ssh-dss", *[b"\x01" * 20] * 4), "DSA keys are too weak"),
        (f'restrict,environment="A=b" {good}', "'environment' is not among the options"),
        (f"restrict, no-pty {good}", "commas without spaces"),
        (f"{good}restrict {good}", "twice, with different options"),
        (good[:50], "cut short"),
        (good.replace("ssh-ed25519", "ssh-rsa"), "damaged"),
        ((scratch / "laptop-cert.pub").read_text(), "certificate"),
        ("\n# none\n", "no key was given"),
    ]:
        (scratch / "input").write_text(content)
        done = cli.attempt(f"user key add joe@pve {scratch}/input")
        assert done.returncode == 2 and cause in done.stderr, done.stderr
        assert private.splitlines()[1] not in done.stderr and cli.json("user key list") == []
    cli.refuses(f"user key add nemo@pve {key}", "nemo@pve")
    cli.refuses(f"user key add root@pam {key}", "authorized_keys")
    cli.refuses(f"user key add joe@pve {key} --expire 1", "has passed")
    cli.refuses(f"user key add joe@pve {scratch}/absent", "cannot read")
    cli(f"user key add joe@pve {key}")
    cli.refuses(f"user key add joe@pve {key}", "duplicate")
    cli.refuses("user key delete joe@pve SHA256:none", "SHA256:none")


def test_keys_added_at_once_are_all_kept_up_to_the_limit(cli):
    def add(number):
        return cli.attempt("user key add joe@pve", key_line("ssh-ed25519", bytes([number]) * 32))

    with ThreadPoolExecutor(6) as pool:
        refused = [done.stderr for done in pool.map(add, range(36)) if done.returncode]
    assert len(set(offered(cli))) == 32 and len(refused) == 4
    assert all("at most 32 SSH keys" in cause for cause in refused)


def test_a_damaged_key_file_opens_nothing_and_is_not_overwritten(cli, scratch, key):
    cli.script(f"user key add joe@pve {key}\nuser key add amy@pve {key}")
    file = next(file for file in (CONFIG_DIR / "priv/pveauth-keys").iterdir() if "joe" in file.read_text())
    stored = json.loads(file.read_text())
    restricted = {**stored, "keys": [{**stored["keys"][0], "from": "192.0.2.1"}]}
    for content in "{", json.dumps({**stored, "version": 2}), json.dumps(restricted):
        file.write_text(content)
        done = cli.attempt("key-command joe@pve")
        assert done.returncode == 2 and done.stdout == "" and file.name in done.stderr
        cli.refuses("user key add joe@pve", file.name, key_line("ssh-ed25519", bytes(32)))
        assert file.name in cli.attempt("doctor").stdout and len(offered(cli, "amy@pve")) == 1


def test_explain_and_login_say_why_a_key_is_refused(cli, cluster, scratch, key):
    def verdict():
        return cli(f"explain joe@pve --key {key}") + cli.attempt(f"login joe@pve --key {key}").stderr

    assert verdict().count("is not one of the user's keys") == 2
    cli(f"user key add joe@pve {key}")
    assert verdict() == "yes: this key alone lets joe@pve in\n"
    secret = cluster.add_totp("joe@pve")
    assert "asked for the second factor" in verdict()
    assert "may log in" in cli(f"login joe@pve --key {fingerprint(key)}", totp(secret))
    cli("user tfa delete joe@pve")
    cli("acl delete /nodes --users joe@pve --roles PVESysAdmin")
    assert verdict().count("lacks Sys.Console") == 2
    cli("user modify joe@pve --enable 0")
    assert verdict().count("disabled") == 2


def test_a_key_ends_with_its_expiry(cli, key):
    end = int(time.time()) + 3
    cli(f"user key add joe@pve {key} --expire {end} --comment 'for a day'")
    assert [(row["expire"], row["comment"]) for row in cli.json("user key list")] == [(end, "for a day")]
    time.sleep(max(0, end + 1.1 - time.time()))
    assert offered(cli) == [] and "has expired" in cli(f"explain joe@pve --key {key}")
    assert "every SSH key of joe@pve has expired" in cli.attempt("doctor").stdout


def test_users_change_their_own_keys_after_a_whole_login(cli, cluster, host, scratch, key):
    secret = cluster.add_totp("joe@pve")
    host.setup()
    host.sudoers(Path("/usr/local/share/pveauth/pveauth.sudoers").read_text())
    cli(f"user key add amy@pve {key}")
    joe = Cli("sudo", "-n", "pveauth-sudo", user="joe@pve")
    joe.refuses(f"user key add amy@pve {key}", "permission denied", PASSWORD, totp(secret))
    joe.refuses(f"user key delete amy@pve {fingerprint(key)}", "permission denied", PASSWORD, totp(secret))
    joe.refuses("user key list amy@pve", "permission denied")
    joe.refuses(f"user key add joe@pve {key}", "no answer", PASSWORD)
    joe.refuses(f"user key add joe@pve {scratch}/laptop", "Permission denied")
    assert joe.json("user key list") == [] == offered(cli)
    joe("user key add joe@pve", PASSWORD, totp(secret), key.read_text())
    assert joe.column("user key list", "userid") == ["joe@pve"]
    joe(f"user key delete joe@pve {fingerprint(key)}", PASSWORD, totp(secret, 1))
    assert offered(cli) == []


def test_a_delegate_changes_the_keys_of_those_whom_they_manage(cli, key):
    cli.script("""
        group add ops
        user add cid@pve --groups ops
        acl modify /access/groups/ops --users joe@pve --roles PVEUserAdmin
    """)
    joe = cli.acting_as("joe@pve")
    joe(f"user key add cid@pve {key}", PASSWORD)
    joe.refuses(f"user key add amy@pve {key}", "permission denied", PASSWORD)
    assert joe.column("user key list", "userid") == ["cid@pve"]
