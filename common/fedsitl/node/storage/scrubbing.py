"""Ridding a database's files of overwritten rows, and making sure that they have gone."""

import sqlite3
from contextlib import closing, suppress
from typing import Any

from sqlalchemy import Connection, Engine, inspect, text
from sqlalchemy.exc import DBAPIError, ProgrammingError
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_exponential

from fedsitl.errors import ConfigError
from fedsitl.node.errors import BusyError

_PATIENCE_SECONDS = 20.0
# Whoever wants the table queues behind a request for its lock, so that request must not last.
_LOCK_SECONDS = 1.0
_LOCK_NOT_AVAILABLE = "55P03"

_STILL_THERE = "The erased rows are still in the database's files"


def scrub(engine: Engine, table: str) -> None:
    """Returns only once the old rows have gone.

    Raises:
        BusyError: something else keeps them, for now.
        ConfigError: the database refuses the work.
    """
    try:
        if engine.dialect.name == "sqlite":
            _scrub_sqlite(engine)
        else:
            _scrub_postgres(engine, table)
    except (DBAPIError, sqlite3.Error) as error:
        reason = str(error.orig if isinstance(error, DBAPIError) else error).splitlines()[0]
        raise ConfigError(
            f"{_STILL_THERE}, which could not be rewritten: {reason}. That takes room for a copy "
            "of the table, and on PostgreSQL a role that owns it."
        ) from None


def _scrub_sqlite(engine: Engine) -> None:
    """Old rows stay in free pages and in the write-ahead log until those are written anew."""
    with closing(engine.raw_connection()) as connection:
        connection.detach()
        driver: Any = connection.dbapi_connection
        driver.execute(f"PRAGMA busy_timeout={_PATIENCE_SECONDS * 1000:.0f}")
        driver.execute("VACUUM")
        is_busy, *_ = driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    if is_busy:
        raise BusyError(f"{_STILL_THERE}: a long reader, such as a backup, holds them. Let it end.")


def _scrub_postgres(engine: Engine, table: str) -> None:
    retrying = Retrying(
        retry=retry_if_exception_type(BusyError),
        stop=stop_after_delay(_PATIENCE_SECONDS),
        wait=wait_exponential(multiplier=0.1, max=4),
        reraise=True,
    )
    with engine.connect() as connection:
        connection.execution_options(keeps_no_snapshot=True)
        retrying(_rewrite, connection, table)
        with suppress(ProgrammingError):  # it takes a privilege, and comes by itself in minutes
            connection.execute(text("CHECKPOINT"))


def _rewrite(connection: Connection, table: str) -> None:
    """CLUSTER does what VACUUM FULL does, but in a transaction, where its wait can be limited.

    It copies a dead row that any snapshot, open write or standby might still need, and says
    nothing. But the rebuilt index has an entry for each copied row, and pg_class has their
    exact number. (That of the table itself counts only the living.)
    """
    with connection.begin():
        connection.execute(text(f"SET LOCAL lock_timeout = {_LOCK_SECONDS * 1000:.0f}"))
        try:
            index = inspect(connection).get_pk_constraint(table)["name"]
            connection.execute(text(f'CLUSTER {table} USING "{index}"'))
        except DBAPIError as error:
            if getattr(error.orig, "sqlstate", None) != _LOCK_NOT_AVAILABLE:
                raise
            raise BusyError(
                f"{_STILL_THERE}: another session, such as a backup, holds a lock on {table}. "
                "Let it end, or have the database's admin find it in pg_locks."
            ) from None
        entries = text("SELECT reltuples FROM pg_class WHERE oid = to_regclass(:index)")
        copied = connection.scalar(entries, {"index": f'"{index}"'})
        living = connection.scalar(text(f"SELECT count(*) FROM {table}"))
    if living and copied != living:
        raise BusyError(
            f"{_STILL_THERE}: PostgreSQL keeps them for an older transaction, which may be another "
            "role's or in another database, or for a standby. Have the database's admin end it; "
            "see pg_stat_activity, pg_prepared_xacts and pg_replication_slots."
        )
