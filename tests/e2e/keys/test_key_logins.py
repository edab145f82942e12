"""The cluster's SSH keys, through real sshd."""

import re
import time
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD, Cli
from harness import CHECKOUT, CONFIG_DIR, STATE_DIR, Service, run, totp, wait_until, wrong_totp
from scenes.placements import placed
from scenes.ssh_keys import SNAPSHOT, fingerprint, gets_in_alone, make_key, public

FACTOR = "Second factor"


@pytest.fixture
def joe(cluster, host, sshd, pveauth):
    """He has the test key, and no second factor."""
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"])
    host.setup(module_arguments="nodelay")
    pveauth("user", "key", "add", "joe@pve", public(sshd.key))


def offered(sshd, user):
    return re.search(r"Permission denied \((.*)\)", sshd.login(user, methods="hostbased").output)[1]


def test_a_key_replaces_the_password_and_never_the_factor(placement, joe, cluster, sshd, pveauth):
    assert gets_in_alone(sshd, "joe@pve") and sshd.login("joe@pve", PASSWORD)
    secret = cluster.add_totp("joe@pve")
    pveauth("refresh")
    assert not gets_in_alone(sshd, "joe@pve")
    refused = sshd.login("joe@pve", wrong_totp(secret), key=True)
    assert not refused.ok and [FACTOR in prompt for prompt in refused.prompts] == [True]
    outcome = sshd.login("joe@pve", totp(secret), key=True)
    assert outcome.ok and [FACTOR in prompt for prompt in outcome.prompts] == [True]
    assert not sshd.login("joe@pve", totp(secret, 1))
    assert sshd.login("joe@pve", PASSWORD, totp(secret, 1))


@placed("service", "child")
def test_a_key_works_and_ends_on_every_node_at_once(placement, pmxcfs, cluster, host, sshd, scratch):
    def on_node_2(*words):
        run("pveauth", "--config-dir", pmxcfs.other_node, "--state-dir", scratch / "state", *words)

    pmxcfs.join()
    cluster.add_user("joe@pve")
    host.setup()
    assert not gets_in_alone(sshd, "joe@pve")
    on_node_2("user", "key", "add", "joe@pve", public(sshd.key))
    assert gets_in_alone(sshd, "joe@pve")
    on_node_2("user", "key", "delete", "joe@pve", fingerprint(sshd.key))
    assert not gets_in_alone(sshd, "joe@pve")
    end = int(time.time()) + 8
    on_node_2("user", "key", "add", "joe@pve", public(sshd.key), "--expire", end)
    assert gets_in_alone(sshd, "joe@pve") or time.time() > end
    time.sleep(max(0, end + 1.1 - time.time()))
    assert not gets_in_alone(sshd, "joe@pve")


@pytest.mark.parametrize("line", ["user:joe@pve:0:0:", "user:joe@pve:1:1:", "user:other@pve:1:0:"])
def test_a_key_ends_with_its_user_before_any_refresh(joe, cluster, sshd, line):
    cluster.replace("user.cfg", "user:joe@pve:1:0:", line)
    assert not gets_in_alone(sshd, "joe@pve")


@pytest.mark.parametrize("deleted_by", ["pveauth", "Proxmox"])
def test_a_name_that_is_made_again_has_no_key(joe, cluster, sshd, pveauth, deleted_by):
    if deleted_by == "pveauth":
        pveauth("user", "delete", "joe@pve")
        assert not list((CONFIG_DIR / "priv/pveauth-keys").iterdir())
    else:
        cluster.write("user.cfg", "user:root@pam:1:0::::::\n")
        pveauth("refresh")
    cluster.add_user("joe@pve", PASSWORD)
    pveauth("refresh")
    assert not gets_in_alone(sshd, "joe@pve") and pveauth("user", "key", "list").stdout == ""
    assert sshd.login("joe@pve", PASSWORD)


