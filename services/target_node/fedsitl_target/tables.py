"""What a target stores. No release or result is ever altered or deleted."""

from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from sqlalchemy import JSON, ColumnElement, Double, Exists, ForeignKey, String, exists, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from fedsitl.node.storage.database import Moment, now

PART = {"target": Path(__file__).parent / "migrations"}

Origin = Literal["files", "upload"]
SourceState = Literal[
    "never_seen", "ok", "unreachable", "refused", "incompatible", "withdrawn", "suspended"
]
Standing = Literal["held", "replaced", "withdrawn", "removed", "ruled_out", "suspended"]
FitState = Literal["queued", "running", "done", "failed"]


class Base(DeclarativeBase):
    pass


class SettingsRow(Base):
    """Those of the process that started last, for other processes and commands to go by."""

    __tablename__ = "target_settings"

    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    fit: Mapped[dict[str, Any]] = mapped_column(JSON)
    address: Mapped[str | None]  # at which others reach it; empty if it could not tell


class CohortRow(Base):
    """The target's own patients. The last row that is not erased is the current cohort."""

    __tablename__ = "target_cohorts"

    id: Mapped[int] = mapped_column(primary_key=True)
    digest: Mapped[str]  # by which fits and results know it
    content: Mapped[str]  # `Cohort.digest`, which tells whether a new reading differs
    origin: Mapped[Origin] = mapped_column(String)
    snapshot: Mapped[bytes] = mapped_column(deferred=True)
    study_fingerprint: Mapped[str]
    sizes: Mapped[dict[str, int]] = mapped_column(JSON)
    held: Mapped[bool] = mapped_column(default=False)  # it has shrunk, and nobody has accepted that
    erased_at: Mapped[datetime | None] = mapped_column(Moment)
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)


class ReleaseRow(Base):
    """One that is `withdrawn` by its center never comes back.

    One can that was `removed` here, `ruled_out` by an amendment, or `suspended` by a restore.
    """

    __tablename__ = "target_releases"

    digest: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(index=True)
    public_key: Mapped[str | None]
    standing: Mapped[Standing] = mapped_column(String)
    study_fingerprint: Mapped[str]
    version: Mapped[int]
    patients: Mapped[int]
    events: Mapped[int]
    document: Mapped[bytes] = mapped_column(deferred=True)
    received_at: Mapped[datetime] = mapped_column(Moment, default=now)
    objection: Mapped[str | None]  # why its results are held, until an admin accepts one
    out_of_line: Mapped[list[str] | None] = mapped_column(JSON)  # by its last automatic fit


class SourceRow(Base):
    """A registered center, with the last release that was accepted from it."""

    __tablename__ = "target_sources"

    name: Mapped[str] = mapped_column(primary_key=True)
    url: Mapped[str | None]
    token: Mapped[str | None]
    state: Mapped[SourceState] = mapped_column(String, default="never_seen")
    last_contact: Mapped[datetime | None] = mapped_column(Moment)
    last_error: Mapped[str | None]
    etag: Mapped[str | None]
    public_key: Mapped[str | None]
    spent_version: Mapped[int] = mapped_column(default=0)  # none up to this is taken again
    release_digest: Mapped[str | None] = mapped_column(ForeignKey(ReleaseRow.digest))
    registered_at: Mapped[datetime] = mapped_column(Moment, default=now)

    release: Mapped[ReleaseRow | None] = relationship(lazy="joined")


class ResultRow(Base):
    __tablename__ = "target_results"

    version: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    digest: Mapped[str]
    method: Mapped[str]
    trigger: Mapped[str]
    weights: Mapped[dict[str, float]] = mapped_column(JSON)
    document: Mapped[bytes] = mapped_column(deferred=True)
    cohort: Mapped[str | None]
    automatic: Mapped[bool]
    held: Mapped[bool]
    pinned: Mapped[bool] = mapped_column(default=False)
    pin_suspended: Mapped[bool] = mapped_column(default=False)  # by a restore
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)


class LabelRow(Base):
    __tablename__ = "target_labels"

    result: Mapped[int] = mapped_column(ForeignKey(ResultRow.version), primary_key=True)
    label: Mapped[str] = mapped_column(primary_key=True)


class UseRow(Base):
    """That a release was an input of a result."""

    __tablename__ = "target_uses"

    result: Mapped[int] = mapped_column(ForeignKey(ResultRow.version), primary_key=True)
    release: Mapped[str] = mapped_column(ForeignKey(ReleaseRow.digest), primary_key=True)


class FitRow(Base):
    __tablename__ = "target_fits"

    id: Mapped[int] = mapped_column(primary_key=True)
    automatic: Mapped[bool]
    state: Mapped[FitState] = mapped_column(String, default="queued")
    progress: Mapped[float] = mapped_column(Double, default=0.0)
    trigger: Mapped[str]
    inputs: Mapped[dict[str, Any]] = mapped_column(JSON)
    error: Mapped[str | None]
    result_version: Mapped[int | None] = mapped_column(ForeignKey(ResultRow.version))
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)
    finished_at: Mapped[datetime | None] = mapped_column(Moment)


UNFINISHED = FitRow.state.in_(("queued", "running"))

# The centers that have a release in use.
MEMBERS = select(SourceRow.name).where(SourceRow.release_digest.is_not(None))

# A release that is out of use by a decision, and not just overtaken or at odds with the study.
# A center that withdraws takes its earlier releases with it.
GONE = ReleaseRow.standing.in_(("withdrawn", "removed", "suspended")) | (
    (ReleaseRow.standing == "replaced") & ReleaseRow.name.not_in(MEMBERS)
)


def uses_release(kind: ColumnElement[bool]) -> Exists:
    """In a query of results: that the result used a release of this kind."""
    used = (UseRow.result == ResultRow.version) & (UseRow.release == ReleaseRow.digest)
    return exists().where(used, kind)


def releases_used(session: Session, result: int, kind: ColumnElement[bool]) -> list[ReleaseRow]:
    """The releases of this kind that a result used, by their centers' names."""
    used = select(ReleaseRow).join(UseRow).where(UseRow.result == result, kind)
    return list(session.scalars(used.order_by(ReleaseRow.name)))
