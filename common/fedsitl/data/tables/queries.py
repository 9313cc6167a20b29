"""Tables from a hospital's database: read-only, within a time limit, and a batch at a time."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

import numpy as np
from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError, NoSuchModuleError

from fedsitl.data.tables.rows import TextColumns
from fedsitl.data.tables.table import Request, Table, check_rows
from fedsitl.data.tables.typed import cell_text
from fedsitl.errors import DataError
from fedsitl.model.threads import detached

_ROWS_AT_ONCE = 2000
_CONNECT_SECONDS = 10
_DAY = timedelta(days=1)

# What to install, by the missing module or dialect, where the package has another name.
_PACKAGES = {
    "psycopg": '"psycopg[binary]"',
    "psycopg2": "psycopg2-binary",
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "bigquery": "sqlalchemy-bigquery",
    "databricks": "databricks-sqlalchemy",
    "db2": "ibm-db-sa",
    "duckdb": "duckdb-engine",
    "redshift": "sqlalchemy-redshift",
    "snowflake": "snowflake-sqlalchemy",
    "teradatasql": "teradatasqlalchemy",
    "trino": "trino",
}
# What begins a transaction that cannot write, and in which all queries see one moment.
# Other databases have none, and theirs is rolled back.
_READ_ONLY = {
    "sqlite": ("PRAGMA query_only = ON", "BEGIN"),
    "postgresql": (
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "SET LOCAL statement_timeout = {milliseconds}",
    ),
    **dict.fromkeys(("mysql", "mariadb", "oracle"), ("SET TRANSACTION READ ONLY",)),
}


@dataclass(frozen=True)
class Warehouse:
    """How to reach a database. Paths count from `folder`."""

    url: str = field(repr=False)
    folder: Path
    password_env: str | None
    password_file: str | None
    seconds: float


def read_queries(warehouse: Warehouse, queries: Sequence[tuple[str, Request]]) -> list[Table]:
    """All in one transaction, so that an import that is under way is in all of them or in none."""
    reading = _Reading(warehouse, queries)
    try:
        # No driver's own limit covers a server that has stopped answering.
        return detached(reading.run).result(warehouse.seconds)
    except TimeoutError:
        raise DataError(
            f"The database did not answer {reading.label} within the time limit of "
            f"{warehouse.seconds:g} s. See that it is up, narrow the query, or raise query_seconds."
        ) from None
    finally:
        detached(reading.cancel)


class _Reading:
    def __init__(self, warehouse: Warehouse, queries: Sequence[tuple[str, Request]]) -> None:
        self._warehouse, self._queries = warehouse, queries
        self.label = queries[0][1].file
        self._url = _url(warehouse, self.label)
        self._driver: Any = None
        self._cancelled = False

    def run(self) -> list[Table]:
        engine = _engine(self._url, self.label)
        try:
            connection = engine.connect()
        except Exception as error:
            raise DataError(
                f"The database of {self.label} cannot be reached: {self._said(error)}. See that it "
                "is up, and check `database` and the password."
            ) from None
        try:
            with connection:
                self._driver = connection.connection.driver_connection
                # Later than our own limit: it stops the server if this process is gone.
                milliseconds = round(1000 * self._warehouse.seconds) + 1000
                for statement in _READ_ONLY.get(self._url.get_backend_name(), ()):
                    connection.exec_driver_sql(statement.format(milliseconds=milliseconds))
                return [self._table(connection, *own) for own in self._queries]
        except (DataError, MemoryError):
            raise
        except Exception as error:  # the server's message may quote a cell
            raise DataError(
                f"The database refused or broke off {self.label}. It must be one SELECT that "
                "changes nothing, on tables that this account may read.",
                self._said(error),
            ) from None
        finally:
            self._driver = None

    def cancel(self) -> None:
        self._cancelled, driver = True, self._driver
        with suppress(Exception):  # it has ended, or its driver has no way
            (driver.interrupt if hasattr(driver, "interrupt") else driver.cancel)()

    def _table(self, connection: Connection, query: str, request: Request) -> Table:
        self.label = request.file
        options = {"stream_results": True, "no_parameters": True}  # so % and : are the query's own
        with connection.exec_driver_sql(query, execution_options=options) as result:
            titles = [str(title).strip() for title in list(result.keys())]
            columns, durations, count, size = TextColumns(request, titles), set[str](), 0, 0
            while not self._cancelled and (batch := result.fetchmany(_ROWS_AT_ONCE)):
                for title, cells in zip(titles, zip(*batch, strict=True), strict=True):
                    durations |= {title} if timedelta in set(map(type, cells)) else set()
                rows = [list(map(_text, row)) for row in batch]
                size += sum(len(",".join(row)) + 1 for row in rows)  # as a CSV file would have
                request.check_size(size)
                check_rows(request.file, count + len(rows))
                columns.add(count + 1 + np.arange(len(rows)), rows)
                count += len(rows)
        if not columns:
            raise DataError(
                f"{request.file} gives no rows. Check it, and that the tables are filled."
            )
        table = columns.table(None)
        timed = {
            p: replace(c, unit="days") for p, c in table.columns.items() if c.name in durations
        }
        return replace(table, columns={**table.columns, **timed})

    def _said(self, error: Exception) -> str:
        """The first line of the driver's message, without the password in any spelling."""
        text = str(getattr(error, "orig", None) or error)
        options = [(key, own) for key, all_ in self._url.normalized_query.items() for own in all_]
        secrets = [self._url.password or "", os.environ.get("PGPASSWORD", "")]
        for key, value in options:
            secrets += [value] * bool(re.search("pass|pwd|secret|token|key", key, re.IGNORECASE))
            secrets += re.findall(r"(?i)(?:pwd|password)=\{?([^;}]+)", value)
        for secret in filter(None, secrets):
            for spelt in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(spelt, "***")
        return text.strip().partition("\n")[0][:300].rstrip(".")


