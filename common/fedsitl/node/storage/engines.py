"""What differs between SQLite and PostgreSQL: connecting, and taking turns."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from fedsitl.errors import ConfigError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.secret import private_file

# PostgreSQL's advisory locks are named by numbers. These spell "fedsitlW" and "fedsitlF".
_WRITING, _FITTING = 0x666564736974_6C57, 0x666564736974_6C46


def open_engine(settings: NodeSettings) -> Engine:
    """Transactions with the execution option `writes` run one at a time, across processes."""
    url = _url(settings)
    options: dict[str, Any] = {"hide_parameters": True, "pool_size": 10}
    if url.drivername == "sqlite":
        engine = create_engine(url, **options)
        event.listen(engine, "connect", _configure_sqlite)
        event.listen(engine, "begin", _begin_sqlite)
        return engine
    try:
        engine = create_engine(url, pool_pre_ping=True, **options)
    except ImportError:
        raise ConfigError(
            "PostgreSQL's driver is not installed. Install fedsitl with its extra `postgres`."
        ) from None
    event.listen(engine, "begin", _begin_postgres)
    return engine


@contextmanager
def sole_fitter(engine: Engine) -> Iterator[bool]:
    """Whether this process got the turn to fit. The turn ends with the process, however it ends."""
    if engine.dialect.name == "sqlite":
        lock = FileLock(f"{engine.url.database}-fitting", timeout=0, mode=0o600)
        with suppress(Timeout):
            lock.acquire()
        try:
            yield lock.is_locked
        finally:
            lock.release()
        return
    with engine.connect() as connection:
        got = connection.exec_driver_sql(f"SELECT pg_try_advisory_lock({_FITTING})").scalar_one()
        connection.commit()
        try:
            yield got
        finally:
            if got:
                connection.invalidate()  # closing frees the lock, even if the server is gone


def _url(settings: NodeSettings) -> URL:
    url = URL.create("sqlite", database=str(settings.state_dir / "fedsitl.db"))
    if settings.database_url:
        try:
            url = make_url(settings.database_url.get_secret_value())
        except (ArgumentError, ValueError):
            url = URL.create("unreadable")
    backend = url.get_backend_name()
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        path = private_file(Path(str(url.database)).resolve())
        return URL.create("sqlite", database=str(path))
    if backend not in ("postgres", "postgresql"):
        raise ConfigError(
            "database_url cannot be used. Write it as postgresql://user@host/database or "
            "sqlite:///path."
        )
    if settings.database_password_file:
        url = url.set(password=settings.database_password_file.read_text().strip())
    query = {"connect_timeout": "10", "client_encoding": "utf8", **url.query}
    return url.set(drivername="postgresql+psycopg", query=query)


def _configure_sqlite(connection: sqlite3.Connection, _record: Any) -> None:
    connection.isolation_level = None  # transactions are begun below, and then cover DDL too
    for pragma in ("busy_timeout=30000", "journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    """A writer takes its lock at once: SQLite would not wait for it halfway through."""
    writes = connection.get_execution_options().get("writes")
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")


def _begin_postgres(connection: Connection) -> None:
    """As in SQLite: a writer sees all earlier writers' work, and a reader sees one moment."""
    if connection.get_execution_options().get("writes"):
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITING})")
    else:
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