@placed("ordinary", "child")
@pytest.mark.parametrize("debt", ["enrolled", "enforced"])
def test_a_stale_snapshot_lets_no_key_skip_a_factor(placement, joe, cluster, sshd, debt):
    before = SNAPSHOT.read_bytes()
    if debt == "enrolled":
        cluster.add_totp("joe@pve")
    else:
        cluster.add_realm("pve", "pve", tfa="type=oath")
    assert "pveauth-key-alone" in run("id", "joe@pve").stdout
    assert not gets_in_alone(sshd, "joe@pve") and not sshd.login("joe@pve", key=True)
    assert SNAPSHOT.read_bytes() == before


def test_the_service_follows_a_first_and_a_last_factor(pmxcfs, joe, cluster, sshd):
    def is_in_the_group():
        return "pveauth-key-alone" in run("id", "joe@pve").stdout

    with Service():
        secret = cluster.add_totp("joe@pve")
        wait_until(lambda: not is_in_the_group(), "joe to leave the group")
        assert sshd.login("joe@pve", totp(secret), key=True)
        cluster.write("priv/tfa.cfg", '{"users":{}}')
        wait_until(is_in_the_group, "joe to join the group")
        assert gets_in_alone(sshd, "joe@pve")


@pytest.mark.parametrize("damage", ["", "{", "\0"])
def test_a_damaged_tfa_cfg_lets_no_key_in(joe, cluster, sshd, pveauth, damage):
    cluster.add_totp("joe@pve")
    cluster.write("priv/tfa.cfg", damage)
    assert not gets_in_alone(sshd, "joe@pve")
    pveauth("refresh", check=False)
    assert not gets_in_alone(sshd, "joe@pve") and not sshd.login("joe@pve", key=True)


def test_a_realm_that_enforces_a_factor_refuses_the_key_of_a_user_without_one(joe, cluster, sshd, pveauth):
    cluster.add_realm("pve", "pve", tfa="type=oath")
    pveauth("refresh")
    assert not sshd.login("joe@pve", key=True)


@pytest.mark.parametrize("has_factor", [False, True])
def test_a_key_in_a_home_directory_counts_for_nothing(cluster, host, sshd, has_factor):
    cluster.add_user("amy@pve", PASSWORD)
    codes = [totp(cluster.add_totp("amy@pve"))] if has_factor else []
    host.setup(module_arguments="nodelay")
    run("install", "-D", "-m", "644", public(sshd.key), "/home/amy@pve/.ssh/authorized_keys")
    assert not gets_in_alone(sshd, "amy@pve")
    outcome = sshd.login("amy@pve", *codes, key=True)
    assert not outcome.ok and outcome.prompts[0] == "Password: "


def test_anothers_key_counts_for_nothing(joe, cluster, sshd, pveauth):
    cluster.add_user("amy@pve", PASSWORD)
    pveauth("refresh")
    assert not sshd.login("amy@pve", key=True)


def test_a_short_name_has_its_users_keys_and_factor(joe, cluster, sshd, pveauth):
    cluster.append("pveauth.cfg", "short-names: pve")
    pveauth("refresh")
    assert gets_in_alone(sshd, "joe")
    secret = cluster.add_totp("joe@pve")
    assert not gets_in_alone(sshd, "joe")
    pveauth("refresh")
    assert sshd.login("joe", totp(secret), key=True)


def test_key_alone_groups_need_no_factor_after_a_key(joe, cluster, sshd, pveauth):
    secret = cluster.add_totp("joe@pve")
    cluster.append("pveauth.cfg", "key-alone-groups: backup, ops")
    pveauth("refresh")
    assert gets_in_alone(sshd, "joe@pve")
    assert "key-alone-groups names 'backup'" in pveauth("doctor", check=False).stdout
    assert not sshd.login("joe@pve", PASSWORD) and sshd.login("joe@pve", PASSWORD, totp(secret))
    cluster.replace("pveauth.cfg", ", ops", "")
    assert not gets_in_alone(sshd, "joe@pve")


@pytest.mark.parametrize("options", [[], ["--keys-only"]])
def test_strangers_are_offered_the_same_methods_for_every_name(joe, cluster, host, sshd, options):
    cluster.add_user("amy@pve", PASSWORD)
    cluster.add_user("off@pve", PASSWORD, enable=False)
    cluster.add_totp("amy@pve")
    host.setup(*options)
    methods = {offered(sshd, user) for user in ("joe@pve", "amy@pve", "off@pve", "nemo@pve")}
    assert methods == {"publickey" if options else "publickey,keyboard-interactive"}


