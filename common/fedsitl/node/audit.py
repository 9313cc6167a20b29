"""The audit log: who did what. Each entry's hash covers all entries before it."""

from collections.abc import Iterator

from sqlalchemy import event, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from fedsitl.data.schema import Schema, digest_of
from fedsitl.node.actor import current_actor
from fedsitl.node.database import Base, Database, now
from fedsitl.node.logs import log
from fedsitl.node.replies import Page, Window, paged

BEFORE_THE_FIRST = "0" * 64

_LONGEST_TEXT = 1000
_READ_AT_ONCE = 2000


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


def record(session: Session, action: str, subject: str, detail: str = "") -> None:
    """Add an entry in the transaction of the change itself, so that neither stands alone."""
    actor, head = current_actor(), head_of(session)
    entry = Entry(
        number=head.entries + 1,
        at=now().isoformat(timespec="milliseconds"),
        actor=actor.name,
        role=actor.role,
        address=actor.address and printable(actor.address),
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


def record_alone(database: Database, action: str, subject: str, detail: str = "") -> None:
    """An entry for something that changes nothing else, such as a pull or a refusal."""
    with database.writing() as session:
        record(session, action, subject, detail)


def head_of(session: Session) -> HeadRow:
    return session.get(HeadRow, 1) or HeadRow(id=1, entries=0, hash=BEFORE_THE_FIRST)


def page(database: Database, window: Window, *actions: str) -> Page[Entry]:
    query = select(EntryRow).order_by(EntryRow.number.desc())
    return paged(
        database,
        query.where(EntryRow.action.in_(actions)) if actions else query,
        window,
        Entry.model_validate,
    )


def entries(database: Database, last: int) -> Iterator[Entry]:
    """In order up to number `last`, with no connection held while the caller works."""
    for start in range(0, last, _READ_AT_ONCE):
        part = EntryRow.number.between(start + 1, min(start + _READ_AT_ONCE, last))
        with database.reading() as session:
            rows = session.scalars(select(EntryRow).where(part).order_by(EntryRow.number))
            found = list(map(Entry.model_validate, rows))
        yield from found


def printable(text: str) -> str:
    """Others' text as any database can store it and any terminal can show it."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_TEXT])
