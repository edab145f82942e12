"""Password hashes, from OpenSSL rather than from the code under test."""

import functools

from .process import run


@functools.cache
def hashed(password: str) -> str:
    return run("openssl", "passwd", "-5", "-stdin", input=password).stdout.strip()
