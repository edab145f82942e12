"""The options in front of a key: sshd applies them, and nothing sheds them."""

import json
import socket
from pathlib import Path

import pytest

from harness import CONFIG_DIR, Service, run, totp
from scenes.command_line import PASSWORD, Cli
from scenes.gateway_site import GATEWAY
from scenes.ssh_keys import fingerprint, gets_in_alone, in_batch_mode, key_line, public, teach_the_client

BACKUP = r'command="echo \"only, this\"",restrict,from="127.0.0.0/8,!192.0.2.7"'
OTHER = key_line("ssh-ed25519", bytes(32))
root = Cli()


@pytest.fixture
def key(sshd):
    return " ".join(public(sshd.key).read_text().split()[:2])


@pytest.fixture
def joe(cluster, host):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup(module_arguments="nodelay")
    return root.acting_as("joe@pve")


def give(line, user="joe@pve"):
    root(f"user key add {user} --replace", line)


def offered(user="joe@pve"):
    return root(f"key-command {user}").splitlines()


def test_a_backup_key_runs_only_its_command_and_only_from_its_address(joe, sshd, key):
    give(f"{BACKUP} {key} backup")
    assert in_batch_mode(sshd, "joe@pve").stdout == "only, this\n"
    assert root.column("user key list", "options") == [BACKUP]
    assert BACKUP in root(f"explain joe@pve --key {public(sshd.key)}")
    for options in 'from="192.0.2.7"', 'expiry-time="20010203"':
        give(f"{options} {key}")
        assert not gets_in_alone(sshd, "joe@pve")


def test_sshd_understands_every_option_that_is_taken(joe, sshd, key):
    def forwards_to(listener):
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        listener.close()
        return "prohibited" not in run("ssh", "-W", address, "joe@pve@node1", input="", check=False).stderr

    def has_terminal():
        return "/dev/pts" in run("ssh", "-tt", "joe@pve@node1", "tty", input="", check=False).stdout

    teach_the_client(sshd)
    allowed, other, third = (socket.create_server(("127.0.0.1", 0)) for _ in range(3))
    target = f"127.0.0.1:{allowed.getsockname()[1]}"
    give(f'restrict,pty,port-forwarding,permitopen="{target}",expiry-time="209901010000Z" {key}')
    assert has_terminal() and forwards_to(allowed) and not forwards_to(other)
    give(f"no-pty,no-X11-forwarding,no-agent-forwarding,no-port-forwarding,no-user-rc {key}")
    assert gets_in_alone(sshd, "joe@pve") and not has_terminal() and not forwards_to(third)


def test_a_fido_key_with_verify_required_logs_in_only_with_its_pin(joe, sshd, scratch):
    """The token is a program: it signs with an ordinary key, and says whether a PIN was given."""
    provider = scratch / "token.so"
    source = Path(__file__).parent.parent / "programs/ssh_token.c"
    run("cc", "-Wall", "-Werror", "-shared", "-fPIC", "-o", provider, source, "-lcrypto")
    run("ssh-keygen", "-q", "-t", "ed25519-sk", "-w", provider, "-N", "", "-f", scratch / "fido")
    teach_the_client(sshd)

    def logs_in(with_pin):
        words = ["-oBatchMode=yes", f"-oSecurityKeyProvider={provider}", "-i", scratch / "fido"]
        environment = {"TOKEN_HAS_PIN": "1"} if with_pin else {}
        return run("ssh", *words, "joe@pve@node1", "true", env=environment, check=False).returncode == 0

    give((scratch / "fido.pub").read_text())
    assert logs_in(with_pin=False)
    give("verify-required " + (scratch / "fido.pub").read_text())
    assert logs_in(with_pin=True) and not logs_in(with_pin=False)


@pytest.mark.parametrize("options, more", [("restrict ", ""), ("", "--expire 4000000000")])
def test_a_user_cannot_lift_a_managers_limit(cluster, sshd, syslog, key, options, more):
    cluster.add_user("joe@pve", PASSWORD)
    joe, limited = root.acting_as("joe@pve"), options + key
    root(f"user key add joe@pve {more}", limited)
    for command, lines in [
        ("add joe@pve --replace --expire 0", [key]),
        ("add joe@pve --replace", [f"no-pty {key}"]),
        ("add joe@pve --replace", [OTHER]),
    ]:
        joe.refuses(f"user key {command}", "only a manager of joe@pve", PASSWORD, *lines)
    joe.refuses("user key add joe@pve", "duplicate", PASSWORD, key)
    joe.refuses("user key add joe@pve", "with other options", PASSWORD, f"no-pty {key}")
    joe("user key add joe@pve", PASSWORD, key, OTHER)
    assert offered() == [limited, OTHER]
    # Giving the line again does not make it his own.
    joe("user key add joe@pve --replace", PASSWORD, limited)
    joe.refuses("user key add joe@pve --replace", "only a manager", PASSWORD, OTHER)
    # He can stop a stolen key, but that is no way to have it back.
    joe(f"user key delete joe@pve {fingerprint(public(sshd.key))}", PASSWORD)
    syslog.expect("user=joe@pve", f"deleted={fingerprint(public(sshd.key))}")
    joe.refuses("user key add joe@pve", "duplicate", PASSWORD, key)
    joe.refuses("user key add joe@pve --replace --expire 0", "only a manager", PASSWORD, limited)
    joe("user key add joe@pve --replace", PASSWORD, OTHER)
    joe.refuses("user key add joe@pve", "duplicate", PASSWORD, key)
    assert offered() == [OTHER]
    root("acl modify /access/groups --users joe@pve --roles PVEUserAdmin")
    joe("user key add joe@pve --replace --expire 0", PASSWORD, key)
    assert offered() == [key] and root.column("user key list", "expire") == [0]


