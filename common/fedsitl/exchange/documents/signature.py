"""Ed25519 signatures on a digest."""

import hmac
from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import StringConstraints

from fedsitl.data.schema import Schema

PublicKey = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]


def public_key(secret: bytes) -> str:
    return _key(secret).public_key().public_bytes_raw().hex()


def _key(secret: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(hmac.digest(secret, b"signing key", "sha256"))


class Signature(Schema):
    public_key: PublicKey
    value: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{128}$")]

    @classmethod
    def of(cls, digest: str, secret: bytes) -> Self:
        """Sign with the key that a center's secret stands for."""
        return cls(public_key=public_key(secret), value=_key(secret).sign(digest.encode()).hex())

    def matches(self, digest: str) -> bool:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(self.public_key))
        try:
            key.verify(bytes.fromhex(self.value), digest.encode())
        except InvalidSignature:
            return False
        return True
