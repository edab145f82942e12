"""Every change and every login is one line in syslog, and one in the cluster log."""

import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from scenes.accounts import PROGRAMS
from scenes.command_line import PASSWORD, SECRET, Cli
from harness import Service, converse, run, totp, wait_until
from harness.service import connect, message
from scenes.placements import placed
from scenes.ssh_keys import fingerprint, in_batch_mode, public

pytestmark = pytest.mark.real_setup
ROOTS = "pveauth root@pam: changed; service=pveauth rhost=- user=root@pam account=root command="


@pytest.fixture
def cli(pmxcfs, cluster):
    return Cli()


def without_summaries(pmxcfs):
    """The service writes those in its own time."""
    return [entry for entry in pmxcfs.cluster_log() if "access summary" not in entry]


class Logs:
    def __init__(self, pmxcfs, syslog):
        self._pmxcfs, self._syslog, self._marks = pmxcfs, syslog, 0
        self._known = []
        self.news()

    def news(self):
        """The cluster log's entries since the last call, each of which syslog must have once too."""
        self._marks += 1
        run("pveauth", "group", "add", f"mark{self._marks}")
        wait_until(lambda: f"mark{self._marks}" in "".join(self._pmxcfs.cluster_log()), "the mark")
        time.sleep(0.2)
        entries = without_summaries(self._pmxcfs)
        start = max((i + 1 for i, entry in enumerate(entries) if entry in self._known), default=0)
        new = [entry for entry in entries[start:] if "group add mark" not in entry]
        self._known = [entry for entry in entries if "group add mark" in entry]
        for entry in new:
            text = entry.split(": ", 1)[1]
            assert sum(line.endswith(text) for line in self._syslog.lines()) == new.count(entry), text
        self._syslog.clear()
        return new


@placed("service", "child")
def test_changes(placement, pmxcfs, cli, syslog, sshd):
    logs = Logs(pmxcfs, syslog)
    commands = [
        "group add ops --comment 'the operators'",
        "user add joe@pve --groups ops",
        "acl modify /nodes --roles PVESysAdmin --groups ops",
        "role add Shell --privs Sys.Console,Sys.Audit",
        "pool add p1",
        f"user key add joe@pve {public(sshd.key)}",
        "user token add joe@pve t1",
        "user delete joe@pve",
        "ids restore joe@pve",
    ]
    cli.script("\n".join(commands))
    commands[5] += f" added={fingerprint(public(sshd.key))}"
    cli("user list")
    cli("refresh")
    cli.refuses("group add ops", "exists")
    assert sorted(map(sorted, map(str.split, logs.news()))) == sorted(
        sorted((ROOTS + command).split()) for command in commands
    )


def test_no_secret_is_logged(pmxcfs, cli, syslog):
    logs = Logs(pmxcfs, syslog)
    cli(f"user add joe@pve --pass '{PASSWORD}' --keys {SECRET}")
    cli("passwd joe@pve", "second password", "second password")
    cli("user add ann@pve")
    cli(f"user tfa add ann@pve --type totp --secret {SECRET} --code {totp(SECRET)}")
    cli("realm add dir --type ldap --server1 127.0.0.1 --base_dn dc=a --user_attr uid --bind_dn cn=a "
        "--password bindword --tfa type=yubico,id=1,key=c2VjcmV0,url=http://127.0.0.1:1/")
    cli("realm add sso --type openid --issuer-url http://127.0.0.1:1 --client-id a --client-key clientword")
    token = cli.json("user token add joe@pve t1")["value"]
    lines = logs.news()
    assert len(lines) == 7 and any("--password (hidden)" in line for line in lines)
    assert not re.search(f"{PASSWORD}|second pass|{SECRET}|bindword|c2VjcmV0|clientword|{token}", str(lines))


