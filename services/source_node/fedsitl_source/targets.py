"""The targets that this center has joined, and telling them of new and withdrawn releases.

All calls go outward.
"""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar
from urllib.parse import quote

from pydantic import BaseModel, Field, ValidationError
from sqlalchemy import select

from fedsitl.data.schema import digest_of
from fedsitl.errors import FedsitlError
from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError, Problem
from fedsitl.node.peers.calls import Outbound, Reply, UnreachableError
from fedsitl.node.peers.messages import Withdrawals
from fedsitl.node.storage.database import Database, Page, Window, now, paged
from fedsitl.node.tokens import revoke_center
from fedsitl_source.releases import last_published, withdrawals
from fedsitl_source.tables import ReleaseRow, TargetRow

BY_NAME = select(TargetRow).order_by(TargetRow.name)

Answer = TypeVar("Answer", bound=BaseModel)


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


class RefusedError(FedsitlError):
    """A target has answered, and said no."""


@dataclass(frozen=True)
class _News:
    release: ReleaseRow | None
    withdrawals: Withdrawals

    @property
    def digest(self) -> str:
        return digest_of([self.release and self.release.digest, self.withdrawals.versions])


class _Held(BaseModel):
    digest: str


class _AsSeen(BaseModel):
    """The part of a target's view of this center that matters here."""

    last_error: str | None
    release: _Held | None


class Courier:
    """It follows state, so news that a target missed is sent at the next round."""

    def __init__(self, name: str, database: Database, outbound: Outbound) -> None:
        self._path = f"/v1/sources/{quote(name, safe='')}"
        self._database = database
        self._outbound = outbound

    async def deliver(self, insist: bool = False) -> list[TargetView]:
        """To each target that has not answered the present news, or with `insist` to all."""
        news, due = await asyncio.to_thread(self._prepare, insist)
        return await asyncio.gather(*(self._tell(target, news) for target in due))

    def _prepare(self, insist: bool) -> tuple[_News, list[TargetRow]]:
        """A release is audited before it goes, as a call that fails may still have carried it."""
        with self._database.writing() as session:
            last = last_published(session)
            news = _News(last if last and last.state == "published" else None, withdrawals(session))
            targets = session.scalars(BY_NAME).all() if last else []
            due = [target for target in targets if insist or target.answered != news.digest]
            for target in due:
                if news.release and not target.pulls and (insist or target.offered != news.digest):
                    subject = f"release {news.release.version}"
                    audit.record(session, "release.sent", subject, f"to {target.name}")
                target.offered = news.digest
        return news, due

    async def _tell(self, target: TargetRow, news: _News) -> TargetView:
        answered, error = True, None
        try:
            await self._send(target, news)
        except FedsitlError as failure:
            answered, error = isinstance(failure, RefusedError), failure.public
        return await asyncio.to_thread(self._note, target, news.digest if answered else None, error)

    async def _send(self, target: TargetRow, news: _News) -> None:
        async def call(method: str, path: str, content: bytes | None = None) -> _AsSeen:
            url = f"{target.url}{self._path}{path}"
            return read_answer(
                await self._outbound.call(method, url, target.token, content), _AsSeen
            )

        if news.withdrawals.versions:
            await call("POST", "/withdrawals", news.withdrawals.model_dump_json().encode())
        if news.release and not target.pulls:
            await call("PUT", "/release", news.release.document)
        elif news.release:
            seen = await call("POST", "/refresh")
            if seen.release is None or seen.release.digest != news.release.digest:
                why = audit.printable(
                    seen.last_error or "Check that this center's node is running."
                )
                raise UnreachableError(f"It has not pulled the release yet. {why}")

    def _note(self, target: TargetRow, answered: str | None, error: str | None) -> TargetView:
        with self._database.writing() as session:
            row = session.get(TargetRow, target.name) or target  # it may have been left meanwhile
            row.last_error = error
            if answered:
                row.answered, row.last_contact = answered, now()
        return TargetView.model_validate(row)


def read_answer(reply: Reply, model: type[Answer]) -> Answer:
    with suppress(ValidationError):
        if reply.status in (200, 201):
            return model.model_validate_json(reply.content)
        detail = audit.printable(Problem.model_validate_json(reply.content).detail)
        failure = UnreachableError if reply.may_pass else RefusedError
        raise failure(f"The target answered {reply.status}: {detail}")
    raise UnreachableError(
        f"The answer ({reply.status}) is not a target node's. Check its url and any proxy between."
    )
