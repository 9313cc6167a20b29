"""The database on SQLite and PostgreSQL: migrations, the audit log, backups."""

import re
import shutil
import zipfile
from contextlib import closing
from typing import get_args

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import delete, inspect, make_url, text, update
from sqlalchemy.exc import DBAPIError

from fedsitl import read_site
from fedsitl.errors import ConfigError
from fedsitl.node import audit, recovery
from fedsitl.node.audit import (
    EntryRow,
    HeadRow,
    TamperedError,
    export_lines,
    verify_database,
    verify_export,
)
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.backup import back_up
from fedsitl.node.storage.database import Base, Database, connected
from fedsitl.node.storage.migrating import migrate
from fedsitl.node.storage.secret import center_secret
from fedsitl.node.tokens import TokenRequest, create_token
from fedsitl_source import tables as source_tables
from fedsitl_source.app import create_app as create_source
from fedsitl_source.recovery import RECOVERY as SOURCE
from fedsitl_target import tables as target_tables
from fedsitl_target.app import create_app as create_target
from fedsitl_target.recovery import RECOVERY as TARGET
from tests.cli.command import ROOT
from tests.editing import drop_patients
from tests.nodes import running
from tests.postgres import PASSWORD
from tests.target.calls import push, requested_fit, result

PARTS = source_tables.PART | target_tables.PART


@pytest.fixture
def database(each_database, site):
    """With five entries in its audit log."""
    with closing(Database(NodeSettings.of(site), PARTS)) as opened:
        for number in range(5):
            audit.record_alone(opened, "release.pulled", f"release {number}\x00\ud800")
        yield opened


def restore(site, backup, newer=None):
    return recovery.restore(site, NodeSettings.of(site), [SOURCE, TARGET], backup, newer)


def tamper(database, *changes):
    """As the database's owner could."""
    sqlite = database.engine.dialect.name == "sqlite"
    with database.writing() as session:
        for trigger in ("update", "delete") if sqlite else ("change ON audit_entries",):
            session.execute(text(f"DROP TRIGGER audit_no_{trigger}"))
        for change in changes:
            session.execute(change)


def exported(database, path):
    path.write_bytes(b"".join(export_lines(database, b"s" * 32)))
    return path


def test_the_migrations_build_the_tables_that_the_code_declares(database):
    declared = [base.metadata for base in (Base, source_tables.Base, target_tables.Base)]
    options = {"include_name": lambda name, *_: not (name or "").endswith("_schema_version")}
    with database.engine.connect() as connection:
        assert (
            compare_metadata(MigrationContext.configure(connection, opts=options), declared) == []
        )


def test_cohorts_of_format_1_are_completed_whether_or_not_they_were_erased_since(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "format-1", tmp_path / "stored")
    settings = NodeSettings.of(folder / "site.toml", state_dir=folder / "state")
    with connected(settings) as engine, engine.begin() as connection:
        migrate(connection, target_tables.PART, {"target": "target_0004"})
        connection.exec_driver_sql(
            "INSERT INTO target_cohorts (id, digest, content, origin, snapshot, sizes, created_at) "
            "VALUES (0, 'old', 'new', 'files', x'', '{}', '2026-01-01 00:00:00')"
        )
    cohort = read_site(folder / "site.toml")
    with closing(Database(settings, PARTS)) as database, database.reading() as session:
        erased, kept = (session.get(target_tables.CohortRow, number) for number in (0, 1))
        assert (erased.content, erased.study_fingerprint) == ("new", "")
        assert (kept.content, kept.sizes) == (cohort.digest, cohort.sizes)
        assert kept.study_fingerprint == cohort.study.fingerprint


def test_a_database_from_a_newer_version_is_refused_untouched(each_database, site):
    settings = NodeSettings.of(site)
    with closing(Database(settings, target_tables.PART)) as database:
        with database.writing() as session:
            session.execute(text("UPDATE target_schema_version SET version_num = 'target_9999'"))
        before = inspect(database.engine).get_table_names()
        with pytest.raises(ConfigError, match="newer fedsitl"):
            Database(settings, PARTS)
        assert inspect(database.engine).get_table_names() == before


def test_tokens_are_stored_as_hashes_in_files_that_are_made_private(site):
    settings = NodeSettings.of(site)
    for _ in range(2):
        with closing(Database(settings)) as database:
            token = create_token(database, TokenRequest(name="ward-3", role="analyst")).token
            center_secret(settings.state_dir)
            files = list(settings.state_dir.iterdir())
            assert [path.stat().st_mode & 0o077 for path in files] == [0] * 4
            assert not any(token.encode() in path.read_bytes() for path in files)
        for path in settings.state_dir.iterdir():
            path.chmod(0o644)  # as a careless copy would


def test_the_password_can_come_from_a_file_and_is_in_no_error(site, postgres, monkeypatch):
    url = make_url(postgres())
    monkeypatch.setenv(
        "FEDSITL_DATABASE_URL", url.set(password="wrong-one").render_as_string(False)
    )
    with pytest.raises(ConfigError, match="password authentication failed") as refused:
        Database(NodeSettings.of(site))
    assert "wrong-one" not in str(refused.value)
    site.with_name("password").write_text(f"{PASSWORD}\n")
    monkeypatch.setenv("FEDSITL_DATABASE_PASSWORD_FILE", "password")
    Database(NodeSettings.of(site)).close()


