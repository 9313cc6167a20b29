"""The audit log: who did what, its sealed export, and the checks that show any tampering.

Each entry's hash covers all entries before it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Literal

from pydantic import ValidationError
from sqlalchemy import event, func, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from fedsitl.data.schema import Digest, Schema, digest_of
from fedsitl.errors import FedsitlError
from fedsitl.exchange.documents.signature import Signature
from fedsitl.node.logs import current_actor, log
from fedsitl.node.storage.database import Base, Database, Page, Window, now, paged

# docs/security.md says when each is written.
Action = Literal[
    "cohort.erased", "cohort.read", "cohort.uncleared", "cohort.uploaded",
    "fit.requested",
    "release.accepted", "release.approved", "release.dropped", "release.fitted", "release.held",
    "release.published", "release.pulled", "release.read", "release.refused", "release.sent",
    "release.superseded", "release.withdrawn", "release.written",
    "request.refused",
    "result.accepted", "result.held", "result.labelled", "result.pinned", "result.stored",
    "result.unlabelled", "result.unpinned",
    "session.opened",
    "site.claimed",
    "source.pinned", "source.registered", "source.removed",
    "state.confirmed", "state.restored",
    "study.amended", "study.differs",
    "target.joined", "target.left",
    "token.created", "token.revoked",
]  # fmt: skip

BEFORE_THE_FIRST = "0" * 64
# The one kind of entry whose number may jump, past those of the entries that a restore has lost.
RESTORED: Action = "state.restored"

_LONGEST_TEXT = 1000
_READ_AT_ONCE = 2000

_REMEDY = "Compare it with an earlier export or a backup, and tell the security officer."


class Entry(Schema, from_attributes=True):
    number: int
    at: str
    actor: str
    role: str | None
    address: str | None
    request_id: str | None
    action: str
    subject: str
    detail: str
    hash: str

    def hash_after(self, previous: str) -> str:
        return digest_of([previous, self.model_dump(exclude={"hash"}, exclude_none=True)])


class EntryRow(Base):
    __tablename__ = "audit_entries"

    number: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    at: Mapped[str]  # as text, so that it hashes alike in every database
    actor: Mapped[str]
    role: Mapped[str | None]
    address: Mapped[str | None]
    request_id: Mapped[str | None]
    action: Mapped[str] = mapped_column(index=True)
    subject: Mapped[str]
    detail: Mapped[str]
    hash: Mapped[str]


class HeadRow(Base):
    """Where the log ends. Without it, cutting entries off the end would leave a valid chain."""

    __tablename__ = "audit_head"

    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    entries: Mapped[int]
    hash: Mapped[str]


def record(session: Session, action: Action, subject: str, detail: str = "") -> None:
    """Add an entry in the transaction of the change itself, so that neither stands alone."""
    actor, head = current_actor(), head_of(session)
    entry = Entry(
        number=head.entries + 1,
        at=now().isoformat(timespec="milliseconds"),
        actor=actor.name,
        role=actor.role,
        address=printable(actor.address) if actor.address else None,
        request_id=actor.request_id,
        action=action,
        subject=printable(subject),
        detail=printable(detail),
        hash="",
    )
    head.entries, head.hash = entry.number, entry.hash_after(head.hash)
    session.add_all([head, EntryRow(**entry.model_dump() | {"hash": head.hash})])
    # The process's log is usually shipped elsewhere, where it witnesses the chain.
    fields = {"audit_number": entry.number, "audit_hash": head.hash}
    message = f"{action} {entry.subject}" + (f": {entry.detail}" if entry.detail else "")
    event.listen(session, "after_commit", lambda _: log.info("%s", message, extra=fields))


def record_alone(database: Database, action: Action, subject: str, detail: str = "") -> None:
    """An entry for something that changes nothing else, such as a pull or a refusal."""
    with database.writing() as session:
        record(session, action, subject, detail)


def head_of(session: Session) -> HeadRow:
    return session.get(HeadRow, 1) or HeadRow(id=1, entries=0, hash=BEFORE_THE_FIRST)


def page(database: Database, window: Window, actions: Sequence[str] = ()) -> Page[Entry]:
    """Newest first: the entries of these actions, or without any, all."""
    query = select(EntryRow).order_by(EntryRow.number.desc())
    if actions:
        query = query.where(EntryRow.action.in_(actions))
    return paged(database, query, window, Entry.model_validate)


def entries(database: Database, last: int) -> Iterator[Entry]:
    """In order up to number `last`, with no connection held while the caller works."""
    done = 0
    while done < last:
        part = select(EntryRow).where(EntryRow.number.between(done + 1, last))
        with database.reading() as session:
            rows = session.scalars(part.order_by(EntryRow.number).limit(_READ_AT_ONCE))
            found = list(map(Entry.model_validate, rows))
        yield from found
        done = found[-1].number if found else last


def printable(text: str) -> str:
    """Others' text as any database can store it and any terminal can show it."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_TEXT])


