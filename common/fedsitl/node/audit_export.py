"""The audit log as a sealed file, and the checks that show whether one was tampered with."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Literal

from pydantic import ValidationError
from sqlalchemy import func, select

from fedsitl.data.schema import Digest, Schema, digest_of
from fedsitl.errors import FedsitlError
from fedsitl.exchange.signing import Signature
from fedsitl.node import audit
from fedsitl.node.audit import BEFORE_THE_FIRST, Entry, EntryRow
from fedsitl.node.database import Database

_REMEDY = "Compare it with an earlier export or a backup, and tell the security officer."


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
                raise TamperedError(f"entry {number} is not the one in the earlier export")


def export_lines(database: Database, secret: bytes) -> Iterator[bytes]:
    """JSON Lines: the entries as they are stored, sound or not, then the seal."""
    count, head, last = _ends(database)
    for entry in audit.entries(database, last):
        yield entry.model_dump_json().encode() + b"\n"
    signature = Signature.of(_sealed_digest(count, head), secret)
    seal = Seal(format_version=1, entries=count, hash=head, signature=signature)
    yield seal.model_dump_json().encode() + b"\n"


def verify_database(database: Database) -> Chain:
    count, head, last = _ends(database)
    return Chain(_linked(audit.entries(database, last), count, head))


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
        head = audit.head_of(session)
        return head.entries, head.hash, session.scalar(select(func.max(EntryRow.number))) or 0


def _sealed_digest(entries: int, head: str) -> str:
    return digest_of(["audit log", entries, head])


def _parsed(lines: Iterable[bytes]) -> Iterator[Entry]:
    for number, line in enumerate(lines, 1):
        try:
            yield Entry.model_validate_json(line)
        except ValidationError:
            raise TamperedError(f"line {number} is no entry") from None


def _linked(entries: Iterable[Entry], count: int, head: str) -> list[str]:
    hashes = [BEFORE_THE_FIRST]
    for number, entry in enumerate(entries, 1):
        if entry.number != number:
            raise TamperedError(f"entry {number} is missing")
        if entry.hash != entry.hash_after(hashes[-1]):
            raise TamperedError(f"entry {number} was altered")
        hashes.append(entry.hash)
    if (len(hashes) - 1, hashes[-1]) != (count, head):
        raise TamperedError(f"it ends at entry {len(hashes) - 1}, not as written at entry {count}")
    return hashes[1:]
