"""`pveauth doctor` is quiet on a healthy node, and names each kind of trouble with a remedy."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import CONFIG_DIR, MODULE, STATE_DIR, Cluster, free_port, run, wait_until
from harness.configuration import changed_since, configuration

DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")


@pytest.fixture(autouse=True)
def healthy(cluster, host):
    cluster.add_user("joe@pve", "correct horse")
    cluster.add_totp("joe@pve")
    host.setup()


def findings(severity):
    done = run("pveauth", "doctor", "--output-format", "json", check=False)
    found = json.loads(done.stdout)
    assert done.returncode == any(finding["severity"] == "fault" for finding in found)
    assert all(finding["severity"] == "ok" or finding["remedy"] for finding in found)
    return [(f["check"], f["message"]) for f in found if f["severity"] == severity]


def sed(script, *files):
    return lambda: run("sed", "-i", script, *files)


def sshd_setting(text):
    return lambda: Path("/etc/ssh/sshd_config.d/00-test.conf").write_text(text + "\n")


def local_account_takes_joes_id():
    uid = run("id", "-u", "joe@pve").stdout.strip()
    run("useradd", "--non-unique", "--uid", uid, "squatter")


def realm_without_a_server():
    options = {"server1": "127.0.0.1", "port": free_port(), "base_dn": "dc=test", "user_attr": "uid"}
    Cluster().add_realm("ldap", "corp", **options)


def user_without_the_enforced_factor():
    Cluster().add_realm("pve", "pve", tfa="type=oath")
    Cluster().add_user("keyless@pve", "correct horse")


def locked_out():
    Cluster().replace("priv/tfa.cfg", '{"totp":', '{"totp-locked": true, "totp":')


FAULTS = {
    "stack": (sed("/pam_pve/d", "/etc/pam.d/common-account"), "pam", "run pam_pve.so for account"),
    "order": (sed("1i auth required pam_unix.so", "/etc/pam.d/sshd"), "pam", "pam_unix.so refuses our users"),
    "module": (MODULE.unlink, "pam", "not installed"),
    "nsswitch": (sed("/^group/s/ pve//", "/etc/nsswitch.conf"), "nss", "lacks 'pve' for group"),
    "drop-in": (DROP_IN.unlink, "sshd", "does not offer keyboard-interactive"),
    "key alone": (sshd_setting("Match All\nAuthenticationMethods publickey"), "sshd", "a code after one"),
    "hardened later": (sshd_setting("PasswordAuthentication no"), "sshd", "still lets other accounts"),
    "bad sshd": (sshd_setting("Nonsense yes"), "sshd", "Nonsense"),
    "stale": (lambda: Cluster().add_user("new@pve", "password"), "snapshot", "stale"),
    "no snapshot": ((STATE_DIR / "accounts").unlink, "snapshot", "no account snapshot"),
    "bad snapshot": (lambda: (STATE_DIR / "accounts").write_text("x"), "snapshot", "unusable"),
    "closed snapshot": (lambda: STATE_DIR.chmod(0o700), "snapshot", "only root can read"),
    "writable": (lambda: (CONFIG_DIR / "user.cfg").chmod(0o666), "files", "user.cfg is not trusted"),
    "readable": (lambda: run("chmod", "-R", "o+rX", CONFIG_DIR), "files", "shadow.cfg"),
    "damaged": (lambda: Cluster().write("priv/tfa.cfg", "{"), "files", "tfa.cfg"),
    "lost file": ((CONFIG_DIR / "priv/tfa.cfg").unlink, "files", "has seen it before"),
    "no cluster": (lambda: shutil.rmtree(CONFIG_DIR), "files", "/etc/pve does not exist"),
    "id clash": (local_account_takes_joes_id, "ids", "joe@pve has no account here"),
    "realm": (realm_without_a_server, "realms", "realm 'corp'"),
}
WARNINGS = {
    "factor": (user_without_the_enforced_factor, "users", "keyless@pve"),
    "lockout": (locked_out, "users", "joe@pve"),
    "lost factors": (lambda: Cluster().write("priv/tfa.cfg", "{}"), "users", "tfa.cfg holds none"),
    "password": (lambda: Cluster().add_user("new@pve"), "users", "new@pve"),
    "sudo": (sed("/common-auth/d", "/etc/pam.d/sudo"), "pam", "sudo does not run"),
    "lock-out": (sed("s/module_unknown=ignore//", "/etc/pam.d/common-auth"), "pam", "locks root out"),
    "tokens": (sed("s/pam_pve.so/& allow_tokens/", "/etc/pam.d/common-auth"), "pam", "API tokens"),
    "deny": (sshd_setting("DenyUsers joe@pve"), "sshd", "matches nobody"),
    "allow": (sshd_setting("AllowUsers root"), "sshd", "none of our users"),
    "setting": (lambda: Cluster().write("pveauth.cfg", "colour: red\n"), "files", "colour"),
    "home": (Path("/home/joe@pve").mkdir, "ids", "belongs to uid 0"),
}


def test_a_healthy_node(pveauth):
    before = configuration()
    with subprocess.Popen(["pveauth", "refresh", "--watch"]) as watcher:
        try:
            wait_until(lambda: not findings("warning"), "doctor to see the watcher")
            assert pveauth("doctor").stdout.endswith("Faults: 0. Warnings: 0.\n")
            checks = {check for check, _ in findings("ok")}
        finally:
            watcher.terminate()
    assert checks == set(
        "pam nss sshd watcher files snapshot twins leavers ids settings realms users keys root expiry".split()
    )
    assert [check for check, _ in findings("warning")] == ["watcher"]
    assert changed_since(before) == []


@pytest.mark.parametrize("trouble", [*FAULTS, *WARNINGS])
def test_trouble_is_named(trouble):
    cause, check, words = {**FAULTS, **WARNINGS}[trouble]
    cause()
    found = findings("fault" if trouble in FAULTS else "warning")
    assert any(name == check and words in message for name, message in found), found


@pytest.mark.parametrize("trouble", ["nsswitch", "drop-in", "hardened later", "stale", "no snapshot"])
def test_setup_is_the_remedy_it_claims_to_be(host, pveauth, trouble):
    FAULTS[trouble][0]()
    text = pveauth("doctor", check=False).stdout
    assert "FAULT" in text and "remedy: run `pveauth " in text
    host.setup()
    assert findings("fault") == []


def test_doctor_and_undo_work_while_the_cluster_file_system_hangs(request, pveauth):
    shutil.rmtree(CONFIG_DIR)
    request.getfixturevalue("pmxcfs").hang()
    [(check, message)] = findings("fault")
    assert check == "files" and "/etc/pve gave no answer within 5 s" in message
    pveauth("setup", "--undo")
    assert not DROP_IN.exists()


def test_a_realm_added_after_setup_is_noticed(cluster):
    cluster.add_realm("ad", "corp", domain="example.test", server1="127.0.0.1", port=free_port())
    assert any(check == "sshd" and "'corp'" in message for check, message in findings("warning"))
