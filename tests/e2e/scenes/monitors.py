"""What `pveauth doctor` gives to Nagios and Prometheus, and Prometheus's own programs."""

import re
from pathlib import Path

from harness import CHECKOUT, need, run

PROGRAMS = CHECKOUT / "build/prometheus/usr/bin"


def prometheus_program(name: str) -> Path:
    need(PROGRAMS / name)
    return PROGRAMS / name


def samples(page: str) -> dict[str, float]:
    """Our own, by their names and labels, without the prefix."""
    return {name: float(value) for name, value in re.findall(r"(?m)^pveauth_(.*) (\S+)$", page)}


def metrics(*options: str) -> dict[str, float]:
    """promtool must accept them."""
    page = run("pveauth", "doctor", "--output-format", "prometheus", *options).stdout
    run(prometheus_program("promtool"), "check", "metrics", input=page)
    return samples(page)


def nagios(*options: str) -> tuple[int, str, dict[str, str]]:
    """The exit status, the text, and each value of the performance data."""
    done = run("pveauth", "doctor", "--output-format", "nagios", *options, check=False)
    (line,) = done.stdout.splitlines()
    text, _, data = line.partition(" | ")
    assert text.startswith(f"PVEAUTH {['OK', 'WARNING', 'CRITICAL', 'UNKNOWN'][done.returncode]} - "), line
    fields = [re.fullmatch(r"(\w+)=(\d+[sc]?|U);\d*;\d*;0", field) for field in data.split()]
    assert all(fields) and "|" not in text, line
    return done.returncode, text, {field[1]: field[2] for field in fields if field}
