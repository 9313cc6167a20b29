"""Ed25519 signatures on a release's digest."""

import hmac
from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import StringConstraints

from fedsitl.data.schema import Schema


class Signature(Schema):
    public_key: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]
    value: Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{128}$")]

    @classmethod
    def of(cls, digest: str, secret: bytes) -> Self:
        """Sign with the key that a center's secret stands for."""
        key = Ed25519PrivateKey.from_private_bytes(hmac.digest(secret, b"signing key", "sha256"))
        return cls(
            public_key=key.public_key().public_bytes_raw().hex(),
            value=key.sign(digest.encode()).hex(),
        )

    def matches(self, digest: str) -> bool:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(self.public_key))
        try:
            key.verify(bytes.fromhex(self.value), digest.encode())
        except InvalidSignature:
            return False
        return True
