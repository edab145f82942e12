"""Usage: demo.py sshd|libpam PREFIX. Started by demo/run; fails if any step turns out otherwise than told."""

import base64
import hmac
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Callable

import libpam

if TYPE_CHECKING:
    from harness import Sshd

CHECKOUT = Path(__file__).resolve().parents[1]
JOE, ANN = "joe-demo-password", "ann-demo-password"
JOES_KEY = "OB3GKYLVORUC2ZDFNVXS243FMNZGK5BB"

LogIn = Callable[..., bool]


def heading(text: str) -> None:
    print(f"\n== {text}")


def phone_code(steps_ahead: int = 0) -> str:
    """What joe's authenticator app shows (RFC 6238)."""
    step = int(time.time()) // 30 + steps_ahead
    digest = hmac.digest(base64.b32decode(JOES_KEY), step.to_bytes(8, "big"), "sha1")
    number = int.from_bytes(digest[digest[-1] & 15:][:4], "big") & 0x7FFFFFFF
    return f"{number % 10**6:06}"


def typist(answers: list[str]) -> Callable[[str], str]:
    """Answers prompts in turn, showing a code but not a password."""
    waiting = iter(answers)

    def type_answer(prompt: str) -> str:
        answer = next(waiting, "")
        print(prompt + (answer if answer.isdigit() else "********"))
        return answer

    return type_answer


def copy_cluster(directory: Path) -> None:
    sample = CHECKOUT / "config/sample-cluster"
    (directory / "priv").mkdir(mode=0o700, parents=True, exist_ok=True)
    for file in sample.rglob("*.cfg"):
        copy = directory / file.relative_to(sample)
        copy.write_bytes(file.read_bytes())
        copy.chmod(0o600 if copy.parent != directory else 0o640)


def become_a_node(stack: ExitStack) -> None:
    """Mounts /etc/pve and starts the service, as pve-cluster and pveauth.service would."""
    from harness import Service  # Needs packages that only root can install.
    from servers.pmxcfs import Pmxcfs

    if os.environ.get("PVEAUTH_SANDBOX") != "1":
        sys.exit("This would change the host's own logins: start it with `make demo`.")
    heading("A throw-away copy of this machine becomes a node; the host's own logins stay as they are")
    if os.path.exists("/dev/fuse"):
        kind = "pmxcfs" if stack.enter_context(Pmxcfs()).is_real else "a stand-in for pmxcfs"
        print(f"/etc/pve is {kind}, the cluster file system.")
    else:
        print("There is no /dev/fuse, so /etc/pve is an ordinary directory, and sshd needs no service.")
    copy_cluster(Path("/etc/pve"))
    print("# pveauthd &")
    stack.enter_context(Service())


def set_up() -> None:
    administer("config set local-groups sudo=Sys.Modify")
    administer("config set remember-factor 8h")
    print("# pveauth setup --yes")
    subprocess.run(["pveauth", "setup", "--yes"], check=True)
    # The message of the day, the last login and sudo's lecture would bury what the demo shows.
    Path("/etc/ssh/sshd_config.d/00-demo.conf").write_text("PrintLastLog no\n")
    subprocess.run(["rm", "-rf", "/etc/motd", "/etc/update-motd.d"], check=True)
    if shutil.which("sudo"):
        Path("/etc/sudoers.d/demo").write_text("Defaults !lecture\n")


def through_sshd(sshd: "Sshd") -> LogIn:
    from harness import Syslog, run

    syslog = Syslog()

    def log_in(user: str, answers: list[str], key: bool = False) -> bool:
        print(f"$ ssh {'-i key ' * key}{user}@node1 'id; pwd'")
        syslog.clear()
        type_answer, served = typist(answers), []

        def answer(prompt: str) -> str:
            # While a prompt is open, the service has a connection from sshd.
            served.append("pveauth/private/socket" in run("ss", "-x").stdout)
            return type_answer(prompt)

        outcome = sshd.login(user, answer, answer, command="id; pwd", key=key)
        print(outcome.output, end="")
        if served and all(served):
            print("  sshd handed this login to pveauthd.")
        for line in syslog.lines("pam_pve("):
            print("  syslog:", line[line.index("pam_pve("):])
        return outcome.ok

    return log_in


