"""The registered source centers, and the state of each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from pydantic import BaseModel, Field, computed_field
from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.data.schema import CenterName
from fedsitl.data.site import Site
from fedsitl.data.study import Study
from fedsitl.exchange.documents.release import Release
from fedsitl.exchange.documents.signature import PublicKey
from fedsitl.exchange.documents.suiting import remedy_for
from fedsitl.node import audit
from fedsitl.node.addresses import AllowList, Guard, is_loopback
from fedsitl.node.errors import NotFoundError
from fedsitl.node.logs import current_actor, log
from fedsitl.node.peers.messages import PullAddress
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database, Page, Window, now, paged
from fedsitl.node.tokens import TokenRow, peer_tokens, revoke_center
from fedsitl_target.network import admission
from fedsitl_target.tables import ReleaseRow, SourceRow, SourceState

_NOT_SUSPENDED = SourceRow.state != "suspended"


class Registration(PullAddress):
    name: CenterName = Field(description="As in the center's own site file")
    public_key: PublicKey | None = Field(
        default=None, description="To pin now. By default, that of its first signed release"
    )


class HeldRelease(BaseModel, from_attributes=True):
    version: int
    digest: str
    patients: int
    events: int
    received_at: datetime
    differences: list[str] = Field(default=[], description="Of its study from this node's")

    @computed_field(description="Since it was received")  # type: ignore[prop-decorator]
    @property
    def age_days(self) -> int:
        return (now() - self.received_at).days


class SourceView(BaseModel, from_attributes=True):
    name: str
    url: str | None
    state: SourceState
    last_contact: datetime | None
    last_error: str | None
    registered_at: datetime
    public_key: str | None = Field(description="Once it is pinned, every release must bear it")
    release: HeldRelease | None = Field(description="In use, whatever the state")
    pulling: bool = Field(default=False, description="Whether the pull just asked for goes on")


class ListedSource(SourceView):
    """With what the fits have found. That rests on this center's patients, so no peer sees it."""

    out_of_line: list[str] = Field(
        default=[], description="The terms in which its release is unlike the other centers"
    )
    objection: str | None = Field(default=None, description="Why results of its release are held")


@dataclass(frozen=True)
class Address:
    """What a pull needs."""

    name: str
    url: str
    token: str = field(repr=False)
    etag: str | None


