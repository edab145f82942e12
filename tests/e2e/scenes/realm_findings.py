"""What `pveauth doctor` says of the realms."""

import json
from typing import Callable

import pytest

from harness import run


@pytest.fixture
def realm_findings() -> Callable[[str], str]:
    """The messages and remedies of one severity. Nothing about a realm may be worse than that."""

    def find(severity: str) -> str:
        found = json.loads(run("pveauth", "doctor", "--output-format", "json", check=False).stdout)
        found = [finding for finding in found if finding["check"] == "realms"]
        assert {finding["severity"] for finding in found} == {"ok", severity}, found
        return "\n".join(f"{f['message']}; {f.get('remedy')}" for f in found if f["severity"] == severity)

    return find
