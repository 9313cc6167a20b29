"""Which results are held for review: those of a shrunken cohort or of a harmful release.

A release is judged once, by the first automatic fit that uses it. An objection then stays on the
release until an admin accepts a result of it, so no later fit can bring it in unseen.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlalchemy import exists, select, update
from sqlalchemy.orm import Session

from fedsitl.node import audit
from fedsitl.result import Result
from fedsitl_target.tables import (
    MEMBERS,
    CohortRow,
    ReleaseRow,
    ResultRow,
    UseRow,
    releases_used,
    uses_release,
)

OBJECTED = ReleaseRow.objection.is_not(None)
_HAS_SHRUNK = exists().where(CohortRow.held, CohortRow.digest == ResultRow.cohort)
# The current result, but for a pin, which may be years old or a trial.
_LAST_SOUND = (
    select(ResultRow.version)
    .where(ResultRow.automatic, ~ResultRow.held)
    .order_by(ResultRow.version.desc())
    .limit(1)
)
_IN_LAST_SOUND = (
    select(ReleaseRow).join(UseRow).where(UseRow.result == _LAST_SOUND.scalar_subquery())
)


@dataclass(frozen=True)
class Newcomers:
    """The digests of releases that are yet to be judged, and of those to judge them beside."""

    added: list[str]
    earlier: list[str]
    current: int  # the result to compare with


def newcomers(session: Session, releases: Mapping[str, str]) -> Newcomers | None:
    """Among a fit's releases, by center. None if there is none, or no result to compare with."""
    used = select(UseRow.release).join(ResultRow).where(ResultRow.automatic).distinct()
    judged, objected = set(session.scalars(used)), objected_releases(session)
    added = [digest for digest in releases.values() if digest not in judged | objected]
    if not added or (current := session.scalar(_LAST_SOUND)) is None:
        return None
    replaced = session.scalars(_IN_LAST_SOUND.where(ReleaseRow.standing == "replaced"))
    earlier = {row.name: row.digest for row in replaced if row.name in releases}
    passed = judged - objected
    earlier |= {name: digest for name, digest in releases.items() if digest in passed}
    return Newcomers(added, list(earlier.values()), current)


def objected_releases(session: Session) -> set[str]:
    return set(session.scalars(select(ReleaseRow.digest).where(OBJECTED)))


def withdrawal_is_pending(session: Session) -> bool:
    """Whether the last result that is not held uses a release or a center that has gone."""
    gone = ReleaseRow.standing.not_in(("held", "replaced")) | ReleaseRow.name.not_in(MEMBERS)
    return session.scalar(_IN_LAST_SOUND.where(gone).limit(1)) is not None


def note_findings(session: Session, result: Result, objections: Mapping[str, str]) -> None:
    """Keep with each release what an automatic fit has found. `objections` are by digest."""
    for source in result.sources:
        row = session.get_one(ReleaseRow, source.release_digest)
        row.out_of_line = list(source.out_of_line) if source.out_of_line else None
        row.objection = objections.get(row.digest, row.objection)


def reasons(session: Session, version: int) -> list[str]:
    """Why a held result is held, and what an admin can do."""
    objections = dict.fromkeys(row.objection for row in releases_used(session, version, OBJECTED))
    sentences = [
        f"This result is held for review. {objection} An admin can accept it, or remove the source."
        for objection in objections
    ]
    if session.scalar(select(ResultRow.version).filter_by(version=version).where(_HAS_SHRUNK)):
        sentences.append("This result is held until an admin accepts its smaller cohort.")
    # A restore can bring back a held result whose release has been accepted since.
    return sentences or ["This result is held until an admin accepts it."]


def lift(session: Session, row: ResultRow) -> None:
    """Take a result's cohort and releases as sound, in it and in any other result."""
    releases = releases_used(session, row.version, OBJECTED)
    for release in releases:
        release.objection = None
    session.flush()
    session.execute(update(CohortRow).filter_by(digest=row.cohort).values(held=False))
    free = update(ResultRow).where(ResultRow.held, ~_HAS_SHRUNK, ~uses_release(OBJECTED))
    session.execute(free.values(held=False))
    detail = ", ".join(f"release {release.version} of {release.name}" for release in releases)
    audit.record(session, "result.accepted", f"result {row.version}", detail)