class Registry:
    def __init__(
        self, site: Site, settings: NodeSettings, database: Database, changed: Callable[[], None]
    ) -> None:
        self._site = site
        self._signed_only = settings.require_signatures
        self._database = database
        self._changed = changed
        self._studies: dict[str, Study] = {}  # by the digest of a release
        self._parsed: dict[str, Release] = {}  # likewise
        self.guard = Guard(
            AllowList.parse(settings.allowed_sources),
            plain_http=settings.call_plain_http,
            loopback=settings.is_local,
        )

    @property
    def study(self) -> Study:
        return self._site.study

    def start(self) -> None:
        """Let go of the releases that the study now rules out, and take back any that suit it."""
        with self._database.writing() as session:
            for row in session.scalars(select(SourceRow).where(_NOT_SUSPENDED)).all():
                if not (release := row.release or admission.set_aside(session, row, "ruled_out")):
                    continue
                was_in_use = row.release is not None
                if use_if_it_suits(session, row, release, self.study) and not was_in_use:
                    audit.record(session, "release.accepted", row.name, "it suits the study again")

    def register(self, registration: Registration) -> bool:
        """Add a center, or give a known one a new address. True if it is new."""
        with self._database.writing() as session:
            return self.enrol(session, registration)

    def enrol(self, session: Session, registration: Registration) -> bool:
        """`register`, as part of a larger transaction."""
        if registration.url:
            # A proxy on this machine can bring in callers from afar, who may not name loopback.
            near = is_loopback(current_actor().address or "localhost")
            replace(self.guard, loopback=self.guard.loopback and near).check_url(registration.url)
        known = session.get(SourceRow, registration.name)
        row = known or self._new_row(session, registration.name)
        row.url, row.token, row.etag = registration.url, registration.token, None
        if row.state == "suspended":
            _mark(row, "never_seen", contact=False)
        audit.record(session, "source.registered", row.name, row.url or "it pushes")
        if registration.public_key:
            admission.pin(session, row, registration.public_key)
        return known is None

    def remove(self, name: str) -> None:
        """Its pinned key is forgotten, and its invitations and the token from one are revoked."""
        with self._database.writing() as session:
            admission.expel(session, _find(session, name))
            audit.record(session, "source.removed", name)
            revoke_center(session, name, "target", "peer", "invited")
        self._changed()

    def view(self, name: str) -> SourceView:
        with self._database.reading() as session:
            return self._view(peer_tokens(session, "target"), _find(session, name))

    def page(self, window: Window) -> Page[ListedSource]:
        with self._database.reading() as session:
            view = partial(self._listed, peer_tokens(session, "target"))
        return paged(self._database, select(SourceRow).order_by(SourceRow.name), window, view)

    def addresses(self, name: str | None = None) -> list[Address]:
        """Of every center that is pulled, or of the named one if it is."""
        with self._database.reading() as session:
            rows = [_find(session, name)] if name else session.scalars(select(SourceRow))
            rows = [row for row in rows if row.state != "suspended"]
            return [Address(r.name, r.url, r.token, r.etag) for r in rows if r.url and r.token]

    def push(self, name: str, content: bytes, way: str = "pushed") -> SourceView:
        """Take a release that was sent or carried here, registering the center if it is new."""
        release = admission.read_release(name, content, self._site.study, self._signed_only)
        with self._database.writing() as session:
            row = session.get(SourceRow, name)
            if row is None:
                row = self._new_row(session, name)
                audit.record(session, "source.registered", name, f"by a release that was {way}")
            admission.admit(session, row, release, content, way)
            _mark(row, "ok")
        self._changed()
        return self.view(name)

    def pulled(self, address: Address, content: bytes, etag: str | None) -> None:
        release = admission.read_release(address.name, content, self._site.study, self._signed_only)
        with self._database.writing() as session:
            if row := _still_at(session, address):
                admission.admit(session, row, release, content, "pulled")
                row.etag = etag
                _mark(row, "ok")
        self._changed()

    def take_withdrawals(self, name: str, versions: list[int], stays: bool = False) -> None:
        """With `stays`, the center says that it has a later release, which may not have come."""
        with self._database.writing() as session:
            row = _find(session, name)
            if versions:
                admission.apply_withdrawals(session, row, versions)
            # A suspension is an admin's to end.
            if versions and row.release is None and row.state != "suspended":
                if not (stays or admission.has_later_release(session, row, max(versions))):
                    _mark(row, "withdrawn")
                elif row.state in ("ok", "withdrawn"):
                    _mark(row, "never_seen", "Its latest release has not come yet.")
        self._changed()

    def pulled_withdrawals(self, address: Address, versions: list[int], is_out: bool) -> None:
        """A center that is out takes all with it, even a release that a restore has lost there."""
        with self._database.writing() as session:
            if row := _still_at(session, address):
                if is_out and row.release and row.etag == address.etag:
                    versions = [*versions, max(*versions, row.release.version)]
                admission.apply_withdrawals(session, row, versions)
        self._changed()

    def note(self, address: Address, state: SourceState, error: str | None, answered: bool) -> None:
        """Record the end of a pull that brought no release, unless a later one has brought one."""
        error = audit.printable(error) if error else None
        with self._database.writing() as session:
            row = _still_at(session, address)
            if row is None or row.etag not in (None, address.etag):
                return
            if state in ("refused", "incompatible") and error != row.last_error:
                audit.record(session, "release.refused", row.name, error or "")
            _mark(row, state, error, answered)

    def releases(self, digests: Iterable[str]) -> list[Release]:
        """Stored releases. Those of the last call stay parsed, as the next will want them too.

        Parsing and checking hundreds of them takes as long as a fit.
        """
        known, parsed = self._parsed, {}
        with self._database.reading() as session:
            for digest in digests:
                parsed[digest] = known.get(digest) or Release.from_json(
                    session.get_one(ReleaseRow, digest).document
                )
        self._parsed = parsed
        return list(parsed.values())

    def _view(self, tokens: dict[str, list[TokenRow]], row: SourceRow) -> SourceView:
        view = SourceView.model_validate(row)
        if view.release and row.release:
            view.release.differences = self.study.allowances(self._study_of(row.release))
        if row.state in ("ok", "never_seen") and _is_shut_out(row, tokens.get(row.name, [])):
            view.state = "refused"
            view.last_error = (
                "Its token was revoked, has expired or is suspended, so it can send no release and "
                "no withdrawal. Invite it again, or remove it."
            )
        return view

    def _listed(self, tokens: dict[str, list[TokenRow]], row: SourceRow) -> ListedSource:
        listed = ListedSource(**dict(self._view(tokens, row)))
        if release := row.release:
            listed.out_of_line, listed.objection = release.out_of_line or [], release.objection
        return listed

    def _study_of(self, release: ReleaseRow) -> Study:
        if release.digest not in self._studies:
            self._studies[release.digest] = Release.from_json(release.document).study
        return self._studies[release.digest]

    def _new_row(self, session: Session, name: str) -> SourceRow:
        self._site.refuse_as_source(name)
        row = SourceRow(name=name, state="never_seen", spent_version=0)
        session.add(row)
        return row


def use_if_it_suits(session: Session, row: SourceRow, release: ReleaseRow, study: Study) -> bool:
    """Keep or put a stored release in use, unless the study rules it out."""
    theirs = Release.from_json(release.document).study
    if conflicts := study.conflicts(theirs):
        why = f"The amended study rules out its release: {'; '.join(conflicts)}."
        if release.standing != "ruled_out":
            audit.record(session, "release.dropped", row.name, why)
        row.release, row.etag, release.standing = None, None, "ruled_out"
        _mark(row, "refused", f"{why} {remedy_for(study, theirs)}", contact=False)
    elif row.release is None:
        row.release, release.standing = release, "held"
        _mark(row, "ok", contact=False)
    return not conflicts


def _find(session: Session, name: str) -> SourceRow:
    row = session.get(SourceRow, name)
    if row is None:
        raise NotFoundError(f'No source is called "{name}". GET /v1/sources lists them.')
    return row


def _is_shut_out(row: SourceRow, tokens: list[TokenRow]) -> bool:
    """Whether a center that pushes has lost its last token, and no release has come since."""
    if row.url or not tokens or any(token.standing == "valid" for token in tokens):
        return False
    ended = max(t.revoked_at or t.suspended_at or t.expires_at or t.created_at for t in tokens)
    return row.last_contact is None or row.last_contact <= ended


def _still_at(session: Session, address: Address) -> SourceRow | None:
    """The center, unless it was removed or moved while the pull was under way."""
    row = session.get(SourceRow, address.name)
    return row if row and (row.url, row.token) == (address.url, address.token) else None


def _mark(
    row: SourceRow, state: SourceState, error: str | None = None, contact: bool = True
) -> None:
    if (row.state, row.last_error) != (state, error):
        log.info("Source %s: %s. %s", row.name, state, error or "")
    row.state, row.last_error = state, error
    if contact:
        row.last_contact = now()
