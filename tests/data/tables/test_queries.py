"""Tables from SQLite, DuckDB, PostgreSQL and MariaDB, in Python and by command."""

import os
import sqlite3
import sys
import tempfile
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote_plus

import pytest
from sqlalchemy import NullPool, create_engine, make_url

from fedsitl import read_site, read_tables
from fedsitl.errors import ConfigError, DataError
from tests import mariadb as maria
from tests.cli.command import fedsitl
from tests.data.clinic import EXPECTED, GFR, PATIENTS, STUDY, dated, with_cell, write_site
from tests.data.tables.forms import BY_DATES
from tests.nodes import eventually
from tests.postgres import PASSWORD, free_port


class Warehouse:
    def __init__(self, url, folder):
        self.folder, self.is_sqlite = folder, url is None
        self.url = url or "sqlite:///e h r.db"
        url = self.url.replace("postgresql:", "postgresql+psycopg:")
        self.engine = create_engine(url.replace(":///", f":///{folder}/"), poolclass=NullPool)

    def fill(self, **tables):
        self.run(*(f"drop table if exists {name}" for name in tables))
        with self.engine.begin() as connection:
            for name, table in tables.items():
                if self.engine.name == "duckdb":  # whose dialect pandas cannot inspect
                    connection.connection.from_df(table).create(name)
                else:
                    table.to_sql(name, connection, index=False)

    def run(self, *statements):
        with self.engine.begin() as connection:
            results = [connection.exec_driver_sql(statement) for statement in statements]
            return results[-1].scalar() if results[-1].returns_rows else None

    def keys(self, name, **keys):
        return {"file": None, "database": self.url, "query": f"select * from {name}"} | keys

    def site(self, patients=(), gfr=(), top=(), **both):
        keys = (
            self.keys(n, **both | dict(keys)) for n, keys in (("patients", patients), ("gfr", gfr))
        )
        return write_site(self.folder, *keys, top)


@pytest.fixture(scope="module")
def mariadb():
    with maria.server() as port:
        yield lambda: maria.new_database(port)


def only(*kinds):
    return pytest.mark.parametrize("warehouse", kinds, indirect=True)


@pytest.fixture(params=["sqlite", "duckdb", "postgres", "mariadb"])
def warehouse(request, tmp_path):
    files = {"sqlite": None, "duckdb": "duckdb:///e h r.duckdb"}
    kind = request.param
    url = files[kind] if kind in files else request.getfixturevalue(kind)()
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


@only("postgres", "duckdb")
def test_an_interval_in_months_is_a_share_of_a_year(warehouse):
    months = "(interval '1 month' * (id + 24)::int + interval '-1 day 6 hours')"
    query = f"select id, {months} as time, event, age, donor from patients order by id; -- all"
    cohort = read_site(warehouse.site({"query": query, "time_unit": None}))
    assert cohort.time == pytest.approx(PATIENTS["id"] / 12 - 0.75 / 365.25, abs=1e-9)


@only("postgres", "duckdb", "mariadb")
def test_a_status_may_be_a_decimal_or_a_bit(warehouse):
    for number, kind in enumerate(("decimal(20, 10)", "bit(1)")):
        bit = "event" if warehouse.engine.name == "mysql" or not number else "event::char::bit"
        warehouse.run(
            f"create table s{number} (id decimal(30, 8), event {kind})",
            f"insert into s{number} select id, {bit} from patients",
        )
        query = f"select s.*, time, age, donor from patients p join s{number} s on s.id = p.id"
        cohort = read_site(warehouse.site({"query": query}))
        assert (cohort.digest, cohort.flow.warnings) == (EXPECTED.digest, ())


def test_a_query_cannot_write(warehouse):
    queries = [
        "delete from gfr returning *",
        "select * from gfr; commit; delete from gfr",
        "with gone as (delete from gfr returning *) select * from gone",
        "with one as (select 1) delete from gfr",
        "/* tidy */ drop table gfr",
        "truncate table gfr",
    ]
    if warehouse.engine.name == "mysql":  # these reach the server, and commit before they write
        warehouse.run("create procedure tidy() truncate table gfr")
        queries += ["call tidy()", "execute immediate 'drop table gfr'"]
    for query in queries:
        with pytest.raises(DataError, match="one SELECT that changes nothing"):
            read_site(warehouse.site(gfr={"query": query}))
    assert read_site(warehouse.site()).digest == EXPECTED.digest


