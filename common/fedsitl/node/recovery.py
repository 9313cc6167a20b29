"""Restoring a backup without undoing what was decided after it.

All that says who may do what, and the audit log, come from the newer state. Only an admin can say
which state was the last: a folder cannot show that no other came after it. Without that word,
whatever may have been withdrawn or revoked is suspended until an admin confirms it. Either way no
number is given out twice.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import SecretStr
from sqlalchemy import ColumnElement, Executable, delete, insert, make_url, select, true, update
from sqlalchemy.orm import DeclarativeBase, InstrumentedAttribute, Session

from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.node import audit
from fedsitl.node.audit import EntryRow, HeadRow
from fedsitl.node.errors import NotFoundError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.backup import peeking, restoring
from fedsitl.node.storage.database import ANY, Database, FloorRow, clock, last_number, now, place_of
from fedsitl.node.storage.engines import SQLITE_FILE
from fedsitl.node.storage.migrating import Parts
from fedsitl.node.tokens import TokenRow

# Past the numbers that are known, on a machine whose clock is behind them.
_BLIND_JUMP = 1000

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Carried:
    """Rows that the newer state has the last word on. With `deletes`, also on their absence."""

    table: type[DeclarativeBase]
    where: ColumnElement[bool] = field(default_factory=true)
    deletes: bool = False
    erases: bool = False  # whether what they overwrite must leave the database's files too


@dataclass(frozen=True)
class Newer:
    """A state that continues the backup's audit log."""

    place: str
    entries: Rows  # of that log, from the backup's last entry on
    rows: list[tuple[Carried, Rows]]
    answers: dict[str, Rows]  # to each `Recovery.questions`
    floors: dict[str, int]

    @property
    def last_used(self) -> str:
        return f"{self.entries[-1]['at'][:16].replace('T', ' ')} UTC"

    def goes_beyond(self, head: HeadRow) -> bool:
        return any(entry["hash"] == head.hash for entry in self.entries[:-1])


@dataclass(frozen=True)
class Suspended:
    item: str  # such as "token:3"
    meaning: str
    reinstate: Callable[[], object]


@dataclass(frozen=True)
class Recovery:
    """What a restore must know of one part of the database."""

    part: Parts
    carried: Sequence[Carried]
    numbered: Sequence[InstrumentedAttribute[int]]
    suspend: Callable[[Session], list[str]]  # says what cannot be known
    suspended: Callable[[Session], Iterator[Suspended]]
    # For decisions that are no whole rows: what to ask the newer state, and what to make of that.
    questions: Mapping[str, Executable] = field(default_factory=dict)
    follow: Callable[[Session, Newer], list[str]] = lambda _session, _newer: []
    outcome: Callable[[Session], list[str]] = lambda _session: []  # where things stand at the end


def restore(
    site: Path,
    settings: NodeSettings,
    recoveries: Sequence[Recovery],
    path: Path,
    newer: str | None = None,
) -> list[str]:
    """Returns what to tell the admin.

    Args:
        newer: the admin's word on which state was used last: a state folder or a database URL;
            "unchanged" for the backup itself; or "none" to trust none. Without any word, a folder
            nearby gives what it knows, and the rest is suspended all the same.
    """
    recoveries, parts = (_TOKENS, *recoveries), parts_of(recoveries)
    with restoring(settings, parts, path) as (connection, manifest), Session(connection) as session:
        told = [f"Restored the state of {manifest.created_at:%Y-%m-%d %H:%M} UTC."]
        read = partial(_read_newer, settings, recoveries, audit.head_of(session))
        nearby = [] if newer == "none" else _nearby(site, settings, read)
        if newer == "unchanged":
            carried = None
            told.append("By the admin's word, nothing has happened since.")
        elif newer in (None, "none"):
            carried = max(nearby, key=lambda state: state.entries[-1]["at"], default=None)
        else:
            carried = _named(str(newer), read)
        if carried:
            told += _carry(session, carried, recoveries)
        if newer in (None, "none"):
            told += _take_the_safe_side(session, recoveries, carried)
        else:
            _check_is_last(audit.head_of(session), nearby)
        told += [sentence for part in recoveries for sentence in part.outcome(session)]
        audit.record(session, audit.RESTORED, path.name, " ".join(told))
        session.flush()
    return told + (_scrub(settings, recoveries) if carried else [])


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


def _nearby(site: Path, settings: NodeSettings, read: Callable[[str], Newer]) -> list[Newer]:
    """The state folders that continue the backup, beside the site file or its own, or in that."""
    folders = {site.resolve().parent, settings.state_dir.parent, settings.state_dir}
    files = {file.resolve() for folder in folders for file in folder.glob(f"*/{SQLITE_FILE}")}
    url = settings.database_url
    ours = make_url(url.get_secret_value()).database if url else settings.state_dir / SQLITE_FILE
    found = []
    for file in sorted(files - {Path(ours or "").resolve()}):
        with suppress(ConfigError):
            found.append(read(f"sqlite:///{file}"))
    return found


