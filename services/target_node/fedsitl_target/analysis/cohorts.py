"""The target's own cohort: read from its files or uploaded, and kept for each result."""

import io
import threading
import time
from collections.abc import Callable
from datetime import datetime

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.data.cohort import Cohort, Flow
from fedsitl.data.intake.assembly import Given
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.model.design.sample import Predictors
from fedsitl.model.design.trajectories import Trajectories
from fedsitl.node import audit
from fedsitl.node.logs import explain
from fedsitl.node.storage.database import Database
from fedsitl_target.tables import CohortRow, Origin

# A file that changed this recently may still be being written.
_SETTLE_SECONDS = 2.0
_NEWEST = select(CohortRow).order_by(CohortRow.id.desc()).limit(1)

_PARTS = ("starts", "times", "values")


class CohortView(BaseModel):
    digest: str
    origin: Origin
    created_at: datetime
    patients: int
    events: int
    competing_events: int | None = Field(default=None, description="Null if the study has none")
    flow: Flow
    file_error: str | None


class Cohorts:
    """The newer of two changes wins: an upload stands until the files' content changes."""

    def __init__(self, site: Site, database: Database, changed: Callable[[], None]) -> None:
        self._site = site
        self._database = database
        self._changed = changed
        self._reading = threading.Lock()
        self._stamps: list[tuple[float, int]] | None = None
        self._file_error: str | None = None

    def start(self) -> None:
        """Read the files. If they are bad, a stored cohort of the same study stands."""
        self._follow_files()
        with self._database.reading() as session:
            row = _last_cohort(session)
            study = load_cohort(row.snapshot).study if row else None
        if study is None or study.differences(self._site.study):
            raise FedsitlError("There is no cohort to fit until that is corrected.")

    def watch(self) -> None:
        """Read the files if they have changed and come to rest."""
        stamps = self._file_stamps()
        settled = all(abs(time.time() - modified) > _SETTLE_SECONDS for modified, _ in stamps)
        if stamps != self._stamps and settled:
            self._follow_files()

    def replace(self, uploads: Given) -> CohortView:
        """Take the uploaded tables, or without any read the files again."""
        with self._reading:
            cohort = self._read(uploads or None)
            self._store(cohort, "upload" if uploads else "files", insist=True)
        return self.view()

    def view(self) -> CohortView:
        with self._database.reading() as session:
            row = current_cohort(session)
            cohort = load_cohort(row.snapshot)
            return CohortView(
                digest=row.digest,
                origin=row.origin,
                created_at=row.created_at,
                patients=len(cohort),
                events=cohort.events,
                competing_events=cohort.competing_events if cohort.study.competing else None,
                flow=cohort.flow,
                file_error=self._file_error,
            )

    def load(self, digest: str) -> Cohort:
        query = select(CohortRow.snapshot).where(CohortRow.digest == digest)
        with self._database.reading() as session:
            return load_cohort(session.scalars(query.order_by(CohortRow.id.desc()).limit(1)).one())

    def _follow_files(self) -> None:
        with self._reading:
            self._stamps = self._file_stamps()
            try:
                self._store(self._read(None), "files", insist=False)
            except Exception as error:
                self._file_error = explain(error, "Reading the site's files")
                if not isinstance(error, FedsitlError):
                    self._stamps = None  # the fault may be the database's, so look again

    def _read(self, uploads: Given | None) -> Cohort:
        site = Site.load(self._site.path)
        if differences := self._site.study.differences(site.study):
            raise ConfigError(
                f"The study file has changed under the running node: {'; '.join(differences)}. "
                "Restart the node to adopt it."
            )
        self._site = site
        cohort = read_cohort(site, uploads)
        cohort.check_fittable(penalised=True)
        return cohort

    def _store(self, cohort: Cohort, origin: Origin, insist: bool) -> None:
        snapshot = dump_cohort(cohort)
        with self._database.writing() as session:
            last = _last_cohort(session, None if insist else origin)
            if last is None or (last.digest, last.origin) != (cohort.digest, origin):
                session.add(CohortRow(digest=cohort.digest, origin=origin, snapshot=snapshot))
                action = "cohort.uploaded" if origin == "upload" else "cohort.read"
                audit.record(session, action, cohort.digest, "; ".join(cohort.flow.lines()))
        if origin == "files":
            self._file_error = None
        self._changed()

    def _file_stamps(self) -> list[tuple[float, int]]:
        paths = [self._site.path, *map(self._site.locate, self._site.tables.values())]
        try:
            return [(status.st_mtime, status.st_size) for status in (path.stat() for path in paths)]
        except OSError:
            return []


def current_cohort(session: Session) -> CohortRow:
    """A node that has started always has one."""
    return session.scalars(_NEWEST).one()


def _last_cohort(session: Session, origin: Origin | None = None) -> CohortRow | None:
    return session.scalar(_NEWEST.where(CohortRow.origin == origin) if origin else _NEWEST)


def dump_cohort(cohort: Cohort) -> bytes:
    curves = {
        f"{part}_{index}": getattr(curve, part)
        for index, curve in enumerate(cohort.predictors.curves.values())
        for part in _PARTS
    }
    stream = io.BytesIO()
    np.savez_compressed(
        stream,
        study=cohort.study.model_dump_json(),
        flow=cohort.flow.model_dump_json(),
        time=cohort.time,
        event=cohort.event,
        competing=cohort.status == 2,
        fixed=cohort.predictors.fixed,
        **curves,
    )
    return stream.getvalue()


def load_cohort(content: bytes) -> Cohort:
    with np.load(io.BytesIO(content)) as arrays:
        study = Study.model_validate_json(str(arrays["study"]))
        curves = {
            curve.name: Trajectories(curve.domain, *(arrays[f"{part}_{index}"] for part in _PARTS))
            for index, curve in enumerate(study.curves)
        }
        predictors = Predictors(study.fixed_terms, arrays["fixed"], curves)
        flow = Flow.model_validate_json(str(arrays["flow"]))
        ids = tuple(map(str, range(len(predictors))))
        competing = arrays["competing"] if study.competing else None
        return Cohort(study, ids, predictors, arrays["time"], arrays["event"], flow, competing)