def test_a_query_stops_at_its_limit_of_time_or_of_size_and_leaves_no_thread(warehouse):
    before = set(threading.enumerate())
    tables = "gfr a, gfr b, gfr c, gfr d, gfr e"
    slow = f"select max(a.value + b.value + c.value + d.value + e.value) from {tables}"
    with pytest.raises(DataError, match=r"time limit of 0\.3 s.*query_seconds"):
        read_site(warehouse.site(gfr={"query": slow, "query_seconds": 0.3}))
    query = f"select a.*, '{'x' * 200}' as remark from gfr a, gfr b, gfr c"
    with pytest.raises(DataError, match=r"gfr query is over 1 MiB.*max_table_mib"):
        read_site(
            warehouse.site(gfr={"query": query, "query_seconds": 20}, top={"max_table_mib": 1})
        )
    eventually(lambda: set(threading.enumerate()) <= before)
    if warehouse.engine.name == "mysql":
        running = "select count(*) from information_schema.processlist where db = database()"
        eventually(lambda: warehouse.run(running) == 1)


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


@only("mariadb")
def test_the_password_reaches_an_odbc_connection_string(warehouse, monkeypatch):
    url, password = make_url(warehouse.url), "a;b+c%41 d"
    warehouse.run(
        f"grant select on *.* to odbc@'127.0.0.1' identified by '{password}'".replace("%", "%%")
    )
    text = f"DRIVER={{MariaDB Unicode}};SERVER=127.0.0.1;PORT={url.port};DB={url.database};UID=odbc"
    monkeypatch.setenv("EHR", password)

    def site(text):
        database = f"mysql+pyodbc:///?odbc_connect={quote_plus(text)}"
        return warehouse.site(database=database, password_env="EHR")

    assert read_site(site(text)).digest == EXPECTED.digest
    assert read_site(site(f"PWD=old;{text};")).digest == EXPECTED.digest
    with pytest.raises(DataError, match="Install the database's ODBC driver"):
        read_site(site(text.replace("Unicode", "Absent")))


def test_a_missing_driver_is_told_from_a_missing_library_of_the_system(tmp_path, monkeypatch):
    site = Warehouse(None, tmp_path).site(database="mssql+pyodbc://u@127.0.0.1/d")
    monkeypatch.setitem(sys.modules, "pyodbc", None)
    with pytest.raises(DataError, match="pip install pyodbc"):
        read_site(site)
    monkeypatch.delitem(sys.modules, "pyodbc")
    (tmp_path / "pyodbc.py").write_text("raise ImportError('libodbc.so.2: no such file')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(DataError, match=r"libodbc\.so\.2.*unixodbc"):
        read_site(site)


@contextmanager
def read_only(folder):
    """Permissions do not hold for root, who therefore becomes nobody for a while."""
    user = os.geteuid()
    folder.chmod(0o555)
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        folder.chmod(0o755)


def test_sqlite_in_wal_mode_is_read_in_a_read_only_folder_but_never_without_its_log():
    with tempfile.TemporaryDirectory() as name:
        (warehouse := Warehouse(None, folder := Path(name))).fill(patients=PATIENTS, gfr=GFR)
        read_site(site := warehouse.site())  # so that all is imported
        warehouse.run("pragma journal_mode = wal")
        with read_only(folder):
            assert read_site(site).digest == EXPECTED.digest
        with closing(sqlite3.connect(folder / "e h r.db", isolation_level=None)) as writer:
            writer.execute("update patients set age = age + 1")
            log = (folder / "e h r.db-wal").read_bytes()
        (folder / "e h r.db-wal").write_bytes(log)
        with read_only(folder), pytest.raises(DataError, match="-wal and -shm files"):
            read_site(site)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"database": "duckdb:///absent.db"}, "absent.db, is not there"),
        ({"database": "sqlite:///study.toml"}, "file is not a database"),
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
