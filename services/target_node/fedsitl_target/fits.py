"""The queue of fits. It lives in the database, so a crash loses none."""

from collections.abc import Callable
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import select, update
from sqlalchemy.orm import Session

from fedsitl.data.settings import FitSettings, chosen_bases
from fedsitl.data.site import Site
from fedsitl.exchange.result import Result
from fedsitl.node.database import Database, now
from fedsitl.node.problems import NotFoundError
from fedsitl.node.replies import Page, Window, paged
from fedsitl_target.inputs import Inputs
from fedsitl_target.results import add_result
from fedsitl_target.tables import FitRow, FitState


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

    def request(self, overrides: FitSettings, requester: str) -> FitView:
        """Queue a fit of what the node holds now. Settings that are not given are the site's."""
        given = {name: getattr(overrides, name) for name in overrides.model_fields_set}
        settings = self._site.spec.fit.model_copy(update=given)
        for choice in (settings.basis, settings.debias_basis):
            chosen_bases(self._site.study, choice)
        with self._database.writing() as session:
            self._queue_if_due(session)
            inputs = Inputs.current(session, settings).model_dump(mode="json")
            row = FitRow(automatic=False, trigger=f"requested by {requester}", inputs=inputs)
            session.add(row)
        self._changed()
        return FitView.model_validate(row)

    def claim(self) -> FitRow | None:
        """The next fit to run, now marked as running."""
        waiting = select(FitRow).where(FitRow.state == "queued").order_by(FitRow.id).limit(1)
        with self._database.writing() as session:
            if session.scalar(waiting) is None:
                self._queue_if_due(session)
            if row := session.scalar(waiting):
                row.state = "running"
            return row

    def requeue_interrupted(self) -> None:
        interrupted = update(FitRow).where(FitRow.state == "running")
        with self._database.writing() as session:
            session.execute(interrupted.values(state="queued", progress=0.0))

    def report(self, fit: int, progress: float) -> None:
        with self._database.writing() as session:
            session.get_one(FitRow, fit).progress = progress

    def finish(self, fit: int, result: Result) -> int:
        """Store the result and close the fit in one transaction. Returns the version."""
        with self._database.writing() as session:
            version = add_result(session, result)
            row = session.get_one(FitRow, fit)
            row.state, row.progress, row.result_version = "done", 1.0, version
            row.finished_at = now()
        return version

    def fail(self, fit: int, reason: str) -> None:
        with self._database.writing() as session:
            row = session.get_one(FitRow, fit)
            row.state, row.error, row.finished_at = "failed", reason, now()

    def view(self, fit: int) -> FitView:
        with self._database.reading() as session:
            row = session.get(FitRow, fit)
            if row is None:
                raise NotFoundError(f"There is no fit {fit}. GET /v1/fits lists them.")
            return FitView.model_validate(row)

    def page(self, window: Window) -> Page[FitView]:
        query = select(FitRow).order_by(FitRow.id.desc())
        return paged(self._database, query, window, FitView.model_validate)

    def _queue_if_due(self, session: Session) -> None:
        """A fit is due when the node holds other inputs than its last automatic fit had."""
        last = session.scalar(
            select(FitRow.inputs).where(FitRow.automatic).order_by(FitRow.id.desc()).limit(1)
        )
        inputs = Inputs.current(session, self._site.spec.fit)
        if trigger := inputs.changes_since(Inputs.model_validate(last) if last else None):
            session.add(
                FitRow(automatic=True, trigger=trigger, inputs=inputs.model_dump(mode="json"))
            )
