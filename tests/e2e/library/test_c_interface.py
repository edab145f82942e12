"""The C interface, through a program built with pkg-config, and its list of symbols."""

import json
import re
import time
from pathlib import Path

import pytest

from scenes.c_calls import CODES, HEADER, parsed
from scenes.clients import CLIENT
from harness import CHECKOUT, DATA, LIBDIR, MODULE, run, totp


def exported(library):
    return sorted(line.split()[-1] for line in run("nm", "-D", "--defined-only", library).stdout.splitlines())


def test_symbols_header_and_manual_agree_with_the_committed_list():
    committed = (CHECKOUT / "libpveauth/capi/symbols.txt").read_text().split()
    declarations = re.sub(r"(?s)/\*.*?\*/", "", HEADER)
    manual = (CHECKOUT / "docs/man/libpveauth.3").read_text().split(".SH DESCRIPTION")[0]
    assert exported(LIBDIR / "libpveauth.so.1") == committed
    assert sorted(set(re.findall(r"\b(pveauth_\w+)\(", declarations))) == committed
    assert sorted(set(re.findall(r"\b(pveauth_\w+)\(", manual))) == committed


def test_result_numbers_never_change():
    assert " ".join(CODES[number] for number in range(19)) == (
        "OK NULL NOT_UTF8 INVALID NOT_FOUND EXISTS RANGE LIMIT IO DAMAGED UNTRUSTED UNAVAILABLE AUTH DENIED "
        "DISABLED EXPIRED CONVERSATION INTERNAL UNPRIVILEGED"
    )


def test_the_pam_module_exports_its_six_hooks_and_nothing_else():
    hooks = ["acct_mgmt", "authenticate", "chauthtok", "close_session", "open_session", "setcred"]
    assert exported(MODULE) == [f"pam_sm_{hook}" for hook in hooks]


@pytest.mark.parametrize("library", [MODULE, LIBDIR / "libpveauth.so.1", LIBDIR / "libnss_pve.so.2"], ids=str)
def test_shared_objects_stay_mapped_and_need_no_network_library(library):
    dynamic = run("readelf", "--dynamic", library).stdout
    assert "NODELETE" in dynamic
    needed = set(re.findall(r"Shared library: \[(\w+)", dynamic))
    assert "libc" in needed and needed <= {"libc", "ld", "libgcc_s", "libpam"}


@pytest.mark.parametrize("compiler", ["cc -xc -std=c99", "c++ -xc++"])
def test_the_header_stands_alone(compiler):
    flags = ["-pedantic", "-Wall", "-Werror", "-fsyntax-only"]
    run(*compiler.split(), *flags, "-", input="#include <pveauth.h>\n")


@pytest.mark.parametrize("caller", [None, CLIENT])
def test_every_recorded_answer(ask_program, cluster, caller, request):
    if caller:
        request.getfixturevalue("client")
    for case in map(json.loads, (DATA / "acl/cases.jsonl").read_text().splitlines()):
        cluster.write("user.cfg", case["user_cfg"])
        cluster.write("pveauth.cfg", f"release: {case['release']}\n")
        active = {subject: answers["active"] for subject, answers in case["subjects"].items()}
        asked = []
        for subject, answers in case["subjects"].items():
            for path, index in zip(case["paths"], answers["at"]):
                held = case["sets"][index].replace("*", "").split()
                for privilege in {"Sys.Console", "VM.Audit", *held[:2]}:
                    asked.append((["has", subject, path, privilege], privilege in held and active[subject]))
        for check in case["checks"]:
            words = ["tree", check["caller"], json.dumps(check["check"]), json.dumps(check["params"])]
            asked.append((words, check["allowed"] and active.get(check["caller"], True)))
        calls = "".join("\t".join(words) + "\n" for words, _ in asked)
        lines = run(ask_program, input=calls, user=caller).stdout.splitlines()
        assert lines == [f"0\t{'yes' if expected else 'no'}" for _, expected in asked], case["name"]


def test_each_call_says_whether_it_blocks_writes_and_needs_privileges():
    calls = re.findall(r"(?s)/\*\*((?:(?!\*/).)*)\*/\n([^;{/]*?\bpveauth_\w+)\(", HEADER)
    assert len(calls) == len((CHECKOUT / "libpveauth/capi/symbols.txt").read_text().split())
    for comment, start in calls:
        assert re.search(r"(?s)Blocks: .+ Writes: .+ Needs: ", comment), start
        assert ("PVEAUTH_MUST_USE" in start) == ("enum pveauth_result" in start), start


