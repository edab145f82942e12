"""A site with its staff in LDAP and in local accounts moves over by the manual's commands, and back."""

import re

import pytest

from harness import run, wait_until
from harness.manual import assert_shown, commands
from scenes.accounts import entry
from scenes.command_line import PASSWORD, Cli
from scenes.remedies import complaints
from scenes.ssh_keys import public
from scenes.twin_site import (
    HOMES, OLD_PASSWORD, everything, give_jobs, give_mail, jobs_run_at_boot, write_as,
)
from servers import openldap as ldap

STAFF = ["dan", "eve", "kim"]
cli = Cli()


def follow(script, name):
    return run("sh", "-e", "-c", re.sub(r"\bdan\b", name, script)).stdout


@pytest.mark.long
def test_over_and_back_again(tidy_spools, cluster, host, sshd, openldap, scratch):
    openldap(*(ldap.person(name, PASSWORD) for name in STAFF)).add_realm(cluster)
    for name in STAFF:
        cluster.add_user(f"{name}@corp")
        host.add_account(name, OLD_PASSWORD)
    cluster.grant("/nodes", "dan@corp", "Administrator")
    cluster.append("pveauth.cfg", "short-names: corp")
    host.setup(module_arguments="nodelay")

    ran = scratch / "ran"
    job = f'@reboot echo "$(id -un) $(cat {HOMES}/NAME/diary)" >>{ran}'
    for name in STAFF:
        write_as(name, "diary", f"{name}'s diary\n")
        write_as(name, ".ssh/authorized_keys", public(sshd.key).read_text())
        give_jobs(name, job.replace("NAME", name))
        give_mail(name, f"mail for {name}\n")
    run("usermod", "--groups", "sudo", "dan")
    run("usermod", "--shell", "/bin/dash", "eve")
    host.sudoers("kim ALL=(ALL) ALL")
    # Eve has tried her new account, and copied her job to it.
    run("mkhomedir_helper", "eve@corp", "0077")
    write_as("eve@corp", "first", "first try\n")
    give_jobs("eve@corp", job.replace("NAME", "eve"))
    cli("refresh")

    def jobs():
        run("install", "-m666", "/dev/null", ran)
        jobs_run_at_boot(scratch)
        return sorted(ran.read_text().splitlines())

    def by_key(user, command="id -un"):
        login = sshd.login(user, key=True, methods="publickey", command=command)
        return login.ok and login.output

    def may_sudo(suffix, password):
        return [name for name in STAFF if "uid=0" in host.sudo(name + suffix, password).output]

    def twins():
        return [finding["message"].split()[3] for finding in complaints() if finding["check"] == "twins"]

    as_twins = ["dan dan's diary", "eve eve's diary", "eve@corp ", "kim kim's diary"]
    run("chmod", "700", HOMES / "eve")
    assert jobs() == as_twins and may_sudo("", OLD_PASSWORD) == ["dan", "kim"] and twins() == STAFF
    before = everything()

    adopting, giving_sudo, undoing, deleting = commands("people.md", "Moving a twin")
    shown = {name: follow(adopting, name) for name in STAFF}
    assert f"`{giving_sudo.strip()}`" in shown["dan"] and "/etc/sudoers.d/test names kim" in shown["kim"]
    assert_shown("people.md", "Moving a twin", shown["dan"])
    follow(giving_sudo, "dan")

    moved = [f"{name}@corp {name}'s diary" for name in STAFF]
    assert jobs() == moved and may_sudo("@corp", PASSWORD) == ["dan"] and twins() == []
    for name in STAFF:
        assert not by_key(name)
        assert by_key(f"{name}@corp", 'cat diary "/var/mail/$USER"') == f"{name}'s diary\nmail for {name}\n"
    assert by_key("eve@corp", "echo $SHELL; cat first") == "/bin/dash\nfirst try\n"
    assert [finding for finding in complaints() if finding["check"] not in ("root", "realms")] == []

    for name in STAFF:
        follow(undoing, name)
    assert everything() == before
    assert jobs() == as_twins and may_sudo("", OLD_PASSWORD) == ["dan", "kim"]
    assert by_key("dan") == "dan\n" and not by_key("dan@corp")

    # For good, this time. The old name then finds the Proxmox user, and the job still runs once.
    for name in STAFF:
        wait_until(lambda: cli.attempt(f"adopt {name} {name}@corp --dry-run").returncode == 0, "the logout")
        follow(adopting + deleting, name)
    cli("refresh")
    assert entry("passwd", "dan")[0] == "dan@corp" and by_key("dan") == "dan@corp\n" and jobs() == moved
