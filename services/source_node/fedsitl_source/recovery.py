"""What a restore carries over at a source, and what it suspends when it cannot."""

from collections.abc import Iterator
from functools import partial

from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.node.recovery import Carried, Recovery, Suspended
from fedsitl.node.storage.database import now
from fedsitl_source.releases import out_since
from fedsitl_source.tables import PART, ReleaseRow, TargetRow


def _suspend(session: Session) -> list[str]:
    releases = session.scalars(select(ReleaseRow)).all()
    for release in releases:
        if release.state == "published":
            release.state = "suspended"
    for target in session.scalars(select(TargetRow)):
        target.suspended_at = now()
    if not releases:
        return []
    return [
        "Any release may have been withdrawn and any target left, so all are suspended.",
        "Later releases cannot be compared with, so the next one will wait for approval.",
    ]


def _suspended(session: Session) -> Iterator[Suspended]:
    for release in session.scalars(select(ReleaseRow).filter_by(state="suspended")).all():
        meaning = f"published {release.published_at:%Y-%m-%d}"
        reinstate = partial(setattr, release, "state", "published")
        yield Suspended(f"release:{release.version}", meaning, reinstate)
    for target in session.scalars(select(TargetRow).where(TargetRow.suspended_at.is_not(None))):
        reinstate = partial(setattr, target, "suspended_at", None)
        yield Suspended(f"target:{target.name}", f"joined at {target.url}", reinstate)


def _outcome(session: Session) -> list[str]:
    withdrawn = out_since(session)
    return [f"Release {withdrawn} was withdrawn, so this center stays out."] if withdrawn else []


RECOVERY = Recovery(
    PART,
    [Carried(ReleaseRow), Carried(TargetRow, deletes=True)],
    [ReleaseRow.version],
    _suspend,
    _suspended,
    outcome=_outcome,
)