def test_a_result_that_is_ignored_is_a_warning_that_can_be_turned_off():
    source = '#include <pveauth.h>\nvoid f(void) { pveauth_db_verify_ticket(0, "", 0, 0); }\n'
    compiler = ["cc", "-xc", "-Werror", "-c", "-o/dev/null", "-"]
    assert "warn_unused_result" in run(*compiler, input=source, check=False).stderr
    run(*compiler, "-DPVEAUTH_MUST_USE=", input=source)


def test_header_library_and_command_name_one_version(host, scratch):
    source = scratch / "version.c"
    source.write_text(
        "#include <pveauth.h>\n#include <stdio.h>\n#if PVEAUTH_VERSION_NUMBER >= 100\nint main(void) {"
        'printf("%s %s %d.%d.%d", pveauth_version(), PVEAUTH_VERSION,'
        "PVEAUTH_VERSION_MAJOR, PVEAUTH_VERSION_MINOR, PVEAUTH_VERSION_PATCH); }\n#endif\n"
    )
    assert run(host.compile(source)).stdout.split() == run("pveauth", "--version").stdout.split()[1:] * 3


def test_before_the_password_only_the_form_of_a_name_and_its_realm_show(cluster, c_daemon):
    cluster.add_user("off@pve", "correct horse", enable=False)
    cluster.add_user("old@pve", "correct horse", expire=1)
    ask = c_daemon()
    expected = {"off@pve": "AUTH", "old@pve": "AUTH", "no@pve": "AUTH", "a@no": "NOT_FOUND", "a": "NOT_FOUND"}
    assert {user: ask("login", user, 0, "-", "-", "correct horse")[0] for user in expected} == expected


@pytest.mark.parametrize("caller", [None, CLIENT])
def test_a_buffer_that_is_too_small_spends_no_code(cluster, client, c_daemon, caller, syslog):
    cluster.write("pveauth.cfg", "short-names: pve\n")
    cluster.add_user("ann@pve", "correct horse")
    code, ask = totp(cluster.add_totp("ann@pve")), c_daemon(caller)
    for name, size in ("ann@pve", 3), ("ann@pve", 7), ("ann", 7):
        ask("size", size)
        assert ask("login", name, 0, "-", "-", "correct horse", code)[:2] == ["RANGE", ""]
    assert not syslog.lines("authentication")
    ask("size", 8)
    assert ask("login", "ann", 0, "-", "-", "correct horse", code) == ["OK", "ann@pve"]


def test_an_error_is_never_a_yes_and_names_its_cause(cluster, c_daemon):
    ask = c_daemon()
    for words, code, cause in [
        (("has", "root@pam", "/", "VM.Fly"), "NOT_FOUND", "VM.Fly"),
        (("has", "root@pam", "/a b", "VM.Audit"), "INVALID", "/a b"),
        (("has", "root", "/", "VM.Audit"), "INVALID", "root"),
        (("has", "root@pam", "/a" * 2049, "VM.Audit"), "LIMIT", "4096"),
        (("has", "-", "/", "VM.Audit"), "NULL", "subject"),
        (("tree", "root@pam", '["and"]', "-"), "INVALID", "and"),
        (("tree", "root@pam", '["userid-param","self"]', "[]"), "INVALID", "parameters"),
    ]:
        result, answer, detail = ask(*words)
        assert (result, answer) == (code, "no") and cause in detail
    assert ask("has", "root@pam", "/", "VM.Audit") == ["OK", "yes"]


def test_a_missing_directory_is_an_error(ask_program):
    done = run(ask_program, "/nonexistent", check=False)
    assert done.returncode == 1 and "/nonexistent" in done.stdout


def test_look_ups(cluster, host, c_daemon):
    cluster.write("user.cfg", "user:ann@pve:1:1000:J%C3%BCrgen:O%3AB:a@b.org:note::\n")
    cluster.append("user.cfg", "group:ops:ann@pve,gone@pve:Ops:", "group:dev:ann@pve::", "pool:p::100::")
    cluster.grant("/vms", "@ops", "PVETemplateUser")
    cluster.grant("/pool/p", "ann@pve", "PVEPoolUser")
    host.enable_nss()
    ask = c_daemon(under=["valgrind", "-q", "--error-exitcode=9"])
    ann = ["OK", "ann@pve", "Jürgen", "O:B", "a@b.org", "note", "1000", "1", "0", "dev,ops"]
    assert ask("user", "ann@pve") == ann
    assert ask("uid", run("id", "-u", "ann@pve").stdout.strip()) == ann
    assert ask("group", "ops") == ["OK", "ops", "Ops", "ann@pve"]
    assert ask("users") == ["OK", "ann@pve,root@pam"]
    assert ask("groups") == ["OK", "dev,ops"]
    assert ask("roles", "ann@pve", "/vms/100") == ["OK", "PVEPoolUser,PVETemplateUser"]
    assert ask("privileges", "ann@pve", "/vms/100") == ["OK", "Pool.Audit,VM.Audit,VM.Clone"]
    assert ask("privileges", "ann@pve", "/vms/100", "propagating") == ["OK", "VM.Audit,VM.Clone"]
    for missing in [("user", "bob@pve"), ("uid", 0), ("group", "other")]:
        assert ask(*missing)[0] == "NOT_FOUND"


