"""The target's own cohort: read from its files or uploaded, and kept until it is erased."""

import io
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime

import numpy as np
from pydantic import BaseModel, Field
from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.data.cohort import Cohort
from fedsitl.data.flow import Flow
from fedsitl.data.intake.loading import Given
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.model.design.sample import Predictors
from fedsitl.model.design.trajectories import Trajectories
from fedsitl.node import audit
from fedsitl.node.errors import GoneError, NotFoundError
from fedsitl.node.logs import explain
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database, next_number, now
from fedsitl.node.watching import Export, Files
from fedsitl_target.tables import UNFINISHED, CohortRow, FitRow, Origin

_NEWEST = select(CohortRow).order_by(CohortRow.id.desc()).limit(1)
KEPT = CohortRow.erased_at.is_(None)
CURRENT = _NEWEST.where(KEPT)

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
    held: bool = Field(default=False, description="It has shrunk, so its results await an admin")


class Erasure(BaseModel):
    erased: int = Field(description="Cohorts")
    awaited: int = Field(description="Earlier cohorts that fits under way still need")
    current: CohortView = Field(description="The cohort that is kept")


class Cohorts:
    """The newer of two changes wins: an upload stands until the files' content changes."""

    def __init__(
        self, site: Site, settings: NodeSettings, database: Database, changed: Callable[[], None]
    ) -> None:
        self._site = site
        self._database = database
        self._changed = changed
        self._reading = threading.Lock()
        self._files = Files(site.path, settings)
        self._file_error: str | None = None

    def start(self) -> None:
        """Read the files. If they are bad, a stored cohort of the same study stands."""
        self._follow_files()
        if not self._is_of_this_study():
            raise FedsitlError("There is no cohort to fit until that is corrected.")

    def watch(self) -> None:
        if self._files.are_due():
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
                held=row.held,
            )

    def load(self, digest: str) -> Cohort:
        with self._database.reading() as session:
            if row := stored_cohort(session, digest):
                return replace(load_cohort(row.snapshot), stored_digest=row.digest)
        raise GoneError("Its cohort has been erased. Ask for a new fit.")

    def forget(self) -> Erasure:
        """Erase all but the current cohort, which is read anew first, and those that fits need."""
        if self._is_of_this_study():
            self._follow_files()
        with self._database.writing() as session:
            current = current_cohort(session)
            unfinished = session.scalars(select(FitRow.inputs).where(UNFINISHED))
            needed = {inputs["cohort"] for inputs in unfinished}
            others = select(CohortRow).where(KEPT, CohortRow.digest != current.digest)
            rows = session.scalars(others.where(CohortRow.digest.not_in(needed))).all()
            for row in rows:
                erase(row)
            erased = {row.digest for row in rows}
            detail = f"{len(erased)} cohorts: {', '.join(sorted(d[:12] for d in erased))}"
            audit.record(session, "cohort.erased", f"all but {current.digest}", detail)
        try:
            self._database.scrub(CohortRow.__tablename__)
        except FedsitlError as error:
            audit.record_alone(self._database, "cohort.uncleared", "erased cohorts", error.public)
            raise type(error)(f"The erasure is not finished. {error} Then run it again.") from None
        awaited = len(needed - {current.digest})
        return Erasure(erased=len(erased), awaited=awaited, current=self.view())

    def _is_of_this_study(self) -> bool:
        with self._database.reading() as session:
            row = session.scalar(CURRENT)
            return bool(row and not load_cohort(row.snapshot).study.differences(self._site.study))

    def _follow_files(self) -> None:
        with self._reading:
            try:
                self._store(self._read(None), "files", insist=False)
            except Exception as error:
                self._file_error = explain(error, "Reading the site's files")
                if not isinstance(error, FedsitlError):
                    self._files.forget()  # the fault may be the database's, so look again

    def _read(self, uploads: Given | None) -> Cohort:
        with nullcontext() if uploads else self._files.reading():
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
        with self._database.writing() as session:
            last = current = session.scalar(CURRENT)
            if current and current.origin != origin and not insist:
                last = session.scalar(_NEWEST.where(CohortRow.origin == origin))
            if not (current and last and (last.content, last.origin) == (cohort.digest, origin)):
                _add(session, cohort, origin, self._site)
            elif last is current and (stored := load_cohort(last.snapshot)).study != cohort.study:
                last.snapshot = dump_cohort(replace(stored, study=cohort.study))  # another range
        if origin == "files":
            self._file_error = None
        self._changed()


def current_cohort(session: Session) -> CohortRow:
    if row := session.scalar(CURRENT):
        return row
    raise NotFoundError("This target has no cohort yet. Start its node once.")


def sound_cohort(session: Session) -> CohortRow:
    """The newest that is not held, if it is kept and of today's study. Or else the current one."""
    current = current_cohort(session)
    alike = CohortRow.study_fingerprint == current.study_fingerprint
    return session.scalar(CURRENT.where(~CohortRow.held, alike)) or current


def stored_cohort(session: Session, digest: str) -> CohortRow | None:
    return session.scalar(CURRENT.where(CohortRow.digest == digest))


def erase(row: CohortRow) -> None:
    """Its counts and digests stay. `Database.scrub` must follow the commit."""
    row.snapshot, row.erased_at = b"", now()


def _add(session: Session, cohort: Cohort, origin: Origin, site: Site) -> None:
    """It is held if it has lost much of the last cohort that was not."""
    sound = session.scalar(_NEWEST.where(~CohortRow.held))
    files = site if origin == "files" else None
    shrinkage = _export(sound).shrinkage_to(cohort, files) if sound else None
    cohort = cohort.warned(shrinkage)
    row = CohortRow(
        id=next_number(session, CohortRow.id),
        digest=cohort.digest,
        content=cohort.digest,
        origin=origin,
        snapshot=dump_cohort(cohort),
        study_fingerprint=cohort.study.fingerprint,
        sizes=cohort.sizes,
        held=shrinkage is not None,
    )
    session.add(row)
    action: audit.Action = "cohort.uploaded" if origin == "upload" else "cohort.read"
    audit.record(session, action, cohort.digest, "; ".join(cohort.flow.lines()))


def _export(row: CohortRow) -> Export:
    if row.erased_at:  # at least as many were read as were analysed
        return Export(row.study_fingerprint, None, row.sizes, row.sizes["patients"])
    cohort = load_cohort(row.snapshot)
    return Export(row.study_fingerprint, cohort.study, row.sizes, cohort.flow.patients_read)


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
            for index, curve in enumerate(study.recorded_curves)
        }
        predictors = Predictors(study.patient_terms, arrays["fixed"], curves)
        flow = Flow.model_validate_json(str(arrays["flow"]))
        ids = tuple(map(str, range(len(predictors))))
        competing = arrays["competing"] if study.competing else None
        return Cohort(study, ids, predictors, arrays["time"], arrays["event"], flow, competing)