def test_keys_only_takes_passwords_from_ssh_alone(joe, cluster, host, sshd, pveauth):
    cluster.add_user("amy@pve", PASSWORD)
    secret = cluster.add_totp("amy@pve")
    host.add_account("lee", PASSWORD)
    host.setup("--keys-only")
    host.setup()
    assert "amy@pve has no SSH key" in pveauth("doctor", check=False).stdout
    assert gets_in_alone(sshd, "joe@pve")
    assert sshd.login("joe@pve", PASSWORD).prompts == [] == sshd.login("amy@pve", PASSWORD, key=True).prompts
    pveauth("user", "key", "add", "amy@pve", public(sshd.key))
    assert sshd.login("amy@pve", totp(secret), key=True)
    assert host.login("joe@pve", PASSWORD) and sshd.login("lee", PASSWORD, methods="password")
    host.setup("--keys-only", "0")
    assert sshd.login("joe@pve", PASSWORD)


@placed("service", "child")
def test_roots_key_never_meets_the_key_command(placement, pmxcfs, joe, sshd):
    sshd.authorize("root")
    settings = run("sshd", "-T", "-C", "user=root,host=node2,addr=127.0.0.1").stdout
    assert "authorizedkeyscommand none" in settings and "authenticationmethods any" in settings
    pmxcfs.hang()
    assert gets_in_alone(sshd, "root") and not gets_in_alone(sshd, "joe@pve")


class TestRememberedFactor:
    @pytest.fixture(autouse=True)
    def secret(self, joe, cluster, sshd, pveauth):
        secret = cluster.add_totp("joe@pve")
        cluster.append("pveauth.cfg", "remember-factor: 8h")
        pveauth("refresh")
        assert sshd.login("joe@pve", totp(secret), key=True)
        return secret

    @staticmethod
    def is_spared(sshd, user="joe@pve"):
        outcome = sshd.login(user, key=True)
        assert outcome.ok == (outcome.prompts == [])
        return outcome.ok

    def test_it_serves_that_key_and_no_other_key_user_or_password(self, cluster, sshd, pveauth, scratch):
        assert self.is_spared(sshd)
        assert not sshd.login("joe@pve", PASSWORD)
        cluster.add_user("amy@pve")
        cluster.add_totp("amy@pve")
        pveauth("user", "key", "add", "amy@pve", public(sshd.key))
        pveauth("refresh")
        records = STATE_DIR / "private"
        run("cp", records / "joe@pve.remembered", records / "amy@pve.remembered")
        assert not self.is_spared(sshd, "amy@pve")
        pveauth("user", "key", "add", "joe@pve", make_key(scratch / "other"))
        sshd.key = scratch / "other"
        assert not self.is_spared(sshd)

    def test_it_serves_no_other_node_even_with_this_ones_state(self, sshd):
        run("hostname", "node2")
        try:
            assert not self.is_spared(sshd)
        finally:
            run("hostname", "node1")

    def test_it_ends_with_its_time(self, cluster, sshd):
        cluster.replace("pveauth.cfg", "8h", "1s")
        time.sleep(1.1)
        assert not self.is_spared(sshd)

    def test_it_ends_when_the_factors_change(self, cluster, sshd):
        cluster.add_totp("joe@pve")
        assert not self.is_spared(sshd)

    @pytest.mark.parametrize("release", [7, 9])
    def test_it_does_not_count_while_totp_is_locked(self, release, secret, cluster, host, sshd):
        cluster.append("pveauth.cfg", f"release: {release}")
        for _ in range(8):
            assert not host.pamtester("joe@pve", PASSWORD, wrong_totp(secret))
        assert not self.is_spared(sshd)

    def test_a_factor_that_is_added_and_deleted_again_revives_nothing(self, sshd):
        Cli()("user tfa add joe@pve --type recovery")
        Cli()("user tfa delete joe@pve --id recovery")
        assert not self.is_spared(sshd)

    def test_nor_does_one_that_comes_and_goes_in_the_web_interface(self, cluster, sshd):
        factors = cluster.read("priv/tfa.cfg")
        with Service():
            assert self.is_spared(sshd)
            cluster.add_totp("joe@pve")
            record = STATE_DIR / "private/joe@pve.remembered"
            wait_until(lambda: not record.exists(), "the service to forget", patience=10)
            cluster.write("priv/tfa.cfg", factors)
            assert not self.is_spared(sshd)

    def test_it_is_off_unless_set(self, cluster, sshd):
        cluster.write("pveauth.cfg", "")
        assert not self.is_spared(sshd)


