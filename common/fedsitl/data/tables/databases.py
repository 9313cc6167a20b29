"""Reaching a hospital's database, in a session that cannot write and stops its own queries."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from math import ceil
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, NoSuchModuleError

from fedsitl.data.tables.formats import unchanged
from fedsitl.errors import DataError

_CONNECT_SECONDS = 10

# What to install, by the missing module or dialect, where the package has another name.
_PACKAGES = {
    "psycopg": '"psycopg[binary]"',
    "psycopg2": "psycopg2-binary",
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "db2": "ibm-db-sa",
    "duckdb": "duckdb-engine",
    "teradatasql": "teradatasqlalchemy",
    "trino": "trino",
    **{kind: f"sqlalchemy-{kind}" for kind in ("bigquery", "redshift")},
    **{kind: f"{kind}-sqlalchemy" for kind in ("databricks", "snowflake")},
}
# The whole session is read-only, since TRUNCATE and DROP first commit the transaction.
_MYSQL = ("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", "START TRANSACTION")
# What begins a transaction that cannot write, and in which all queries see one moment.
# Other databases have none, and theirs is rolled back.
_SESSIONS = {
    "sqlite": ("PRAGMA query_only = ON", "BEGIN", "SELECT count(*) FROM sqlite_master"),
    "postgresql": (
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "SET LOCAL statement_timeout = {seconds}000",
        "SET LOCAL IntervalStyle = postgres",  # the only one that the drivers read
    ),
    "mysql": ("SET SESSION max_execution_time = {seconds}000", *_MYSQL),
    "mariadb": ("SET SESSION max_statement_time = {seconds}", *_MYSQL),
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_ODBC_PASSWORD = re.compile(
    r"(?i)(?:^|;)\s*(?:pwd|password)\s*=\s*(?:\{((?:[^}]|\}\})*)\}|([^;]*))"
)
# SQLSTATEs; unixODBC gives the last for a bad library.
_NO_ODBC_DRIVER = {"IM002", "IM003", "01000"}


@dataclass(frozen=True)
class Warehouse:
    """How to reach a database. Paths count from `folder`."""

    url: str = field(repr=False)
    folder: Path
    password_env: str | None
    password_file: str | None
    seconds: float


class Database:
    """`label` names a query on it, for messages."""

    def __init__(self, warehouse: Warehouse, label: str) -> None:
        self._subject = f"The database of {label}"
        # Later than our own limit: it stops the server, even if this process is gone.
        self._seconds = ceil(warehouse.seconds) + 1
        self._url = url = _parsed(warehouse.url, label)
        self._file: Path | None = None
        kind, name = url.get_backend_name(), url.database or ""
        # DuckDB also takes :memory:, or a service such as md:name.
        if kind == "sqlite" or (kind == "duckdb" and not re.match(r"$|:memory:|\w\w+:", name)):
            self._file = (warehouse.folder / name.removeprefix("file:")).resolve()
            if not self._file.is_file():
                raise DataError(
                    f"{self._subject}, {name}, is not there. Check the path, which counts from "
                    f"the site file's folder; an absolute one starts with {kind}:////."
                )
        else:
            self._url = url.set(password=_password(warehouse, label))

    @contextmanager
    def session(self) -> Iterator[Connection]:
        with ExitStack() as stack:
            engine = self._engine(stack)
            try:
                connection = stack.enter_context(engine.connect())
                driver: Any = connection.connection.driver_connection
                dialect = connection.dialect  # a mysql:// URL may well lead to MariaDB
                kind = "mariadb" if getattr(dialect, "is_mariadb", False) else dialect.name
                for statement in _SESSIONS.get(kind, ()):
                    connection.exec_driver_sql(statement.format(seconds=self._seconds)).close()
                if dialect.driver == "pyodbc":
                    driver.timeout = self._seconds
            except Exception as error:
                raise DataError(
                    f"{self._subject} cannot be reached: {self.said(error)}. {self._remedy(error)}"
                ) from None
            try:
                yield connection
            finally:  # hang up: to close a result politely, MySQL's drivers first fetch all of it
                unread = getattr(driver, "_result", None)
                connection.invalidate()
                if unread is not None:  # or PyMySQL would still try, and print its failure
                    unread.unbuffered_active = False

    def said(self, error: Exception) -> str:
        """The first line of the driver's message, without the password in any spelling."""
        text = str(getattr(error, "orig", None) or error)
        secrets = [self._url.password or "", os.environ.get("PGPASSWORD", "")]
        for key, values in self._url.normalized_query.items():
            if re.search("pass|pwd|secret|token|key", key, re.IGNORECASE):
                secrets += values
            secrets += map("".join, _ODBC_PASSWORD.findall(";".join(values)))
        for secret in filter(None, secrets):
            for spelt in (secret, quote(secret, safe=""), quote_plus(secret), _braced(secret)):
                text = text.replace(spelt, "***")
        return text.strip().partition("\n")[0][:300].rstrip(".")

    def _remedy(self, error: Exception) -> str:
        if self._file:
            return (
                "See that it is such a database, that this account may read it with any -wal and "
                "-shm files beside it, and that no other program has locked it."
            )
        if _NO_ODBC_DRIVER & set(map(str, getattr(error, "orig", error).args[:1])):
            return "Install the database's ODBC driver, and give its name as `odbcinst -q -d` does."
        return "See that it is up, and check `database` and the password."

    def _engine(self, stack: ExitStack) -> Engine:
        url, kind, options = self._url, self._url.get_backend_name(), dict[str, object]()
        if self._file and kind == "duckdb":
            url, options = url.set(database=str(self._file)), {"read_only": True}
        elif self._file:
            query = {**url.query, "mode": "ro", "uri": "true"}
            if _lacks_room_for_its_log(self._file):  # so it is read without locks
                query["immutable"] = "1"
                stack.enter_context(unchanged(self._file, self._subject))
            url = url.set(database=self._file.as_uri(), query=query)
        elif url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
            defaults = {"connect_timeout": str(_CONNECT_SECONDS), "client_encoding": "utf8"}
            url = url.set(drivername="postgresql+psycopg", query={**defaults, **url.query})
        elif re.fullmatch(r"(mysql|mariadb)(\+pymysql|\+mysqldb)?", url.drivername):
            # These drivers cannot be interrupted, and would wait on a silent server for ever.
            url = url.set(query={"read_timeout": str(self._seconds + 1), **url.query})
        engine = self._created(url, options)
        if url.password and "odbc_connect" in url.query:  # SQLAlchemy then ignores all else

            @event.listens_for(engine, "do_connect")
            def add_password(_: object, __: object, arguments: list[Any], ___: object) -> None:
                rest = _ODBC_PASSWORD.sub("", arguments[0]).strip("; ")
                arguments[0] = f"{rest};PWD={_braced(url.password or '')}"

        return engine

    def _created(self, url: URL, options: dict[str, object]) -> Engine:
        try:
            return create_engine(url, poolclass=NullPool, connect_args=options)
        except ModuleNotFoundError as error:
            module = (error.name or url.get_driver_name()).partition(".")[0]
            remedy = f"pip install {_PACKAGES.get(module, module)}"
            problem = f"needs the driver {module}, which is not installed. Run `{remedy}`"
        except ImportError as error:
            problem = (
                f"has a driver that cannot load a library of the system: {self.said(error)}. "
                "Install it with the system's package manager; for ODBC the package is unixodbc"
            )
        except NoSuchModuleError:
            remedy = "Correct the start of `database`, or pip install its dialect for SQLAlchemy"
            if package := _PACKAGES.get(url.get_backend_name()):
                remedy = f"Run `pip install {package}`"
            problem = f'is of the kind "{url.drivername}", which has no driver here. {remedy}'
        except Exception:  # its message would hold the URL
            problem = "has a URL that its driver does not take. Check the options in `database`"
        raise DataError(f"{self._subject} {problem}.")


def _parsed(text: str, label: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    # An @ in a password would make the rest of it the host's name, which messages show.
    if url is None or (url.password and "@" in text.split(":", 2)[2].partition("@")[2]):
        raise DataError(
            f"`database` of {label} is not a URL. Write it as postgresql://user@host/name or "
            "sqlite:///file.db, and give the password by password_env or password_file."
        )
    return url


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


def _braced(value: str) -> str:
    """As ODBC quotes a value that may hold a semicolon."""
    return "{" + value.replace("}", "}}") + "}"


def _lacks_room_for_its_log(path: Path) -> bool:
    """A SQLite file in WAL mode needs a log beside it, which a read-only folder cannot take.

    If there is none, nobody is writing and all the data are in the file itself.
    """
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", timeout=0, uri=True)) as trial:
            trial.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        codes = sqlite3.SQLITE_READONLY_DIRECTORY, sqlite3.SQLITE_CANTOPEN
        return error.sqlite_errorcode in codes and not Path(f"{path}-wal").exists()
    return False
