"""Under include_root, no delegate can keep root out, and no slip exempts root in silence."""

import json

import pytest

from scenes.command_line import PASSWORD
from harness import DATA, run, totp, wrong_totp
from harness.passwords import hashed
from servers.soft_key import SETTINGS


@pytest.fixture
def root(cluster):
    run("usermod", f"--password={hashed(PASSWORD)}", "root")
    cluster.add_user("root@pam")


@pytest.mark.parametrize("fields", ["0:0", "1:1"], ids=["disabled", "expired"])
def test_root_gives_the_factor_whatever_its_line_says(fields, root, cluster, host):
    secret = cluster.add_totp("root@pam")
    host.setup("--local-accounts", module_arguments="include_root nodelay")
    cluster.replace("user.cfg", "root@pam:1:0", f"root@pam:{fields}")
    assert not host.su("root", PASSWORD, wrong_totp(secret))
    assert host.su("root", PASSWORD, totp(secret))


@pytest.mark.parametrize("datacenter", ["", "u2f: nonsense\n", "\0"], ids=["lost", "wrong", "damaged"])
def test_a_security_key_that_cannot_be_checked_is_no_usable_factor(datacenter, root, cluster, host, syslog):
    key = json.loads((DATA / "tfa/tfa-pve9.cfg").read_text())["users"]["u2f@pve"]
    cluster.write("priv/tfa.cfg", json.dumps({"users": {"root@pam": key, "lou@pam": key}}))
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.add_user("lou@pam")
    host.add_account("lou", PASSWORD)
    host.setup("--local-accounts", module_arguments="include_root nodelay")
    assert not host.su("root", PASSWORD, "no key")
    cluster.write("datacenter.cfg", datacenter)
    assert host.su("root", PASSWORD) and not host.su("lou", PASSWORD)
    syslog.expect("local account root passes unchecked")


@pytest.mark.parametrize("words", [
    "realm=pam include_root=1", "realm=pam include-root", "realm=pam,include_root",
])
def test_a_slip_in_the_argument_is_logged_for_root(words, root, cluster, host, syslog):
    cluster.add_totp("root@pam")
    host.service("site", f"auth requisite pam_pve.so {words}\nauth required pam_permit.so")
    assert host.pamtester("root", service="site", operations="authenticate")
    syslog.expect("pam_pve", "user=root", "module argument", words.split()[-1])
