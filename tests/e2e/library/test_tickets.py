"""Tickets of the web interface: pveauth_db_verify_ticket and `pveauth ticket`."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from cryptography.hazmat.primitives import hashes

from scenes.accounts import IDS
from scenes.c_calls import parsed
from scenes.clients import CLIENT, on_both_media
from scenes.command_line import PASSWORD, Cli
from harness import DATA, run, totp, wait_until, wrong_totp
from scenes.tickets import check_signature, install_key, ticket, write_public_key

RECORDED = json.loads((DATA / "tickets/login.json").read_text())
OURS = {"login for a%41@pve": None, "login, url-encoded": "joe@pve"}


def test_the_recorded_tickets_get_their_verdicts_on_the_cluster(pmxcfs, cluster, ask_program, web_app):
    users = {case["user"] for case in RECORDED["cases"]} - {None, "jürgen@pve"} | {"tfa!joe@pve", "a%41@pve"}
    cluster.write("user.cfg", "".join(f"user:{user}:1:0::::::\n" for user in [*users, "j\udcfcrgen@pve"]))
    stage, cases = web_app.stage(), [case for case in RECORDED["cases"] if "\n" not in case["ticket"]]
    environment = {"LD_PRELOAD": str(stage / "staged_world.so"), "STAGE": str(stage)}
    for case in sorted(cases, key=lambda case: not case["quorate"]):
        for name in "authkey.pub", "authkey.pub.old":
            (cluster.directory / name).unlink(missing_ok=True)
            if case[name]:
                pem = RECORDED["public_keys"][case[name]["key"]]
                write_public_key(cluster, name, pem, case[name]["mtime"])
        if not case["quorate"]:
            pmxcfs.lose_quorum()
        (stage / "now").write_text(str(case["now"]))
        answer = run(ask_program, input=f"ticket\t{case['ticket']}\n", env=environment).stdout
        result, user, *_ = parsed(answer)
        expected = OURS.get(case["name"], case["user"])
        assert (user or None) == expected, case["name"]
        assert result in (["OK"] if expected else ["DENIED", "INVALID"]), case["name"]


@pytest.mark.parametrize("placement, caller", [
    ("ordinary", None), ("ordinary", "www-data"), ("child", CLIENT), ("child", "www-data"),
], indirect=["placement"])
def test_only_the_whole_login_of_an_active_user_passes(placement, cluster, client, c_daemon, caller):
    for user in "joe@pve", "tfa!joe@pve":
        cluster.add_user(user)
    cluster.add_user("off@pve", enable=False)
    install_key(cluster)
    if placement == "ordinary":
        # Otherwise the service may make the id file only afterwards.
        run("pveauth", "refresh")
        run("chgrp", "www-data", *cluster.directory.glob("*.*"))
    ask, good = c_daemon(caller), ticket("joe@pve")
    others = ticket("joe@pve", 7000), ticket("joe@pve", digest=hashes.SHA256())
    for text in good, quote(good, safe=""), *others:
        assert ask("ticket", text) == ["OK", "joe@pve"]
    for text, code, cause in [
        (ticket("tfa!joe@pve"), "DENIED", "half a login"),
        (ticket('!tfa!{"totp"%3Atrue}'), "DENIED", "half a login"),
        (ticket("u2f!joe@pve!verified"), "DENIED", "half a login"),
        (ticket("j%6Fe@pve"), "DENIED", "two ways"),
        (ticket("joe@pve", 7300), "DENIED", "expired"),
        (ticket("joe@pve", -400), "DENIED", "dated outside"),
        (ticket("joe@pve", number=1), "DENIED", "not signed"),
        (ticket("joe@pve", digest=hashes.MD5()), "DENIED", "not signed"),
        (ticket("off@pve"), "DENIED", "disabled"),
        (ticket("gone@pve"), "DENIED", "unknown"),
        (good.replace("PVE:", "PVEVNC:"), "INVALID", "expected a login ticket"),
        (good + "A" * 9000, "LIMIT", "8192"),
    ]:
        result, user, detail = ask("ticket", text)
        assert (result, user) == (code, "") and cause in detail and text[-40:] not in detail, (text, detail)
    ask("size", len("joe@pve"))
    assert ask("ticket", good)[:2] == ["RANGE", ""]


def delete_as_proxmox_does(cluster, user):
    lines = cluster.read("user.cfg").splitlines(keepends=True)
    cluster.write("user.cfg", "".join(line for line in lines if user not in line))


def drop_comments_as_an_older_release_does(cluster):
    cluster.write(IDS, re.sub(r"(?m)^#.*\n", "", cluster.read(IDS)))


@pytest.mark.parametrize("placement, user, deleter", [
    ("child", "joe@pve", "pveauth"), ("child", "joe@pve", "proxmox"),
    ("ordinary", "joe@pve", "older release"), ("ordinary", "lou@pam", "pveauth"),
], indirect=["placement"])
def test_a_deleted_users_ticket_is_not_good_for_the_next_holder_of_the_name(
    placement, cluster, client, c_daemon, user, deleter
):
    cli = Cli()
    install_key(cluster)
    cli.script(f"user add ann@pve \n user add {user}")
    handles, anns, old = [c_daemon(), c_daemon(CLIENT)], ticket("ann@pve", 60), ticket(user)
    assert [ask("ticket", old)[0] for ask in handles] == ["OK", "OK"]
    if deleter == "proxmox":
        delete_as_proxmox_does(cluster, user)
        wait_until(lambda: "retired" in cluster.read(IDS), "the service to notice")
    else:
        cli(f"user delete {user}")
    if deleter == "older release":
        drop_comments_as_an_older_release_does(cluster)
    cli(f"user add {user}")
    new = ticket(user)
    for ask in handles:
        wait_until(lambda: ask("ticket", new) == ["OK", user], "the new holder's ticket", patience=5)
        answer = ask("ticket", old)
        assert answer[0] == "DENIED" and "deleted" in answer[2]

    cli.script("user add kim@pve \n user delete kim@pve")
    assert [handles[0]("ticket", text)[0] for text in (old, new, anns)] == ["DENIED", "OK", "OK"]


def test_a_ticket_stays_refused_while_the_id_file_is_as_an_older_release_wrote_it(cluster, c_daemon):
    install_key(cluster)
    anns, old = ticket("ann@pve"), ticket("joe@pve")
    Cli().script("user add ann@pve \n user add joe@pve \n user delete joe@pve \n user add joe@pve")
    drop_comments_as_an_older_release_does(cluster)
    ask = c_daemon()
    assert [ask("ticket", text)[0] for text in (old, ticket("joe@pve", -1), anns)] == ["DENIED", "OK", "OK"]


def test_a_forged_ticket_costs_no_call_on_the_mount(pmxcfs, cluster, client, c_daemon):
    cluster.add_user("joe@pve")
    install_key(cluster)
    install_key(cluster, 1, name="authkey.pub.old")
    ask, forged = c_daemon(CLIENT), ticket("joe@pve", number=2)
    ask("users")
    before = pmxcfs.counts()["getattr"]
    assert {ask("ticket", forged)[0] for _ in range(100)} == {"DENIED"}
    assert pmxcfs.counts()["getattr"] - before < 100


def test_a_ticket_holds_while_the_key_is_rotated(pmxcfs, cluster, client, c_daemon):
    cluster.add_user("joe@pve")
    install_key(cluster, age=0)
    ask, good = c_daemon(CLIENT), ticket("joe@pve")

    def rotate(old, new):
        for name, number in ("authkey.pub.old", old), ("authkey.pub", new):
            install_key(cluster, number, age=0, name="next")
            (cluster.directory / "next").rename(cluster.directory / name)

    with ThreadPoolExecutor() as pool:
        rotations = pool.submit(lambda: [rotate(0, turn % 2) for turn in range(200)])
        verdicts = set()
        while not rotations.done():
            verdicts.add(tuple(ask("ticket", good)))
        rotations.result()
    assert verdicts == {("OK", "joe@pve")}
    rotate(1, 2)
    assert ask("ticket", good)[0] == "DENIED"


@pytest.fixture
def secret(cluster):
    cluster.add_user("joe@pve", PASSWORD, may_log_in=False)
    install_key(cluster)
    return cluster.add_totp("joe@pve")


@on_both_media
def test_the_command_prints_a_ticket_only_after_the_whole_login(placement, secret, c_daemon, syslog):
    cli = Cli()
    for answers in [("wrong", totp(secret)), (PASSWORD,), (PASSWORD, wrong_totp(secret))]:
        done = cli.attempt("ticket joe@pve", *answers)
        assert (done.returncode, done.stdout) == (1, "") and "login refused" in done.stderr
    syslog.expect("authentication failure", "user=joe@pve", "wrong password")
    printed = cli(f"ticket joe --realm pve --password '{PASSWORD}' --otp {totp(secret)}")
    assert abs(int(re.fullmatch(r"PVE:joe@pve:([0-9A-F]{8})::\S+\n", printed)[1], 16) - time.time()) < 120
    check_signature(printed.encode())
    assert c_daemon()("ticket", printed.strip()) == ["OK", "joe@pve"]
    assert printed[-40:-1] not in syslog.text and PASSWORD not in syslog.text


def test_no_code_is_spent_on_a_ticket_that_cannot_be_made(cluster, secret):
    cli, answers = Cli(), (PASSWORD, totp(secret))
    install_key(cluster, age=90_000)
    cli.refuses("ticket joe@pve", "pvestatd", *answers)
    install_key(cluster)
    cluster.write("priv/authkey.key", "nonsense")
    cli.refuses("ticket joe@pve", "priv/authkey.key: it holds no private RSA key", *answers)
    (cluster.directory / "priv/authkey.key").unlink()
    cli.refuses("ticket joe@pve", "priv/authkey.key is missing", *answers)
    install_key(cluster)
    assert cli("ticket joe@pve", *answers).startswith("PVE:joe@pve:")


def test_no_ticket_is_made_that_proxmox_would_take_for_another(cluster, secret):
    for user, cause in ("j%6Fe@pve", "two ways"), ("tfa!joe@pve", "half a login"):
        cluster.add_user(user, PASSWORD)
        Cli().refuses(f"ticket '{user}'", cause, PASSWORD)
    Cli().refuses("ticket joe@pve!ci", "not a user id", cluster.add_token("joe@pve!ci"))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_a_ticket_has_the_bytes_of_user_cfg(cluster, secret, c_daemon, encoding):
    stored = "zoë@pve".encode(encoding)
    cluster.add_user(stored.decode(errors="surrogateescape"), PASSWORD)
    printed = Cli()("ticket zoë@pve", PASSWORD).strip().encode(errors="surrogateescape")
    assert printed.split(b":")[1] == stored
    check_signature(printed)
    ask = c_daemon()
    for text in quote(printed, safe=""), printed.decode("latin-1"):
        assert ask("ticket", text) == ["OK", "zoë@pve"]


def test_a_user_gets_their_own_ticket_and_no_other(cluster, secret, host, client):
    cluster.add_user("ann@pve", PASSWORD)
    host.enable_nss()
    joe = Cli("pveauth", user="joe@pve")
    joe.refuses("ticket ann@pve", "only root@pam may ask for another's ticket", PASSWORD)
    assert joe.attempt("ticket joe@pve", PASSWORD).stdout == ""
    check_signature(joe("ticket joe@pve", PASSWORD, totp(secret)).encode())
