"""A site's whole state as one file, which restores into SQLite or PostgreSQL alike.

It is a zip of `manifest.json` and a file of JSON Lines for each table. Restoring builds the
tables as they were at the backup's revisions, fills them, and migrates, so old backups stay usable.
"""

import base64
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError
from sqlalchemy import Column, Connection, DateTime, MetaData, Table, select

from fedsitl.data.saving import replacing
from fedsitl.data.schema import Digest, Schema
from fedsitl.errors import ConfigError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import connected, in_utc, now
from fedsitl.node.storage.migrating import (
    NODE_PART,
    VERSION_TABLE,
    Parts,
    knows,
    migrate,
    revision_of,
)
from fedsitl.node.storage.secret import store_secret, stored_secret
from fedsitl.version import __version__

_MANIFEST = "manifest.json"
_OURS = ("tokens", "audit_", "site_", "source_", "target_")


class Manifest(Schema):
    format_version: Literal[1]
    software_version: str
    created_at: datetime
    revisions: dict[str, str]
    rows: dict[str, int]
    secret: Digest | None


def back_up(settings: NodeSettings, parts: Parts, path: Path) -> Manifest:
    """One moment of the database, taken while its nodes run. The database is not migrated."""
    secret = stored_secret(settings.state_dir)
    with connected(settings) as engine, engine.begin() as connection:
        found = {part: revision_of(connection, part) for part in {**NODE_PART, **parts}}
        revisions = {part: revision for part, revision in found.items() if revision}
        if not revisions:
            raise ConfigError("This site has no state yet. Check state_dir and database_url.")
        with (
            replacing(path, mode=0o600) as stream,
            zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            manifest = Manifest(
                format_version=1,
                software_version=__version__,
                created_at=now(),
                revisions=revisions,
                rows={t.name: _dump(connection, t, archive) for t in _tables(connection)},
                secret=secret.hex() if secret else None,
            )
            archive.writestr(_MANIFEST, manifest.model_dump_json(indent=1))
    return manifest


@contextmanager
def restoring(
    settings: NodeSettings, parts: Parts, path: Path
) -> Iterator[tuple[Connection, Manifest]]:
    """Fills an empty database. The backup and what the block adds commit whole or not at all."""
    parts = {**NODE_PART, **parts}
    with _opened(path) as archive:
        manifest = Manifest.model_validate_json(archive.read(_MANIFEST))
    revisions = manifest.revisions
    if not all(part in parts and knows(parts[part], revisions[part]) for part in revisions):
        raise ConfigError("The backup was made by a newer fedsitl. Upgrade fedsitl.")
    secret = bytes.fromhex(manifest.secret) if manifest.secret else None
    with connected(settings) as engine, engine.execution_options(writes=True).begin() as connection:
        other_secret = secret and stored_secret(settings.state_dir) not in (None, secret)
        if _tables(connection) or other_secret:
            raise ConfigError(
                "This site has state already, which a restore never replaces. Stop its nodes, then "
                "rename the state folder and name it in --newer: the restore takes later "
                "withdrawals and revocations from it. With PostgreSQL, set an empty database, and "
                "name the old one in --newer."
            )
        migrate(connection, {part: parts[part] for part in revisions}, revisions)
        with _opened(path) as archive:
            for table in _tables(connection):
                _fill(connection, table, archive)
        migrate(connection, parts)
        yield connection, manifest
        if secret:
            store_secret(settings.state_dir, secret)


@contextmanager
def peeking(settings: NodeSettings, parts: Parts) -> Iterator[Connection]:
    """Another database with today's tables. The migration that may take is undone afterwards."""
    with (
        connected(settings) as engine,
        engine.execution_options(writes=True).connect() as connection,
    ):
        migrate(connection, {**NODE_PART, **parts})
        yield connection


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, KeyError, ValidationError, json.JSONDecodeError):
        raise ConfigError(
            f"{path} is damaged, no backup, or from a newer fedsitl. Nothing was restored. "
            "Use another copy, or upgrade fedsitl."
        ) from None


def _tables(connection: Connection) -> list[Table]:
    """Each after those that it refers to."""
    metadata = MetaData()
    versions = VERSION_TABLE.format("")
    metadata.reflect(
        connection, only=lambda name, _: name.startswith(_OURS) and not name.endswith(versions)
    )
    return metadata.sorted_tables


def _dump(connection: Connection, table: Table, archive: zipfile.ZipFile) -> int:
    count = 0
    query = select(table).order_by(*table.primary_key).execution_options(yield_per=20)
    with archive.open(f"{table.name}.jsonl", "w", force_zip64=True) as lines:
        for row in connection.execute(query).mappings():
            lines.write(json.dumps(dict(row), default=_as_text).encode() + b"\n")
            count += 1
    return count


def _fill(connection: Connection, table: Table, archive: zipfile.ZipFile) -> None:
    with archive.open(f"{table.name}.jsonl") as lines:
        for row in map(json.loads, lines):
            values = {name: _from_text(table.c[name], value) for name, value in row.items()}
            connection.execute(table.insert(), values)


def _as_text(value: bytes | datetime) -> str:
    return (
        in_utc(value).isoformat()
        if isinstance(value, datetime)
        else base64.b64encode(value).decode()
    )


def _from_text(column: Column[Any], value: Any) -> Any:
    if value is not None and isinstance(column.type, DateTime):
        return datetime.fromisoformat(value)
    if value is not None and issubclass(column.type.python_type, bytes):
        return base64.b64decode(value)
    return value
