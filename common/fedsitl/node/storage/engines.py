"""What differs between SQLite and PostgreSQL: connecting, and taking turns."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError
from tenacity import RetryError, Retrying, retry_if_result, stop_after_delay, wait_fixed

from fedsitl.errors import ConfigError
from fedsitl.node.errors import BusyError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.secret import private_file

SQLITE_FILE = "fedsitl.db"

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


def scrub(engine: Engine, table: str) -> None:
    """Old rows stay in free pages and in the write-ahead log until those are written anew."""
    with closing(engine.raw_connection()) as connection:
        connection.detach()
        driver: Any = connection.dbapi_connection
        try:
            if engine.dialect.name == "sqlite":
                driver.execute("VACUUM")
                busy = driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
            else:
                driver.autocommit = True
                busy = not _earlier_readers_end(driver)
                driver.execute(f"VACUUM FULL {table}")
                with suppress(driver.ProgrammingError):  # it takes a privilege, and comes anyway
                    driver.execute("CHECKPOINT")
        except driver.Error as error:
            raise DBAPIError.instance(None, None, error, driver.Error) from None
    if busy:
        raise BusyError("A long reader, such as a backup, still holds old rows. Try again.")


def _earlier_readers_end(driver: Any) -> bool:
    """PostgreSQL copies a deleted row for as long as any transaction could see it."""
    since = driver.execute("SELECT now()").fetchone()
    readers = (
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() "
        "AND backend_type = 'client backend' AND xact_start < %s"
    )
    waiting = Retrying(stop=stop_after_delay(30), wait=wait_fixed(0.1), retry=retry_if_result(bool))
    with suppress(RetryError):
        return not waiting(lambda: driver.execute(readers, since).fetchone())
    return False


def _url(settings: NodeSettings) -> URL:
    url = URL.create("sqlite", database=str(settings.state_dir / SQLITE_FILE))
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
    durable = "journal_mode=WAL", "synchronous=FULL"
    for pragma in ("busy_timeout=30000", *durable, "foreign_keys=ON", "secure_delete=ON"):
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
