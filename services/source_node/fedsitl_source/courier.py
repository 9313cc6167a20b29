"""Keeping each joined target up to date, and hearing of its amendments. All calls go outward."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError

from fedsitl.data.schema import digest_of
from fedsitl.data.site import SiteFile
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.exchange.documents.release import Release
from fedsitl.exchange.documents.suiting import remedy_for
from fedsitl.node import audit
from fedsitl.node.logs import log
from fedsitl.node.peers.calls import Outbound, Reply, UnreachableError, refusal_in_between
from fedsitl.node.peers.messages import MOST_WITHDRAWALS, StudyOffer, Withdrawals
from fedsitl.node.storage.database import Database, now
from fedsitl_source.releases import last_published, withdrawals
from fedsitl_source.tables import ReleaseRow, TargetRow
from fedsitl_source.targets import BY_NAME, TargetView

Answer = TypeVar("Answer", bound=BaseModel)

# A target audits each refusal. So the same news is offered again only in these rounds after the
# first refusal, and from then on after each longest rest.
_EARLY_RETRIES = (1, 2, 4, 8)
_LONGEST_REST = 16


class RefusedError(FedsitlError):
    """A target has answered, and said no."""


@dataclass(frozen=True)
class _News:
    last: ReleaseRow | None  # the last that was published, whatever became of it
    withdrawals: Withdrawals

    @property
    def release(self) -> ReleaseRow | None:
        return self.last if self.last and self.last.state == "published" else None

    @property
    def is_out(self) -> bool:
        return self.last is not None and self.last.state == "withdrawn"

    @property
    def digest(self) -> str:
        return digest_of([self.release and self.release.digest, self.withdrawals.versions])


@dataclass
class _Refusal:
    news: str  # its digest
    token: str
    rounds_since: int = 0


class _Held(BaseModel):
    version: int
    digest: str


class _AsSeen(BaseModel):
    """The part of a target's view of this center that matters here."""

    state: str
    last_error: str | None
    release: _Held | None
    pulling: bool = False


