"""What a source and a target say to each other, besides releases."""

import base64
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import BaseModel, Field, StringConstraints, model_validator

from fedsitl.data.schema import CenterName, Schema
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError
from fedsitl.exchange.documents.signature import PublicKey
from fedsitl.node.addresses import NodeUrl

Token = Annotated[str, StringConstraints(pattern=r"^[!-~]+$", max_length=500)]

MOST_WITHDRAWALS = 200
# A pull carries the fingerprint of the target's study, so that any source hears of an amendment.
STUDY_HEADER = "Fedsitl-Study"

_PREFIX = "fedsitl_invitation_"
_WITHDRAWN_HEADER = "Fedsitl-Withdrawn"


class Invitation(BaseModel, hide_input_in_errors=True):
    """All that a center needs to join, as one word that survives an e-mail and a shell."""

    url: NodeUrl
    name: CenterName
    token: Token = Field(repr=False)

    def encode(self) -> str:
        word = base64.urlsafe_b64encode(self.model_dump_json().encode()).decode()
        return _PREFIX + word.rstrip("=")

    @classmethod
    def decode(cls, text: str) -> Self:
        try:
            word = "".join(text.split()).removeprefix(_PREFIX)
            return cls.model_validate_json(base64.urlsafe_b64decode(word + "=="))
        except ValueError:
            raise ConfigError(
                f"That is not an invitation, or not all of one. Copy it whole, from {_PREFIX} on."
            ) from None


class StudyOffer(BaseModel):
    target: CenterName
    study: Study


class PullAddress(Schema):
    url: NodeUrl | None = Field(default=None, description="Its node; omit for a center that pushes")
    token: Token | None = Field(default=None, repr=False, description="A peer token of that node")

    @model_validator(mode="after")
    def _can_be_pulled(self) -> Self:
        if (self.url is None) != (self.token is None):
            raise ValueError("give both url and token, or neither for a center that pushes")
        return self


class Acceptance(PullAddress):
    public_key: PublicKey = Field(description="That signs the center's releases, from now on")


class Welcome(BaseModel):
    name: CenterName
    token: Token = Field(repr=False, description="The center's peer token at this target")


class Withdrawals(Schema):
    """A center's releases that no target is to use. Pushed, or sent in a header with a pull."""

    versions: list[Annotated[int, Field(ge=1, lt=2**31)]] = Field(max_length=MOST_WITHDRAWALS)

    def as_headers(self) -> dict[str, str]:
        return {_WITHDRAWN_HEADER: ",".join(map(str, self.versions)) or "none"}

    @classmethod
    def in_headers(cls, headers: Mapping[str, str]) -> Self | None:
        """None if the answer does not come from a source node, but from a proxy, say."""
        text = headers.get(_WITHDRAWN_HEADER, "")
        try:
            return cls(versions=[] if text == "none" else list(map(int, text.split(","))))
        except ValueError:
            return None
