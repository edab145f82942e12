"""No error repeats a secret, wherever a slip has put it on the command line."""

import pytest

from scenes.command_line import PASSWORD

MARK = "Zq7rT2mK9xw"
TOKEN = "01046921-c76c-4d51-88ad-60dfd11a4bc5"
LDAP = "realm add corp --type ldap --server1 127.0.0.1 --base_dn dc=x --user_attr uid"
OPENID = "realm add sso --type openid --issuer-url https://127.0.0.1:1/ --client-id c"
YUBICO = "type=yubico,url=http://127.0.0.1:1/,id=1"
SECRET_OPTIONS = [
    ("user add new@pve", "password"), ("user modify joe@pve", "keys"), ("passwd joe@pve", "password"),
    ("passwd joe@pve", "confirmation-password"), ("user tfa add joe@pve --type totp", "secret"),
    ("user tfa add joe@pve --type totp", "code"), ("user tfa add joe@pve --type yubico", "value"),
    (LDAP, "password"), (OPENID, "client-key"), ("realm modify pve", "tfa"),
    ("realm terminal-client set sso --client-id c", "client-key"),
]
SLIPS = [
    "{line} --{option} {secret}", "{line} --{option}={secret}", "{line} --{option} -{secret}",
    "{line} --{option} --{secret}", "{line} --{option}{secret}", "{line} '--{option} {secret}'",
    "{line} --{option}:{secret}", "{line} --{option}= {secret}", "{line} --{option} = {secret}",
    "{line} --x{option} {secret}", "{line} --x{option}={secret}", "{line} {option}={secret}",
    "{line} {option} {secret}", "{line} {secret}", "{line} -{secret}", "{line} -p{secret}",
    "{line} \u2013{option}={secret}", "{line} --{option} two {secret}", "{line} --{option} two -{secret}",
    "{line} --{option} '{secret}\n:'", "{line} --{option} {secret}{long}", "{line} -- --{option}={secret}",
    "{line} --config-dir --{option}={secret}", "{line} --config-dir --{option} {secret}",
    "--{option}={secret} {line}", "--{option}{secret} {line}", "-{secret} {line}", "{option}={secret} {line}",
    "group add g --{option}={secret}", "group add g --{option}{secret}", "help {line} --{option}={secret}",
]


@pytest.fixture(autouse=True)
def joe(cli):
    cli(f"user add joe@pve --password '{PASSWORD}'")
    cli(f"realm modify pam --tfa {YUBICO},key=a2V5")


def leaks(cli, lines, secret):
    said = {line: cli.attempt(line).stderr for line in lines}
    assert any(said.values())
    return [text for text in said.values() if secret in text]


def test_a_password_may_start_with_a_dash(cli):
    cli(f"user add ann@pve --password -{MARK} --comment hi")
    assert cli.logs_in("ann@pve", f"-{MARK}")
    cli("user add bob@pve --password --comment asked", PASSWORD)
    assert cli.logs_in("bob@pve", PASSWORD)


@pytest.mark.parametrize(("line", "option"), SECRET_OPTIONS, ids=[option for _, option in SECRET_OPTIONS])
def test_a_slip_beside_a_secret_option(cli, line, option):
    lines = [slip.format(line=line, option=option, secret=MARK, long="x" * 300) for slip in SLIPS]
    assert leaks(cli, lines, MARK) == []


def test_a_secret_inside_another_value(cli):
    factors = [
        f"{YUBICO}, key={MARK}", f"'{YUBICO}, key={MARK}'", f"{YUBICO},{MARK}", f"{YUBICO},{MARK}=",
        f"{YUBICO},key={MARK},key={MARK}", f"{YUBICO},key{MARK}==", f"'type=yubico;key={MARK}'",
        f"type=oath,digits={MARK}", f"{YUBICO},key={MARK},step=1",
    ]
    assert leaks(cli, [
        *(f"realm modify pve --tfa {factor}" for factor in factors),
        f"realm modify pve --delete password={MARK}", f"{OPENID} --issuer-url htps://c:{MARK}@127.0.0.1:1/",
        f"{LDAP} --server1 ldap://reader:{MARK}@127.0.0.1", f"{LDAP} --port --password={MARK}",
        f"{LDAP} --bind_dn cn=a --port 1 --password {MARK} --check-connection",
        f"user add --password {MARK[:3]} {MARK}", f"user add new@pve --email --password {MARK}",
        f"login joe@pve {MARK}", f"login joe@pve:{MARK}",
    ], MARK) == []


def test_a_token_with_its_secret(cli):
    whole = f"'joe@pve!ci={TOKEN}'"
    assert leaks(cli, [
        f"check {whole} / Sys.Audit", f"explain {whole} /", f"login {whole}", f"user permissions {whole}",
        f"acl modify / --roles NoAccess --tokens {whole}", f"--as {whole} user list",
        f"user token delete joe@pve ci={TOKEN}", f"user token delete joe@pve ci {TOKEN}",
        f"user token delete joe@pve {TOKEN}", f"check 'PVEAPIToken=joe@pve!ci={TOKEN}' / Sys.Audit",
        f"check 'joe@pve!ci' {TOKEN} Sys.Audit", f"ids restore {whole}",
    ], TOKEN) == []


def test_a_secret_in_a_line_of_domains_cfg(cli, cluster):
    for line in f"tfa {YUBICO}, key={MARK}", f"tfa {YUBICO},{MARK}", f"client-key {MARK}", f"password={MARK}":
        cluster.write("domains.cfg", f"pve: pve\n\t{line}\n")
        for command in "doctor", "realm list", "realm modify pve --comment c", "login joe@pve":
            done = cli.attempt(command, PASSWORD)
            assert MARK not in done.stdout + done.stderr, command


def test_a_harmless_slip_is_still_named(cli):
    cli.refuses("user add new@pve --pasword x", "unknown option --pasword")
    cli.refuses("group add one two", "unexpected argument 'two'")
    cli.refuses(f"user add new@pve {MARK}", "argument 4 is unexpected")


@pytest.mark.parametrize("url, logged", [
    ("http://127.0.0.9:9000/x@sso.example.test", "http://127.0.0.9:9000/x@sso.example.test"),
    ("http://127.0.0.9?a:b@sso.example.test", "http://127.0.0.9?a:b@sso.example.test"),
    (f"http://joe:{MARK}@127.0.0.9/x@sso.example.test", "http://(hidden)@127.0.0.9/x@sso.example.test"),
    ("http://127.0.0.9:9000@127.0.0.9:9000/", "http://(hidden)@127.0.0.9:9000/"),
    (f"http://{'sso.example.test.' * 13}@127.0.0.9/", "@127.0.0.9/"),
    (f"http://joe:x/{MARK}@127.0.0.9/", "http://joe:(hidden)@127.0.0.9/"),
], ids=["path", "query", "both", "twice", "padded", "slash in password"])
def test_the_log_names_the_host_of_a_url(cli, syslog, url, logged):
    cli(f"realm add sso --type openid --client-id c --issuer-url '{url}'")
    syslog.expect("realm add sso", logged)
    assert MARK not in syslog.text


def test_a_value_among_the_keys_to_delete_is_not_logged(cli, syslog):
    cli(LDAP)
    for keys in f"password={MARK}", f"password:{MARK}", f"password,{MARK}", f"password=two;{MARK}":
        cli(f"realm modify corp --delete 'comment,{keys}'")
    assert len(syslog.lines("realm modify corp --delete", "comment,")) == 4 and MARK not in syslog.text
