"""Bringing a database's tables up to date. Each part of fedsitl has its own line of revisions."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from fedsitl.errors import ConfigError

Parts = Mapping[str, Path]

VERSION_TABLE = "{}_schema_version"

_ENVIRONMENT = Path(__file__).parents[1] / "migrations"
NODE_PART: Parts = {"node": _ENVIRONMENT}


def revision_of(connection: Connection, part: str) -> str | None:
    options = {"version_table": VERSION_TABLE.format(part)}
    return MigrationContext.configure(connection, opts=options).get_current_revision()


def knows(migrations: Path, revision: str | None) -> bool:
    return revision is None or revision in _revisions(migrations)


def migrate(connection: Connection, parts: Parts, to: Mapping[str, str] | None = None) -> None:
    """Upgrade each part to its revision in `to`, by default the latest."""
    found = {part: revision_of(connection, part) for part in parts}
    if not all(knows(path, found[part]) for part, path in parts.items()):
        raise ConfigError(
            "The database was written by a newer fedsitl and is left as it is. Upgrade fedsitl."
        )
    for part, path in parts.items():
        if (wanted := (to or {}).get(part, _revisions(path)[0])) != found[part]:
            config = _config(path)
            config.attributes.update(connection=connection, table=VERSION_TABLE.format(part))
            command.upgrade(config, wanted)


@cache
def _revisions(migrations: Path) -> list[str]:
    """The latest first."""
    scripts = ScriptDirectory.from_config(_config(migrations)).walk_revisions()
    return [script.revision for script in scripts]


def _config(migrations: Path) -> Config:
    config = Config()
    config.set_main_option("path_separator", "newline")
    for option, path in (
        ("script_location", _ENVIRONMENT),
        ("version_locations", migrations / "versions"),
    ):
        config.set_main_option(option, str(path).replace("%", "%%"))
    return config
