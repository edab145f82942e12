"""An expired user learns why they are refused, and nobody else does."""

from harness import CHECKOUT, converse
from scenes.command_line import PASSWORD
from scenes.placements import placed
from servers.openldap import person

EXPIRED = "Your account has expired"


@placed("ordinary", "service")
def test_sshd_and_login_say_so_after_the_right_password(placement, cluster, host, sshd, openldap, syslog):
    openldap(person("nia", PASSWORD)).add_realm(cluster)
    cluster.add_user("joe@pve", PASSWORD, expire=1000)
    cluster.add_user("off@pve", PASSWORD, expire=1000, enable=False)
    cluster.add_user("nia@corp", expire=1000)
    host.setup(module_arguments="nodelay")
    for user in "joe@pve", "nia@corp":
        right, wrong = sshd.login(user, PASSWORD), sshd.login(user, "wrong")
        assert not right and EXPIRED in right.output and not wrong and EXPIRED not in wrong.output
        syslog.expect("authentication failure", user, "the account has expired")
    assert EXPIRED not in sshd.login("off@pve", PASSWORD).output
    assert EXPIRED in host.login("joe@pve", PASSWORD).output


def test_a_c_program_and_a_local_account_are_told_too(cluster, host):
    host.add_account("lou", PASSWORD)
    cluster.add_user("lou@pam", expire=1000)
    cluster.add_user("joe@pve", PASSWORD, expire=1000)
    host.setup("--local-accounts", module_arguments="nodelay")
    assert EXPIRED in host.su("lou", PASSWORD).output and EXPIRED not in host.su("lou", "wrong").output
    in_c = [host.compile(CHECKOUT / "tests/e2e/programs/log_in.c"), "joe@pve"]
    assert EXPIRED in converse(in_c, PASSWORD).output and EXPIRED not in converse(in_c, "wrong").output