class Courier:
    """Each round asks what a target holds, so whatever it has missed or lost is sent again."""

    def __init__(self, site: Path, database: Database, outbound: Outbound) -> None:
        self._site, self._database, self._outbound = site, database, outbound
        self._path = f"/v1/sources/{quote(SiteFile.load(site).name, safe='')}"
        self._refusals: dict[str, _Refusal] = {}  # by the name of the target

    async def deliver(self, insist: bool = False) -> list[TargetView]:
        """With `insist`, the news is sent even to a target that has it."""
        news, targets = await asyncio.to_thread(self._news)
        return await asyncio.gather(*(self._tell(target, news, insist) for target in targets))

    def _news(self) -> tuple[_News, list[TargetRow]]:
        with self._database.reading() as session:
            news = _News(last_published(session), withdrawals(session))
            return news, list(session.scalars(BY_NAME)) if news.last else []

    async def _tell(self, target: TargetRow, news: _News, insist: bool) -> TargetView:
        if target.suspended_at:
            why = "It is suspended since a restore. `fedsitl confirm` reinstates it."
            return await asyncio.to_thread(self._note, target, False, why)
        if self._rests(target, news):
            return TargetView.model_validate(target)
        taken, error = False, None
        try:
            taken = await self._bring_up_to_date(target, news, insist)
        except FedsitlError as failure:
            error = failure.public
            if isinstance(failure, RefusedError):
                self._refusals.setdefault(target.name, _Refusal(news.digest, target.token))
        else:
            self._refusals.pop(target.name, None)
        return await asyncio.to_thread(self._note, target, taken, error)

    def _rests(self, target: TargetRow, news: _News) -> bool:
        """Whether a target that has refused this news is left alone in this round."""
        refusal = self._refusals.get(target.name)
        if refusal is None or (refusal.news, refusal.token) != (news.digest, target.token):
            self._refusals.pop(target.name, None)
            return False
        refusal.rounds_since += 1
        rounds = refusal.rounds_since
        return rounds not in _EARLY_RETRIES and rounds % _LONGEST_REST != 0

    async def _bring_up_to_date(self, target: TargetRow, news: _News, insist: bool) -> bool:
        """One round with one target. False while it is still fetching the release."""
        held = (await self._call(target, "GET", "")).release
        await self._send_withdrawals(target, news, held)
        their_study = await self._hear_of_amendment(target)
        if (release := news.release) is None or (_is_same(held, release) and not insist):
            return True
        if their_study:
            _check_suits(release, their_study)
        if target.pulls:
            return await self._have_pulled(target, release)
        await asyncio.to_thread(self._audit_departure, target, news, insist)
        await self._call(target, "PUT", "/release", release.document)
        return True

    async def _hear_of_amendment(self, target: TargetRow) -> Study | None:
        """Note how the target's study differs from this center's, and return it."""
        try:
            theirs = await self.study_of(target)
        except UnreachableError:  # a later version's study may not be readable here
            return None
        target.amendment = None
        with suppress(ConfigError):  # whatever needs this center's study says what is wrong with it
            changes = amendments(Study.load(study_file(self._site)), theirs)
            target.amendment = audit.printable("; ".join(changes)) or None
        return theirs

    async def _send_withdrawals(self, target: TargetRow, news: _News, held: _Held | None) -> None:
        """All of them in each round, since a target that was restored may have lost any."""
        if not (versions := news.withdrawals.versions):
            return
        if held and news.is_out and held.version > versions[-1]:
            # It holds a release that a restore has lost here, which goes with the last known one.
            versions = [*versions, held.version][-MOST_WITHDRAWALS:]
        path = "/withdrawals" if news.is_out else "/withdrawals?stays=true"
        body = Withdrawals(versions=versions).model_dump_json().encode()
        await self._call(target, "POST", path, body)

    async def _have_pulled(self, target: TargetRow, release: ReleaseRow) -> bool:
        seen = await self._call(target, "POST", "/refresh")
        fetched = _is_same(seen.release, release)
        if fetched or seen.pulling:
            return fetched
        why = audit.printable(seen.last_error or "Check that this center's node is running.")
        if seen.state in ("refused", "incompatible", "suspended"):
            raise RefusedError(f"It has not taken the release. It says: {why}")
        raise UnreachableError(f"It could not fetch the release from this center. It says: {why}")

    async def _call(
        self, target: TargetRow, method: str, path: str, content: bytes | None = None
    ) -> _AsSeen:
        url = f"{target.url}{self._path}{path}"
        return read_answer(await self._outbound.call(method, url, target.token, content), _AsSeen)

    async def study_of(self, target: TargetRow) -> Study:
        reply = await self._outbound.call("GET", f"{target.url}/v1/study", target.token)
        return read_answer(reply, StudyOffer).study

    def _audit_departure(self, target: TargetRow, news: _News, insist: bool) -> None:
        """Before it goes, as a call that fails may still have carried it. Not for each retry."""
        with self._database.writing() as session:
            row = session.get(TargetRow, target.name)
            if row and news.release and (insist or row.offered != news.digest):
                row.offered, subject = news.digest, f"release {news.release.version}"
                audit.record(session, "release.sent", subject, f"to {target.name}")

    def _note(self, target: TargetRow, taken: bool, error: str | None) -> TargetView:
        with self._database.writing() as session:
            row = session.get(TargetRow, target.name) or target  # it may have been left meanwhile
            if error and error != row.last_error:
                log.warning("Telling %s failed: %s", row.name, error)
            if target.amendment and target.amendment != row.amendment:
                audit.record(session, "study.differs", row.name, target.amendment)
            row.last_error, row.amendment = error, target.amendment
            if taken:
                row.offered, row.last_contact = None, now()
        return TargetView.model_validate(row)


def study_file(site: Path) -> Path:
    return site.parent / SiteFile.load(site).study


def amendments(ours: Study, theirs: Study) -> list[str]:
    """A phrase for each way in which a target's study differs from this center's."""
    return ours.differences(theirs) or ours.allowances(theirs)


def _is_same(held: _Held | None, release: ReleaseRow) -> bool:
    return held is not None and held.digest == release.digest


def _check_suits(release: ReleaseRow, theirs: Study) -> None:
    """A release that the target would refuse does not leave."""
    ours = Release.from_json(release.document).study
    if theirs.conflicts(ours):
        differences = audit.printable("; ".join(ours.differences(theirs)))
        raise FedsitlError(
            f"Its study rules out release {release.version}: {differences}. "
            f"{remedy_for(theirs, ours)}"
        )


def read_answer(reply: Reply, model: type[Answer]) -> Answer:
    with suppress(ValidationError):
        if reply.status in (200, 201):
            return model.model_validate_json(reply.content)
    if problem := reply.problem:
        failure = UnreachableError if reply.may_pass else RefusedError
        raise failure(f"The target answered {reply.status}: {audit.printable(problem.detail)}")
    if reply.status in (401, 403):
        raise UnreachableError(refusal_in_between(reply.status))
    raise UnreachableError(
        f"The answer ({reply.status}) is not a target node's. Check its url and any proxy between."
    )
