"""An erasure on PostgreSQL, while another session keeps the old rows or the table."""

import psycopg
import pytest
from sqlalchemy import make_url

from fedsitl.node.storage import scrubbing
from fedsitl_target.app import create_app
from tests.cli.command import fedsitl
from tests.editing import drop_patients
from tests.nodes import audited, running
from tests.target.calls import result


def stored_bytes(url):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("CHECKPOINT")
        files = connection.execute(
            "SELECT pg_read_binary_file(pg_relation_filepath(oid)) FROM pg_class "
            "WHERE oid >= 16384 AND relkind IN ('r', 't')"
        )
        return b"".join(content for (content,) in files)


@pytest.mark.parametrize(
    ("database", "statement", "reason"),
    [
        (None, "SELECT 1", "older transaction"),  # which takes a snapshot
        ("postgres", "SELECT txid_current()", "older transaction"),
        (None, "LOCK target_cohorts IN ACCESS SHARE MODE", "holds a lock"),
    ],
)
def test_an_erasure_says_so_if_the_bytes_stay(
    site, postgres, monkeypatch, database, statement, reason
):
    monkeypatch.setenv("FEDSITL_DATABASE_URL", url := postgres())
    with running(create_app, site) as api:
        result(api, 1)
    theirs = make_url(url).set(database=database).render_as_string(hide_password=False)
    with psycopg.connect(url) as connection:
        (snapshot,) = connection.execute("SELECT snapshot FROM target_cohorts").fetchone()
    piece = snapshot[len(snapshot) // 2 :][:24]
    drop_patients(site, 1)
    with psycopg.connect(theirs) as other, monkeypatch.context() as impatient:
        impatient.setattr(scrubbing, "_PATIENCE_SECONDS", 0)
        other.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        other.execute(statement)
        refusal = fedsitl("target", "forget", site, fails=True).stderr
        assert ("still in the database's files" in refusal, reason in refusal) == (True, True)
        assert piece in stored_bytes(url)
    fedsitl("target", "forget", site)
    assert piece not in stored_bytes(url)
    with running(create_app, site) as api:
        assert len(audited(api, "cohort.uncleared")) == 1
