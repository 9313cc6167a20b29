"""The queue of fits, and the inputs that make one due. It is stored, so a crash loses none."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Self

from pydantic import BaseModel, Field
from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from fedsitl.data.schema import Schema
from fedsitl.data.settings import FitSettings, chosen_bases
from fedsitl.data.site import Site
from fedsitl.node import audit
from fedsitl.node.errors import BusyError, NotFoundError
from fedsitl.node.storage.database import Database, Page, Window, next_number, now, paged
from fedsitl.result import Result
from fedsitl_target.analysis import holds
from fedsitl_target.analysis.cohorts import current_cohort, sound_cohort
from fedsitl_target.analysis.results import add_result
from fedsitl_target.tables import (
    GONE,
    UNFINISHED,
    CohortRow,
    FitRow,
    FitState,
    ReleaseRow,
    SettingsRow,
    SourceRow,
)

MOST_WAITING = 20

# By the standing of the last release of a center that a fit no longer uses.
_LEFT = {
    "ruled_out": "ruled out by the amendment",
    "suspended": "suspended by a restore",
    "held": "left out while under review",
}


class Inputs(Schema):
    cohort: str
    releases: dict[str, str]  # center to digest
    settings: FitSettings

    @classmethod
    def current(cls, session: Session, settings: FitSettings) -> Self:
        held = select(SourceRow.name, SourceRow.release_digest).order_by(SourceRow.name)
        releases = {name: digest for name, digest in session.execute(held) if digest}
        return cls(cohort=current_cohort(session).digest, releases=releases, settings=settings)

    def without_holds(self, session: Session) -> Self:
        """Those of them whose result would not be held."""
        objected = holds.objected_releases(session)
        releases = {name: d for name, d in self.releases.items() if d not in objected}
        cohort = sound_cohort(session).digest
        return self.model_copy(update={"cohort": cohort, "releases": releases})

    def changes_since(self, earlier: "Inputs | None", session: Session) -> str:
        if earlier is None:
            return "first fit"
        centers = defaultdict(list)
        for name in sorted(self.releases.keys() | earlier.releases.keys()):
            now, before = self.releases.get(name), earlier.releases.get(name)
            if now and now != before:
                centers["published anew" if before else "joined"].append(name)
            elif not now:
                last = select(ReleaseRow.standing).filter_by(name=name)
                standings = session.scalars(last.order_by(ReleaseRow.received_at.desc()).limit(1))
                centers[_LEFT.get(standings.one(), "withdrawn")].append(name)
        changes = [f"{', '.join(names)} {what}" for what, names in centers.items()]
        if self.cohort != earlier.cohort:
            both = CohortRow.digest.in_((self.cohort, earlier.cohort))
            studies = set(session.scalars(select(CohortRow.study_fingerprint).where(both)))
            changes.append("study amended" if len(studies) > 1 else "cohort changed")
        if self.settings != earlier.settings:
            changes.append("settings changed")
        return "; ".join(changes)


class FitView(BaseModel, from_attributes=True):
    id: int
    state: FitState
    progress: float = Field(description="From 0 to 1")
    automatic: bool
    trigger: str
    error: str | None
    result_version: int | None
    created_at: datetime
    finished_at: datetime | None


class Fits:
    def __init__(self, site: Site, database: Database, changed: Callable[[], None]) -> None:
        self._site = site
        self._database = database
        self._changed = changed

    def start(self) -> None:
        with self._database.writing() as session:
            session.merge(SettingsRow(id=1, fit=self._site.spec.fit.model_dump(mode="json")))

    def request(self, overrides: FitSettings, requester: str) -> FitView:
        """Queue a fit of what the node holds now. Settings that are not given are the site's."""
        given = {name: getattr(overrides, name) for name in overrides.model_fields_set}
        for choice in (overrides.basis, overrides.debias_basis):
            chosen_bases(self._site.study, choice)
        with self._database.writing() as session:
            if (session.scalar(select(func.count()).where(UNFINISHED)) or 0) >= MOST_WAITING:
                raise BusyError(f"{MOST_WAITING} fits are waiting. Ask again when some are done.")
            _queue_if_due(session)
            settings = _site_settings(session).model_copy(update=given)
            inputs = Inputs.current(session, settings).model_dump(mode="json")
            row = FitRow(automatic=False, trigger=f"requested by {requester}", inputs=inputs)
            _queue(session, row)
            audit.record(session, "fit.requested", f"fit {row.id}", f"method {settings.method}")
        self._changed()
        return FitView.model_validate(row)

    def any_to_run(self) -> bool:
        """Whether a fit is due or unfinished, perhaps through another process's doing."""
        with self._database.reading() as session:
            return bool(
                session.scalar(select(FitRow.id).where(UNFINISHED).limit(1)) or _due(session)
            )

    def claim(self) -> FitRow | None:
        """The next fit to run, now marked as running."""
        waiting = select(FitRow).where(FitRow.state == "queued").order_by(FitRow.id).limit(1)
        with self._database.writing() as session:
            if session.scalar(waiting) is None:
                _queue_if_due(session)
            if row := session.scalar(waiting):
                _drop_gone_releases(session, row)
                row.state = "running"
            return row

    def requeue_interrupted(self) -> None:
        """For the process whose turn it is to fit: no other can be running one."""
        interrupted = update(FitRow).where(FitRow.state == "running")
        with self._database.writing() as session:
            session.execute(interrupted.values(state="queued", progress=0.0))

    def report(self, fit: int, progress: float) -> None:
        with self._database.writing() as session:
            session.execute(
                update(FitRow).filter_by(id=fit, state="running").values(progress=progress)
            )

    def finish(self, fit: int, result: Result, objections: Mapping[str, str]) -> None:
        """Store the result and close the fit in one transaction, unless another process has.

        If one of its releases has been withdrawn meanwhile, the fit runs again without that.
        """
        with self._database.writing() as session:
            row = session.get_one(FitRow, fit)
            if row.finished_at:
                return
            if _drop_gone_releases(session, row):
                row.state, row.progress = "queued", 0.0
                return
            if row.automatic:
                holds.note_findings(session, result, objections)
            row.result_version = add_result(session, result, row.automatic)
            row.state, row.progress, row.finished_at = "done", 1.0, now()

    def fail(self, fit: int, reason: str) -> None:
        with self._database.writing() as session:
            row = session.get_one(FitRow, fit)
            if row.finished_at is None:
                row.state, row.error, row.finished_at = "failed", reason, now()

    def view(self, fit: int) -> FitView:
        with self._database.reading() as session:
            row = session.get(FitRow, fit)
            if row is None:
                raise NotFoundError(f"There is no fit {fit}. GET /v1/fits lists them.")
            return FitView.model_validate(row)

    def recent(self) -> list[FitView]:
        """All that are unfinished and at least one that is not, newest first."""
        return self.page(Window(limit=MOST_WAITING + 3)).items

    def page(self, window: Window) -> Page[FitView]:
        query = select(FitRow).order_by(FitRow.id.desc())
        return paged(self._database, query, window, FitView.model_validate)


