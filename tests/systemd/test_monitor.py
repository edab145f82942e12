"""The manual's timer for Prometheus, and the questions to sudo under the confinement of the service."""

import pytest

from harness import wait_until
from scenes.monitors import samples

TEXTFILES = "/var/lib/prometheus/node-exporter"


def test_the_timer_publishes_the_metrics_also_while_there_is_a_fault(node):
    node.sh(f"mkdir -p {TEXTFILES}")
    node.follow("auditing.md", "Prometheus")
    file = node.path(f"{TEXTFILES}/pveauth.prom")
    wait_until(file.exists, "the first run")
    assert samples(file.read_text())['realm_up{realm="pve"}'] == 1 and file.stat().st_mode & 0o004
    wait_until(lambda: node.show("pveauth-metrics.timer", "SubState") == "waiting", "the next run to be set")

    node.sh("rm /etc/ssh/sshd_config.d/50-pveauth.conf; systemctl start pveauth-metrics.service")
    assert samples(file.read_text())['doctor_findings{check="sshd",severity="fault"}'] > 0


@pytest.mark.parametrize("program", ["sudo", "sudo-rs"])
def test_sudo_says_who_is_root_inside_the_services_confinement(node, program):
    node.sh("apt-get install -y sudo sudo-rs")
    node.sh("pveauth group add admin; pveauth user modify ann@pve -groups admin")
    node.sh("rm /usr/bin/sudo-rs" if program == "sudo" else "ln -sf sudo-rs /usr/bin/sudo")
    node.path("/etc/sudoers.d/admin").write_text("%pve-admin ALL=(ALL) ALL\n")
    unit = node.sh("systemctl cat pveauth.service")
    confinement = unit[unit.index("CapabilityBoundingSet"):unit.index("[Install]")]
    command = "/usr/bin/pveauth doctor --output-format prometheus"
    node.path("/etc/systemd/system/ask.service").write_text(
        f"[Service]\nType=oneshot\nExecStart={command}\nStandardOutput=truncate:/run/answer\n{confinement}"
    )

    def ask():
        return samples(node.sh("systemctl daemon-reload; systemctl start ask.service; cat /run/answer"))

    found = ask()
    assert found["root_accounts"] == found['root_accounts_without_factor{by="password"}'] == 1
    # sudo-rs would now say of everybody that they may run nothing.
    node.sh("sed -i /^root/d /etc/sudoers")
    assert ask().get("root_accounts") == (1 if program == "sudo" else None)