def _text(value: object) -> str:
    return cell_text(value / _DAY if isinstance(value, timedelta) else value)


def _url(warehouse: Warehouse, label: str) -> URL:
    try:
        url = make_url(warehouse.url)
    except (ArgumentError, ValueError):
        url = None
    # An @ in a password would make the rest of it the host's name, which messages show.
    if url is None or (url.password and "@" in warehouse.url.split(":", 2)[2].partition("@")[2]):
        raise DataError(
            f"`database` of {label} is not a URL. Write it as postgresql://user@host/name or "
            "sqlite:///file.db, and give the password by password_env or password_file."
        )
    if url.get_backend_name() == "sqlite":
        path = warehouse.folder / (url.database or "").removeprefix("file:")
        if not path.is_file():
            raise DataError(
                f"The database of {label}, {url.database}, is not there. Check the path, which "
                "counts from the site file's folder; an absolute one starts with sqlite:////."
            )
        query = {**url.query, "mode": "ro", "uri": "true"}
        return url.set(database=path.resolve().as_uri(), query=query)
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        own = {"connect_timeout": str(_CONNECT_SECONDS), "client_encoding": "utf8"}
        url = url.set(drivername="postgresql+psycopg", query={**own, **url.query})
    return url.set(password=_password(warehouse, label))


def _password(warehouse: Warehouse, label: str) -> str | None:
    """Neither key is quoted, in case the password itself was written there."""
    if warehouse.password_env:
        if password := os.environ.get(warehouse.password_env):
            return password
        raise DataError(f"The variable that password_env names for {label} is not set. Set it.")
    if warehouse.password_file:
        try:
            path = warehouse.folder / warehouse.password_file
            return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, ValueError):
            raise DataError(
                f"The password_file of {label} cannot be read as UTF-8 text. Check its path and "
                "who may read it."
            ) from None
    return None


def _engine(url: URL, label: str) -> Engine:
    kind = url.get_backend_name()
    try:
        return create_engine(url, poolclass=NullPool)
    except ImportError as error:
        module = (error.name or url.get_driver_name()).partition(".")[0]
        remedy = f"pip install {_PACKAGES.get(module, module)}"
        problem = f"needs the driver {module}, which is not installed. Run `{remedy}`"
    except NoSuchModuleError:
        remedy = "Correct the start of `database`, or pip install its dialect for SQLAlchemy"
        remedy = f"Run `pip install {_PACKAGES[kind]}`" if kind in _PACKAGES else remedy
        problem = f'is of the kind "{url.drivername}", for which no driver is installed. {remedy}'
    except Exception:  # its message would hold the URL
        problem = "has a URL that its driver does not take. Check the options in `database`"
    raise DataError(f"The database of {label} {problem}.")
