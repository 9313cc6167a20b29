"""The targets that this center has joined."""

from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import select

from fedsitl.node import audit
from fedsitl.node.database import Database
from fedsitl.node.problems import NotFoundError
from fedsitl.node.replies import Page, Window, paged
from fedsitl.node.tokens import revoke_center
from fedsitl_source.tables import TargetRow

BY_NAME = select(TargetRow).order_by(TargetRow.name)


class TargetView(BaseModel, from_attributes=True):
    name: str
    url: str
    pulls: bool = Field(description="If not, each release is pushed to it")
    last_contact: datetime | None
    last_error: str | None
    joined_at: datetime


class Targets:
    def __init__(self, database: Database) -> None:
        self._database = database

    def page(self, window: Window) -> Page[TargetView]:
        return paged(self._database, BY_NAME, window, TargetView.model_validate)

    def url_of(self, name: str) -> str | None:
        with self._database.reading() as session:
            return session.scalar(select(TargetRow.url).filter_by(name=name))

    def add(self, name: str, url: str, token: str, pulls: bool) -> None:
        row = TargetRow(name=name, url=url, token=token, pulls=pulls, offered=None, answered=None)
        with self._database.writing() as session:
            session.merge(row)
            audit.record(session, "target.joined", name, url)

    def leave(self, name: str) -> None:
        """It is told nothing more and can pull no more. It keeps the releases that it has."""
        with self._database.writing() as session:
            row = session.get(TargetRow, name)
            if row is None:
                raise NotFoundError(f'This center has not joined "{name}". List the targets.')
            session.delete(row)
            revoke_center(session, name, "source", "peer")
            audit.record(session, "target.left", name, row.url)
