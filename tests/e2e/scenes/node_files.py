"""The file that each node's service keeps about its node."""

from harness import NODE, wait_until
from harness.paths import NODE_FILES


def await_node_file(node: str = NODE) -> None:
    """After this, the service writes nothing of its own accord."""
    wait_until((NODE_FILES / f"{node}.json").exists, "the node's file")
