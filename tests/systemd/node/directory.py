"""Run inside a machine. An LDAP server that prints the account and the unit of each helper that calls."""

import socket
import subprocess

from scripted_ldap import ScriptedLdap, found

directory = ScriptedLdap(search=lambda base, attributes: [found(f"uid=eve,{base}", {"uid": ["eve"]})])
with socket.create_server(("127.0.0.1", 389)) as listener:
    while True:
        with listener.accept()[0] as connection:
            subprocess.run(["ps", "-o", "user=,unit=", "-C", "pveauth-helper"])
            directory(connection)
