"""The registered sources, and the one check that every release passes on its way in."""

from collections.abc import AsyncIterator, Callable, Iterable

from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.data.site import Site
from fedsitl.errors import DocumentError, NewerFormatError
from fedsitl.exchange.release import Release
from fedsitl.node.database import Database, now
from fedsitl.node.logs import log
from fedsitl.node.problems import NotFoundError
from fedsitl.node.replies import Page, Window, paged
from fedsitl_target.sources import Address, Registration, SourceView
from fedsitl_target.tables import ReleaseRow, SourceRow, SourceState

_LARGEST_RELEASE_MIB = 16


class Registry:
    def __init__(self, site: Site, database: Database, changed: Callable[[], None]) -> None:
        self._site = site
        self._database = database
        self._changed = changed
        self._parsed: dict[str, Release] = {}

    def start(self) -> None:
        """Let go of releases that belong to a study this node served earlier."""
        other = ReleaseRow.study_fingerprint != self._site.study.fingerprint
        with self._database.writing() as session:
            for row in session.scalars(select(SourceRow).join(ReleaseRow).where(other)):
                row.release, row.etag = None, None
                _mark(row, "refused", "The study changed here. The center must publish for it.")

    def register(self, registration: Registration) -> bool:
        """Add a center, or give a known one a new address. True if it is new."""
        self._site.refuse_as_source(registration.name)
        with self._database.writing() as session:
            known = session.get(SourceRow, registration.name)
            row = known or SourceRow(name=registration.name)
            row.url, row.token, row.etag = registration.url, registration.token, None
            session.add(row)
        log.info("Registered %s", registration.name)
        return known is None

    def withdraw(self, name: str) -> None:
        with self._database.writing() as session:
            session.delete(_find(session, name))
        log.info("Withdrew %s", name)
        self._changed()

    def view(self, name: str) -> SourceView:
        with self._database.reading() as session:
            return SourceView.model_validate(_find(session, name))

    def page(self, window: Window) -> Page[SourceView]:
        query = select(SourceRow).order_by(SourceRow.name)
        return paged(self._database, query, window, SourceView.model_validate)

    def addresses(self, name: str | None = None) -> list[Address]:
        """Of every center that is pulled, or of the named one if it is."""
        with self._database.reading() as session:
            rows = [_find(session, name)] if name else session.scalars(select(SourceRow))
            return [Address(r.name, r.url, r.token, r.etag) for r in rows if r.url and r.token]

    def push(self, name: str, content: bytes) -> SourceView:
        """Take a release that a center sent, registering the center if it is new."""
        self._site.refuse_as_source(name)
        release = self._checked(name, content)
        with self._database.writing() as session:
            row = session.get(SourceRow, name) or SourceRow(name=name)
            self._accept(session, row, release, content, None)
        self._changed()
        return self.view(name)

    def pulled(self, address: Address, content: bytes, etag: str | None) -> None:
        try:
            release = self._checked(address.name, content)
            with self._database.writing() as session:
                if row := _still_at(session, address):
                    self._accept(session, row, release, content, etag)
        except DocumentError as error:
            newer = isinstance(error, NewerFormatError)
            self.note(address, "incompatible" if newer else "refused", error.public)
        self._changed()

    def note(self, address: Address, state: SourceState, error: str | None = None) -> None:
        """Record the end of a pull that brought no release."""
        with self._database.writing() as session:
            if row := _still_at(session, address):
                _mark(row, state, error)
                if state != "unreachable":
                    row.last_contact = now()

    def releases(self, digests: Iterable[str]) -> list[Release]:
        """Stored releases. Those of the last call stay parsed, as the next will want them too."""
        known = self._parsed
        with self._database.reading() as session:
            self._parsed = {
                digest: known.get(digest)
                or Release.from_json(session.get_one(ReleaseRow, digest).document)
                for digest in digests
            }
        return list(self._parsed.values())

    def _checked(self, name: str, content: bytes) -> Release:
        release = Release.from_json(content)
        release.check(self._site.study)
        if release.name != name:
            raise DocumentError(
                f'The release comes from "{release.name}", not from "{name}". '
                "Register a center under the name in its own site file."
            )
        return release

    def _accept(
        self, session: Session, row: SourceRow, release: Release, content: bytes, etag: str | None
    ) -> None:
        if row.release and release.version < row.release.version:
            raise DocumentError(
                f"Release {release.version} is older than release {row.release.version}, which is "
                "held here. If the center has started afresh, withdraw it and register it again."
            )
        row.release = session.get(ReleaseRow, release.digest) or ReleaseRow(
            digest=release.digest,
            study_fingerprint=release.study_fingerprint,
            version=release.version,
            patients=release.patients,
            events=release.events,
            document=content,
        )
        row.etag, row.last_contact = etag, now()
        _mark(row, "ok", None)
        session.add(row)


async def read_release(chunks: AsyncIterator[bytes]) -> bytes:
    """A pulled or pushed body, given up as soon as it is too large to be a release."""
    content = bytearray()
    async for chunk in chunks:
        content += chunk
        if len(content) > _LARGEST_RELEASE_MIB * 2**20:
            raise DocumentError(
                f"This is not a release: it is over {_LARGEST_RELEASE_MIB} MiB. Check its origin."
            )
    return bytes(content)


def _find(session: Session, name: str) -> SourceRow:
    row = session.get(SourceRow, name)
    if row is None:
        raise NotFoundError(f'No source is called "{name}". GET /v1/sources lists them.')
    return row


def _still_at(session: Session, address: Address) -> SourceRow | None:
    """The center, unless it was withdrawn or moved while the pull was under way."""
    row = session.get(SourceRow, address.name)
    return row if row and (row.url, row.token) == (address.url, address.token) else None


def _mark(row: SourceRow, state: SourceState, error: str | None) -> None:
    if (row.state, row.last_error) != (state, error):
        log.info("Source %s: %s. %s", row.name, state, error or "")
    row.state, row.last_error = state, error
