"""WebAuthn and U2F at a terminal, through the real fido2-assert and fido2-cred."""

import json
import re
from pathlib import Path

import pytest

from harness import converse, need, run, totp
from harness.doors import UNAVAILABLE
from servers.soft_key import RP_ID, SETTINGS, SoftKey, use_samples
from servers.usb_key import NO_CREDENTIALS, PIN, PIN_REQUIRED

OWNER = {"es256": "webauthn@pve", "rs256": "webauthn@pve", "u2f": "u2f@pve"}


def failures(user):
    return json.loads(Path("/run/pve-private/tfa-challenges", user).read_text()).get("tfa_failures", 0)


def edit_factors(cluster, edit):
    factors = json.loads(cluster.read("priv/tfa.cfg"))
    edit(factors["users"])
    cluster.write("priv/tfa.cfg", json.dumps(factors))


@pytest.mark.parametrize("door, name", [
    ("sshd", "rs256"), ("c", "es256"), ("command", "u2f"),
], indirect=["door"])
def test_a_pasted_assertion_logs_in(cluster, computer, door, scratch, name):
    use_samples(cluster)
    key, before = SoftKey.sample(name), cluster.read("priv/tfa.cfg")
    outcome = door(OWNER[name], "secret", computer.using(key))
    assert outcome.ok and OWNER[name] in outcome.output, outcome.output
    assert cluster.read("priv/tfa.cfg") == before

    line = computer.pasted[-1]
    assert len(line) < 1023
    (scratch / "key.pem").write_bytes(key.public_pem())
    algorithm = "rs256" if name == "rs256" else "es256"
    run("fido2-assert", "-V", "-p", scratch / "key.pem", algorithm, input=line.replace(" ", "\n") + "\n")


def test_the_longest_line_fits_login_su_and_sudo(cluster, computer, host):
    use_samples(cluster)
    host.setup(module_arguments="nodelay")
    host.sudoers("webauthn@pve ALL=(ALL) ALL")
    paste = computer.using(SoftKey.sample("rs256"))
    for program in host.login, host.su, host.sudo:
        assert "uid=" in program("webauthn@pve", "secret", paste).output


@pytest.mark.parametrize("file", ["tfa-pve7.cfg", "tfa-pve8.cfg", "lines-handmade.cfg"])
def test_keys_that_speak_only_u2f_and_older_files(cluster, computer, host, file):
    use_samples(cluster, file)
    for name in ["u2f"] if file.startswith("lines") else ["u2f", "es256"]:
        assert host.pamtester(OWNER[name], "secret", computer.using(SoftKey.sample(name), u2f_only=True))


@pytest.mark.parametrize("shell", ["sh", "bash"])
def test_one_prompt_takes_any_of_a_users_factors(cluster, computer, host, shell):
    use_samples(cluster)
    edit_factors(cluster, lambda users: users["webauthn@pve"].update(users["u2f@pve"]))
    secret = cluster.add_totp("webauthn@pve")
    for answer in [*(computer.using(SoftKey.sample(name), shell=shell) for name in OWNER), totp(secret)]:
        outcome = host.pamtester("webauthn@pve", "secret", answer)
        assert outcome.ok and len(outcome.prompts) == 2, outcome.output


@pytest.mark.parametrize("name", ["es256", "u2f"])
def test_replays_and_counters_that_go_back(cluster, computer, host, refusal, name):
    use_samples(cluster)
    user, key = OWNER[name], SoftKey.sample(name)
    assert host.pamtester(user, "secret", computer.using(key))
    assert "signature is wrong" in refusal(user, "secret", computer.pasted[-1])
    key.counter -= 1
    assert "counter went back from 101 to 101" in refusal(user, "secret", computer.using(key))
    key.counter, key.step = 0, 0
    assert "counter went back from 101 to 0" in refusal(user, "secret", computer.using(key))
    assert failures(user) == 3
    key.counter = 102
    assert host.pamtester(user, "secret", computer.using(key))
    assert failures(user) == 0


def test_the_counter_of_the_enrolment_holds_and_keys_without_one_work(cluster, computer, host, refusal):
    use_samples(cluster)
    counting, silent = SoftKey.sample("es256"), SoftKey.sample("rs256")
    counting.counter, silent.counter, silent.step = 4, 0, 0
    assert "from 5 to 5" in refusal("webauthn@pve", "secret", computer.using(counting))
    assert host.pamtester("webauthn@pve", "secret", computer.using(silent))
    assert host.pamtester("webauthn@pve", "secret", computer.using(silent))


@pytest.mark.parametrize("name", ["es256", "u2f"])
def test_a_key_that_was_not_touched(cluster, computer, refusal, name):
    use_samples(cluster)
    key = SoftKey.sample(name)
    key.flags = 0
    assert "presence" in refusal(OWNER[name], "secret", computer.using(key))


def test_an_assertion_for_another_site_or_by_another_key(cluster, computer, refusal):
    use_samples(cluster)
    elsewhere, stranger = SoftKey.sample("es256"), SoftKey.new()
    elsewhere.rp_id, stranger.id = "other.example.com", elsewhere.id

    def for_another_site(prompt):
        return computer.using(elsewhere)(prompt.replace(RP_ID, elsewhere.rp_id))

    assert "another relying party" in refusal("webauthn@pve", "secret", for_another_site)
    assert "signature is wrong" in refusal("webauthn@pve", "secret", computer.using(stranger))