class TamperedError(FedsitlError):
    """An audit log is not as it was written."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"The audit log has been tampered with: {finding}. {_REMEDY}")


class Seal(Schema):
    """An export's last line."""

    format_version: Literal[1]
    entries: int
    hash: Digest
    signature: Signature


@dataclass(frozen=True)
class Chain:
    """A log that was found whole: its entries' hashes, and who sealed it if it is an export."""

    hashes: list[str]
    public_key: str | None = None

    def check_continues(self, earlier: "Chain") -> None:
        """Someone who can write the database can rebuild a whole chain, but not an old export."""
        for number, (old, new) in enumerate(zip_longest(earlier.hashes, self.hashes), 1):
            if old and old != new:
                raise TamperedError(
                    f"entry {number} is not the one in the earlier export, unless an entry "
                    f"{RESTORED} in its place tells of a loss"
                )


def export_lines(database: Database, secret: bytes) -> Iterator[bytes]:
    """JSON Lines: the entries as they are stored, sound or not, then the seal."""
    count, head, last = _ends(database)
    for entry in entries(database, last):
        yield entry.model_dump_json().encode() + b"\n"
    signature = Signature.of(_sealed_digest(count, head), secret)
    seal = Seal(format_version=1, entries=count, hash=head, signature=signature)
    yield seal.model_dump_json().encode() + b"\n"


def verify_database(database: Database) -> Chain:
    count, head, last = _ends(database)
    return Chain(_linked(entries(database, last), count, head))


def verify_export(path: Path) -> Chain:
    *lines, end = path.read_bytes().splitlines() or [b""]
    try:
        seal = Seal.model_validate_json(end)
    except ValidationError:
        raise TamperedError(f"{path} does not end with a seal, so it is cut or no export") from None
    if not seal.signature.matches(_sealed_digest(seal.entries, seal.hash)):
        raise TamperedError(f"the seal of {path} does not match its signature")
    return Chain(_linked(_parsed(lines), seal.entries, seal.hash), seal.signature.public_key)


def _ends(database: Database) -> tuple[int, str, int]:
    """The head's count and hash, and the highest number that is really there."""
    with database.reading() as session:
        head = head_of(session)
        return head.entries, head.hash, session.scalar(select(func.max(EntryRow.number))) or 0


def _sealed_digest(count: int, head: str) -> str:
    return digest_of(["audit log", count, head])


def _parsed(lines: Iterable[bytes]) -> Iterator[Entry]:
    for number, line in enumerate(lines, 1):
        try:
            yield Entry.model_validate_json(line)
        except ValidationError:
            raise TamperedError(f"line {number} is no entry") from None


def _linked(chain: Iterable[Entry], count: int, head: str) -> list[str]:
    hashes, last = [BEFORE_THE_FIRST], 0
    for entry in chain:
        if entry.number != last + 1 and not (entry.action == RESTORED and entry.number > last):
            raise TamperedError(f"entry {last + 1} is missing")
        if entry.hash != entry.hash_after(hashes[-1]):
            raise TamperedError(f"entry {entry.number} was altered")
        hashes.append(entry.hash)
        last = entry.number
    if (last, hashes[-1]) != (count, head):
        raise TamperedError(f"it ends at entry {last}, not as written at entry {count}")
    return hashes[1:]