def through_libpam(work: Path, prefix: Path, cluster: Path) -> LogIn:
    heading("Without root there is no private sshd: these logins go through libpam alone")
    module = f"{prefix}/lib/security/pam_pve.so config_dir={cluster} state_dir={work}/state"
    service = work / "demo"
    service.write_text(f"auth required {module}\naccount required {module}\n")

    def log_in(user: str, answers: list[str]) -> bool:
        print(f"login: {user}")
        admitted, words = libpam.log_in(service, user, typist(answers))
        print("Logged in." if admitted else f"Refused: {words}.")
        return admitted

    return log_in


def administer(command: str, work: Path | None = None) -> None:
    print(f"# pveauth {command}")
    subprocess.run(["pveauth", *command.split()], check=True, cwd=work)


def on_a_terminal(prompt: str, command: str, *answers: str, shell_command: str | None = None) -> None:
    """Shows the terminal as it would look, where a hidden answer leaves no trace."""
    from harness import converse

    print(prompt, command)
    outcome = converse(shlex.split(command), *answers, shell_command=shell_command)
    print(outcome.output, end="")
    if not outcome.ok or len(outcome.prompts) != len(answers):
        sys.exit("The demo failed: that should have worked.")


def show_refusals(log_in: LogIn, used_code: str) -> None:
    for story, user, answers in [
        ("A code that has been used is refused", "joe@pve", [JOE, used_code]),
        ("A wrong password is refused", "joe@pve", ["guess"]),
        ("ann@pve knows her password, but lacks Sys.Console on this node: refused", "ann@pve", [ANN]),
    ]:
        heading(story)
        if log_in(user, answers):
            sys.exit("The demo failed: that should not have happened.")


def show_a_node(work: Path) -> None:
    from harness import Sshd
    from scenes.ssh_keys import teach_the_client

    set_up()
    sshd = Sshd(work)
    log_in, code = through_sshd(sshd), phone_code()
    heading("The web interface's Shell button runs login, where joe@pve gives his password and a TOTP code")
    on_a_terminal("#", "login joe@pve", JOE, code, shell_command="whoami")
    show_refusals(log_in, code)

    heading("joe@pve gets an SSH key for the whole cluster. It replaces his password, but not his code")
    administer("user key add joe@pve key.pub", work)
    teach_the_client(sshd)
    key_line = (work / "host-key.pub").read_text()
    Path("/etc/ssh/ssh_known_hosts").write_text(f"node1 {key_line}")
    Path("/etc/ssh/ssh_config.d/demo.conf").write_text("Host node1\nHostKeyAlias node1\nLogLevel ERROR\n")
    if shutil.which("sudo"):
        print("He holds Sys.Modify, so he has sudo, which remembers the code and asks only for his password.")
        on_a_terminal("$", "ssh joe@pve@node1", phone_code(steps_ahead=1), JOE, shell_command="sudo whoami")
    else:
        print("This machine has no sudo, so the demo cannot show it.")
        on_a_terminal("$", "ssh joe@pve@node1", phone_code(steps_ahead=1), shell_command="whoami")

    heading("backup@pve has no second factor, so a key alone lets it in: this is how scripts log in")
    administer("user add backup@pve", work)
    administer("acl modify /nodes --users backup@pve --roles PVESysAdmin", work)
    administer("user key add backup@pve key.pub", work)
    if not log_in("backup@pve", [], key=True):
        sys.exit("The demo failed: that key should have worked.")


def over_ssh(command: str, works: bool = True) -> None:
    print("$", command)
    done = subprocess.run(shlex.split(command), stdin=subprocess.DEVNULL, stderr=subprocess.STDOUT)
    if (done.returncode == 0) != works:
        sys.exit("The demo failed: that should have turned out otherwise.")


