"""Keys in the forms in which people have them, and in the places where they put them."""

import textwrap
from pathlib import Path

import pytest

from harness import run
from scenes.command_line import PASSWORD
from scenes.remedies import advised, complaints
from scenes.ssh_keys import fingerprint, gets_in_alone, key_line, make_key, public, teach_the_client


@pytest.fixture(autouse=True)
def joe(cli, cluster):
    cluster.add_user("joe@pve", PASSWORD)


def line(number):
    return key_line("ssh-ed25519", bytes([number]) * 32)


def offered(cli):
    return cli("key-command joe@pve").splitlines()


def test_files_that_cat_has_run_together_are_refused_with_advice_that_works(cli, scratch):
    (scratch / "a.pub").write_text(f"{line(1)} joe@laptop")
    (scratch / "b.pub").write_text(f"restrict {line(2)} joe@desk\n")
    done = run("sh", "-c", "cat *.pub | pveauth user key add joe@pve", cwd=scratch, check=False)
    assert done.returncode == 2 and "line 1: two keys" in done.stderr and offered(cli) == []
    run("sh", "-c", done.stderr.split("`")[1] + " | pveauth user key add joe@pve", cwd=scratch)
    assert offered(cli) == [line(1), f"restrict {line(2)}"]


def test_the_file_that_puttygen_saves_logs_in(cli, host, sshd, scratch):
    data = textwrap.wrap(public(sshd.key).read_text().split()[1], 64)
    lines = ["---- BEGIN SSH2 PUBLIC KEY ----", 'Comment: "eddsa-key-20270131"', *data]
    (scratch / "putty").write_text("\r\n".join([*lines, "---- END SSH2 PUBLIC KEY ----", ""]))
    host.setup()
    assert cli.column(f"user key add joe@pve {scratch}/putty", "comment") == ["eddsa-key-20270131"]
    assert gets_in_alone(sshd, "joe@pve")


def test_each_form_that_ssh_keygen_exports_is_the_same_key(cli, scratch):
    for kind, bits in ("rsa", "2048"), ("ecdsa", "256"), ("ecdsa", "384"), ("ecdsa", "521"):
        key = make_key(scratch / f"{kind}{bits}", "-t", kind, "-b", bits)
        for form in "RFC4716", "PKCS8", "PEM":
            exported = run("ssh-keygen", "-e", "-m", form, "-f", key).stdout
            cli("user key add joe@pve --replace", exported)
            assert cli.column("user key list", "fingerprint") == [fingerprint(key)], exported


def test_a_pem_key_from_openssl_is_taken_only_if_openssh_could_use_it(cli):
    def made(options):
        return run("sh", "-c", f"openssl genpkey -algorithm {options} | openssl pkey -pubout").stdout

    cli("user key add joe@pve", made("ed25519"))
    assert cli.column("user key list", "type") == ["ssh-ed25519"]
    for options, cause in [
        ("x25519", "OpenSSH does not take"),
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "OpenSSH does not take"),
        ("rsa -pkeyopt rsa_keygen_bits:1024", "too weak"),
    ]:
        cli.refuses("user key add joe@pve", cause, made(options))


def test_a_nightly_list_adds_its_one_new_key_and_the_log_names_it(cli, syslog):
    first, second = cli.json("user key add joe@pve", line(1), line(2))
    syslog.expect("user key add joe@pve", f"added={first['fingerprint']},{second['fingerprint']}")
    cli.refuses("user key add joe@pve", "duplicate", line(1), line(2))
    [new] = cli.json("user key add joe@pve", line(1), line(3), line(2), line(3))
    assert offered(cli) == [line(1), line(2), line(3)]
    syslog.expect("user key add joe@pve", f"added={new['fingerprint']}")
    cli(f"user key delete joe@pve {new['fingerprint'].removeprefix('SHA256:')}")
    syslog.expect("user key delete joe@pve", f"deleted={new['fingerprint']}")


def test_replace_makes_the_keys_equal_to_the_input(cli, syslog):
    end = 4_000_000_000
    gone, kept = cli.json(f"user key add joe@pve --expire {end}", line(1), line(2))
    wanted = [f"{line(2)} renamed", line(3)]
    _, new = cli.json("user key add joe@pve --replace", *wanted)
    listed = [{**key, "last-used": None} for key in ({**kept, "comment": "renamed"}, new)]
    assert cli.json("user key list") == listed and new["expire"] == 0
    syslog.expect(f"added={new['fingerprint']} deleted={gone['fingerprint']}")
    syslog.clear()
    cli("user key add joe@pve --replace", *wanted)
    assert syslog.lines("added=") == [] == syslog.lines("deleted=")
    for failed_download in "", "<html>Not found</html>":
        cli.refuses("user key add joe@pve --replace", "key", failed_download)
    cli("user key add joe@pve --replace --expire 0", *wanted)
    assert cli.column("user key list", "expire") == [0, 0]


def test_doctor_names_the_file_that_ssh_copy_id_has_written(host, sshd, scratch):
    host.setup()
    teach_the_client(sshd)
    (scratch / "askpass").write_text(f"#!/bin/sh\necho {PASSWORD}\n")
    Path("/root/.ssh").mkdir(exist_ok=True)
    asking = {"SSH_ASKPASS": str(scratch / "askpass"), "SSH_ASKPASS_REQUIRE": "force"}
    assert "added: 1" in run("ssh-copy-id", "-i", sshd.key, "joe@pve@node1", env=asking).stdout
    assert not gets_in_alone(sshd, "joe@pve")
    with advised("whether those keys are theirs", about="joe@pve/.ssh/authorized_keys") as remedy:
        remedy.run()
    assert gets_in_alone(sshd, "joe@pve")


def test_doctor_leaves_out_what_is_no_file_of_the_users_or_is_not_ignored(host, sshd):
    def is_named():
        return any("sshd ignores" in finding["message"] for finding in complaints())

    host.setup()
    folder = Path("/home/joe@pve/.ssh")
    run("install", "-d", "-o", "joe@pve", folder.parent, folder)
    (folder / "authorized_keys").symlink_to(public(sshd.key))
    run("mkfifo", folder / "authorized_keys2")
    assert not is_named()
    (folder / "authorized_keys").unlink()
    run("install", "-m", "600", public(sshd.key), folder / "authorized_keys")
    assert not is_named()
    run("chown", "joe@pve", folder / "authorized_keys")
    assert is_named()
    sshd.take_own_keys()
    assert not is_named()


def test_setup_says_that_a_certificate_authority_admits_no_proxmox_user(cli, sshd, scratch):
    authority = make_key(scratch / "authority")
    run("ssh-keygen", "-q", "-s", scratch / "authority", "-I", "x", "-n", "joe@pve,root", public(sshd.key))
    sshd.configure(f"TrustedUserCAKeys {authority}")
    assert f"TrustedUserCAKeys {authority} admits no Proxmox user" in cli.attempt("setup --yes").stderr
    assert gets_in_alone(sshd, "root") and not gets_in_alone(sshd, "joe@pve")
