"""A source as it is registered, shown and pulled."""

from dataclasses import dataclass, field
from datetime import datetime

from pydantic import BaseModel, Field

from fedsitl.data.schema import CenterName
from fedsitl.exchange.signing import PublicKey
from fedsitl.node.protocol import PullAddress
from fedsitl_target.tables import SourceState


class Registration(PullAddress):
    name: CenterName = Field(description="As in the center's own site file")
    public_key: PublicKey | None = Field(
        default=None, description="To pin now. By default, that of its first signed release"
    )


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
    public_key: str | None = Field(description="Once it is pinned, every release must bear it")
    release: HeldRelease | None = Field(description="In use, whatever the state")


@dataclass(frozen=True)
class Address:
    """What a pull needs."""

    name: str
    url: str
    token: str = field(repr=False)
    etag: str | None
