"""Doctor's remedies for the cluster's files, the snapshot, users and keys mend what it has found."""

import shutil
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import CONFIG_DIR, STATE_DIR, Service, run, totp, wait_until, wrong_totp
from scenes.races import while_open
from scenes.remedies import advised, complaints
from servers.soft_key import SETTINGS, use_samples
from scenes.ssh_keys import make_key, public

TFA = "priv/tfa.cfg"
SNAPSHOT = STATE_DIR / "accounts"


@pytest.fixture
def secret(cluster, host):
    """Joe's, on a healthy node."""
    cluster.append("user.cfg", "user:root@pam:1:0::::::")
    cluster.add_user("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    return secret


def refresh():
    run("pveauth", "refresh")


def test_making_the_first_user(host, pveauth):
    host.setup()
    shutil.rmtree(CONFIG_DIR, ignore_errors=True)
    with advised("make the first user with") as remedy:
        remedy.run(more=f"joe@pve --password '{PASSWORD}'")
        pveauth("acl", "modify", "/nodes", "--users", "joe@pve", "--roles", "PVESysAdmin")


def test_mending_lines(secret, cluster):
    cluster.append("user.cfg", "colour: red")
    with advised("mend or remove that line"):
        cluster.replace("user.cfg", "colour: red\n", "")
    cluster.write("pveauth.cfg", "colour: red\n")
    with advised("give that key one good line", "unknown key") as remedy:
        remedy.run(1, KEY="colour")
    cluster.write("pveauth.cfg", "remember-factor: 8\n")
    with advised("give that key one good line", "bad remember-factor") as remedy:
        remedy.run(0, KEY="remember-factor", VALUE="8h")
    cluster.write("domains.cfg", "pve: pve\n\tComment ours\n")
    with advised("mend that line"):
        cluster.replace("domains.cfg", "Comment", "comment")
        refresh()
    cluster.write("pveauth.cfg", "shell: /bin/missing\n")
    with advised("unless that is what you want") as remedy:
        remedy.run(VALUE="/bin/sh")


@pytest.mark.parametrize("choice", [0, 1])
def test_a_gateway_without_guest_commands(secret, pveproxy, pveauth, choice):
    pveauth("group", "add", "students")
    pveauth("config", "set", "gateway-groups", "students")
    with advised("config set guest-commands 1", "guest-commands is off") as remedy:
        remedy.run(choice)


def test_deleting_a_name_in_a_second_encoding(secret, cluster, pveauth):
    for name in "zoë@pve", "zo\udceb@pve":
        cluster.add_user(name, may_log_in=False)
    with advised("delete the one that is not in use"):
        listed = pveauth("user", "list", "--output-format", "yaml").stdout.splitlines()
        pveauth("user", "delete", next(line for line in listed if "userid: zo" in line).split()[-1])
        refresh()


def test_restoring_a_damaged_or_lost_file(secret, cluster):
    backup = cluster.read(TFA)
    cluster.write(TFA, "{")
    with advised("mend the file, or restore it from a backup"):
        cluster.write(TFA, backup)
    (CONFIG_DIR / TFA).unlink()
    with advised("or make domains.cfg empty"):
        cluster.write(TFA, backup)
    cluster.write(TFA, "")
    with advised("restore priv/tfa.cfg from a backup"):
        cluster.write(TFA, backup)
    cluster.write(TFA, "{}")
    with advised("or enrol the user again"):
        cluster.write(TFA, backup)


def test_closing_files(secret, cluster):
    users = CONFIG_DIR / "user.cfg"
    users.chmod(0o666)
    with advised("give it to root with `chown root`") as remedy:
        remedy.run(more=str(users))
    (CONFIG_DIR / TFA).chmod(0o644)
    with advised("run `chmod 600 ") as remedy:
        remedy.run()
    cluster.add_user("old@pve", PASSWORD, keys="JBSWY3DPEHPK3PXP")
    refresh()
    users.chmod(0o644)
    with advised("run `chmod 640 ") as remedy:
        remedy.run()


def test_refreshing_the_snapshot(secret, cluster):
    SNAPSHOT.unlink()
    with advised("run `pveauth refresh`", "no account snapshot") as remedy:
        remedy.run()
    cluster.add_user("ann@pve", PASSWORD)
    with advised(", and keep pveauthd running") as remedy:
        remedy.run()
    SNAPSHOT.write_text("damaged")
    with advised("see that only root can write to") as remedy:
        remedy.run()
    STATE_DIR.chmod(0o700)
    with advised("run `chmod 755 ") as remedy:
        remedy.run()


def test_going_back_to_the_release_that_wrote_a_record(secret):
    """No later release exists, so the record is made one that this release reads."""
    record = STATE_DIR / "local-groups"
    record.write_text("pveauth local groups 2\n")
    with advised("if a later pveauth has written it"):
        record.write_text("pveauth local groups 1\n")


def test_mending_a_file_that_keeps_sessions_from_ending(secret, cluster):
    cluster.write("pveauth.cfg", "end-sessions: 1\n")
    users = cluster.read("user.cfg")
    with Service():
        cluster.append("user.cfg", "usr ann@pve")
        with advised("end the processes of such users by hand"):
            cluster.write("user.cfg", users)


def test_giving_a_user_a_password_and_a_factor(secret, cluster):
    cluster.add_user("ann@pve")
    refresh()
    with advised("run `pveauth passwd ") as remedy:
        remedy.run(input=f"{PASSWORD}\n{PASSWORD}\n")
    cluster.add_realm("pve", "pve", tfa="type=oath")
    refresh()
    with advised("enrol a factor with", "ann@pve") as remedy:
        remedy.run(1, TYPE="totp", more=f"--secret {secret} --code {totp(secret)}")
    cluster.add_user("new@pve", PASSWORD)
    refresh()
    with advised("enrol a factor with", "new@pve") as remedy:
        remedy.run(0)


def test_unlocking_a_factor(secret, host):
    for _ in range(8):
        host.pamtester("joe@pve", PASSWORD, wrong_totp(secret))
    with advised("find out who typed them") as remedy:
        remedy.run()
    assert host.pamtester("joe@pve", PASSWORD, totp(secret))


def test_mending_the_settings_for_security_keys(secret, cluster):
    cluster.replace("user.cfg", ":x:", "::")
    use_samples(cluster)
    cluster.write("datacenter.cfg", "")
    refresh()
    with advised("mend datacenter.cfg, or "):
        cluster.write("datacenter.cfg", SETTINGS)


def test_adding_ssh_keys_again(secret, host, pveauth, scratch):
    first, second = (make_key(scratch / name) for name in ("first", "second"))
    host.setup("--keys-only")
    with advised("run `pveauth user key add ", "has no SSH key") as remedy:
        remedy.run(input=first.read_text())
    (file,) = (CONFIG_DIR / "priv/pveauth-keys").iterdir()
    file.write_text("damaged")
    with advised("or remove it and add the keys of"):
        file.unlink()
        pveauth("user", "key", "add", "joe@pve", public(scratch / "second"))
    assert second.read_text().split()[1] in file.read_text()


class TestOnTheClusterFileSystem:
    @pytest.fixture(autouse=True)
    def healthy(self, pmxcfs, secret):
        pass

    def test_restarting_it(self, pmxcfs):
        pmxcfs.kill()
        with advised("see `systemctl status pve-cluster`, and restart it"):
            pmxcfs.recover()

    def test_mending_the_link(self, pmxcfs):
        pmxcfs.lose_quorum()
        with advised("mend the link to the other nodes"):
            pmxcfs.recover()

    def test_ending_a_hang(self, pmxcfs, pveauth):
        pmxcfs.block_writes()
        assert pveauth("user", "modify", "joe@pve", "--comment", "x", check=False).returncode == 2
        with advised("see `systemctl status corosync pve-cluster`"):
            pmxcfs.recover()
            wait_until(lambda: not complaints(), "the write to return", patience=30)

    def test_installing_libqb(self, scratch):
        """The sandbox has no network, so the package's file is only hidden and put back."""
        library = next(Path("/usr/lib").glob("*/libqb.so.100")).resolve()
        hidden = shutil.move(library, scratch)
        try:
            with advised("install libqb100"):
                shutil.copy(hidden, library)
        finally:
            shutil.move(hidden, library)

    def test_making_room_in_a_file(self, cluster, pveauth):
        cluster.append("user.cfg", f"group:old::{'x' * 960_000}:")
        refresh()
        with advised("delete entries that are no longer needed"):
            pveauth("group", "delete", "old")

    def test_finishing_a_rename_that_was_cut_off(self, pmxcfs, cluster):
        other_node, content = pmxcfs.other_node, cluster.read(TFA).encode()
        pmxcfs.die_in_rename()
        with pytest.raises(OSError):
            while_open(other_node / TFA, content)
        with advised("rename the newest of those files"):
            next(CONFIG_DIR.glob(f"{TFA}.tmp.*")).rename(CONFIG_DIR / TFA)
