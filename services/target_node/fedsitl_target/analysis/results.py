"""Stored results: numbered and never changed; which is current; and their labels."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BaseModel, Field, StringConstraints
from sqlalchemy import Select, bindparam, exists, func, select, update
from sqlalchemy.orm import Session

from fedsitl.data.schema import Digest
from fedsitl.exchange.documents.warning_codes import Caution, WarningCode
from fedsitl.node import audit
from fedsitl.node.errors import ConflictError, NotFoundError
from fedsitl.node.storage.database import ANY, Database, FloorRow, Page, Window, next_number, paged
from fedsitl.reporting.report import Sections, overall_of, report_html, sections_of
from fedsitl.result import Result
from fedsitl_target.analysis import holds
from fedsitl_target.analysis.cohorts import KEPT, stored_cohort
from fedsitl_target.tables import (
    GONE,
    CohortRow,
    LabelRow,
    ReleaseRow,
    ResultRow,
    Standing,
    UseRow,
    releases_used,
    uses_release,
)

_NEWEST_FIRST = select(ResultRow).order_by(ResultRow.version.desc())
_LATEST = select(func.max(ResultRow.version))
_IS_RESTORED = exists().where(
    FloorRow.name.in_((ResultRow.__tablename__, ANY)), FloorRow.floor >= ResultRow.version
)
# The result that is current unless it is barred: a restore does not put a withdrawn release back
# in use, even for the while until the next fit.
CANDIDATE = (
    select(
        ResultRow.version,
        ResultRow.pinned,
        (~ResultRow.pinned & _IS_RESTORED & uses_release(GONE)).label("barred"),
    )
    .where(ResultRow.pinned | (ResultRow.automatic & ~ResultRow.held))
    .order_by(ResultRow.pinned.desc(), ResultRow.version.desc())
    .limit(1)
)
_WITHDRAWN = (
    select(UseRow.result, ReleaseRow)
    .join(ReleaseRow)
    .where(ReleaseRow.standing.in_(("withdrawn", "removed")))
    .where(UseRow.result.in_(bindparam("versions", expanding=True)))
    .order_by(ReleaseRow.name)
)


Label = Annotated[str, StringConstraints(pattern=r"^\w([\w .,()-]*[\w)])?$", max_length=60)]

_MOST_LABELS = 20
_NO_SUCH_RESULT = (
    "There is no such result yet. GET /v1/results lists those there are, and "
    "GET /v1/fits shows whether one is under way or has failed."
)


class ResultQuery(Window):
    label: Label | None = Field(default=None, description="Only those that have this label")
    release: Digest | None = Field(default=None, description="Only those that used this release")


class WithdrawnRelease(BaseModel, from_attributes=True):
    name: str
    version: int
    digest: str
    standing: Standing = Field(description="`withdrawn` by its center, or `removed` here")

    @property
    def notice(self) -> str:
        how = "withdrawn by that center" if self.standing == "withdrawn" else "withdrawn"
        return (
            f"This result uses release {self.version} of {self.name}, which has since been {how}."
        )


class ResultSummary(BaseModel, from_attributes=True):
    version: int
    created_at: datetime
    method: str
    trigger: str
    weights: dict[str, float]
    withdrawn: list[WithdrawnRelease] = Field(
        default=[], description="The releases that it used and that have been withdrawn since"
    )
    automatic: bool = Field(default=True, description="If not, it is a trial that was asked for")
    held: bool = Field(default=False, description="It awaits an admin, and is not current")
    held_because: list[str] = Field(default=[], description="Why, and what an admin can do")
    held_for: list[str] = Field(default=[], description="The sources whose releases hold it")
    pinned: bool = False
    current: bool = Field(default=False, description="Whether it is the one that everyone sees")
    labels: list[str] = []
    recomputable: bool = Field(default=True, description="False once its cohort has been erased")

    def cautions(self, asked: int | str) -> list[Caution]:
        """For whoever relies on this result, having asked for that version."""
        cautions = [(WarningCode.RELEASE_WITHDRAWN, release.notice) for release in self.withdrawn]
        cautions += [(WarningCode.RESULT_HELD, reason) for reason in self.held_because]
        if self.current or asked == "current":
            return cautions
        what = "not" if self.automatic else "a trial fit, and not"
        standing = (
            f"Result {self.version} is {what} the current result. For the one that everyone "
            'sees, ask for the version "current".'
        )
        return [(WarningCode.RESULT_NOT_CURRENT, standing), *cautions]


class Results:
    def __init__(self, database: Database) -> None:
        self._database = database
        # A stored result never changes, so what is kept here cannot go stale. Parsing one takes as
        # long as answering from it, and its figures take seconds.
        self._parsed = lru_cache(maxsize=4)(lambda v: Result.from_json(self.stored(v)[0]))
        overall = lru_cache(maxsize=4)(lambda v: overall_of(self.load(v)))
        self._drawn = lru_cache(maxsize=16)(
            lambda v, tau: sections_of(self.load(v), tau, overall(v))
        )

    def page(self, query: ResultQuery) -> Page[ResultSummary]:
        wanted = _NEWEST_FIRST
        if query.release:
            wanted = wanted.join(UseRow).where(UseRow.release == query.release)
        if query.label:
            wanted = wanted.join(LabelRow).where(LabelRow.label == query.label)
        return self._page(wanted, query)

    def summary(self, version: int | str) -> ResultSummary:
        found = self._page(_NEWEST_FIRST.filter_by(version=self.number(version)), Window())
        if not found.items:
            raise NotFoundError(_NO_SUCH_RESULT)
        return found.items[0]

    def notices(self, version: int) -> list[str]:
        """What a reader must know that the result itself cannot say."""
        summary = self.summary(version)
        sentences = [release.notice for release in summary.withdrawn] + summary.held_because
        if not summary.recomputable:
            sentences.append(
                "Its cohort has been erased, so this result can no longer be recomputed."
            )
        return sentences

    def accept(self, version: int | str) -> ResultSummary:
        with self._changing(version) as (session, row):
            if row.held:
                holds.lift(session, row)
        return self.summary(row.version)

    def pin(self, version: int | str, pinned: bool) -> ResultSummary:
        """A pinned result is current, whatever comes after it. Only one is pinned at a time."""
        with self._changing(version) as (session, row):
            if pinned and row.held:
                raise ConflictError(f"Result {row.version} is held for review. Accept it first.")
            suspended = update(ResultRow).where(ResultRow.pin_suspended)
            session.execute(suspended.values(pin_suspended=False))  # this is the later word
            if row.pinned != pinned:
                session.execute(update(ResultRow).where(ResultRow.pinned).values(pinned=False))
                row.pinned = pinned
                action: audit.Action = "result.pinned" if pinned else "result.unpinned"
                audit.record(session, action, f"result {row.version}")
        return self.summary(row.version)

    def label(self, version: int | str, label: str, attached: bool) -> ResultSummary:
        with self._changing(version) as (session, row):
            known = session.get(LabelRow, (row.version, label))
            if attached and not known:
                count = session.scalar(select(func.count()).where(LabelRow.result == row.version))
                if (count or 0) >= _MOST_LABELS:
                    raise ConflictError(f"It has {_MOST_LABELS} labels. Remove one first.")
                session.add(LabelRow(result=row.version, label=label))
                audit.record(session, "result.labelled", f"result {row.version}", label)
            elif known and not attached:
                session.delete(known)
                audit.record(session, "result.unlabelled", f"result {row.version}", label)
        return self.summary(row.version)

    def stored(self, version: int | str) -> tuple[bytes, str]:
        """The document and its digest."""
        query = select(ResultRow.document, ResultRow.digest).filter_by(version=self.number(version))
        if row := self._database.first(query):
            return row.document, row.digest
        raise NotFoundError(_NO_SUCH_RESULT)

    def load(self, version: int | str) -> Result:
        return self._parsed(self.number(version))

    def sections(self, version: int, tau: float | None) -> Sections:
        return self._drawn(version, tau)

    def report(self, version: int | str, tau: float | None) -> str:
        number = self.number(version)
        return report_html(self.sections(number, tau), self.notices(number))

    def latest(self) -> int:
        """0 before the first result."""
        row = self._database.first(_LATEST)
        return int(row[0] or 0) if row else 0

    def current(self) -> int:
        """The pinned result, or else the newest automatic one that is not held. 0 without any."""
        row = self._database.first(CANDIDATE)
        return int(row.version) if row and not row.barred else 0

    def number(self, version: int | str) -> int:
        """Of a version as a route names it."""
        if version != "current":
            return self.latest() if version == "latest" else int(version)
        if not (number := self.current()) and self.latest():
            raise NotFoundError(
                "No result is current: each is a trial, is held, or came from a backup and uses a "
                "release that is gone. Wait for a fit, or have an admin pin or accept one."
            )
        return number

    def _page(self, query: Select[Any], window: Window) -> Page[ResultSummary]:
        page = paged(self._database, query, window, ResultSummary.model_validate)
        items, current = {item.version: item for item in page.items}, self.current()
        kept = exists().where(KEPT, CohortRow.digest == ResultRow.cohort)
        with self._database.reading() as session:
            for version, row in session.execute(_WITHDRAWN, {"versions": list(items)}):
                items[version].withdrawn.append(WithdrawnRelease.model_validate(row))
            labels = select(LabelRow).where(LabelRow.result.in_(items)).order_by(LabelRow.label)
            for label in session.scalars(labels):
                items[label.result].labels.append(label.label)
            erased = select(ResultRow.version).where(ResultRow.version.in_(items), ~kept)
            for version in session.scalars(erased):
                items[version].recomputable = False
            for item in (item for item in page.items if item.held):
                objected = releases_used(session, item.version, holds.OBJECTED)
                item.held_for = [release.name for release in objected]
                item.held_because = holds.reasons(session, item.version)
        if current in items:
            items[current].current = True
        return page

    @contextmanager
    def _changing(self, version: int | str) -> Iterator[tuple[Session, ResultRow]]:
        number = self.number(version)
        with self._database.writing() as session:
            if (row := session.get(ResultRow, number)) is None:
                raise NotFoundError(_NO_SUCH_RESULT)
            yield session, row


def add_result(session: Session, result: Result, automatic: bool) -> int:
    version, digest = next_number(session, ResultRow.version), result.provenance.cohort_digest
    cohort = stored_cohort(session, digest)
    objected = holds.objected_releases(session) & {s.release_digest for s in result.sources}
    held = bool(objected) or (cohort is not None and cohort.held)
    document = result.model_copy(update={"version": version}).to_json().encode()
    session.add(
        ResultRow(
            version=version,
            digest=hashlib.sha256(document).hexdigest(),
            method=result.method,
            trigger=result.provenance.trigger,
            weights=result.weights,
            document=document,
            cohort=digest,
            automatic=automatic,
            held=held,
        )
    )
    session.flush()
    session.add_all(UseRow(result=version, release=s.release_digest) for s in result.sources)
    session.flush()
    audit.record(session, "result.stored", f"result {version}", result.provenance.trigger)
    if held:
        why = " ".join(holds.reasons(session, version))
        audit.record(session, "result.held", f"result {version}", why)
    return version
