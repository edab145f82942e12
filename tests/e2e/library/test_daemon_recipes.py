"""docs/develop/daemons.md as written: real nginx and PostgreSQL, each under its own uid, on pmxcfs."""

import base64
import http.client
import os
import re
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import pytest

from scenes.command_line import PASSWORD, Cli
from harness import CHECKOUT, MODULE, Service, need, run, totp, wait_for_port, wait_until
from harness.manual import commands
from scenes.tickets import install_key, ticket

NGINX = "nginx under an account of its own"
TOOLS = CHECKOUT / "tests/e2e/programs/without_systemd"
STATE = ["/etc/nginx", "/etc/postgresql", "/var/lib/postgresql", "/var/lib/nginx", "/var/www"]


@pytest.fixture
def follow(pmxcfs, cluster, host):
    """Runs the commands under some headings, with the paths of `make install`."""
    need("nginx", "pg_createcluster")
    for user in "joe@pve", "ann@pve":
        cluster.add_user(user, PASSWORD, may_log_in=False)
    cluster.add_user("eve@pve", PASSWORD)
    install_key(cluster)
    host.setup()
    environment = {"PATH": f"{TOOLS}:{os.environ['PATH']}"}

    def follow(*headings):
        script = "".join(block for heading in headings for block in commands("develop/daemons.md", heading))
        script = script.replace("/usr/share/", "/usr/local/share/").replace("pam_pve.so", str(MODULE))
        run("bash", "-e", "-c", script, env=environment)

    run("cp", "-a", "/etc/nginx", "/run/nginx-as-installed")
    for directory in STATE:
        run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", directory)
    run("cp", "-aT", "/run/nginx-as-installed", "/etc/nginx")
    with Service() as follow.service:
        yield follow
    run("systemctl", "stop", "nginx.service", "postgresql.service", "pveauth-guard.service", env=environment)
    run("umount", "--lazy", *STATE)
    run("rm", "-rf", "/run/nginx-as-installed", "/usr/local/sbin/pveauth-guard")


@pytest.fixture
def site(follow, cluster, tmp_path):
    new = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=node1"]
    run(*new, "-keyout", tmp_path / "pve-ssl.key", "-out", tmp_path / "pve-ssl.pem")
    for name in "pve-ssl.key", "pve-ssl.pem":
        cluster.write(f"nodes/node1/{name}", (tmp_path / name).read_bytes())
    for folder in "reports", "metrics":
        Path("/var/www/html", folder).mkdir(parents=True)
        Path("/var/www/html", folder, "index.html").write_text(folder)
    Path("/var/log/nginx").mkdir(exist_ok=True)
    follow(NGINX)


def get(path, **headers):
    wait_for_port(8443)
    connection = http.client.HTTPSConnection("127.0.0.1", 8443, context=ssl._create_unverified_context())
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    assert (response.read().decode() == path.strip("/")) == (response.status == 200)
    return response.status, response.getheader("X-Proxmox-User")


def accounts_of(program):
    return set(run("ps", "-o", "user:32=", "-C", program).stdout.split())


