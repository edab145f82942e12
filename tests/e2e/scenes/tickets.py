"""Proxmox's key and its tickets, made without the code under test."""

import base64
import functools
import os
import time

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness import Cluster

PEM = serialization.Encoding.PEM


@functools.cache
def key(number: int) -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def write_public_key(cluster: Cluster, name: str, pem: str | bytes, written: float) -> None:
    cluster.write(name, pem)
    os.utime(cluster.directory / name, (written, written))


def install_key(cluster: Cluster, number: int = 0, age: int = 10_000, name: str = "authkey.pub") -> None:
    public = key(number).public_key().public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    write_public_key(cluster, name, public, time.time() - age)
    if name == "authkey.pub":
        form = serialization.PrivateFormat.TraditionalOpenSSL
        cluster.write("priv/authkey.key", key(number).private_bytes(PEM, form, serialization.NoEncryption()))


def ticket(user: str, age: int = 0, number: int = 0, digest: hashes.HashAlgorithm = hashes.SHA1()) -> str:
    text = f"PVE:{user}:{int(time.time()) - age:08X}"
    return f"{text}::{base64.b64encode(key(number).sign(text.encode(), padding.PKCS1v15(), digest)).decode()}"


def check_signature(whole: bytes) -> None:
    text, signature = whole.split(b"::")
    key(0).public_key().verify(base64.b64decode(signature), text, padding.PKCS1v15(), hashes.SHA1())
