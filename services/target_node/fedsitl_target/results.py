"""Stored results: numbered from 1, and never changed."""

import hashlib
from datetime import datetime
from functools import lru_cache

from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import Session, undefer

from fedsitl.exchange.result import Result
from fedsitl.node.database import Database
from fedsitl.node.problems import NotFoundError
from fedsitl.node.replies import Page, Window, paged
from fedsitl_target.tables import ResultRow

_NEWEST_FIRST = select(ResultRow).order_by(ResultRow.version.desc())


class ResultSummary(BaseModel, from_attributes=True):
    version: int
    created_at: datetime
    method: str
    trigger: str
    weights: dict[str, float]


class Results:
    def __init__(self, database: Database) -> None:
        self._database = database

    def page(self, window: Window) -> Page[ResultSummary]:
        return paged(self._database, _NEWEST_FIRST, window, ResultSummary.model_validate)

    def stored(self, version: int | None) -> ResultRow:
        """That version, or the latest for None."""
        query = _NEWEST_FIRST.options(undefer(ResultRow.document)).limit(1)
        with self._database.reading() as session:
            row = session.scalar(query if version is None else query.filter_by(version=version))
        if row is None:
            raise NotFoundError(
                "There is no such result yet. GET /v1/results lists those there are, and "
                "GET /v1/fits shows whether one is under way or has failed."
            )
        return row

    def load(self, version: int | None) -> Result:
        return _parse(self.stored(version).document)


def add_result(session: Session, result: Result) -> int:
    version = (session.scalar(select(func.max(ResultRow.version))) or 0) + 1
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
    return version


@lru_cache(maxsize=4)
def _parse(document: bytes) -> Result:
    return Result.from_json(document)
