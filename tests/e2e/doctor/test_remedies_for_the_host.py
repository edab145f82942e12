"""Doctor's remedies for PAM, NSS, sshd, sudo and the installation mend what it has found."""

import functools
import shutil
from pathlib import Path

import pytest

from scenes.command_line import PASSWORD
from harness import CHECKOUT, LIBDIR, MODULE, Service, run
from harness.service import PROGRAM
from scenes.remedies import advised, complaints
from scenes.ssh_keys import gets_in_alone, public

NSSWITCH = "/etc/nsswitch.conf"
SSHD_CONFIG = "/etc/ssh/sshd_config"
DROP_IN = Path("/etc/ssh/sshd_config.d/50-pveauth.conf")
OWN_RULES = DROP_IN.with_name("00-test.conf")
COMMON_AUTH = "/etc/pam.d/common-auth"


@pytest.fixture(autouse=True)
def healthy(cluster, host):
    cluster.add_user("joe@pve", PASSWORD, groups=["ops"])
    cluster.add_totp("joe@pve")
    host.setup()


def sed(script, file):
    run("sed", "-i", script, file)


def as_nobody(program, *words, **options):
    """Without root, doctor runs only for a directory of one's own."""
    return run(program, "--config-dir", "/nonexistent", *words, user="nobody", **options)


def install_again():
    run("make", "-C", CHECKOUT, "-o", "build", "install")


@pytest.mark.parametrize("damage, about", [
    (f"sed -i '/^group/s/ pve//' {NSSWITCH}", "lacks 'pve' for group"),
    (f"echo 'initgroups: files pve' >>{NSSWITCH}", "first for initgroups"),
    ("rm /etc/ld.so.cache", "loader cannot find"),
    (f"rm {DROP_IN}", "does not offer keyboard-interactive"),
    (f"echo AuthenticationMethods publickey >{OWN_RULES}", "the host's own settings"),
    (f"sed -i /AuthorizedKeysCommand/d {DROP_IN}", "does not ask pveauth for the keys"),
    ("echo >>/usr/share/pam-configs/pveauth", "profiles are not those"),
    ("groupdel pveauth-clients", "lacks pveauth-clients"),
], ids=["group", "initgroups", "loader", "drop-in", "methods", "key command", "profile", "clients"])
def test_running_setup(damage, about):
    run("sh", "-c", damage)
    with advised("run `pveauth setup`", about) as remedy:
        remedy.run()


def test_running_setup_again_once_passwords_are_off(sshd):
    sshd.configure("PasswordAuthentication no")
    with advised("run `pveauth setup` again", "still lets other accounts") as remedy:
        remedy.run()


@pytest.mark.parametrize("database, about", [("passwd", "does not give uid"), ("group", "user's groups")])
def test_removing_an_action_that_hides_our_source(database, about):
    sed(f"/^{database}/s/ pve/ [NOTFOUND=return] pve/", NSSWITCH)
    with advised("remove the action or source", about):
        sed(r"s/ \[NOTFOUND=return\] pve/ pve/", NSSWITCH)


def test_moving_our_source_to_the_end():
    sed("s/^passwd:.*/passwd: pve files/", NSSWITCH)
    with advised("to the end of the line"):
        sed("s/ pve files/ files pve/", NSSWITCH)


def test_installing_a_broken_nss_module_again():
    module = LIBDIR / "libnss_pve.so.2"
    module.unlink()
    module.write_text("damaged")
    try:
        with advised("install pveauth again", "does not load"):
            install_again()
    finally:
        install_again()


def test_installing_a_lost_pam_module_or_program_again():
    try:
        MODULE.unlink()
        with advised("name it by its full path"):
            install_again()
        PROGRAM.unlink()
        with advised("su and passwd refuse our users"):
            install_again()
        Path("/usr/local/libexec/pveauth/pveauth-helper").unlink()
        with advised("only the pve realm, TOTP"):
            install_again()
    finally:
        install_again()


def test_closing_the_module():
    MODULE.chmod(0o666)
    with advised("give the module to root"):
        run("chown", "root", MODULE)
        MODULE.chmod(0o644)