def at_a_console(command: str) -> None:
    """Presses Enter once the console is open, and leaves it with Ctrl-A q when the guest has answered."""
    print("$", command)
    words, pipe, shown = shlex.split(command.replace("-t", "-tt")), subprocess.PIPE, b""
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, bufsize=0) as ssh:
        assert ssh.stdin and ssh.stdout
        for awaited, keys in (b"\n", b"\r"), (b"# ", b"\x01q"):
            while awaited not in shown:
                shown += ssh.stdout.read(4096) or sys.exit(f"The demo failed at the console: {shown!r}")
            ssh.stdin.write(keys)
        shown += ssh.stdout.read()
    # The codes at the end would put a terminal back in order.
    print(shown.decode().replace("\r", "").partition("\x1b")[0].rstrip())


def show_guests(work: Path) -> None:
    from servers.pveproxy import Pveproxy

    heading("Guest commands are turned on, and ann@pve's group gets the gateway")
    administer("config set guest-commands 1")
    administer("config set gateway-groups customers")
    administer("user key add ann@pve key.pub", work)
    print("A stand-in plays pveproxy and the guests. Like Proxmox, it gives 100 to joe and 101 to ann.")
    with Pveproxy() as pveproxy:
        for guest in pveproxy.guests.values():
            guest.users = {100: {"joe@pve"}, 101: {"ann@pve"}}.get(guest.vmid, set())

        heading("joe@pve starts his guest, and cannot stop ann@pve's. She has a console, and no shell")
        over_ssh("ssh joe@pve@node1 qm start 100")
        over_ssh("ssh joe@pve@node1 qm status 100")
        over_ssh("ssh joe@pve@node1 pct stop 101", works=False)
        at_a_console("ssh -t ann@pve@node1 console 101")
        over_ssh("ssh ann@pve@node1 bash", works=False)
        print("Proxmox's task list has them under their own names:")
        for task in pveproxy.tasks:
            print(" ", task.facts["type"], task.facts["id"], task.facts["user"])

        heading("Without a command, the gateway says what she can do")
        over_ssh("ssh -T ann@pve@node1")


def show_libpam(work: Path, prefix: Path, cluster: Path) -> None:
    log_in, code = through_libpam(work, prefix, cluster), phone_code()
    heading("joe@pve logs in with his password and a TOTP code")
    if not log_in("joe@pve", [JOE, code]):
        sys.exit("The demo failed: that should have worked.")
    show_refusals(log_in, code)


def show_permissions(work: Path, prefix: Path, cluster: Path) -> None:
    heading("A C program checks permissions: libpveauth/examples/check.c")
    environment = {**os.environ, "PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig"}
    flags = subprocess.check_output("pkg-config --cflags --libs pveauth".split(), env=environment, text=True)
    source, program = CHECKOUT / "libpveauth/examples/check.c", work / "check"
    print("$ cc -o check check.c $(pkg-config --cflags --libs pveauth)")
    subprocess.run(["cc", "-o", program, source, *flags.split(), f"-Wl,-rpath,{prefix}/lib"], check=True)
    for question, allowed in [
        ("joe@pve /vms/100 VM.Allocate", True),
        ("ann@pve /vms/101 VM.Console", True),
        ("ann@pve /vms/100 VM.Console", False),
        ("ann@pve!monitor /vms/101 VM.Audit", True),
        ("ann@pve!monitor /vms/101 VM.PowerMgmt", False),
    ]:
        print(f"$ ./check {cluster} {question}")
        if subprocess.run([program, cluster, *question.split()]).returncode != (0 if allowed else 1):
            sys.exit("The demo failed: that answer is wrong.")


def main(mode: str, prefix: Path) -> None:
    with tempfile.TemporaryDirectory() as directory, ExitStack() as stack:
        work = Path(directory)
        cluster = Path("/etc/pve") if mode == "sshd" else work / "pve"
        if mode == "sshd":
            become_a_node(stack)
            show_a_node(work)
            show_guests(work)
        else:
            copy_cluster(cluster)
            show_libpam(work, prefix, cluster)
        show_permissions(work, prefix, cluster)
    heading("Done. To use it on this host, see docs/install.md")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    os.umask(0o022)
    main(sys.argv[1], Path(sys.argv[2]))
