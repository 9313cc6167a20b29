"""A site's database: its transactions, and lists that are read from it a page at a time."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import UTC, datetime
from itertools import count
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, Field
from sqlalchemy import (
    DateTime,
    Dialect,
    Engine,
    Executable,
    Row,
    Select,
    TypeDecorator,
    func,
    select,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import DeclarativeBase, InstrumentedAttribute, Mapped, Session, mapped_column

from fedsitl.errors import ConfigError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.engines import Stamps, open_engine
from fedsitl.node.storage.migrating import NODE_PART, Parts, migrate
from fedsitl.node.storage.scrubbing import scrub

_MIGRATING = threading.Lock()  # alembic keeps its context in a global

Item = TypeVar("Item")

ANY = "*"

_LARGEST_PAGE = 1000
_EPOCH = datetime(2026, 1, 1, tzinfo=UTC)


class Base(DeclarativeBase):
    """The tables that both kinds of node use."""


class FloorRow(Base):
    """The numbers that a table may have given out before a restore. The name `ANY` is for all."""

    __tablename__ = "site_floors"

    name: Mapped[str] = mapped_column(primary_key=True)
    floor: Mapped[int]


def floor_of(session: Session, table: str) -> int:
    highest = select(func.max(FloorRow.floor)).where(FloorRow.name.in_((table, ANY)))
    return session.scalar(highest) or 0


def last_number(session: Session, column: InstrumentedAttribute[int]) -> int:
    """The highest that may have named anything in the column's table."""
    highest = session.scalar(select(func.max(column))) or 0
    return max(highest, floor_of(session, column.class_.__tablename__))


def next_number(session: Session, column: InstrumentedAttribute[int]) -> int:
    """One that has never named anything in the column's table.

    It waits for `clock` rather than overtake it, which can only happen just after a restore.
    """
    number = last_number(session, column) + 1
    if 0 < (lead := number - clock()) <= 1:
        time.sleep(lead)
    return number


def clock() -> float:
    """A count of seconds that no number is ahead of. A restore that has lost some goes on here."""
    return (now() - _EPOCH).total_seconds()


class Moment(TypeDecorator[datetime]):
    """A time in UTC, also where the database forgets zones."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return None if value is None else in_utc(value)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return None if value is None else in_utc(value)


def now() -> datetime:
    return datetime.now(UTC)


def in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


class Database:
    """One database a site. Its two nodes share tokens and the audit log, and have a part each."""

    def __init__(self, settings: NodeSettings, parts: Parts | None = None) -> None:
        self.engine = open_engine(settings)
        self._writer = self.engine.execution_options(writes=True)
        # Threads queue here, rather than each holding a connection while it waits for its turn.
        self._turn = threading.Lock()
        self._stamps = Stamps(self.engine)
        with _MIGRATING, opening(self.engine), self._writer.begin() as connection:
            migrate(connection, {**NODE_PART, **(parts or {})})

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    def first(self, query: Executable, **parameters: object) -> Row[Any] | None:
        """One row, at a third of a session's cost, for the look-ups that every request makes."""
        with self.engine.connect() as connection:
            return connection.execute(query, parameters).first()

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """A transaction that commits whole or not at all, while no other one writes."""
        with self._turn, Session(self._writer, expire_on_commit=False) as session, session.begin():
            yield session

    def stamp(self) -> object:
        """Differs from an earlier one if any process has written in between."""
        return self._stamps.read()

    def scrub(self, table: str) -> None:
        """Rid the database's files of what was overwritten in a table."""
        # SQLite rewrites the whole file, during which no writer could get in.
        with self._turn if self.engine.dialect.name == "sqlite" else nullcontext():
            scrub(self.engine, table)

    def close(self) -> None:
        self._stamps.close()
        self.engine.dispose()


@contextmanager
def opening(engine: Engine) -> Iterator[None]:
    """Turns the driver's failure into a message for the admin."""
    try:
        yield
    except DBAPIError as error:
        raise ConfigError(
            f"The database {place_of(engine)} cannot be used: {str(error.orig).splitlines()[0]}. "
            "Check database_url, the state folder and its free space, or restore a backup."
        ) from None


@contextmanager
def connected(settings: NodeSettings) -> Iterator[Engine]:
    """To a database as it is, which is not migrated."""
    engine = open_engine(settings)
    try:
        with opening(engine):
            yield engine
    finally:
        engine.dispose()


def place_of(engine: Engine) -> str:
    """Where a database is, as it may be shown."""
    if engine.dialect.name == "sqlite":
        return str(engine.url.database)
    return engine.url.set(query={}).render_as_string(hide_password=True)


class Window(BaseModel):
    limit: int = Field(default=100, ge=1, le=_LARGEST_PAGE)
    offset: int = Field(default=0, ge=0, lt=2**31)


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    limit: int
    offset: int


def paged(
    database: Database, query: Select[Any], window: Window, view: Callable[[Any], Item]
) -> Page[Item]:
    with database.reading() as session:
        rows = session.scalars(query.limit(window.limit).offset(window.offset))
        items = list(map(view, rows))
        total = len(items)
        if window.offset or total == window.limit:
            total = session.scalar(select(func.count()).select_from(query.subquery())) or 0
    return Page(items=items, total=total, limit=window.limit, offset=window.offset)


def every(page: Callable[[Window], Page[Item]]) -> list[Item]:
    """The items of all pages."""
    items: list[Item] = []
    for offset in count(0, _LARGEST_PAGE):
        found = page(Window(limit=_LARGEST_PAGE, offset=offset))
        items += found.items
        if offset + _LARGEST_PAGE >= found.total:
            break
    return items