def test_only_an_active_token_with_its_secret_is_valid(cluster, c_daemon):
    cluster.add_user("a=b@example.org@pve")
    cluster.add_user("off@pve", enable=False)
    token = "a=b@example.org@pve!ci"
    secret, of_disabled = cluster.add_token(token), cluster.add_token("off@pve!ci")
    cluster.append("user.cfg", "token:root@pam!old:1:0::", "token:root@pam!empty:0:0::")
    cluster.append("priv/token.cfg", f"root@pam!old {secret}", f"root@pam!gone {secret}", "root@pam!empty ")
    ask = c_daemon()
    assert ask("token", f"PVEAPIToken={token}={secret}") == ["OK", token]
    assert ask("token", f"PVEAPIToken={token}={secret}", len(token))[:2] == ["RANGE", ""]
    for header in [
        f"{token}={secret[:-1]}", f"{token}=", f"off@pve!ci={of_disabled}", f"root@pam!old={secret}",
        f"root@pam!gone={secret}", "root@pam!empty=",
    ]:
        result, token_id, detail = ask("token", f"PVEAPIToken={header}")
        assert (result, token_id) == ("DENIED", "") and secret[:-1] not in detail
    assert ask("token", f"{token}={secret}")[0] == "INVALID"


def test_a_login_with_a_callback(cluster, c_daemon):
    cluster.add_user("joe@pve", "correct horse", may_log_in=False)
    cluster.grant("/vms/100", "joe@pve", "PVEVMUser")
    cluster.add_user("ann@pve", "correct horse")
    secret, token_secret = cluster.add_totp("ann@pve"), cluster.add_token("ann@pve!ci")
    ask, code = c_daemon(), totp(secret)
    assert ask("login", "joe@pve", 0, "-", "-", "correct horse")[0] == "DENIED"
    assert ask("login", "joe@pve", 0, "VM.Console", "/vms/100", "correct horse") == ["OK", "joe@pve"]
    assert ask("login", "joe@pve", 0, "none", "-", "wrong") == ["AUTH", "", "wrong password"]
    assert ask("login", "nobody@pve", 0, "none", "-", "wrong")[0] == "AUTH"
    assert ask("login", "ann@pve", 0, "-", "-", "correct horse")[0] == "CONVERSATION"
    assert ask("login", "ann@pve", 1, "-", "-", f"correct horse{code}") == ["OK", "ann@pve"]
    assert ask("login", "ann@pve", 0, "-", "-", "correct horse", code)[0] == "AUTH"
    assert ask("login", "ann@pve!ci", 0, "-", "-", token_secret)[0] == "AUTH"
    assert ask("login", "ann@pve!ci", 2, "-", "-", token_secret) == ["OK", "ann@pve!ci"]
    assert ask("login", "ann@pve", 64, "-", "-", "correct horse")[0] == "INVALID"


def test_a_handle_follows_its_files_within_a_second(cluster, c_daemon):
    cluster.add_user("joe@pve")
    ask = c_daemon()

    def a_second_later():
        time.sleep(1)
        return ask("has", "joe@pve", "/nodes/node1", "Sys.Console")[:2]

    assert a_second_later() == ["OK", "yes"]
    cluster.replace("user.cfg", "joe@pve:1:", "joe@pve:0:")
    assert a_second_later() == ["OK", "no"]
    cluster.replace("user.cfg", "joe@pve:0:", "joe@pve:1:")
    cluster.directory.chmod(0o777)
    assert a_second_later() == ["UNTRUSTED", "no"]
    cluster.directory.chmod(0o755)
    assert a_second_later() == ["OK", "yes"]
    cluster.append("user.cfg", "\0")
    assert a_second_later() == ["DAMAGED", "no"]


def test_the_release_is_that_of_the_installed_proxmox(cluster, ask_program):
    status = Path("/var/lib/dpkg/status")
    before = status.read_text()

    def knows(privilege):
        return parsed(run(ask_program, input=f"has\troot@pam\t/\t{privilege}\n").stdout)[0] == "OK"

    try:
        assert knows("VM.Monitor") and knows("VM.Replicate")
        package = "Package: libpve-access-control\nStatus: install ok installed\nVersion: 7.4.3\n\n"
        status.write_text(before + package)
        assert knows("VM.Monitor") and not knows("Mapping.Use")
        cluster.write("pveauth.cfg", "release: 9\n")
        assert knows("Mapping.Use") and not knows("VM.Monitor")
    finally:
        status.write_text(before)