def _named(place: str, read: Callable[[str], Newer]) -> Newer:
    if "://" not in place:
        file = Path(place) / SQLITE_FILE if Path(place).is_dir() else Path(place)
        if not file.is_file():
            raise ConfigError(f"{place} holds no database. Give --newer the old state folder.")
        place = f"sqlite:///{file.resolve()}"
    try:
        return read(place)
    except ConfigError as error:
        raise ConfigError(f"{error} Nothing was restored.") from None


def _check_is_last(head: HeadRow, nearby: Sequence[Newer]) -> None:
    """The admin's word is taken, unless a folder shows it to be wrong."""
    for state in nearby:
        if state.goes_beyond(head):
            raise ConfigError(
                f"{state.place} was used after the state that --newer names, until "
                f"{state.last_used}. Nothing was restored. Name the state that was used last, or "
                "leave --newer out."
            )


def _read_newer(
    settings: NodeSettings, recoveries: Sequence[Recovery], head: HeadRow, url: str
) -> Newer:
    """All at once, so that a damaged database gives nothing rather than a part."""
    there = settings.model_copy(update={"database_url": SecretStr(url)})
    with peeking(there, parts_of(recoveries)) as connection, Session(connection) as session:

        def ask(query: Executable) -> Rows:
            return [dict(row) for row in connection.execute(query).mappings()]

        place = place_of(connection.engine)
        log = select(EntryRow.__table__).order_by(EntryRow.number)
        entries = ask(log.where(EntryRow.number >= head.entries))
        if not entries or entries[0]["hash"] != head.hash:
            raise ConfigError(f"{place} is older than the backup, or belongs to another site.")
        carried = [Carried(HeadRow), Carried(FloorRow), *_all_carried(recoveries)]
        rows = [(one, ask(select(one.table.__table__).where(one.where))) for one in carried]
        answers = {name: ask(q) for part in recoveries for name, q in part.questions.items()}
        floors = _last_numbers(session, recoveries)
    return Newer(place, entries, [(Carried(EntryRow), entries[1:]), *rows], answers, floors)


def _all_carried(recoveries: Sequence[Recovery]) -> list[Carried]:
    return [carried for part in recoveries for carried in part.carried]


def _last_numbers(session: Session, recoveries: Sequence[Recovery]) -> dict[str, int]:
    columns = [column for part in recoveries for column in part.numbered]
    return {column.class_.__tablename__: last_number(session, column) for column in columns}


def _carry(session: Session, newer: Newer, recoveries: Sequence[Recovery]) -> list[str]:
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
        f"Tokens, centers, releases, withdrawals and the audit log are as in {newer.place}, which "
        f"was last used {newer.last_used}.",
        *(sentence for part in recoveries for sentence in part.follow(session, newer)),
    ]


def _take_the_safe_side(
    session: Session, recoveries: Sequence[Recovery], carried: Newer | None
) -> list[str]:
    head, used = audit.head_of(session), max(_last_numbers(session, recoveries).values())
    floor = int(clock()) if clock() >= used else used + _BLIND_JUMP
    doubt = "No newer state was used"
    if carried:
        doubt = "Nothing shows that it was the last state (if you know so, name it in --newer)"
    told = [
        f"{doubt}, so all after audit entry {head.entries} is unknown.",
        *(sentence for part in recoveries for sentence in part.suspend(session)),
        f"New numbers go on from {floor + 1}, so that none names two things.",
        "`fedsitl confirm` lists what is suspended, and reinstates it.",
    ]
    head.entries = max(head.entries, floor)
    session.add(head)
    session.merge(FloorRow(name=ANY, floor=floor))
    return told


def _scrub(settings: NodeSettings, recoveries: Sequence[Recovery]) -> list[str]:
    """The restore stands by now, so a failure here is a warning."""
    tables = [one.table.__tablename__ for one in _all_carried(recoveries) if one.erases]
    with closing(Database(settings)) as database:
        try:
            for table in tables:
                database.scrub(table)
        except FedsitlError as error:
            audit.record_alone(database, "cohort.uncleared", "erased cohorts", error.public)
            return [f"Warning: {error} Then run `fedsitl target forget`."]
    return []


def _suspend_tokens(session: Session) -> list[str]:
    rows = [row for row in session.scalars(select(TokenRow)) if row.standing == "valid"]
    for row in rows:
        row.suspended_at = now()
    return ["Any token may have been revoked, so all are suspended."] if rows else []


def _suspended_tokens(session: Session) -> Iterator[Suspended]:
    for row in session.scalars(select(TokenRow).order_by(TokenRow.id)).all():
        if row.standing == "suspended":
            reinstate = partial(setattr, row, "suspended_at", None)
            yield Suspended(f"token:{row.id}", f'{row.role} token of "{row.name}"', reinstate)


_TOKENS = Recovery({}, [Carried(TokenRow)], [TokenRow.id], _suspend_tokens, _suspended_tokens)
