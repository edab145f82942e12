"""The sshd drop-in leaves other accounts, and sshd itself, as they were."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import converse, free_port, need, run, wait_for_port
from harness.configuration import changed_since, configuration
from harness.manual import commands

PASSWORD = "correct horse"
DORA = "dora@ad.example"
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
SSHD_CONFIG = Path("/etc/ssh/sshd_config")


@pytest.fixture(autouse=True)
def users(cluster):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_realm("ad", "ad.example", domain="ad.example", server1="127.0.0.1", port=free_port())


@pytest.fixture
def add_dora():
    """Gives a function that puts her into libnss-cache, a second source of accounts."""
    need(next(Path("/usr/lib").glob("*/libnss_cache.so.2"), "/usr/lib/libnss_cache.so.2"))
    files = [Path(f"/etc/{database}.cache") for database in ("passwd", "shadow", "group")]
    run("sed", "-i", "-E", r"s/^(passwd|shadow|group):.*/\1: files cache/", "/etc/nsswitch.conf")

    def add(group="dora:x:5000:\n"):
        hashed = run("openssl", "passwd", "-5", PASSWORD).stdout.strip()
        entries = f"{DORA}:x:5000:5000::/:/bin/sh\n", f"{DORA}:{hashed}:19000:0:99999:7:::\n", group
        for file, entry in zip(files, entries):
            file.write_text(entry)

    yield add
    for file in files:
        file.unlink(missing_ok=True)


def offered(sshd, user):
    return re.search(r"Permission denied \((.*)\)", sshd.login(user, methods="hostbased").output)[1]


@pytest.mark.parametrize("policy", ["PasswordAuthentication no", "AuthenticationMethods publickey", ""])
@pytest.mark.parametrize("appears", ["before setup", "after setup"])
def test_an_account_of_another_source_is_untouched(policy, appears, add_dora, host, sshd):
    sshd.configure(policy)
    sshd.authorize(DORA)
    usual = offered(sshd, "nobody")
    if appears == "before setup":
        add_dora(group="")
    host.setup()
    if appears == "after setup":
        add_dora()
    assert offered(sshd, DORA) == usual
    assert sshd.login(DORA, key=True).ok
    assert sshd.login(DORA, PASSWORD, methods="keyboard-interactive,password").ok == (not policy)
    assert offered(sshd, "joe@pve") == offered(sshd, "nemo@ad.example") == "publickey,keyboard-interactive"


def test_setup_stops_where_it_would_override_a_match_block_for_another_source(add_dora, pveauth):
    block = "Match Address 192.0.2.0/24\n    AuthenticationMethods publickey\n"
    stock = SSHD_CONFIG.read_text()
    SSHD_CONFIG.write_text(stock + block)
    before = configuration()
    done = pveauth("setup", "--yes", check=False)
    assert done.returncode == 2 and "NSS source 'cache'" in done.stderr and changed_since(before) == []
    SSHD_CONFIG.write_text(stock)
    DROP_IN.with_name("20-site.conf").write_text(block)
    pveauth("setup", "--yes")


def test_doctor_notices_that_the_hosts_settings_have_changed(host, pveauth, sshd):
    host.setup()
    sshd.configure("AuthenticationMethods publickey")
    assert "the host's own settings" in pveauth("doctor", check=False).stdout
    host.setup()
    assert "FAULT   sshd" not in pveauth("doctor", check=False).stdout


@pytest.mark.parametrize("policy, options, words", [
    ("PasswordAuthentication no", [], "a password and no key"),
    ("AuthenticationMethods publickey", [], "a password and no key"),
    ("AuthenticationMethods publickey,password", [], "publickey,password` will not hold"),
    ("Match Address 192.0.2.0/24\nPasswordAuthentication no", [], "a password and no key"),
    ("Match Address 192.0.2.0/24\nAuthenticationMethods publickey", [], "It will not hold"),
    ("Include site/*\n", [], "a password and no key"),
    ("", ["--local-accounts"], "keyboard-interactive to every account"),
])
def test_setup_says_what_it_weakens_before_it_asks(policy, options, words):
    Path("/etc/ssh/site").mkdir()
    Path("/etc/ssh/site/outside").write_text("Match Address 192.0.2.0/24\nPasswordAuthentication no\n")
    assert "sshd " not in converse(["pveauth", "setup"], "n").output
    SSHD_CONFIG.write_text(SSHD_CONFIG.read_text() + policy + "\n")
    assert words in converse(["pveauth", "setup", *options], "n").prompts[0]


def test_under_the_key_recipe_every_name_is_offered_the_same(host, sshd):
    host.setup()
    recipe = commands("reference/upgrades.md", "Keys in home directories")[0]
    sshd.configure("PasswordAuthentication no")
    said = run("bash", "-e", "-c", recipe.replace("/usr/share", "/usr/local/share")).stdout
    assert {offered(sshd, name) for name in ("joe@pve", "nemo@pve", "nemo@ad.example")} == {"publickey"}
    assert "no key" not in said


def test_doctor_notices_that_the_methods_show_who_exists(host, pveauth):
    host.setup()
    shutil.copy("/usr/local/share/pveauth/sshd/10-key-and-factor.conf", DROP_IN.parent)
    assert "shows who exists" in pveauth("doctor", check=False).stdout
    host.setup()
    assert "shows who exists" not in pveauth("doctor", check=False).stdout


@pytest.mark.real_setup
def test_an_sshd_that_was_given_its_socket_outlives_setup_and_undo(host, pveauth, scratch):
    """A sandbox cannot boot systemd. This systemctl reloads as Debian's unit does, and notes a restart."""
    need("systemd-socket-activate")
    port = free_port()
    run("ssh-keygen", "-A")
    activate = ["systemd-socket-activate", "--listen", f"127.0.0.1:{port}", "/usr/sbin/sshd", "-D"]
    systemctl = Path("/usr/local/sbin/systemctl")
    with subprocess.Popen([*activate, f"-oListenAddress=127.0.0.1:{port}"]) as server:
        try:
            wait_for_port(port, server)
            systemctl.write_text(
                f'#!/bin/sh\ncase "$*" in\n"is-active ssh.socket") echo active;;\n'
                f'*reload*ssh.service) kill -HUP {server.pid};;\n'
                f'*restart\\ ssh.service) echo >>{scratch}/restarts;;\nesac\n'
            )
            systemctl.chmod(0o755)
            Path("/run/systemd/system").mkdir(parents=True)
            host.setup()
            pveauth("setup", "--undo")
            assert run("ssh-keyscan", "-t", "ed25519", "-p", port, "127.0.0.1").stdout
            assert (scratch / "restarts").read_text() == "\n\n"
        finally:
            server.terminate()
            systemctl.unlink(missing_ok=True)
            shutil.rmtree("/run/systemd", ignore_errors=True)