def test_a_damaged_tfa_cfg_stops_every_key_but_those_that_never_depend_on_it(joe, cluster, sshd, pveauth):
    cluster.add_user("bot@pve", groups=["automation"])
    cluster.append("pveauth.cfg", "key-alone-groups: automation")
    pveauth("user", "key", "add", "bot@pve", public(sshd.key))
    pveauth("refresh")
    cluster.write("priv/tfa.cfg", "{")
    assert gets_in_alone(sshd, "bot@pve") and not gets_in_alone(sshd, "joe@pve")
    assert "only members of `key-alone-groups`" in (CHECKOUT / "docs/reference/files.md").read_text()


def test_undo_takes_the_key_command_away(joe, sshd, pveauth):
    pveauth("setup", "--undo")
    assert not Path("/etc/ssh/sshd_config.d/50-pveauth.conf").exists() and not gets_in_alone(sshd, "joe@pve")


def test_a_rule_for_an_address_lets_no_key_skip_a_factor(cluster, host, sshd, pveauth):
    cluster.add_user("amy@pve")
    cluster.add_totp("amy@pve")
    sshd.configure("Match LocalAddress 127.0.0.1\nAuthenticationMethods publickey")
    host.setup()
    sshd.authorize("root")
    run("install", "-D", "-m", "644", public(sshd.key), "/home/amy@pve/.ssh/authorized_keys")
    assert gets_in_alone(sshd, "root") and not gets_in_alone(sshd, "amy@pve")
    pveauth("user", "key", "add", "amy@pve", public(sshd.key))
    assert not gets_in_alone(sshd, "amy@pve")


@pytest.mark.parametrize("rule, words", [
    ("User backup?pve\nAuthenticationMethods publickey", "not in key-alone-groups"),
    ("Group pveauth\nAuthenticationMethods publickey,keyboard-interactive", "spares the password"),
    ("User root\nAuthenticationMethods publickey", None),
])
def test_setup_and_doctor_name_an_own_rule_that_keys_get_around(cluster, sshd, pveauth, rule, words):
    cluster.add_user("joe@pve")
    sshd.configure(f"Match {rule}")
    for said in pveauth("setup", "--yes").stdout, pveauth("doctor", check=False).stdout:
        assert words in said if words else "under `Match" not in said


@pytest.mark.parametrize("earlier, later", [
    ("Match Group pveauth\nAuthenticationMethods publickey,keyboard-interactive",
     "Match Group pveauth\nAuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser nobody\n"),
    ("AuthorizedKeysCommandUser nobody\nMatch Address 192.0.2.1\nAuthorizedKeysCommand /bin/true", ""),
])
def test_an_own_key_command_keeps_its_place_and_its_user(cluster, host, sshd, earlier, later):
    cluster.add_user("joe@pve")
    sshd.configure(earlier)
    with open("/etc/ssh/sshd_config", "a") as file:
        file.write(later)
    host.setup()
    settings = run("sshd", "-T", "-C", "user=joe@pve,host=far,addr=192.0.2.1").stdout
    assert "authorizedkeyscommand /bin/true\n" in settings and "authorizedkeyscommanduser nobody" in settings


def test_setup_makes_the_group_for_batch_mode_and_doctor_misses_it(cluster, pveauth):
    cluster.add_user("joe@pve")
    assert "pveauth-key-alone" not in pveauth("setup", "--yes").stderr
    run("sh", "-c", "echo pveauth-key-alone:x:5000: >>/etc/group")
    pveauth("refresh")
    assert "no key works in batch mode" in pveauth("doctor", check=False).stdout
