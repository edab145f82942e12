"""Finds doctor's remedies in its source, and fails for one that no test follows with `advised`."""

import ast
import re
from functools import cache
from pathlib import Path

from harness import CHECKOUT

SOURCE = CHECKOUT / "libpveauth/src"
# Checks that only pass a remedy on, with the files and the names of what has its words.
PASSED_ON = {
    ("host/doctor/mod.rs", "remedy"): {"host/pam/gaps.rs": "BY_HAND|NEW_KEY_RECIPE"},
    ("host/doctor/ids.rs", "omission.advice()"): {
        "accounts/report.rs": "remedy",
        "accounts/name_check.rs": r"FOR_\w+|REPAIR",
    },
}
# Words of remedies that a test follows in a way of its own, with that test.
FOLLOWED_BY = {
    "delete files there": "test_a_full_disk_is_named_by_doctor_and_the_service",
    "bring the file back from a backup": "test_the_id_file_comes_back_from_a_backup",
    "after a join or a restore": "test_the_files_of_a_user_whom_the_cluster_lacks_wait_for_her",
    "again under a plain name": "test_a_name_that_can_have_no_account",
    "again under a name of its own": "test_a_name_that_can_have_no_account",
    "not in use, then run": "test_a_name_in_two_encodings",
    "mend the cause": "test_a_full_range",
    "renumber the local entry": "test_a_clash_with_a_local_account",
    "for the new holder, and": "test_leftovers_are_the_same_persons",
    "remove those, then run `pveauth refresh`; or run `pveauth ids admit NAME` if they are meant for the new "
    "holder": "test_ids_restore_is_advised_only_where_it_works",
    "if it is the same person, run": "test_the_keys_of_a_user_whom_proxmox_deleted",
    "if you have handed it on": "test_a_leavers_home_that_nobody_meant_to_hand_on",
    "move it away": "test_a_home_of_roots_is_moved_away",
}

TOKEN = re.compile(r'''//[^\n]*|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)'|\w+|\S''', re.S)
DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


@cache
def tokens(file: Path) -> list[str]:
    code = file.read_text().split("#[cfg(test)]")[0]
    return [token for token in TOKEN.findall(code) if not token.startswith("//")]


def up_to(end: str, code: list[str]) -> list[str]:
    """The tokens before the first `end` outside brackets, or before a bracket that they have not opened."""
    depth = 0
    for at, token in enumerate(code):
        depth += DEPTH.get(token, 0)
        if depth < 0 or (depth, token) == (0, end):
            return code[:at]
    return code


def definitions(name: str, file: Path) -> list[list[str]]:
    code = tokens(file)
    starts = [at for at in range(1, len(code)) if code[at] == name and code[at - 1] in ("let", "const", "fn")]
    return [body(code[at:]) if code[at - 1] == "fn" else up_to(";", code[at + 1:]) for at in starts]


def body(function: list[str]) -> list[str]:
    parameters = function.index("(") + 1
    rest = function[parameters + len(up_to("", function[parameters:])):]
    return up_to("", rest[rest.index("{") + 1:])


def homes(name: str, file: Path) -> list[Path]:
    """Where a name that `file` uses is defined. Only constants are followed through a `use`."""
    if file.exists() and definitions(name, file):
        return [file]
    others = SOURCE.rglob("*.rs") if name.isupper() else []
    return [other for other in others if f"const {name}:" in other.read_text()]


def sentences(code: list[str], file: Path, seen: frozenset[str] = frozenset()) -> set[str]:
    """The texts that an expression can give, with their placeholders."""
    found, at = set(), 0
    while at < len(code):
        token, before = code[at], code[at - 1] if at else ""
        if token.startswith('"'):
            found |= {re.sub(r"\\\n\s*", "", token[1:-1])} if " " in token else set()
            # What fills a text in is no remedy of its own.
            at += len(up_to("", code[at:])) - 1 if code[at - 2:at] == ["!", "("] else 0
        elif token.isidentifier() and token not in seen and before != ".":
            for place in homes(token, file.with_name(f"{code[at - 3]}.rs") if before == ":" else file):
                for definition in definitions(token, place):
                    found |= sentences(definition, place, seen | {token})
        at += 1
    return found


def remedies() -> set[str]:
    found = set()
    for file in (SOURCE / "host").rglob("*.rs"):
        code = tokens(file)
        for at in range(len(code)):
            if code[at:at + 3] in ([".", "fault", "("], [".", "warning", "("]):
                message = up_to(",", code[at + 3:])
                remedy = up_to(",", code[at + 4 + len(message):])
                place = str(file.relative_to(SOURCE)), "".join(remedy)
                texts = sentences(remedy, file)
                for other, names in PASSED_ON.get(place, {}).items():
                    named = {token for token in tokens(SOURCE / other) if re.fullmatch(names, token)}
                    texts |= sentences(sorted(named), SOURCE / other)
                assert texts, f"add {place} to PASSED_ON"
                found |= texts
    return found


def followed() -> set[str]:
    files = (CHECKOUT / "tests").rglob("test_*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    tests = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    assert set(FOLLOWED_BY.values()) <= tests
    calls = (node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "advised")
    return {ast.literal_eval(call.args[0]) for call in calls} | set(FOLLOWED_BY)


def test_every_remedy_is_followed_by_a_test():
    known, meant = remedies(), set()
    for words in followed():
        fitting = {words} & known or {remedy for remedy in known if words in remedy}
        assert len(fitting) == 1, f"{words!r} must stand for one remedy, not for {fitting}"
        meant |= fitting
    assert not known - meant, "no test follows these:\n" + "\n".join(sorted(known - meant))
