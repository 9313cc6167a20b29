import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from fedsitl.data.site import Site
from fedsitl.errors import ConfigError
from fedsitl.node import tokens
from fedsitl.node.database import Database
from fedsitl.node.logs import explain
from fedsitl.node.settings import NodeSettings
from fedsitl.node.state import center_secret
from fedsitl_source import publisher
from fedsitl_source import tables as source_tables
from fedsitl_target import node
from fedsitl_target import tables as target_tables
from tests.editing import append_text


@pytest.fixture
def settings(sites):
    return NodeSettings.of(Site.load(sites["target"]))


def test_by_default_a_node_listens_on_loopback_and_keeps_state_beside_its_site(settings, sites):
    assert settings.host == "127.0.0.1"
    assert settings.state_dir == sites["target"].resolve().with_name("site-state")


def test_a_flag_beats_a_variable_which_beats_the_site_file(sites, monkeypatch):
    append_text(sites["target"], "[node]\nport = 1\nthreads = 1\npoll_seconds = 1")
    monkeypatch.setenv("FEDSITL_PORT", "2")
    monkeypatch.setenv("FEDSITL_THREADS", "2")
    settings = NodeSettings.of(Site.load(sites["target"]), port=3, host=None)
    assert (settings.port, settings.threads, settings.poll_seconds) == (3, 2, 1)


def test_a_misspelt_setting_is_refused(sites):
    append_text(sites["target"], "[node]\nprot = 1")
    with pytest.raises(ConfigError, match='Did you mean "port"'):
        NodeSettings.of(Site.load(sites["target"]))


def test_a_token_is_stored_only_as_a_hash_in_private_files(settings):
    caller = tokens.Caller(name="ward-3", role="analyst")
    with closing(Database(settings)) as database:
        token = tokens.create_token(database, caller)
        assert tokens.identify(database, token) == caller
        assert tokens.identify(database, token[:-1]) is None
        assert center_secret(settings.state_dir) == center_secret(settings.state_dir)
        for path in settings.state_dir.iterdir():
            assert path.stat().st_mode & 0o077 == 0
    assert token.encode() not in (settings.state_dir / "fedsitl.db").read_bytes()


def test_the_migrations_build_the_tables_that_the_code_declares(settings):
    with closing(Database(settings)) as database:
        database.migrate("source", publisher.MIGRATIONS)
        database.migrate("target", node.MIGRATIONS)
        declared = [part.Base.metadata for part in (tokens, source_tables, target_tables)]
        options = {"include_name": lambda name, *_: not (name or "").endswith("_schema_version")}
        with database.engine.connect() as connection:
            context = MigrationContext.configure(connection, opts=options)
            assert compare_metadata(context, declared) == []


def test_a_database_from_a_newer_version_is_refused(settings):
    Database(settings).close()
    with closing(sqlite3.connect(settings.state_dir / "fedsitl.db")) as connection, connection:
        connection.execute("UPDATE node_schema_version SET version_num = 'node_9999'")
    with pytest.raises(ConfigError, match="newer fedsitl"):
        Database(settings)


def test_an_unforeseen_error_is_logged_without_its_text(caplog):
    reason = explain(KeyError("patient 4711"), "Reading")
    assert "KeyError" in caplog.text
    assert "4711" not in reason + caplog.text
