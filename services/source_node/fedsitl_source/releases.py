"""The stored releases: who may see which, approving one, and withdrawing one."""

from collections.abc import Callable
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.node import audit
from fedsitl.node.errors import ConflictError, GoneError, NotFoundError
from fedsitl.node.peers.messages import MOST_WITHDRAWALS, Withdrawals
from fedsitl.node.storage.database import Database, Page, Window, now, paged
from fedsitl_source.tables import ReleaseRow, ReleaseState

NEWEST_FIRST = select(ReleaseRow).order_by(ReleaseRow.version.desc())
EVER_PUBLISHED = ReleaseRow.published_at.is_not(None)

_SHORTEST_DIGEST = 12


class ReleaseSummary(BaseModel, from_attributes=True):
    version: int
    digest: str
    state: ReleaseState
    created_at: datetime
    published_at: datetime | None
    withdrawn_at: datetime | None
    waits_because: str | None = Field(
        default=None, description="Why it needs an approval that the site does not ask for"
    )


class Releases:
    def __init__(self, database: Database, changed: Callable[[], None]) -> None:
        self._database = database
        self._changed = changed

    def page(self, window: Window, for_admin: bool) -> Page[ReleaseSummary]:
        query = NEWEST_FIRST if for_admin else NEWEST_FIRST.where(EVER_PUBLISHED)
        return paged(self._database, query, window, ReleaseSummary.model_validate)

    def newest(self) -> ReleaseRow | None:
        """In whatever state."""
        with self._database.reading() as session:
            return session.scalar(NEWEST_FIRST.limit(1))

    def inspect(self, version: int) -> ReleaseRow:
        """In whatever state, for this center's own admin."""
        with self._database.reading() as session:
            return _find(session, version)

    def published(self, version: int | None) -> ReleaseRow:
        """What may leave the center: that version, or for None the last one that was published."""
        with self._database.reading() as session:
            row = last_published(session) if version is None else session.get(ReleaseRow, version)
        if row is None or row.published_at is None or row.state == "suspended":
            raise NotFoundError(
                "No such release has been published; one may be waiting for approval. "
                "GET /v1/releases lists those there are."
            )
        if row.state == "withdrawn":
            raise GoneError(f"Release {row.version} was withdrawn. Stop using it.")
        return row

    def out_since(self) -> int | None:
        with self._database.reading() as session:
            return out_since(session)

    def withdrawals(self) -> Withdrawals:
        with self._database.reading() as session:
            return withdrawals(session)

    def approve(self, version: int, digest: str) -> ReleaseSummary:
        """The digest, or its start, ties the approval to the very release that the admin read."""
        with self._database.writing() as session:
            row = _find(session, version)
            if len(digest) < _SHORTEST_DIGEST or not row.digest.startswith(digest):
                raise ConflictError(
                    f"That is not the digest of release {version}. Read the release, and give the "
                    f"digest at its end, or the first {_SHORTEST_DIGEST} characters of it."
                )
            if row.state in ("pending", "suspended"):
                audit.record(session, "release.approved", f"release {version}", row.digest)
                publish(session, row)
            elif row.state != "published":
                raise ConflictError(f"Release {version} is {row.state}. Fit a new one.")
        self._changed()
        return ReleaseSummary.model_validate(row)

    def withdraw(self, version: int) -> ReleaseSummary:
        """Take back a published release, or turn down a pending one."""
        with self._database.writing() as session:
            row = _find(session, version)
            if row.state in ("pending", "published", "suspended"):
                row.state, row.withdrawn_at = "withdrawn", now()
                audit.record(session, "release.withdrawn", f"release {version}", row.digest)
        self._changed()
        return ReleaseSummary.model_validate(row)


def publish(session: Session, row: ReleaseRow) -> None:
    row.state, row.published_at = "published", row.published_at or now()
    audit.record(session, "release.published", f"release {row.version}", row.digest)


def last_published(session: Session) -> ReleaseRow | None:
    """It may have been withdrawn since. An earlier release never takes its place."""
    return session.scalar(NEWEST_FIRST.where(EVER_PUBLISHED).limit(1))


def out_since(session: Session) -> int | None:
    """The release whose withdrawal has taken this center out: the last that it published."""
    last = last_published(session)
    return last.version if last and last.state == "withdrawn" else None


def withdrawals(session: Session) -> Withdrawals:
    query = NEWEST_FIRST.with_only_columns(ReleaseRow.version).limit(MOST_WITHDRAWALS)
    versions = session.scalars(query.where(EVER_PUBLISHED, ReleaseRow.state == "withdrawn"))
    return Withdrawals(versions=sorted(versions))


def _find(session: Session, version: int) -> ReleaseRow:
    row = session.get(ReleaseRow, version)
    if row is None:
        raise NotFoundError(f"There is no release {version}. List the releases to see which are.")
    return row
