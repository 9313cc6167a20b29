"""Restoring a backup without undoing what was decided after it.

Where the newer state is still there, all that says who may do what comes from it, and so does the
audit log. Where it is gone, whatever may since have been withdrawn or revoked is suspended until an
admin confirms it. Either way no number is given out twice.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import SecretStr
from sqlalchemy import ColumnElement, delete, insert, select, true, update
from sqlalchemy.orm import DeclarativeBase, InstrumentedAttribute, Session

from fedsitl.errors import ConfigError
from fedsitl.node import audit
from fedsitl.node.audit import EntryRow, HeadRow
from fedsitl.node.errors import NotFoundError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.backup import peeking, restoring
from fedsitl.node.storage.database import ANY, Database, FloorRow, next_number, now
from fedsitl.node.storage.engines import SQLITE_FILE
from fedsitl.node.storage.migrating import Parts
from fedsitl.node.tokens import TokenRow

# Lost numbers cannot be known, so they go on from the seconds since this moment. No node gives out
# one a second, which keeps apart even two restores of the same backup.
_EPOCH = datetime(2026, 1, 1, tzinfo=UTC)
_LEAST_JUMP = 1000


@dataclass(frozen=True)
class Carried:
    """Rows that the newer state has the last word on. With `deletes`, also on their absence."""

    table: type[DeclarativeBase]
    where: ColumnElement[bool] = field(default_factory=true)
    deletes: bool = False
    erases: bool = False  # whether what they overwrite must leave the database's files too


@dataclass(frozen=True)
class Suspended:
    item: str  # such as "token:3"
    meaning: str
    reinstate: Callable[[], None]


@dataclass(frozen=True)
class Recovery:
    """What a restore must know of one part of the database."""

    part: Parts
    carried: Sequence[Carried]
    numbered: Sequence[InstrumentedAttribute[int]]
    suspend: Callable[[Session], list[str]]  # says what cannot be known
    suspended: Callable[[Session], Iterator[Suspended]]


@dataclass(frozen=True)
class _Newer:
    place: str
    last_change: str
    rows: list[tuple[Carried, list[dict[str, Any]]]]
    floors: dict[str, int]


def restore(
    site: Path,
    settings: NodeSettings,
    recoveries: Sequence[Recovery],
    path: Path,
    newer: str | None = None,
) -> list[str]:
    """Returns what to tell the admin.

    Args:
        newer: a state folder or a database URL; "none" to ignore any; or "unchanged", the admin's
            word that nothing has happened since the backup. By default it is looked for nearby.
    """
    recoveries, parts = (_TOKENS, *recoveries), parts_of(recoveries)
    with restoring(settings, parts, path) as (connection, manifest), Session(connection) as session:
        told = [f"Restored the state of {manifest.created_at:%Y-%m-%d %H:%M} UTC."]
        found = []
        for place in _places(site, settings, newer):
            try:
                found.append(_read_newer(place, recoveries, audit.head_of(session)))
            except ConfigError as error:
                if newer:
                    raise ConfigError(f"{error} Nothing was restored.") from None
        if found:
            told += _carry(session, max(found, key=lambda state: state.last_change))
        elif newer == "unchanged":
            told.append("By the admin's word, nothing has happened since.")
        else:
            told += _take_the_safe_side(session, recoveries)
        audit.record(session, audit.RESTORED, path.name, " ".join(told))
        session.flush()
    with closing(Database(settings)) as database:
        for own in (own for part in recoveries for own in part.carried if own.erases and found):
            database.scrub(own.table.__tablename__)
    return told


def parts_of(recoveries: Sequence[Recovery]) -> Parts:
    return {name: path for recovery in recoveries for name, path in recovery.part.items()}


def confirm(
    database: Database, recoveries: Sequence[Recovery], items: Sequence[str] | None
) -> list[Suspended]:
    """Reinstates these items, or for None all. Returns what is still suspended."""
    with database.writing() as session:

        def waiting() -> dict[str, Suspended]:
            return {s.item: s for part in (_TOKENS, *recoveries) for s in part.suspended(session)}

        known = waiting()
        for item in known if items is None else dict.fromkeys(items):
            if item not in known:
                raise NotFoundError(f'"{item}" is not suspended. `fedsitl confirm` lists what is.')
            known[item].reinstate()
            audit.record(session, "state.confirmed", item, known[item].meaning)
        return list(waiting().values())


def _places(site: Path, settings: NodeSettings, newer: str | None) -> list[NodeSettings]:
    """The place that is named, or else any state folder beside the site file or its own."""
    if newer in ("none", "unchanged"):
        return []
    if newer and "://" in newer:
        return [settings.model_copy(update={"database_url": SecretStr(newer)})]
    folders = {site.resolve().parent, settings.state_dir.parent}
    files = {file for folder in folders for file in folder.glob(f"*/{SQLITE_FILE}")}
    files |= set(settings.state_dir.glob(f"*/{SQLITE_FILE}"))
    if newer:
        files = {Path(newer) / SQLITE_FILE if Path(newer).is_dir() else Path(newer)}
        if not all(file.is_file() for file in files):
            raise ConfigError(f"{newer} holds no database. Give --newer the old state folder.")
    return [
        settings.model_copy(update={"database_url": SecretStr(f"sqlite:///{file.resolve()}")})
        for file in sorted(files)
        if file != settings.state_dir / SQLITE_FILE or settings.database_url
    ]


def _read_newer(place: NodeSettings, recoveries: Sequence[Recovery], head: HeadRow) -> _Newer:
    """All at once, so that a damaged database gives nothing rather than a part."""
    with peeking(place, parts_of(recoveries)) as connection, Session(connection) as session:
        name = connection.engine.url.set(query={}).render_as_string(hide_password=True)
        shared = session.get(EntryRow, head.entries)
        if shared is None or shared.hash != head.hash:
            raise ConfigError(f"{name} is older than the backup, or belongs to another site.")
        log = Carried(EntryRow, EntryRow.number > head.entries), Carried(HeadRow), Carried(FloorRow)
        rows = [
            (
                own,
                list(
                    map(
                        dict,
                        connection.execute(select(own.table.__table__).where(own.where)).mappings(),
                    )
                ),
            )
            for own in (*log, *(own for part in recoveries for own in part.carried))
        ]
        floors = {
            column.class_.__tablename__: next_number(session, column) - 1
            for part in recoveries
            for column in part.numbered
        }
        last = session.scalars(select(EntryRow.at).order_by(EntryRow.number.desc()).limit(1)).one()
        return _Newer(name, last, rows, floors)


def _carry(session: Session, newer: _Newer) -> list[str]:
    connection = session.connection()
    for carried, rows in newer.rows:
        table: Any = carried.table.__table__
        (key,) = table.primary_key
        if carried.deletes:
            connection.execute(delete(table))
        known = set(connection.scalars(select(key)))
        for row in rows:
            if row[key.name] in known:  # a document never changes, so any change is damage
                changes = {name: value for name, value in row.items() if name != "document"}
                connection.execute(update(table).where(key == row[key.name]), changes)
            else:
                connection.execute(insert(table), row)
    session.expire_all()
    for name, floor in newer.floors.items():
        session.merge(FloorRow(name=name, floor=floor))
    return [
        f"Tokens, centers, releases, withdrawals, erasures and the audit log are as in "
        f"{newer.place}, which was last used {newer.last_change[:16].replace('T', ' ')} UTC.",
        "Later results are not restored, and their numbers are not used again.",
    ]


def _take_the_safe_side(session: Session, recoveries: Sequence[Recovery]) -> list[str]:
    head = audit.head_of(session)
    used = [head.entries, *(next_number(session, c) for p in recoveries for c in p.numbered)]
    floor = max(int((now() - _EPOCH).total_seconds()), max(used) + _LEAST_JUMP)
    told = [
        f"No newer state was used, so all after audit entry {head.entries} is unknown.",
        *(sentence for part in recoveries for sentence in part.suspend(session)),
        f"New numbers go on from {floor + 1}, so that none names two things.",
        "`fedsitl confirm` lists what is suspended, and reinstates it.",
    ]
    head.entries = floor
    session.add(head)
    session.merge(FloorRow(name=ANY, floor=floor))
    return told


def _suspend_tokens(session: Session) -> list[str]:
    rows = [row for row in session.scalars(select(TokenRow)) if row.standing == "valid"]
    for row in rows:
        row.suspended_at = now()
    return ["Any token may have been revoked, so all are suspended."] * bool(rows)


def _suspended_tokens(session: Session) -> Iterator[Suspended]:
    for row in session.scalars(select(TokenRow).order_by(TokenRow.id)).all():
        if row.standing == "suspended":
            reinstate = partial(setattr, row, "suspended_at", None)
            yield Suspended(f"token:{row.id}", f'{row.role} token of "{row.name}"', reinstate)


_TOKENS = Recovery({}, [Carried(TokenRow)], [TokenRow.id], _suspend_tokens, _suspended_tokens)
