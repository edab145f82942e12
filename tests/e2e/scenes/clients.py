"""A node on which accounts other than root ask the service."""

from typing import Iterator

import pytest

from harness import Cluster, Host, Service, run

CLIENT = "dashboard"
GROUP = "pveauth-clients"


def on_both_media(test: object) -> object:
    """For a test that names `placement` before `cluster`. `client` starts the service."""
    media = {"ordinary": "ordinary", "pmxcfs": "child"}
    return pytest.mark.parametrize("placement", media.values(), ids=media.keys(), indirect=True)(test)


@pytest.fixture
def client(cluster: Cluster, host: Host) -> Iterator[Service]:
    """The service, and the account CLIENT in the group that `setup` would make."""
    run("groupadd", "--force", "--system", GROUP)
    host.add_account(CLIENT, None, f"--groups={GROUP}")
    with Service() as service:
        yield service