@placed("service", "child")
def test_logins(placement, pmxcfs, cluster, host, sshd, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    host.setup(module_arguments="nodelay")
    run("pveauth", "user", "key", "add", "joe@pve", public(sshd.key))
    program, logs = host.compile(PROGRAMS / "log_in.c"), Logs(pmxcfs, syslog)
    assert sshd.login("joe@pve", PASSWORD) and not sshd.login("joe@pve", "a wrong guess")
    assert in_batch_mode(sshd, "joe@pve").returncode == 0
    assert converse([program, "joe@pve"], PASSWORD) and not converse([program, "joe@pve"], "a wrong guess")
    assert host.pamtester("joe@pve", service="cron", operations="acct_mgmt")
    assert host.passwd("joe@pve", PASSWORD, "new password", "new password", caller="joe@pve")
    at_sshd = "pveauth joe@pve: authentication succeeded; service=sshd rhost=127.0.0.1 user=joe@pve"
    assert [line.split(" reason=")[0] for line in logs.news()] == [
        f"{at_sshd} method=password",
        "pveauth : authentication failure; service=sshd rhost=127.0.0.1 user=joe@pve",
        f"{at_sshd} method=key key={fingerprint(public(sshd.key))}",
        "pveauth joe@pve: authentication succeeded; service=log_in rhost=- user=joe@pve method=password",
        "pveauth : authentication failure; service=log_in rhost=- user=joe@pve",
        "pveauth joe@pve: password changed; service=passwd rhost=- user=joe@pve",
    ]


def test_a_change_through_sudo_says_who_and_from_where(pmxcfs, cluster, host, sshd, syslog, service):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.grant("/access", "joe@pve", "PVEUserAdmin")
    host.setup()
    shipped = Path("/usr/local/share/pveauth/pveauth.sudoers").read_text()
    host.sudoers(f"{shipped}joe@pve ALL=(root) NOPASSWD: /usr/local/bin/pveauth")
    logs = Logs(pmxcfs, syslog)
    script = "export SSH_CONNECTION='192.0.2.9 1'; sudo pveauth-sudo group add a; sudo pveauth group add b"
    assert sshd.login("joe@pve", PASSWORD, command=script)
    assert logs.news()[1:] == [
        "pveauth joe@pve: changed; service=pveauth-sudo rhost=127.0.0.1 user=joe@pve account=joe@pve "
        "command=group add a",
        "pveauth root@pam: changed; service=pveauth rhost=127.0.0.1 user=root@pam account=joe@pve "
        "command=group add b",
    ]


@pytest.mark.parametrize("signal", ["INT", "HUP", "TERM"])
@pytest.mark.parametrize("line", ["group add ops", "user tfa unlock joe@pve", "ids restore ann@pve"])
def test_a_signal_in_the_middle_of_a_change_does_not_keep_it_out_of_the_log(cluster, syslog, line, signal):
    cli = Cli()
    cli.script("user add joe@pve\nuser add ann@pve\nuser delete ann@pve")
    cluster.add_totp("joe@pve")
    syslog.clear()
    at_the_first_rename = ["-e", "trace=/^rename", "-e", f"inject=/^rename:signal={signal}:when=1"]
    ended = run("strace", *at_the_first_rename, "pveauth", *line.split(), check=False)
    assert f"killed by SIG{signal}" in ended.stderr
    assert len(syslog.lines("changed;", f"command={line}")) == 1


@pytest.mark.parametrize("line", ["group add ops", "ids restore ann@pve"])
def test_a_signal_ends_a_command_that_waits_for_its_lock(cluster, syslog, line):
    Cli().script("user add ann@pve\nuser delete ann@pve")
    (cluster.directory / "priv/lock/file-user_cfg").mkdir()
    at_the_first_pause = ["-e", "trace=/nanosleep", "-e", "inject=/nanosleep:signal=INT:when=1"]
    ended = run("strace", *at_the_first_pause, "pveauth", *line.split(), check=False)
    assert "killed by SIGINT" in ended.stderr and ended.stderr.count("nanosleep(") == 1
    assert not syslog.lines(line)


def test_a_warning_that_nobody_reads_holds_up_neither_the_log_nor_the_lock(cluster, syslog):
    cluster.append("user.cfg", "user:no realm:1:0::::::")
    reader, writer = os.pipe()
    os.write(writer, bytes(1 << 16))
    with subprocess.Popen(["pveauth", "group", "add", "ops"], stderr=writer) as command:
        try:
            syslog.expect("changed;", "group add ops")
            assert command.poll() is None and not list(cluster.directory.glob("priv/lock/file-*"))
            command.terminate()
            command.wait(30)
        finally:
            os.close(reader)
            os.close(writer)


def test_restored_ids_are_logged_even_if_the_refresh_fails(cluster, syslog):
    Cli().script("user add ann@pve\nuser delete ann@pve")
    cluster.write("domains.cfg", b"\xff\xfe\0")
    done = Cli().attempt("ids restore ann@pve")
    assert done.returncode == 1 and "domains.cfg" in done.stderr and syslog.lines("changed;", "ids restore")


def test_an_unlock_that_reaches_only_this_node_is_logged_once(cluster, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    cluster.write("priv/tfa.cfg", "{")
    Cli().refuses("user tfa unlock joe@pve", "tfa.cfg")
    assert len(syslog.lines("command=user tfa unlock")) == len(syslog.lines("change failed;")) == 1


@pytest.mark.parametrize("line", ["realm terminal-client set sso --client-id cli", "user tfa unlock joe@pve"])
def test_a_change_that_breaks_off_is_logged_once(cluster, syslog, line):
    cluster.add_realm("openid", "sso", **{"issuer-url": "http://127.0.0.1:9", "client-id": "pve"})
    cluster.add_user("joe@pve", PASSWORD)
    cluster.add_totp("joe@pve")
    no_rename = ["-e", "trace=/^rename", "-e", "inject=/^rename:error=EIO"]
    assert run("strace", *no_rename, "pveauth", *line.split(), check=False).returncode == 2
    assert len(syslog.lines(f"command={line}")) == len(syslog.lines("change failed;", "/etc/pve/")) == 1


def test_what_users_type_stays_text(pmxcfs, cli, host, syslog, service, pveauth):
    odd = 'a"b\\@pve'
    cli.script(f"user add '{odd}'\nacl modify / --users '{odd}' --roles Administrator")
    logs = Logs(pmxcfs, syslog)
    pveauth("group", "add", "a", "--comment", '\\"}, {"tag": "<img src=x>\n\x1b[2J\u202eé\' --x \\')
    assert not host.pamtester('x\\"user=root@pve', "wrong")
    Cli().acting_as(odd)("group add b")
    comment, refusal, change = logs.news()
    assert comment == ROOTS + r"""group add a --comment '\"}, {"tag": "<img src=x>??[2J?é'\'' --x \'"""
    assert r'user=x\"user?root@pve reason=' in refusal
    assert change.startswith(f"pveauth a?b?@pve: changed; service=pveauth rhost=- user={odd} ")

    texts = [f"--{key}={'語' * 900}" for key in ("comment", "firstname", "lastname")]
    pveauth("user", "add", "long@pve", *texts)
    assert wait_until(lambda: [line for line in pmxcfs.cluster_log() if "long@pve" in line], "the entry")


@placed("service", "child")
def test_a_flood_of_failures_does_not_wash_the_cluster_log_out(placement, pmxcfs, cluster, host, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    for number in range(20):
        assert not host.pamtester(f"guess{number}@pve", "wrong")
    assert host.pamtester("joe@pve", PASSWORD)
    wait_until(lambda: "succeeded" in "".join(pmxcfs.cluster_log()), "the login")
    entries = without_summaries(pmxcfs)
    assert len(entries) == 12 and "more than 10 refusals within an hour" in entries[10]
    assert len(syslog.lines("authentication failure")) == 20


def post(kind, user, text):
    entry = {"config_dir": "/etc/pve", "kind": kind, "user": user, "text": text}
    with connect() as caller:
        caller.sendall(message({"version": 1, "purpose": {"Log": entry}}))
        caller.recv(100)


def test_one_user_s_logins_are_rationed_and_changes_never(pmxcfs, service):
    for _ in range(70):
        post("Login", "robot@pve", "robot")
    post("Login", "joe@pve", "joe")
    wait_until(lambda: "pveauth joe@pve: joe" in pmxcfs.cluster_log(), "the login")
    assert sum("more than 60 entries for this user" in entry for entry in pmxcfs.cluster_log()) == 1

    # Enough to fill the connection's buffer several times, and of every length.
    texts = [f"{number} {'x' * (300 + number % 37)}" for number in range(400)]
    for text in texts:
        post("Change", "joe@pve", text)
    wanted = {f"pveauth joe@pve: {text}" for text in texts[-40:]}
    wait_until(lambda: wanted <= set(pmxcfs.cluster_log()), "every change", patience=10)


def test_a_log_that_is_out_of_reach_fails_no_login(pmxcfs, cluster, host, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    pmxcfs.join()
    # Otherwise the service may be handing out ids when the writes block.
    run("pveauth", "refresh")
    with Service() as service:
        for fault in pmxcfs.block_writes, pmxcfs.lose_quorum:
            fault()
            assert all(host.pamtester("joe@pve", PASSWORD) for _ in range(3))
            pmxcfs.recover()
        service.hang()
        assert host.pamtester("joe@pve", PASSWORD, options=("-I", "rhost=192.0.2.1"))
        service.resume()
        wait_until(lambda: "rhost=192.0.2.1" in "".join(pmxcfs.cluster_log()), "the late entry")
    assert len(syslog.lines("authentication succeeded")) == 7


def test_the_service_logs_on_after_the_cluster_file_system_restarts(pmxcfs, cli, service):
    cli("group add before")
    wait_until(pmxcfs.cluster_log, "the first entry")
    pmxcfs.shut_down()
    pmxcfs.recover()
    cli("group add after")
    wait_until(lambda: f"{ROOTS}group add after" in pmxcfs.cluster_log(), "the second entry", patience=10)


def test_another_directory_stays_out_of_the_cluster_log(pmxcfs, cluster, syslog, service, tmp_path, pveauth):
    logs = Logs(pmxcfs, syslog)
    pveauth("--config-dir", tmp_path, "--state-dir", tmp_path / "state", "group", "add", "trial")
    syslog.expect("command=group add trial --config-dir")
    assert logs.news() == []


def test_a_secret_inside_a_name_or_a_url_is_not_logged(cluster, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    assert run("pveauth", "login", "joe@pve:hunter2", check=False).returncode == 1
    realm = "sso --type openid --client-id pve --issuer-url https://joe:hunter2@127.0.0.1:9"
    run("pveauth", "realm", "add", *realm.split())
    assert syslog.lines("authentication failure") and syslog.lines("realm add sso", "127.0.0.1:9")
    assert "hunter2" not in syslog.text


def test_a_secret_inside_a_name_given_to_pam_is_not_logged(cluster, host, syslog):
    cluster.add_user("joe@pve", PASSWORD)
    host.service("bare", "auth required pam_pve.so realm=pve nodelay debug")
    assert not host.pamtester("joe@pve:hunter2", PASSWORD, service="bare")
    assert syslog.lines("authentication failure", "service=bare") and "hunter2" not in syslog.text


def test_an_overridden_value_hides_nothing_of_a_change(cluster, syslog):
    cluster.add_user("ann@pve")
    run("pveauth", "user", "delete", "--userid", "x@:ann@pve", "--userid", "ann@pve")
    assert syslog.lines("command=user delete ann@pve")


def test_padding_pushes_nothing_out_of_a_change(cluster, syslog):
    cluster.add_user("ann@pve")
    run("pveauth", "acl", "modify", "/" * 4000, "--roles", "Administrator," * 600, "--users", "ann@pve")
    assert syslog.lines("command=acl modify /", "--roles Administrator ", "--users ann@pve")
    run("pveauth", "acl", "modify", "/" * 4000 + "vms/100", "--roles", "PVEAuditor", "--users", "ann@pve")
    assert syslog.lines("command=acl modify /vms/100 ", "--roles PVEAuditor")


def test_a_list_is_cut_only_if_the_line_has_no_room_for_it(cluster, syslog):
    users = [f"colleague{number}@pve" for number in range(600)]
    cluster.append("user.cfg", *(f"user:{userid}:1:0::::::" for userid in users))
    run("pveauth", "acl", "modify", "/vms", "--roles", "PVEAuditor", "--users", ",".join(users[:300]))
    assert syslog.lines("command=acl modify /vms ", ",".join(users[:300]))
    run("pveauth", "acl", "modify", "/pool", "--roles", "PVEAuditor", "--users", ",".join(users))
    assert syslog.lines("command=acl modify /pool ", "--roles PVEAuditor", f"{users[62]} (and 537 more)")


def test_wide_characters_do_not_make_a_line_longer_than_syslog_takes(cluster, syslog):
    users = [f"{'同僚' * 5}{number}@pve" for number in range(280)]
    cluster.append("user.cfg", *(f"user:{userid}:1:0::::::" for userid in users))
    run("pveauth", "acl", "modify", "/vms", "--roles", "PVEAuditor", "--users", ",".join(users))
    assert len(syslog.expect("command=acl modify /vms ", " more)").encode()) < 8000
