"""What keeps root out of a node, and the remedies that the manual gives."""

from concurrent.futures import ThreadPoolExecutor

from harness import wait_until
from harness.manual import commands
from proxmox_node import PASSWORD, ROOT_PASSWORD

# The manual exempts the first. Both are routed to the machine's own loopback device.
OTHER_NODE, STRANGER = "192.0.2.2", "192.0.2.99"
REFUSALS = 8


def add_addresses(node):
    """By a route, since fail2ban never bans an address of one of the host's devices."""
    node.sh("ip route add local 192.0.2.0/24 dev lo")


def fail_to_log_in(node, source):
    with ThreadPoolExecutor(REFUSALS) as threads:
        attempts = threads.map(lambda _: node.ssh("joe@pve", "wrong", source=source), range(REFUSALS))
        assert not any(attempts)


def test_while_the_cluster_file_system_is_down_root_needs_a_password_or_a_spare_key(node):
    by_password, prepare, by_spare_key = commands("recovery.md", "Root while the cluster file system is down")
    node.sh(f"ssh-keyscan node1 >.ssh/known_hosts; ssh-keygen -t ed25519 -N '' -f spare\n{prepare}")
    node.sh("systemctl restart ssh.service")

    def check_both_ways():
        for script, answers in (by_password, [ROOT_PASSWORD]), (by_spare_key, []):
            session = node.type(script, *answers, shell_command="id")
            assert "uid=0(root)" in session.output and len(session.prompts) == len(answers), session.output

    assert node.root_key_works()
    node.sh("systemctl stop pve-cluster.service")
    assert not node.root_key_works()
    check_both_ways()

    node.sh("systemctl start pve-cluster.service; systemctl kill --signal=STOP pve-cluster.service")
    with ThreadPoolExecutor() as threads:
        with_usual_key = threads.submit(node.root_key_works)
        try:
            check_both_ways()
            assert not with_usual_key.done()
        finally:
            node.sh("systemctl kill --signal=CONT pve-cluster.service")
        assert with_usual_key.result()


def test_sshds_penalties_for_a_user_shut_root_out_unless_the_address_is_exempt(node):
    add_addresses(node)
    fail_to_log_in(node, OTHER_NODE)
    wait_until(lambda: not node.root_key_works(OTHER_NODE), "the penalty")
    assert "penalty: failed authentication" in node.journal("--unit=ssh.service")

    node.follow("recovery.md", "When an address is blocked")
    for source in OTHER_NODE, STRANGER:
        fail_to_log_in(node, source)
    wait_until(lambda: not node.root_key_works(STRANGER), "the penalty")
    assert node.root_key_works(OTHER_NODE) and node.ssh("joe@pve", PASSWORD, source=OTHER_NODE)


def test_fail2ban_bans_from_the_journal_root_included_unless_the_address_is_exempt(node):
    add_addresses(node)
    node.sh("echo 'PerSourcePenalties no' >/etc/ssh/sshd_config.d/test.conf; systemctl restart ssh.service")
    node.follow("security.md", "fail2ban", 0)
    for source in OTHER_NODE, STRANGER:
        fail_to_log_in(node, source)

    def banned_by(jail):
        return node.run("nft", "list", "set", "inet", "f2b-table", f"addr-set-{jail}", check=False).stdout

    for jail in "pveauth", "sshd":
        wait_until(lambda: STRANGER in banned_by(jail), f"a ban by the jail {jail}")
        assert OTHER_NODE not in banned_by(jail)
    assert not node.root_key_works(STRANGER)
    assert node.root_key_works(OTHER_NODE) and node.ssh("joe@pve", PASSWORD, source=OTHER_NODE)
