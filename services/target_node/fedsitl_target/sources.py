"""A source as it is registered, shown and pulled."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Self

import httpx
from pydantic import BaseModel, Field, StringConstraints, field_validator, model_validator

from fedsitl.data.schema import CenterName, Schema
from fedsitl_target.tables import SourceState


class Registration(Schema):
    name: CenterName = Field(description="As in the center's own site file")
    url: str | None = Field(
        default=None, max_length=2000, description="Its node; omit for a center that pushes"
    )
    token: Annotated[str, StringConstraints(pattern=r"^[!-~]+$", max_length=500)] | None = Field(
        default=None, repr=False, description="A peer token of that node"
    )

    @field_validator("url")
    @classmethod
    def _is_an_address(cls, text: str | None) -> str | None:
        if text is None:
            return None
        try:
            url = httpx.URL(text)
            plain = url.scheme in ("http", "https") and url.host and 0 < (url.port or 80) < 65536
        except (httpx.InvalidURL, ValueError):
            plain = False
        if not plain or url.userinfo or url.query or url.fragment:
            raise ValueError("give http:// or https://, a host, and no password or query")
        return text.rstrip("/")

    @model_validator(mode="after")
    def _can_be_pulled(self) -> Self:
        if (self.url is None) != (self.token is None):
            raise ValueError("give both url and token, or neither for a center that pushes")
        return self


class HeldRelease(BaseModel, from_attributes=True):
    version: int
    digest: str
    patients: int
    events: int
    received_at: datetime


class SourceView(BaseModel, from_attributes=True):
    name: str
    url: str | None
    state: SourceState
    last_contact: datetime | None
    last_error: str | None
    registered_at: datetime
    release: HeldRelease | None = Field(description="The last one accepted; it stays in use")


@dataclass(frozen=True)
class Address:
    """What a pull needs."""

    name: str
    url: str
    token: str = field(repr=False)
    etag: str | None