@pytest.mark.parametrize("outage", ["shut_down", "kill"])
def test_no_realm_is_dropped_while_the_cluster_file_system_is_down(outage, request, cluster, host, pveauth):
    files = {name: cluster.read(name) for name in ("user.cfg", "domains.cfg")}
    shutil.rmtree(cluster.directory)
    pmxcfs = request.getfixturevalue("pmxcfs")
    for name, content in files.items():
        (cluster.directory / name).write_text(content)
    host.setup()
    before = configuration()
    getattr(pmxcfs, outage)()
    done = pveauth("setup", "--yes", check=False)
    assert done.returncode == 2 and "/etc/pve" in done.stderr, done.stderr
    assert changed_since(before) == [] and "*@ad.example" in DROP_IN.read_text()


def test_the_criteria_of_an_earlier_block_are_repeated_as_sshd_reads_them(cluster, host, sshd):
    cluster.add_user("zoë@pve")
    criteria = 'Group "domain users,zoë@pve"'
    sshd.configure(f"Match {criteria}\nAuthenticationMethods publickey,keyboard-interactive")
    run("pveauth", "setup", "--yes")
    assert f"Match {criteria} Group pveauth\n" in Path("/etc/ssh/sshd_config.d/50-pveauth.conf").read_text()
    assert "authorizedkeysfile .ssh/" in run("sshd", "-T", "-C", "user=zoë@pve,host=a,addr=127.0.0.1").stdout
