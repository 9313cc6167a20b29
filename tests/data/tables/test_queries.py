"""Tables from SQLite and PostgreSQL, in Python, by command and at both nodes."""

import pytest
from sqlalchemy import NullPool, create_engine, make_url

from fedsitl import read_site, read_tables
from fedsitl.errors import ConfigError, DataError
from tests.cli.command import fedsitl
from tests.data.clinic import EXPECTED, GFR, PATIENTS, STUDY, dated, with_cell, write_site
from tests.data.tables.forms import BY_DATES
from tests.postgres import PASSWORD, free_port


class Warehouse:
    def __init__(self, url, folder):
        self.folder, self.is_sqlite = folder, url is None
        self.url = url or "sqlite:///e h r.db"
        own = url.replace(":", "+psycopg:", 1) if url else f"sqlite:///{folder}/e h r.db"
        self.engine = create_engine(own, poolclass=NullPool)

    def fill(self, **tables):
        with self.engine.begin() as connection:
            for name, table in tables.items():
                table.to_sql(name, connection, index=False, if_exists="replace")

    def keys(self, name, **keys):
        return {"file": None, "database": self.url, "query": f"select * from {name}"} | keys

    def site(self, patients=(), gfr=(), top=(), **both):
        keys = (
            self.keys(n, **both | dict(own)) for n, own in (("patients", patients), ("gfr", gfr))
        )
        return write_site(self.folder, *keys, top)


@pytest.fixture(params=["sqlite", "postgres"])
def warehouse(request, tmp_path):
    url = request.getfixturevalue("postgres")() if request.param == "postgres" else None
    made = Warehouse(url, tmp_path)
    made.fill(patients=PATIENTS, gfr=GFR)
    return made


def test_queries_give_the_clean_cohort(warehouse, monkeypatch):
    query = "select * from gfr where 'a:b' like '%:b';"
    assert read_site(site := warehouse.site(gfr={"query": query})).digest == EXPECTED.digest
    assert "300 rows read from the gfr query" in fedsitl("check", site).stdout
    monkeypatch.chdir(warehouse.folder)
    keys = {"database": warehouse.url, "query": "select * from gfr", "time_unit": "days"}
    mixed = read_tables(STUDY, {"table": PATIENTS, "time_unit": "days"}, {"gfr": keys})
    assert mixed.digest == EXPECTED.digest
    patients, gfr = dated()
    warehouse.fill(patients=patients.astype({"event": bool}), gfr=gfr)
    assert read_site(warehouse.site(BY_DATES, {"time_unit": None})).digest == EXPECTED.digest


def test_postgres_own_types_are_read(postgres, tmp_path):
    (warehouse := Warehouse(postgres(), tmp_path)).fill(patients=PATIENTS, gfr=GFR)
    query = "select id, time * interval '1 day' as time, value::numeric(9, 2) from gfr"
    scalars = "select id, time, event = 1 as event, age::real, donor::char(9) from patients"
    site = warehouse.site({"query": scalars}, {"query": query, "time_unit": None})
    assert read_site(site).digest == EXPECTED.digest


@pytest.mark.parametrize(
    "query",
    [
        "delete from gfr returning *",
        "select * from gfr; commit; delete from gfr",
        "with gone as (delete from gfr returning *) select * from gone",
        "drop table gfr",
    ],
)
def test_a_query_cannot_write(warehouse, query):
    with pytest.raises(DataError, match="one SELECT that changes nothing"):
        read_site(warehouse.site(gfr={"query": query}))
    assert read_site(warehouse.site()).digest == EXPECTED.digest


def test_a_query_has_a_limit_of_time_and_of_size(warehouse):
    endless = "with recursive n(id) as (select 1 union all select id + 1 from n) select {} from n"
    with pytest.raises(DataError, match=r"time limit of 0\.5 s.*query_seconds"):
        read_site(warehouse.site(gfr={"query": endless.format("max(id)"), "query_seconds": 0.5}))
    query = endless.format("id, id as time, id as value")
    with pytest.raises(DataError, match=r"gfr query is over 1 MiB.*max_table_mib"):
        read_site(warehouse.site(gfr={"query": query}, top={"max_table_mib": 1}))


def test_no_cell_is_public_though_the_server_quotes_it(warehouse):
    warehouse.fill(gfr=with_cell(GFR, "value", 4, "Smith").astype(str))
    for query in ("select * from gfr", "select id, time, cast(value as real), wrong from gfr"):
        with pytest.raises(DataError, match=r"row 5|refused") as caught:
            read_site(warehouse.site(gfr={"query": query}))
        assert "Smith" not in caught.value.public


def test_the_password_comes_from_a_variable_or_a_file_and_is_in_no_message(
    postgres, tmp_path, monkeypatch
):
    (warehouse := Warehouse(postgres(), tmp_path)).fill(patients=PATIENTS, gfr=GFR)
    url = make_url(warehouse.url)
    bare = warehouse.url.replace(f":{PASSWORD}", "")
    with pytest.raises(DataError, match=r"password_env.*not set"):
        read_site(site := warehouse.site(database=bare, password_env="EHR"))
    monkeypatch.setenv("EHR", PASSWORD)
    assert read_site(site).digest == EXPECTED.digest
    (tmp_path / "secret").write_text(f"{PASSWORD}\n")
    assert (
        read_site(warehouse.site(database=bare, password_file="secret")).digest == EXPECTED.digest
    )
    for wrong in (
        url.set(password="hunter2"),
        url.set(password="hunter2", port=free_port()),
        url.set(query={"hunter2": "x", "password": "hunter2"}),
        url.set(drivername="postgresql+pg8000", password="hunter2"),
    ):
        done = fedsitl("check", warehouse.site(database=wrong.render_as_string(False)), fails=True)
        assert "The database of the patients query" in done.stderr
        assert "hunter2" not in done.stderr + done.stdout
    unescaped = warehouse.url.replace(PASSWORD, "a@hunter2")
    assert "hunter2" not in fedsitl("check", warehouse.site(database=unescaped), fails=True).stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"database": "mssql+pyodbc://u@127.0.0.1/d"}, "pip install pyodbc"),
        ({"database": "mysql://u@127.0.0.1/d"}, "pip install mysqlclient"),
        ({"database": "snowflake://u@127.0.0.1/d"}, "pip install snowflake-sqlalchemy"),
        ({"database": "sqlite:///absent.db"}, "absent.db, is not there"),
        ({"database": "ehr.db"}, "is not a URL"),
        ({"database": "sqlite:///a", "file": "a.csv"}, "in place of file"),
        ({"database": "sqlite:///a", "query": None}, "give file, or database and query"),
    ],
)
def test_a_database_that_cannot_be_opened_is_explained(tmp_path, keys, message):
    with pytest.raises((DataError, ConfigError), match=message):
        read_site(Warehouse(None, tmp_path).site(**keys))
    assert not list(tmp_path.glob("*.db"))
