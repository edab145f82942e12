"""What version 1 of each of our formats stored must stay readable. The samples are never made anew."""

import json
import shutil
from pathlib import Path

from scenes.command_line import PASSWORD, Cli
from harness import DATA, STATE_DIR, run, totp
from scenes.ssh_keys import public

STORED = DATA / "stored-v1"


def restore(name):
    STATE_DIR.mkdir(mode=0o755, exist_ok=True)
    shutil.copyfile(STORED / name, STATE_DIR / name)


def look_up(database, name):
    return run("getent", "--service=pve", database, name).stdout.strip()


def test_the_snapshot():
    restore("accounts")
    assert look_up("passwd", "joe") == "joe@pve:x:70003:70003:Joe:/home/joe@pve:/bin/bash"
    assert look_up("group", "70002") == "pve-ops:x:70002:joe@pve"


def test_the_id_file(cluster, pveauth):
    cluster.write("pveauth-ids.cfg", (STORED / "pveauth-ids.cfg").read_bytes())
    for user in ("gone@pve", "joe@pve"):
        cluster.add_user(user, groups=["ops"])
    pveauth("refresh")
    assert [look_up("passwd", user).split(":")[2] for user in ("joe@pve", "gone@pve")] == ["70003", "70004"]
    pveauth("ids", "restore", "gone@pve")
    assert look_up("passwd", "70001").startswith("gone@pve:")


def test_the_list_of_local_accounts_that_owe_a_factor(host):
    restore("local-factors")
    host.service("local", "auth required pam_pve.so nodelay realm=pam\nauth required pam_permit.so")
    assert not host.pamtester("lou", service="local", operations="authenticate")
    assert host.pamtester("kim", service="local", operations="authenticate")


def test_a_users_ssh_keys(cluster, pveauth):
    cluster.write("pveauth-ids.cfg", (STORED / "pveauth-ids.cfg").read_bytes())
    cluster.write("priv/pveauth-keys/70003.json", (STORED / "keys.json").read_bytes())
    cluster.add_user("joe@pve")
    [key] = json.loads(pveauth("user", "key", "list", "--output-format", "json").stdout)
    assert (key["comment"], key["created"], key["expire"]) == ("laptop", 1790000000, 4000000000)
    assert pveauth("key-command", "joe@pve").stdout == key["key"] + "\n"


def test_all_that_the_last_release_stored_is_still_in_force(cluster, host, sshd, released):
    cli, names = Cli(), ["joe@pve", "zoë@pve", "pve-ops", "gone@pve"]
    cluster.write("pveauth.cfg", "remember-factor: 8h\nlocal-groups: adm=Sys.Syslog\n")
    cluster.add_realm("openid", "sso", **{"issuer-url": "https://127.0.0.1:1", "client-id": "pve"})
    for user in "joe@pve", "zoë@pve", "gone@pve":
        cluster.add_user(user, PASSWORD, groups=["ops"])
    secret = cluster.add_totp("joe@pve")
    host.setup(module_arguments="nodelay")
    shutil.rmtree(STATE_DIR)
    (cluster.directory / "pveauth-ids.cfg").unlink()

    released.install()
    cli.script(f"refresh \n user key add joe@pve {public(sshd.key)}")
    cli("realm terminal-client set sso --client-id terminal --client-key", "its key")
    Path("/home/gone@pve").mkdir()
    cli.script("user delete gone@pve \n user add gone@pve")
    assert sshd.login("joe@pve", code := totp(secret), key=True)

    def answers():
        shown = [cli.json(line) for line in ("user key list", "realm terminal-client show sso")]
        for key in shown[0]:
            key.pop("last-used", None)
        accounts = [run("getent", "group", name, check=False).stdout for name in names]
        return shown, accounts, run("id", "joe@pve").stdout, cluster.read("pveauth-ids.cfg")

    before = answers()
    assert "(adm)" in before[2] and before[1][-1] == "" and "is spelt" in before[3]
    released.upgrade()
    assert answers() == before
    cli("refresh")
    assert answers() == before
    remembered = sshd.login("joe@pve", key=True)
    assert remembered and remembered.prompts == []
    assert not host.pamtester("joe@pve", PASSWORD, code)


def test_the_last_release_reads_an_id_file_that_records_deletions(cluster, released):
    cli = Cli()
    cli.script("user add gone@pve \n user add joe@pve \n user delete gone@pve")
    joe = look_up("passwd", "joe@pve")
    assert "# gone@pve was deleted by" in cluster.read("pveauth-ids.cfg")
    released.install()
    assert cli.attempt("user add ann@pve").stderr == ""
    assert look_up("passwd", "joe@pve") == joe and look_up("passwd", "ann@pve")
