"""A site's database: connecting, transactions and migrations."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, DateTime, Dialect, TypeDecorator, create_engine, event
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from fedsitl.errors import ConfigError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.state import private_file

_MIGRATIONS = Path(__file__).parent / "migrations"


class Moment(TypeDecorator[datetime]):
    """A time in UTC, also where the database forgets zones."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def now() -> datetime:
    return datetime.now(UTC)


class Database:
    """One database a site. Its source and target nodes share tokens and keep their own tables."""

    def __init__(self, settings: NodeSettings) -> None:
        url: str | URL
        if settings.database_url:
            url = settings.database_url.get_secret_value()
        else:
            url = URL.create("sqlite", database=str(private_file(settings.state_dir, "fedsitl.db")))
        try:
            self.engine = create_engine(url, hide_parameters=True, pool_pre_ping=True)
        except (ArgumentError, ImportError):
            raise ConfigError(
                "database_url cannot be used. Give an SQLAlchemy URL whose driver is installed."
            ) from None
        if self.engine.dialect.name == "sqlite":
            event.listen(self.engine, "connect", _configure_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        self._writer = self.engine.execution_options(writes=True)
        self.migrate("node", _MIGRATIONS)

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with Session(self.engine) as session:
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """A transaction that commits whole or not at all."""
        with Session(self._writer, expire_on_commit=False) as session, session.begin():
            yield session

    def migrate(self, part: str, migrations: Path) -> None:
        """Bring one part's tables up to date from the scripts in `migrations`/versions."""
        config = Config()
        config.set_main_option("path_separator", "newline")
        for option, path in (
            ("script_location", _MIGRATIONS),
            ("version_locations", migrations / "versions"),
        ):
            config.set_main_option(option, str(path).replace("%", "%%"))
        try:
            with self._writer.begin() as connection:
                config.attributes.update(connection=connection, table=f"{part}_schema_version")
                command.upgrade(config, "head")
        except CommandError:
            raise ConfigError(
                "The database was written by a newer fedsitl and is left as it is. Upgrade fedsitl."
            ) from None
        except DBAPIError as error:
            raise ConfigError(
                f"The database {self.engine.url} cannot be opened: {error.orig}. "
                "Check database_url and the state folder, or restore a backup."
            ) from None

    def close(self) -> None:
        self.engine.dispose()


def _configure_sqlite(connection: sqlite3.Connection, _record: Any) -> None:
    connection.isolation_level = None  # transactions are begun below, and then cover DDL too
    for pragma in ("busy_timeout=30000", "journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    """A writer takes its lock at once: SQLite would not wait for it halfway through."""
    writes = connection.get_execution_options().get("writes")
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