def test_nginx_admits_a_cookie_or_a_token_through_the_guard(follow, site, cluster):
    for subject in "joe@pve", "100%@pve":
        cluster.grant("/vms/100", subject, "PVEAuditor")
    cluster.add_user("100%@pve")
    tokens = {name: f"PVEAPIToken={name}={cluster.add_token(name)}" for name in ["joe@pve!ci", "ann@pve!ci"]}
    follow("nginx with Proxmox's own login")
    wait_until(Path("/run/pveauth-guard/socket").exists, "the guard")

    def with_cookie(text):
        return get("/reports/", Cookie=f"PVELangCookie=en; PVEAuthCookie={quote(text, safe='')}; a=b")

    issued = Cli()("ticket joe@pve", PASSWORD).strip()
    assert with_cookie(issued) == with_cookie(ticket("joe@pve")) == (200, "joe@pve")
    assert with_cookie(ticket("100%@pve")) == (200, "100%25@pve")
    assert get("/reports/", Authorization=tokens["joe@pve!ci"]) == (200, "joe@pve!ci")
    assert accounts_of("nginx") == {"root", "nginx"} and accounts_of("pveauth-guard") == {"pveauth-guard"}

    assert with_cookie(ticket("ann@pve")) == (403, None)
    assert get("/reports/", Authorization=tokens["ann@pve!ci"]) == (403, None)
    well_formed = ticket("tfa!joe@pve"), ticket("joe@pve", 7300), ticket("joe@pve", number=1)
    for text in *well_formed, "", "\xff", "x" * 7000:
        assert with_cookie(text) == (401, None), text
    assert get("/reports/") == get("/reports/", Authorization=tokens["joe@pve!ci"][:-1]) == (401, None)
    assert get("/reports/", Cookie=f"NotPVEAuthCookie={issued}") == (401, None)
    assert get("/guard/reports")[0] == 404
    probe = "import socket; socket.socket(socket.AF_UNIX).connect('/run/pveauth-guard/socket')"
    assert "Permission denied" in run("/usr/bin/python3", "-c", probe, user="nobody", check=False).stderr

    Cli()("acl delete /vms/100 --users joe@pve --roles PVEAuditor")
    time.sleep(1)
    assert with_cookie(issued) == (403, None)
    Cli()("user modify joe@pve --enable 0")
    assert with_cookie(issued) == (401, None)
    follow.service.end()
    assert with_cookie(ticket("100%@pve")) == (500, None)


def test_nginx_admits_a_password_or_a_token_through_pam(follow, site, cluster, syslog):
    for subject in "joe@pve", "eve@pve":
        cluster.grant("/", subject, "PVEAuditor")
    cluster.add_totp("eve@pve")
    secret = cluster.add_token("joe@pve!ci")
    follow("nginx with a password")

    def status(user, password):
        pair = base64.b64encode(f"{user}:{password}".encode()).decode()
        return get("/metrics/", Authorization=f"Basic {pair}")[0]

    assert status("joe@pve", PASSWORD) == status("joe@pve!ci", secret) == 200
    assert accounts_of("nginx") == {"root", "nginx"}
    syslog.expect("authentication succeeded; service=nginx-metrics", "user=joe@pve!ci account=nginx")
    for user, password in ("joe@pve", "wrong"), ("ann@pve", PASSWORD), ("eve@pve", PASSWORD), ("root", "x"):
        assert status(user, password) == 401, user
    follow.service.end()
    assert status("joe@pve", PASSWORD) == 401
    assert "systemctl start pveauth.service" in Path("/var/log/nginx/error.log").read_text()


def test_postgresql_admits_a_password_with_its_code(follow, cluster, syslog):
    cluster.grant("/storage", "joe@pve", "PVEAuditor")
    secret = cluster.add_totp("joe@pve")
    run("install", "-d", "-o", "postgres", "/var/log/postgresql", "/run/postgresql")
    version = max(os.listdir("/usr/lib/postgresql"), key=float)
    run("pg_createcluster", version, "main", "--", "--no-sync", cwd="/")
    follow("PostgreSQL")
    run("psql", "-c", 'CREATE ROLE "ann@pve" LOGIN IN ROLE proxmox', user="postgres")
    connect = re.search(r"`(psql .*?)`", (CHECKOUT / "docs/develop/daemons.md").read_text())[1]

    def answer(password, user="joe@pve"):
        words = [*connect.replace("joe@pve", user).split(), "-Atc", "SELECT current_user"]
        done = run(*words, env={"PGPASSWORD": password}, check=False)
        return done.stdout.strip() or re.search("FATAL: +(.*) for", done.stderr)[1]

    code = totp(secret)
    assert answer(PASSWORD + code) == "joe@pve"
    assert accounts_of("postgres") == {"postgres"}
    syslog.expect("succeeded; service=postgresql rhost=127.0.0.1 user=joe@pve account=postgres")
    for attempt in [(PASSWORD + code,), (PASSWORD,), ("wrong" + totp(secret, 1),), (PASSWORD, "ann@pve")]:
        assert answer(*attempt) == "PAM authentication failed", attempt

    # A client that reconnects sends the code that it was given again, and that must lock nothing.
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(answer, [PASSWORD + code] * 8)) == {"PAM authentication failed"}
    assert answer(PASSWORD + totp(secret, 1)) == "joe@pve"