def test_a_users_own_limit_is_his_to_lift_until_a_manager_sets_it_too(cluster, key):
    cluster.add_user("joe@pve", PASSWORD)
    joe = root.acting_as("joe@pve")
    for line in f"verify-required {key}", key, f"restrict {key}":
        joe("user key add joe@pve --replace", PASSWORD, line)
        assert offered() == [line]
    root("user key add joe@pve", f"restrict {key}")
    joe.refuses("user key add joe@pve --replace", "only a manager", PASSWORD, key)
    assert "no longer has the options restrict" in root.attempt("user key add joe@pve --replace", key).stderr


def test_replace_keeps_a_key_whose_option_only_a_later_release_knows(cluster, key):
    cluster.add_user("joe@pve")
    give(f"restrict {key}")
    [file] = (CONFIG_DIR / "priv/pveauth-keys").iterdir()
    file.write_text(file.read_text().replace("restrict", "no-teleporting"))
    give(OTHER)
    assert offered() == [OTHER] and f"no-teleporting {key}" in file.read_text()


def test_a_limited_keys_session_confirms_no_change_of_keys(joe, cluster, sshd, key, scratch):
    cluster.append("pveauth.cfg", "remember-factor: 8h")
    secret = cluster.add_totp("joe@pve")
    (scratch / "other.pub").write_text(OTHER)
    give(f'command="echo {PASSWORD} | pveauth user key add joe@pve {scratch}/other.pub" {key}')
    root("refresh")
    with Service():
        outcome = sshd.login("joe@pve", totp(secret), key=True)
    assert not outcome and "no answer" in outcome.output and len(offered()) == 1


class TestACopyInTheHome:
    @pytest.fixture(autouse=True)
    def copy(self, cluster, host, sshd, key):
        cluster.add_user("joe@pve", PASSWORD)
        give(f"{BACKUP} {key}")
        run("install", "-D", "-m", "644", public(sshd.key), "/home/joe@pve/.ssh/authorized_keys")
        return Path("/home/joe@pve/.ssh/authorized_keys")

    def test_it_is_ignored_by_default(self, cluster, host, sshd):
        host.setup()
        assert in_batch_mode(sshd, "joe@pve").stdout == "only, this\n"
        secret = cluster.add_totp("joe@pve")
        root("refresh")
        assert sshd.login("joe@pve", totp(secret), key=True).output == "only, this\n"

    @pytest.mark.parametrize("arguments", ["nodelay", "nodelay second_factor_only"])
    def test_it_spares_no_password(self, cluster, host, sshd, syslog, arguments):
        secret = cluster.add_totp("joe@pve")
        sshd.configure("Match Group pveauth\nAuthenticationMethods publickey,keyboard-interactive")
        host.setup(module_arguments=arguments)
        outcome = sshd.login("joe@pve", totp(secret), key=True)
        assert not outcome and outcome.prompts[0] == "Password: "
        syslog.expect("has options, and spares no password")

    def test_it_is_not_enough_alone(self, host, sshd, syslog, copy):
        host.setup()
        sshd.configure("Match User joe?pve\nAuthorizedKeysFile %h/.ssh/authorized_keys")
        assert not gets_in_alone(sshd, "joe@pve")
        syslog.expect(str(copy), "without the options")
        copy.write_text(OTHER)
        assert in_batch_mode(sshd, "joe@pve").stdout == "only, this\n"
        run("chown", "root:joe@pve", copy)
        copy.chmod(0o640)
        assert not gets_in_alone(sshd, "joe@pve")
        copy.unlink()
        assert gets_in_alone(sshd, "joe@pve")
        copy.symlink_to(public(sshd.key))
        assert not gets_in_alone(sshd, "joe@pve")


def test_the_gateway_withholds_a_key_with_a_command_and_keeps_other_limits(site, sshd, key):
    vic = site.client()
    give(f"{BACKUP} {key}", "vic@pve")
    assert offered("vic@pve") == [] and not vic.gets_in()
    assert "a command of its own" in root(f"explain vic@pve --key {public(sshd.key)}")
    give(f'from="192.0.2.7" {key}', "vic@pve")
    assert not vic.gets_in()
    give(f'restrict,port-forwarding,from="127.0.0.1" {key}', "vic@pve")
    assert vic.gets_in()
    assert offered("vic@pve") == [f'restrict,pty,command="{GATEWAY}",restrict,from="127.0.0.1" {key}']


def test_the_last_release_refuses_a_limited_key_and_keeps_it_and_the_others(released, cluster, key):
    cluster.add_user("joe@pve", PASSWORD)
    own, later = (key_line("ssh-ed25519", bytes([number]) * 32) for number in (1, 2))
    root("user key add joe@pve --expire 4000000000", f"{BACKUP} {key}", OTHER)
    root.acting_as("joe@pve")("user key add joe@pve", PASSWORD, f"no-pty {own}")
    [file] = (CONFIG_DIR / "priv/pveauth-keys").iterdir()
    stored = json.loads(file.read_text())["keys"]

    released.install()
    assert offered() == [OTHER]
    root("user key add joe@pve", later)
    assert offered() == [OTHER, later] and json.loads(file.read_text())["keys"][:3] == stored
    # It cannot see that the user has this key already.
    root("user key add joe@pve", key)

    released.upgrade()
    assert offered() == [f"{BACKUP} {key}", OTHER, f"no-pty {own}", later]