def test_resetting_stacks_that_were_edited_by_hand():
    sed("/pam_pve/d", "/etc/pam.d/common-account")
    with advised("first reset them with") as remedy:
        run("sh", "-c", remedy.quoted[1], env={"DEBIAN_FRONTEND": "noninteractive"})
        remedy.run(0)


def test_moving_our_line_up(host):
    host.service("sshd", "auth required pam_unix.so\n" + Path("/etc/pam.d/sshd").read_text())
    with advised("line above it"):
        sed("1d;/^@include common-auth/a auth required pam_unix.so", "/etc/pam.d/sshd")


def test_using_the_lines_of_the_manual_page():
    sed(f"1i account sufficient {MODULE}", "/etc/pam.d/su")
    with advised("use the lines shown in pam_pve(8), in the common-* files"):
        sed("1d", "/etc/pam.d/su")


def test_giving_up_the_first_recipe_for_keys(sshd):
    sed(f"1i auth [success=done default=ignore] {MODULE} second_factor_only", "/etc/pam.d/sshd")
    with advised("take that line out, and use") as remedy:
        sed("1d", "/etc/pam.d/sshd")
        remedy.run(0, more=f"joe@pve {public(sshd.key)}")
        remedy.run(1, more="--yes")


def test_mending_the_arguments_and_the_control_of_our_line():
    sed("s/pam_pve.so/& allow_tokens/", COMMON_AUTH)
    with advised("keep allow_tokens to"):
        sed("s/ allow_tokens//", COMMON_AUTH)
    sed("s/ module_unknown=ignore//", COMMON_AUTH)
    with advised("add module_unknown=ignore"):
        sed("/pam_pve/s/ default=/ module_unknown=ignore&/", COMMON_AUTH)


def test_changing_the_stacks_to_this_commands_directory(scratch, pveauth):
    run("sh", "-c", f"sed -i 's|pam_pve.so|& config_dir={scratch}|' /etc/pam.d/common-*")
    run("sh", "-c", f"sed -i 's|pam_pve.so|& config_dir={scratch}|' /usr/share/pam-configs/pveauth*")
    run("sh", "-c", f"sed -i 's|pam_pve.so|& config_dir={scratch}|' /var/lib/pam/[aps]*")
    with advised("to change the stacks") as remedy:
        remedy.run(1)


def test_what_only_root_can_see():
    with advised("run `pveauth doctor` as root", first_on=as_nobody) as remedy:
        remedy.run()
    Path(COMMON_AUTH).chmod(0o600)
    with advised("make the files in", first_on=as_nobody):
        Path(COMMON_AUTH).chmod(0o644)
    assert not any("make the files" in finding["remedy"] for finding in complaints(as_nobody))


def test_mending_what_sshd_complains_of(sshd):
    sshd.configure("Nonsense yes")
    with advised("mend what sshd complains of", "Nonsense") as remedy:
        OWN_RULES.unlink()
        remedy.run()


def test_including_the_drop_in_and_turning_pam_on():
    sed("/^Include/d", SSHD_CONFIG)
    with advised("and no earlier file may override") as remedy:
        sed(f"1i {remedy.quoted[0]}", SSHD_CONFIG)
    sed("/^UsePAM/d", SSHD_CONFIG)
    with advised("set `UsePAM yes` in") as remedy:
        sed(f"$a {remedy.quoted[0]}", SSHD_CONFIG)


def test_offering_prompts_to_local_accounts(host, sshd):
    sshd.configure("KbdInteractiveAuthentication no")
    host.setup("--local-accounts")
    with advised("for those who may use a password") as remedy:
        sshd.configure(remedy.quoted[0])
        remedy.run(1)


def test_mending_access_lists(sshd):
    sshd.configure("AllowUsers root ann?pve joe@pve")
    with advised("write it as ") as remedy:
        sed(f"s/joe@pve/{remedy.text.split()[-1]}/", OWN_RULES)
    sshd.configure("AllowUsers root")
    with advised("add a pattern such as") as remedy:
        sshd.configure(f"AllowUsers root {remedy.quoted[0]}")


