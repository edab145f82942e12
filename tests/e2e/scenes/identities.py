"""Other clusters' files, and what doctor says about ids."""

import json
import re
import shutil
from pathlib import Path

from scenes.command_line import PASSWORD, Cli
from harness import CONFIG_DIR, Cluster, run


def home(name: str) -> Path:
    return Path("/home", name)


def owner(path: Path) -> int:
    return path.lstat().st_uid


def add_users(cli: Cli, *names: str, password: str = PASSWORD) -> None:
    """They get their ids in this order, and may all log in."""
    for name in names:
        cli(f"user add {name} --password '{password}'")
    cli(f"acl modify /nodes --users {','.join(names)} --roles PVESysAdmin")


def settle_in(*names: str) -> None:
    """Each gets a home with one private file."""
    for name in names:
        run("mkhomedir_helper", name, "0077")
        run("sh", "-c", f"echo {name} >~/diary", user=name)


def reads_diary(reader: str, writer: str) -> bool:
    return run("cat", home(writer) / "diary", user=reader, check=False).stdout == f"{writer}\n"


class OtherCluster:
    """A cluster that this node is not in. Its own node has handed out its ids."""

    def __init__(self, directory: Path) -> None:
        self.files = Cluster(directory / "other")
        self.files.write("pveauth.cfg", "release: 9\n")
        places = "--config-dir", str(self.files.directory), "--state-dir", str(directory / "other-state")
        self.cli = Cli("pveauth", *places)

    def replace_ours(self) -> None:
        """What a join does, in an ordinary directory."""
        replace_files(self.files.directory)


def replace_files(source: Path) -> None:
    for path in CONFIG_DIR.iterdir():
        run("rm", "-r", path)
    shutil.copytree(source, CONFIG_DIR, dirs_exist_ok=True)


def complaints() -> list[dict[str, str]]:
    """What doctor holds against the ids, the snapshot and the files."""
    found = json.loads(run("pveauth", "doctor", "--output-format", "json", check=False).stdout)
    return [f for f in found if f["severity"] != "ok" and f["check"] in ("ids", "snapshot", "files")]


def advised_commands(saying: str) -> list[str]:
    """Those in the remedy of the first complaint that has these words."""
    found = complaints()
    remedies = [complaint["remedy"] for complaint in found if saying in complaint["message"]]
    assert remedies, found
    return re.findall("`(.*?)`", remedies[0])


def follow_advice(saying: str, *beginnings: str) -> None:
    """Runs the advised commands that begin so, or else all of them. Then doctor must be content."""
    chosen = [command for command in advised_commands(saying) if command.startswith(beginnings or "")]
    assert chosen
    for command in chosen:
        run("sh", "-c", command)
    assert complaints() == []
