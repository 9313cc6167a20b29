"""The targets that this center has joined, and any whose study differs from its own."""

from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import select

from fedsitl.exchange.documents.release import Release
from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError
from fedsitl.node.storage.database import Database, Page, Window, paged
from fedsitl.node.tokens import revoke_center
from fedsitl_source.tables import ReleaseRow, TargetRow

BY_NAME = select(TargetRow).order_by(TargetRow.name)


class TargetView(BaseModel, from_attributes=True):
    name: str
    url: str
    pulls: bool = Field(description="If not, each release is pushed to it")
    last_contact: datetime | None
    last_error: str | None
    joined_at: datetime
    amendment: str | None = Field(default=None, description="How its study differs from this one")


class Targets:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._heard: dict[str, str] = {}

    def hear(self, name: str, fingerprint: str, release: ReleaseRow) -> None:
        """Note, once for each change, that whoever pulls has another study than the release."""
        if fingerprint and self._heard.get(name) != fingerprint:
            self._heard[name] = fingerprint
            if fingerprint != Release.from_json(release.document).study_fingerprint:
                detail = f"Its study is not that of release {release.version}. Ask it for the file."
                audit.record_alone(self._database, "study.differs", name, detail)

    def page(self, window: Window) -> Page[TargetView]:
        return paged(self._database, BY_NAME, window, TargetView.model_validate)

    def find(self, name: str) -> TargetRow | None:
        with self._database.reading() as session:
            return session.get(TargetRow, name)

    def add(self, name: str, url: str, token: str, pulls: bool) -> None:
        row = TargetRow(name=name, url=url, token=token, pulls=pulls, offered=None)
        row.last_error = row.amendment = row.suspended_at = None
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
