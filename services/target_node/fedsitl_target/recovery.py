"""What a restore carries over at a target, and what it suspends when it cannot."""

from collections.abc import Iterator
from functools import partial

from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.node.recovery import Carried, Recovery, Suspended
from fedsitl_target.network import admission
from fedsitl_target.tables import PART, CohortRow, FitRow, ReleaseRow, ResultRow, SourceRow

_WHY = (
    "This node was restored from a backup, and the center may since have withdrawn or been "
    "removed. If it has not, an admin runs `fedsitl confirm` or registers it again."
)


def _suspend(session: Session) -> list[str]:
    sources, told = session.scalars(select(SourceRow)).all(), []
    for source in sources:
        admission.let_go(source, "suspended")
        source.state, source.last_error = "suspended", _WHY
    if sources:
        told.append("Any source may have withdrawn or been removed, so fits go without them all.")
    if session.scalar(select(CohortRow.id).limit(1)):
        told.append("Any cohort that was erased is back. If so, run `fedsitl target forget` again.")
    return told


def _suspended(session: Session) -> Iterator[Suspended]:
    for source in session.scalars(select(SourceRow).filter_by(state="suspended")).all():
        meaning = f"pulled from {source.url}" if source.url else "sends its releases"
        yield Suspended(f"source:{source.name}", meaning, partial(_reinstate, session, source))


def _reinstate(session: Session, source: SourceRow) -> None:
    """A center that is pulled is asked again, as it knows best what it has withdrawn."""
    source.state, source.last_error = "never_seen", None
    if not source.url and (release := admission.set_aside(session, source, "suspended")):
        source.release, release.standing, source.state = release, "held", "ok"


RECOVERY = Recovery(
    PART,
    [
        Carried(ReleaseRow),
        Carried(SourceRow, deletes=True),
        Carried(CohortRow, CohortRow.erased_at.is_not(None), erases=True),
    ],
    [ResultRow.version, FitRow.id, CohortRow.id],
    _suspend,
    _suspended,
)
