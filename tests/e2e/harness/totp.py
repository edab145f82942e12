"""TOTP codes, from oathtool rather than from the code under test."""

import time

from .process import run


def totp(secret: str, steps: int = 0, digits: int = 6, period: int = 30, base32: bool = True) -> str:
    """The code `steps` periods from now. A code works once, so a second login takes `steps=1`."""
    when = int(time.time()) + steps * period
    options = ["--totp", f"--digits={digits}", f"--time-step-size={period}s", f"--now=@{when}"]
    return run("oathtool", *options, *(["--base32"] if base32 else []), secret).stdout.strip()


def wrong_totp(secret: str) -> str:
    near = {totp(secret, steps) for steps in range(-2, 4)}
    return next(code for code in (str(digit) * 6 for digit in range(10)) if code not in near)
