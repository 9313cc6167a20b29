"""What a restore carries over at a target, and what it suspends when it cannot."""

from collections.abc import Iterator
from functools import partial

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from fedsitl.node.recovery import Carried, Newer, Recovery, Suspended
from fedsitl_target.analysis.cohorts import CURRENT, KEPT, erase, load_cohort
from fedsitl_target.analysis.results import CANDIDATE
from fedsitl_target.network import admission
from fedsitl_target.network.centers import use_if_it_suits
from fedsitl_target.tables import (
    GONE,
    PART,
    CohortRow,
    FitRow,
    LabelRow,
    ReleaseRow,
    ResultRow,
    SourceRow,
    releases_used,
)

_WHY = (
    "This node was restored from a backup, and the center may since have withdrawn or been "
    "removed. If it has not, an admin runs `fedsitl confirm` or registers it again."
)
_QUESTIONS = {
    "results": select(ResultRow.version, ResultRow.held, ResultRow.pinned, ResultRow.pin_suspended),
    "labels": select(LabelRow.result, LabelRow.label),
    "cohorts": select(CohortRow.digest, CohortRow.held).where(KEPT),
}


def _follow(session: Session, newer: Newer) -> list[str]:
    """The backup's results and cohorts stay, with what has been decided about them since."""
    if not (session.scalar(select(CohortRow.id).limit(1)) or newer.answers["results"]):
        return []
    _follow_cohorts(session, newer)
    return [
        "So are erasures, pins, labels and accepted results. Later results and cohorts are not "
        "restored, and their numbers are not used again. If a cohort was uploaded since, upload "
        "it again.",
        *_follow_results(session, newer),
    ]


def _follow_cohorts(session: Session, newer: Newer) -> None:
    held = {row["digest"]: row["held"] for row in newer.answers["cohorts"]}
    # An earlier restore may have left a cohort out of the newer state, where no erasure marks it.
    was_erasure = any(entry["action"] == "cohort.erased" for entry in newer.entries[1:])
    for row in session.scalars(select(CohortRow).where(KEPT)).all():
        if row.digest in held:
            row.held = row.held and held[row.digest]
        elif was_erasure:
            erase(row)


def _follow_results(session: Session, newer: Newer) -> list[str]:
    theirs = {row["version"]: row for row in newer.answers["results"]}
    ours = {row.version: row for row in session.scalars(select(ResultRow))}
    told = []
    for version, row in ours.items():
        later = theirs.get(version, {"held": row.held, "pinned": False, "pin_suspended": False})
        if row.pinned and not (later["pinned"] or later["pin_suspended"]):
            told.append(f"Result {version} is no longer pinned.")
        row.held, row.pinned = later["held"], later["pinned"]
        row.pin_suspended = later["pin_suspended"]
        if version in theirs:
            session.execute(delete(LabelRow).filter_by(result=version))
    session.add_all(LabelRow(**row) for row in newer.answers["labels"] if row["result"] in ours)
    lost = [version for version, row in theirs.items() if row["pinned"] and version not in ours]
    return told + [f"Result {version} was pinned, but is not in this backup." for version in lost]


def _suspend(session: Session) -> list[str]:
    sources, told = session.scalars(select(SourceRow)).all(), []
    for source in sources:
        admission.let_go(source, "suspended")
        source.state, source.last_error = "suspended", _WHY
    if sources:
        told.append("Any source may have withdrawn or been removed, so fits go without them all.")
    if pinned := session.scalar(select(ResultRow).where(ResultRow.pinned)):
        pinned.pinned, pinned.pin_suspended = False, True
        told.append(f"Result {pinned.version} may have been unpinned, so its pin is suspended.")
    if session.scalar(select(CohortRow.id).limit(1)):
        told.append("A cohort that was erased may be back. If so, run `fedsitl target forget`.")
    return told


def _suspended(session: Session) -> Iterator[Suspended]:
    for source in session.scalars(select(SourceRow).filter_by(state="suspended")).all():
        meaning = f"pulled from {source.url}" if source.url else "sends its releases"
        yield Suspended(f"source:{source.name}", meaning, partial(_reinstate, session, source))
    for version in session.scalars(select(ResultRow.version).where(ResultRow.pin_suspended)).all():
        pin = update(ResultRow).filter_by(version=version).values(pinned=True, pin_suspended=False)
        yield Suspended(f"pin:{version}", f"of result {version}", partial(session.execute, pin))


def _reinstate(session: Session, source: SourceRow) -> None:
    """A center that is pulled is asked again, as it knows best what it has withdrawn."""
    source.state, source.last_error = "never_seen", None
    if source.url or not (release := admission.set_aside(session, source, "suspended")):
        return
    # The cohort's study is the node's, which may have been amended during the suspension.
    if cohort := session.scalar(CURRENT):
        use_if_it_suits(session, source, release, load_cohort(cohort.snapshot).study)
    else:  # the node has yet to start, and judges the release then
        source.release, release.standing, source.state = release, "held", "ok"


def _outcome(session: Session) -> list[str]:
    if (row := session.execute(CANDIDATE).first()) is None:
        return []
    if not (gone := releases_used(session, row.version, GONE)):
        return [f"Result {row.version} is {'pinned, and ' if row.pinned else ''}current."]
    uses = " and ".join(f"release {r.version} of {r.name} ({r.standing})" for r in gone)
    if row.pinned:
        return [f"Result {row.version} is pinned, and so current, although it uses {uses}."]
    return [f"Result {row.version} uses {uses}, so no result is current until the node's next fit."]


RECOVERY = Recovery(
    PART,
    [
        Carried(ReleaseRow),
        Carried(SourceRow, deletes=True),
        Carried(CohortRow, ~KEPT, erases=True),
    ],
    [ResultRow.version, FitRow.id, CohortRow.id],
    _suspend,
    _suspended,
    _QUESTIONS,
    _follow,
    _outcome,
)