def test_moving_a_block_in_front_of_the_drop_in():
    block = "Match Address 192.0.2.0/24\nKbdInteractiveAuthentication no\n"
    stock = Path(SSHD_CONFIG).read_text()
    sed("/^passwd/s/ pve/ cache pve/", NSSWITCH)
    Path("/etc/passwd.cache").touch()
    Path(SSHD_CONFIG).write_text(stock + block)
    try:
        with advised("move the block, then") as remedy:
            Path(SSHD_CONFIG).write_text(stock)
            OWN_RULES.write_text(block)
            remedy.run()
    finally:
        Path("/etc/passwd.cache").unlink()


def test_a_job_that_relied_on_a_key_alone_gets_in_again(cluster, sshd, pveauth):
    cluster.add_user("backup@pve", PASSWORD, groups=["jobs"])
    cluster.add_totp("backup@pve")
    pveauth("refresh")
    sshd.configure("Match User backup*\nAuthenticationMethods publickey")
    sshd.authorize("backup@pve")
    assert "key-alone-groups" in pveauth("setup", "--upgrade").stderr
    assert not gets_in_alone(sshd, "backup@pve")
    with advised("to that Match line") as remedy:
        sed(f"/^Match/s/$/ {remedy.quoted[0]}/", OWN_RULES)
        remedy.run(3, GROUPS="jobs")
        remedy.run(1)
        remedy.run(2, more=f"backup@pve {public(sshd.key)}")
    assert gets_in_alone(sshd, "backup@pve")


def test_letting_sshd_take_the_clusters_keys(sshd):
    sshd.configure("PubkeyAuthentication no")
    with advised("at least for the group pveauth") as remedy:
        sshd.configure(f"PubkeyAuthentication no\nMatch Group pveauth\n{remedy.quoted[0]}")
    sshd.configure("Match Group pveauth\nAuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser nobody")
    with advised("take the other AuthorizedKeysCommand away") as remedy:
        sed("s/Group pveauth/Group *,!pveauth/", OWN_RULES)
        remedy.run()


def test_closing_the_key_commands_directory():
    directory = Path("/usr/local/bin")
    mode = directory.stat().st_mode
    directory.chmod(0o775)
    try:
        with advised("give it and each directory above it to root") as remedy:
            remedy.run(more=f"{directory}/pveauth {directory} {directory.parent}")
    finally:
        directory.chmod(mode)


def test_removing_a_local_group_that_has_our_name(pveauth):
    run("sh", "-c", "echo pveauth-key-alone:x:5000: >>/etc/group")
    pveauth("refresh")
    with advised("remove any local group of that name") as remedy:
        sed("/^pveauth-key-alone/d", "/etc/group")
        remedy.run()


def test_making_sudo_compare_names_exactly(request, host):
    sudoers = Path("/etc/sudoers")
    request.addfinalizer(functools.partial(sudoers.write_text, sudoers.read_text()))
    host.sudoers("%pve-OPS ALL=(ALL) NOPASSWD: ALL")
    with advised("add `Defaults !") as remedy:
        sed(f"$a {remedy.quoted[0]}", sudoers)
    assert not host.sudo("joe@pve", command="-n id")


def test_giving_sudo_in_a_way_that_ends(cluster, host, pveauth):
    cluster.write("pveauth.cfg", "local-groups: disk=Sys.Console\n")
    pveauth("refresh")
    with advised("give the group sudo instead") as remedy:
        remedy.run(LIST="sudo=Sys.Console")
    host.sudoers("Defaults env_reset, targetpw")
    with advised(" out of sudoers", "targetpw"):
        host.sudoers("Defaults env_reset")


def test_installing_sudo(without_sudo, cluster, pveauth):
    cluster.write("pveauth.cfg", "local-groups: sudo=Sys.Console\n")
    pveauth("refresh")
    with advised("run `apt install sudo`") as remedy:
        remedy.run(install="install -y")
    assert shutil.which("sudo")


def test_starting_the_service_without_systemd(request, cluster):
    cluster.write("pveauth.cfg", "end-sessions: 1\n")
    cluster.append("user.cfg", "user:root@pam:1:0::::::")
    with advised("have your init system run pveauthd", "there is no systemd"):
        request.addfinalizer(Service().end)
