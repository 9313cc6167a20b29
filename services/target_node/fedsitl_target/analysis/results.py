"""Stored results: numbered from 1, and never changed."""

import hashlib
from collections import defaultdict
from datetime import datetime
from functools import lru_cache

from pydantic import BaseModel, Field
from sqlalchemy import bindparam, func, select
from sqlalchemy.orm import Session

from fedsitl.data.schema import Digest
from fedsitl.node.errors import NotFoundError
from fedsitl.node.storage.database import Database, Page, Window, paged
from fedsitl.reporting.report import Sections, report_html, sections_of
from fedsitl.result import Result
from fedsitl_target.tables import ReleaseRow, ResultRow, Standing, UseRow

_NEWEST_FIRST = select(ResultRow).order_by(ResultRow.version.desc())
_LATEST = select(func.max(ResultRow.version))
_WITHDRAWN = (
    select(UseRow.result, ReleaseRow)
    .join(ReleaseRow)
    .where(ReleaseRow.standing.in_(("withdrawn", "removed")))
    .where(UseRow.result.in_(bindparam("versions", expanding=True)))
    .order_by(ReleaseRow.name)
)


class ResultQuery(Window):
    release: Digest | None = Field(default=None, description="Only those that used this release")


class WithdrawnRelease(BaseModel, from_attributes=True):
    name: str
    version: int
    digest: str
    standing: Standing = Field(description="`withdrawn` by its center, or `removed` here")


class ResultSummary(BaseModel, from_attributes=True):
    version: int
    created_at: datetime
    method: str
    trigger: str
    weights: dict[str, float]
    withdrawn: list[WithdrawnRelease] = Field(
        default=[], description="The releases that it used and that have been withdrawn since"
    )


class Results:
    def __init__(self, database: Database) -> None:
        self._database = database
        # A stored result never changes, so what is kept here cannot go stale.
        self._stored = lru_cache(maxsize=4)(self._read)
        self._parsed = lru_cache(maxsize=4)(lambda v: Result.from_json(self._stored(v)[0]))
        self._drawn = lru_cache(maxsize=16)(lambda v, tau: sections_of(self.load(v), tau))

    def page(self, query: ResultQuery) -> Page[ResultSummary]:
        wanted = _NEWEST_FIRST
        if query.release:
            wanted = wanted.join(UseRow).where(UseRow.release == query.release)
        page = paged(self._database, wanted, query, ResultSummary.model_validate)
        withdrawn = self.withdrawn([item.version for item in page.items])
        for item in page.items:
            item.withdrawn = withdrawn[item.version]
        return page

    def withdrawn(self, versions: list[int]) -> defaultdict[int, list[WithdrawnRelease]]:
        """For each of these results, the releases in it that are no longer to be used."""
        found = defaultdict(list)
        with self._database.reading() as session:
            for version, row in session.execute(_WITHDRAWN, {"versions": versions}):
                found[version].append(WithdrawnRelease.model_validate(row))
        return found

    def notices(self, version: int) -> list[str]:
        """What has happened to a result's inputs since it was made."""
        return [
            f"This result uses release {release.version} of {release.name}, which has since been "
            f"withdrawn{' by that center' * (release.standing == 'withdrawn')}."
            for release in self.withdrawn([version])[version]
        ]

    def stored(self, version: int | str) -> tuple[bytes, str]:
        """The document and its digest."""
        return self._stored(self.number(version))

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

    def number(self, version: int | str) -> int:
        """Of a version as a route names it."""
        return self.latest() if version == "latest" else int(version)

    def _read(self, version: int) -> tuple[bytes, str]:
        query = select(ResultRow.document, ResultRow.digest).filter_by(version=version)
        with self._database.reading() as session:
            if row := session.execute(query).first():
                return row.document, row.digest
        raise NotFoundError(
            "There is no such result yet. GET /v1/results lists those there are, and "
            "GET /v1/fits shows whether one is under way or has failed."
        )


def add_result(session: Session, result: Result) -> int:
    version = (session.scalar(_LATEST) or 0) + 1
    document = result.model_copy(update={"version": version}).to_json().encode()
    session.add(
        ResultRow(
            version=version,
            digest=hashlib.sha256(document).hexdigest(),
            method=result.method,
            trigger=result.provenance.trigger,
            weights=result.weights,
            document=document,
        )
    )
    session.flush()
    session.add_all(UseRow(result=version, release=s.release_digest) for s in result.sources)
    return version
