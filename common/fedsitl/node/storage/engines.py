"""What differs between SQLite and PostgreSQL: connecting, and taking turns."""

import os
import re
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from fedsitl.errors import ConfigError
from fedsitl.node.logs import log
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.secret import private_file

SQLITE_FILE = "fedsitl.db"

# PostgreSQL's advisory locks are named by numbers. These spell "fedsitlW" and "fedsitlF".
_WRITING, _FITTING = 0x666564736974_6C57, 0x666564736974_6C46

# File systems on which processes cannot share the memory that SQLite's write-ahead log needs.
_NETWORK_DISKS = (
    *("nfs", "cifs", "smb", "afp", "webdav", "davfs", "9p", "afs", "ceph", "gluster", "lustre"),
    *("gpfs", "beegfs", "gfs2", "ocfs2", "sshfs", "virtiofs", "vboxsf", "grpcfuse", "s3fs"),
    *("gcsfuse", "blobfuse", "rclone", "juicefs", "drvfs"),
)
_MOUNTS = Path("/proc/self/mounts")


def open_engine(settings: NodeSettings) -> Engine:
    """Transactions with the execution option `writes` run one at a time, across processes."""
    url = _url(settings)
    options: dict[str, Any] = {"hide_parameters": True, "pool_size": 10}
    if url.drivername == "sqlite":
        engine = create_engine(url, **options)
        journal = "WAL"
        if _is_on_a_network_disk(Path(str(url.database))):
            journal = "DELETE"
            log.warning(
                "The state is on a network disk, so SQLite runs without its write-ahead log. That "
                "is slower, and safe only if the disk honours locks. Prefer a local state_dir, or "
                "PostgreSQL."
            )
        event.listen(engine, "connect", partial(_configure_sqlite, journal))
        event.listen(engine, "begin", _begin_sqlite)
        return engine
    try:
        # Behind PgBouncer each transaction may get another session, so none may leave anything in
        # it: no prepared statement, setting or lock.
        unprepared = {"prepare_threshold": None}
        engine = create_engine(url, pool_pre_ping=True, connect_args=unprepared, **options)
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
        connection.execution_options(keeps_no_snapshot=True)
        got = connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({_FITTING})").scalar()
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        try:
            yield bool(got)
        finally:
            with suppress(DBAPIError):  # the lock ends with the transaction, or with the server
                connection.rollback()


class Stamps:
    """A value that changes with each commit, and costs next to nothing to read."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine.execution_options(isolation_level="AUTOCOMMIT", looks=True)
        self._lock = threading.Lock()
        self._watcher: sqlite3.Connection | None = None

    def read(self) -> object:
        if self._engine.dialect.name != "sqlite":
            with self._engine.connect() as connection:
                return connection.exec_driver_sql("SELECT txid_current_snapshot()::text").scalar()
        with self._lock:  # SQLite counts, for each connection, the commits of all others
            try:
                path = str(self._engine.url.database)
                self._watcher = self._watcher or sqlite3.connect(
                    path, timeout=30, check_same_thread=False
                )
                return self._watcher, self._watcher.execute("PRAGMA data_version").fetchone()
            except sqlite3.Error as error:
                raise DBAPIError.instance(None, None, error, sqlite3.Error) from None

    def close(self) -> None:
        with self._lock:
            if self._watcher:
                self._watcher.close()
            self._watcher = None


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
        url = url.set(password=settings.database_password_file.read_text("utf-8-sig").strip())
    query = {"connect_timeout": "10", "client_encoding": "utf8", **url.query}
    return url.set(drivername="postgresql+psycopg", query=query)


def _is_on_a_network_disk(path: Path) -> bool:
    """`path` is resolved, which on Windows turns a network drive's letter into its share."""
    # The deepest mount holds the file, and of two on one folder the later.
    kinds = dict(_mounts())
    kind = next((kinds[str(folder)] for folder in path.parents if str(folder) in kinds), "")
    return kind.removeprefix("fuse.").startswith(_NETWORK_DISKS) or path.drive.startswith("\\\\")


def _mounts() -> list[tuple[str, str]]:
    """Each mounted folder with its kind of file system, as far as the system tells."""
    with suppress(OSError):
        if sys.platform == "darwin":  # "server:/share on /Volumes/share (nfs, nodev)"
            listing = subprocess.run("/sbin/mount", capture_output=True).stdout
            return re.findall(r" on (.+) \((\w+)", os.fsdecode(listing))
        lines = os.fsdecode(_MOUNTS.read_bytes()).splitlines()  # "server:/share /mnt/a\040b nfs4"
        fields = (line.split(" ") for line in lines)
        return [(folder.replace(r"\040", " "), kind) for _, folder, kind, *_ in fields]
    return []


def _configure_sqlite(journal: str, connection: sqlite3.Connection, _record: Any) -> None:
    connection.isolation_level = None  # transactions are begun below, and then cover DDL too
    durable = f"journal_mode={journal}", "synchronous=FULL"
    for pragma in ("busy_timeout=30000", *durable, "foreign_keys=ON", "secure_delete=ON"):
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    """A writer takes its lock at once: SQLite would not wait for it halfway through."""
    writes = connection.get_execution_options().get("writes")
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")


def _begin_postgres(connection: Connection) -> None:
    """As in SQLite: a writer sees all earlier writers' work, and a reader sees one moment."""
    options = connection.get_execution_options()
    if not options.get("looks"):
        # A snapshot keeps old rows alive, which neither a long fit nor an erasure may do.
        is_fresh = options.keys() & {"writes", "keeps_no_snapshot"}
        level = "READ COMMITTED" if is_fresh else "REPEATABLE READ"
        connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {level}")
    if options.get("writes"):
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITING})")