def test_the_manual_lists_just_the_actions_that_can_be_audited():
    """mypy sees to it that no other than an `Action` is recorded."""
    page, listed = (ROOT / "docs" / "security.md").read_text(encoding="utf-8"), set()
    for cell in re.findall(r"(?m)^\| (`.*?) \|", page.partition("## The audit log")[2]):
        for subject, verbs in re.findall(r"`(\w+)(\.\w+`(?:, `\.\w+`)*)", cell):
            listed |= {subject + verb for verb in re.findall(r"\.\w+", verbs)}
    assert listed == set(get_args(audit.Action))


def test_the_database_itself_refuses_to_change_the_audit_log(database):
    for change in (update(EntryRow).values(actor="nobody"), delete(EntryRow)):
        with pytest.raises(DBAPIError, match="only be added to"), database.writing() as session:
            session.execute(change)
    assert len(verify_database(database).hashes) == 5


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (update(EntryRow).filter_by(number=2).values(actor="nobody"), "entry 2 was altered"),
        (delete(EntryRow).filter_by(number=3), "entry 3 is missing"),
        (delete(EntryRow).filter_by(number=5), "ends at entry 4"),
    ],
)
def test_tampering_shows_in_the_database_and_in_its_export(database, tmp_path, change, finding):
    tamper(database, change)
    with pytest.raises(TamperedError, match=finding):
        verify_database(database)
    with pytest.raises(TamperedError, match=finding):
        verify_export(exported(database, tmp_path / "log"))


def test_a_log_rebuilt_from_nothing_shows_against_an_earlier_export(database, tmp_path):
    earlier = verify_export(exported(database, tmp_path / "log"))
    audit.record_alone(database, "release.pulled", "release 6")
    verify_database(database).check_continues(earlier)
    tamper(database, delete(EntryRow), delete(HeadRow))
    audit.record_alone(database, "release.pulled", "release 0")
    with pytest.raises(TamperedError, match="entry 1 is not the one"):
        verify_database(database).check_continues(earlier)


def test_an_export_that_was_edited_or_cut_does_not_verify(database, tmp_path):
    path = exported(database, tmp_path / "log")
    lines = path.read_text().splitlines(keepends=True)
    for edited, finding in [
        ([lines[0].replace("release 0", "release 9"), *lines[1:]], "entry 1 was altered"),
        (lines[:-1], "does not end with a seal"),
        ([*lines[:4], lines[5]], "ends at entry 4"),
        ([*lines[:4], lines[5].replace('"entries":5', '"entries":4')], "its signature"),
    ]:
        path.write_text("".join(edited))
        with pytest.raises(TamperedError, match=finding):
            verify_export(path)


@pytest.mark.parametrize("into", ["sqlite", "postgres"])
def test_a_backup_of_running_nodes_restores_into_either_database(
    each_database, site, releases, tmp_path, into, request, monkeypatch
):
    backup = tmp_path / "backup.zip"
    paths = ["/v1/results", "/v1/results/2", "/v1/sources", "/v1/cohort", "/v1/fits"]
    with running(create_source, site) as source, running(create_target, site) as target:
        result(target, 1)
        push(target, releases[1])
        result(target, 2)
        before = [target.get(path).content for path in paths]
        key = source.get("/v1/releases/1").json()["signature"]["public_key"]
        back_up(NodeSettings.of(site), PARTS, backup)
    assert backup.stat().st_mode & 0o077 == 0
    with pytest.raises(ConfigError, match="has state already"):
        restore(site, backup)
    monkeypatch.setenv("FEDSITL_STATE_DIR", str(tmp_path / "new-state"))
    url = request.getfixturevalue("postgres")() if into == "postgres" else ""
    monkeypatch.setenv("FEDSITL_DATABASE_URL", url)
    restore(site, backup, "unchanged")
    with running(create_target, site) as restored:
        assert [restored.get(path, headers=target.headers).content for path in paths] == before
        assert requested_fit(restored)["result_version"] == 3
        verify_database(restored.app.state.node.database)
    drop_patients(site, 1)
    with running(create_source, site) as restored:
        assert "Held back" in restored.post("/v1/releases").json()["detail"]
        drop_patients(site, 20)
        assert restored.post("/v1/releases").json()["signature"]["public_key"] == key


def test_a_damaged_backup_restores_nothing(database, site, tmp_path, monkeypatch):
    backup = tmp_path / "backup.zip"
    back_up(NodeSettings.of(site), PARTS, backup)
    whole = backup.read_bytes()
    with zipfile.ZipFile(backup) as archive:
        place = archive.getinfo("audit_entries.jsonl").header_offset + 150
    monkeypatch.setenv("FEDSITL_DATABASE_URL", f"sqlite:///{tmp_path}/new.db")
    for damaged in (whole[:place] + b"xx" + whole[place + 2 :], whole[:-30]):
        backup.write_bytes(damaged)
        with pytest.raises(ConfigError, match="Nothing was restored"):
            restore(site, backup)
    backup.write_bytes(whole)
    assert "Restored the state of" in restore(site, backup)[0]