def _site_settings(session: Session) -> FitSettings:
    return FitSettings.model_validate(session.get_one(SettingsRow, 1).fit)


def _due(session: Session) -> FitRow | None:
    """A fit is due when the node holds other inputs than its last automatic fit had.

    No hold may keep a withdrawn release in use. So a fit without all that is held comes first.
    """
    last = session.scalar(
        select(FitRow.inputs).where(FitRow.automatic).order_by(FitRow.id.desc()).limit(1)
    )
    inputs = Inputs.current(session, _site_settings(session))
    if holds.withdrawal_is_pending(session):
        inputs = inputs.without_holds(session)
    if trigger := inputs.changes_since(Inputs.model_validate(last) if last else None, session):
        return FitRow(automatic=True, trigger=trigger, inputs=inputs.model_dump(mode="json"))
    return None


def _drop_gone_releases(session: Session, fit: FitRow) -> bool:
    """Whether any has gone since the fit was queued. Its trigger then says so."""
    queued = Inputs.model_validate(fit.inputs)
    stored = select(ReleaseRow.digest).where(ReleaseRow.digest.in_(queued.releases.values()))
    if not (gone := set(session.scalars(stored.where(GONE)))):
        return False
    releases = {name: digest for name, digest in queued.releases.items() if digest not in gone}
    for name, digest in Inputs.current(session, queued.settings).releases.items():
        if name in queued.releases:
            releases.setdefault(name, digest)  # a center that stays in has a later one
    inputs = queued.model_copy(update={"releases": releases})
    fit.inputs = inputs.model_dump(mode="json")
    fit.trigger = f"{fit.trigger}; {inputs.changes_since(queued, session)}"
    return True


def _queue_if_due(session: Session) -> None:
    if fit := _due(session):
        _queue(session, fit)


def _queue(session: Session, fit: FitRow) -> None:
    fit.id = next_number(session, FitRow.id)
    session.add(fit)
    session.flush()
