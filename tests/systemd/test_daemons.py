"""docs/develop/daemons.md as written, with apt and systemctl. The end-to-end tests have the fine points."""

import re
from urllib.parse import quote

from harness import CHECKOUT, run, totp, wait_until
from proxmox_node import PASSWORD
from scenes.tickets import install_key, ticket


def status(node, path, *options):
    curl = ["curl", "--noproxy", "*", "--insecure", "--output", "/dev/null", "--write-out", "%{http_code}"]
    url = f"https://127.0.0.1:8443{path}"
    return int(run(*node.on_its_network, *curl, *options, url, check=False).stdout)


def test_nginx_admits_a_cookie_and_a_password_also_after_a_reboot(node):
    node.cluster.grant("/", "joe@pve", "PVEAuditor")
    install_key(node.cluster)
    node.sh("""
        mkdir -p /etc/pve/nodes/node1 /var/www/html/{reports,metrics}
        touch /var/www/html/{reports,metrics}/index.html
        cd /etc/pve/nodes/node1
        openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=node1 -keyout pve-ssl.key -out pve-ssl.pem
    """)
    for heading in "under an account of its own", "with Proxmox's own login", "with a password":
        node.follow("develop/daemons.md", f"nginx {heading}")

    def with_cookie(user):
        return status(node, "/reports/", "--cookie", f"PVEAuthCookie={quote(ticket(user), safe='')}")

    def check():
        wait_until(lambda: with_cookie("joe@pve") == 200, "the guard")
        assert (with_cookie("ann@pve"), status(node, "/reports/")) == (403, 401)
        assert status(node, "/metrics/", "--user", f"joe@pve:{PASSWORD}") == 200
        assert status(node, "/metrics/", "--user", f"ann@pve:{PASSWORD}") == 401
        assert set(node.sh("ps -o user= -C nginx").split()) == {"root", "nginx"}

    check()
    node.reboot()
    node.await_boot()
    check()


def test_postgresql_admits_a_password_with_its_code(node):
    node.cluster.grant("/storage", "joe@pve", "PVEAuditor")
    secret = node.cluster.add_totp("joe@pve")
    node.follow("develop/daemons.md", "PostgreSQL")
    connect = re.search(r"`(psql .*?)`", (CHECKOUT / "docs/develop/daemons.md").read_text())[1].split()

    def answer(password):
        return node.run(*connect, "-Atc", "SELECT current_user", env={"PGPASSWORD": password}, check=False)

    assert answer(PASSWORD + totp(secret)).stdout == "joe@pve\n"
    assert "PAM authentication failed" in answer(PASSWORD).stderr
