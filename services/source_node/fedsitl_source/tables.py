"""What a source stores. No patient's data is among it, only keyed hashes."""

from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from sqlalchemy import JSON, String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from fedsitl.node.storage.database import Moment, now

PART = {"source": Path(__file__).parent / "migrations"}

ReleaseState = Literal["pending", "published", "withdrawn", "superseded", "suspended"]


class Base(DeclarativeBase):
    pass


class ReleaseRow(Base):
    """`superseded` is a pending release that a newer one took the place of. It never left.

    `suspended` is a published one that came from a backup, and may have been withdrawn since.
    """

    __tablename__ = "source_releases"

    version: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    digest: Mapped[str]
    inputs: Mapped[str]  # a digest of the center, study, settings and data that were fitted
    state: Mapped[ReleaseState] = mapped_column(String)
    document: Mapped[bytes]
    flow: Mapped[dict[str, Any]] = mapped_column(JSON)
    sizes: Mapped[dict[str, int]] = mapped_column(JSON)
    waits_because: Mapped[str | None]  # if it needs an approval that the site does not ask for
    roster_ids: Mapped[bytes] = mapped_column(deferred=True)
    roster_values: Mapped[bytes] = mapped_column(deferred=True)
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)
    published_at: Mapped[datetime | None] = mapped_column(Moment)
    withdrawn_at: Mapped[datetime | None] = mapped_column(Moment)


class TargetRow(Base):
    """A target that this center has joined."""

    __tablename__ = "source_targets"

    name: Mapped[str] = mapped_column(primary_key=True)
    url: Mapped[str]
    token: Mapped[str]
    pulls: Mapped[bool]
    offered: Mapped[str | None]  # a digest of the news that is on its way, and audited
    amendment: Mapped[str | None]
    suspended_at: Mapped[datetime | None] = mapped_column(Moment)
    last_contact: Mapped[datetime | None] = mapped_column(Moment)
    last_error: Mapped[str | None]
    joined_at: Mapped[datetime] = mapped_column(Moment, default=now)