def test_a_key_that_is_disabled_during_the_prompt(cluster, computer, refusal):
    use_samples(cluster)

    def too_late(prompt):
        edit_factors(cluster, lambda users: users["webauthn@pve"]["webauthn"][0].update(enable=False))
        return computer.using(SoftKey.sample("es256"))(prompt)

    assert "signature is wrong" in refusal("webauthn@pve", "secret", too_late)


def test_a_lockout_holds_against_the_right_key(cluster, computer, refusal):
    use_samples(cluster)
    edit_factors(cluster, lambda users: users["u2f@pve"].update({"tfa-locked-until": 4102448400}))
    assert "locked" in refusal("u2f@pve", "secret", computer.using(SoftKey.sample("u2f")))


def test_a_key_works_without_quorum(pmxcfs, cluster, computer, host):
    use_samples(cluster)
    pmxcfs.lose_quorum()
    assert host.pamtester("u2f@pve", "secret", computer.using(SoftKey.sample("u2f")))


def test_a_key_that_cannot_be_checked_is_never_skipped(cluster, host, refusal):
    use_samples(cluster)
    edit_factors(cluster, lambda users: users["u2f@pve"]["u2f"][0]["entry"].update({"public-key": "AAAA"}))
    assert "malformed" in refusal("u2f@pve", "secret", code=UNAVAILABLE)
    cluster.write("datacenter.cfg", "")
    assert "WebAuthn is unavailable" in refusal("webauthn@pve", "secret", code=UNAVAILABLE)
    assert "U2F is unavailable" in refusal("u2f@pve", "secret", code=UNAVAILABLE)
    assert host.pamtester("u2f@pve", "secret", totp(cluster.add_totp("u2f@pve")))


def test_enrolment_at_a_terminal_then_a_login_through_sshd(cluster, computer, host, sshd):
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.add_user("ann@pve", "secret")
    key = SoftKey.new()
    command = "pveauth --as ann@pve user tfa add ann@pve --type webauthn --description blue".split()
    outcome = converse(command, "secret", computer.using(key))
    assert outcome.ok, outcome.output

    [entry] = json.loads(cluster.read("priv/tfa.cfg"))["users"]["ann@pve"]["webauthn"]
    point = key.private.public_key().public_numbers()
    x, y = (list(number.to_bytes(32, "big")) for number in (point.x, point.y))
    public_key = {"type_": "ES256", "key": {"EC_EC2": {"curve": "SECP256R1", "x": x, "y": y}}}
    assert entry["entry"] == {"cred_id": list(key.id), "cred": public_key, "counter": 101}
    assert entry["description"] == "blue" and entry["id"] in outcome.output
    assert "user:ann@pve:1:0:::::x:" in cluster.read("user.cfg")

    host.setup(module_arguments="nodelay")
    assert not sshd.login("ann@pve", "secret", "")
    assert sshd.login("ann@pve", "secret", computer.using(key))


@pytest.mark.parametrize("without_pin", [PIN_REQUIRED, NO_CREDENTIALS], ids=["says so", "hides its key"])
def test_a_key_that_always_wants_its_pin(cluster, computer, host, without_pin):
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.add_user("ann@pve", "secret")
    key = SoftKey.new()
    with_pin = computer.typing(PIN, key, without_pin)
    assert converse("pveauth user tfa add ann@pve --type webauthn".split(), with_pin)
    assert host.pamtester("ann@pve", "secret", with_pin)
    assert not host.pamtester("ann@pve", "secret", computer.typing("000000", key, without_pin))


def test_a_key_that_wants_its_pin_is_found_among_several(cluster, computer, host):
    use_samples(cluster)
    assert host.pamtester("webauthn@pve", "secret", computer.typing(PIN, SoftKey.sample("rs256")))


def test_a_refused_enrolment_changes_nothing(cluster, computer):
    cluster.add_user("ann@pve", "secret")
    cluster.add_user("bob@pve", "secret")
    before, untouched = cluster.read("user.cfg"), SoftKey.new()
    untouched.flags = 0

    def refused(*answers, caller="root@pam"):
        outcome = converse(f"pveauth --as {caller} user tfa add ann@pve --type webauthn".split(), *answers)
        assert not outcome.ok and (cluster.read("user.cfg"), cluster.read("priv/tfa.cfg")) == (before, "")
        return outcome.output

    assert "webauthn: rp=" in refused()
    cluster.write("datacenter.cfg", SETTINGS)
    assert "permission denied" in refused("secret", caller="bob@pve")
    assert "wrong password" in refused("wrong", caller="ann@pve")
    assert "not the line" in refused("123456")
    assert "presence" in refused(computer.using(untouched))
    assert "another enrolment" in refused(computer.pasted[-1])


@pytest.mark.parametrize("with_key", [False, True])
def test_a_login_that_needs_none_of_this_loads_none_of_it(cluster, faulty, host, scratch, with_key):
    need("strace")
    use_samples(cluster)
    faulty.add_realm(cluster)
    cluster.add_user("joe@pve", "secret")
    user = "webauthn@pve" if with_key else "joe@pve"
    host.service("traced", "auth required pam_pve.so\naccount required pam_pve.so")
    tracer = ["strace", "-f", "-o", scratch / "trace", "-e", "trace=execve,openat,socket"]
    answers = f"secret\n{totp(cluster.add_totp(user))}\n"
    run(*tracer, "pamtester", "traced", user, "authenticate", "acct_mgmt", input=answers)
    trace = (scratch / "trace").read_text()
    assert "pam_pve.so" in trace and trace.count("execve(") == 1
    assert not re.search(r"libssl|libcrypto|libfido2|AF_INET", trace)
    assert ("datacenter.cfg" in trace) == with_key
