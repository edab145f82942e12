"""A security key in software: what it signs, and how a browser would pass that on."""

import base64
import hashlib
import json
import struct
from dataclasses import dataclass
from typing import Any

import cbor2
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding

from harness import DATA, Cluster

SAMPLES = json.loads((DATA / "tfa/secrets.json").read_text())
RP_ID, ORIGIN = (SAMPLES["datacenter"]["webauthn"][key] for key in ("id", "origin"))
APP_ID = SAMPLES["datacenter"]["u2f"]["appid"]
SETTINGS = f"webauthn: rp=Example PVE,id={RP_ID},origin={ORIGIN}\nu2f: appid={APP_ID},origin={ORIGIN}\n"
PRESENT, ATTESTED = 0x01, 0x40


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def use_samples(cluster: Cluster, file: str = "tfa-pve9.cfg") -> None:
    """`webauthn@pve` and `u2f@pve`, with the password `secret` and the keys that Proxmox enrolled."""
    cluster.write("datacenter.cfg", SETTINGS)
    cluster.write("priv/tfa.cfg", (DATA / "tfa" / file).read_bytes())
    for user in "webauthn@pve", "u2f@pve":
        cluster.add_user(user, "secret", keys="x")


@dataclass
class SoftKey:
    id: bytes
    private: Any
    rp_id: str = RP_ID
    counter: int = 100
    step: int = 1
    flags: int = PRESENT

    @classmethod
    def sample(cls, name: str) -> "SoftKey":
        """`es256`, `rs256` or `u2f`."""
        key = SAMPLES["keys"][name]
        private = serialization.load_pem_private_key(key["private-key-pem"].encode(), None)
        credential = base64.urlsafe_b64decode(key["id-base64url"] + "==")
        return cls(credential, private, APP_ID if name == "u2f" else RP_ID)

    @classmethod
    def new(cls) -> "SoftKey":
        return cls(bytes(range(64)), ec.generate_private_key(ec.SECP256R1()))

    def public_pem(self) -> bytes:
        form = serialization.PublicFormat.SubjectPublicKeyInfo
        return self.private.public_key().public_bytes(serialization.Encoding.PEM, form)

    def sign(self, client_data_hash: bytes, credential: bytes = b"") -> tuple[bytes, bytes]:
        """Returns the authenticator data and the signature."""
        self.counter += self.step
        flags = self.flags | (ATTESTED if credential else 0)
        data = sha256(self.rp_id.encode()) + struct.pack(">BI", flags, self.counter) + credential
        elliptic = isinstance(self.private, ec.EllipticCurvePrivateKey)
        scheme = [ec.ECDSA(hashes.SHA256())] if elliptic else [padding.PKCS1v15(), hashes.SHA256()]
        return data, self.private.sign(data + client_data_hash, *scheme)

    def attest(self, client_data_hash: bytes) -> tuple[bytes, bytes]:
        """As `sign`, for an enrolment."""
        public = self.private.public_key().public_numbers()
        if isinstance(self.private, ec.EllipticCurvePrivateKey):
            key = {1: 2, 3: -7, -1: 1, -2: public.x.to_bytes(32, "big"), -3: public.y.to_bytes(32, "big")}
        else:
            key = {1: 3, 3: -257, -1: public.n.to_bytes(256, "big"), -2: public.e.to_bytes(3, "big")}
        return self.sign(
            client_data_hash, bytes(16) + struct.pack(">H", len(self.id)) + self.id + cbor2.dumps(key)
        )

    def get(self, challenge: str, origin: str = ORIGIN, kind: str = "webauthn.get") -> str:
        client_data = json.dumps({"type": kind, "challenge": challenge, "origin": origin}).encode()
        data, signature = self.sign(sha256(client_data))
        return self._credential(clientDataJSON=client_data, authenticatorData=data, signature=signature)

    def create(self, challenge: str, origin: str = ORIGIN) -> str:
        client_data = json.dumps({"type": "webauthn.create", "challenge": challenge, "origin": origin})
        attestation = {"fmt": "none", "attStmt": {}, "authData": self.attest(b"")[0]}
        return self._credential(
            clientDataJSON=client_data.encode(), attestationObject=cbor2.dumps(attestation)
        )

    def u2f_sign(self, challenge: str, origin: str = ORIGIN) -> str:
        fields = {"typ": "navigator.id.getAssertion", "challenge": challenge, "origin": origin}
        client_data = json.dumps(fields).encode()
        data, signature = self.sign(sha256(client_data))
        parts = {"keyHandle": self.id, "clientData": client_data, "signatureData": data[32:] + signature}
        return json.dumps({name: base64url(part) for name, part in parts.items()})

    def _credential(self, **parts: bytes) -> str:
        response = {name: base64url(part) for name, part in parts.items()}
        name = base64url(self.id)
        return json.dumps({"id": name, "rawId": name, "type": "public-key", "response": response})
