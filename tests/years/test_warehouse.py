"""Nodes whose tables are queries: they follow the database, and outlast it."""

from contextlib import contextmanager

import pandas as pd
import psycopg
import pytest
import tomli_w

from fedsitl.data.schema import read_toml
from tests.data.tables.test_queries import Warehouse
from tests.nodes import audited, eventually
from tests.postgres import PASSWORD
from tests.target.calls import result


@pytest.fixture(params=["sqlite", "postgres"])
def move(request, sites):
    """Moves a center's tables into a database. Gives it, and a way to drop the first patients."""

    def moving(name):
        site = sites[name]
        url = request.getfixturevalue("postgres")() if request.param == "postgres" else None
        warehouse, content = Warehouse(url, site.parent), read_toml(site)
        tables = {
            table: pd.read_csv(site.with_name(f"{table}.csv")) for table in ("patients", "gfr")
        }
        for table, keys in (("patients", content["patients"]), *content["measurements"].items()):
            site.with_name(keys.pop("file")).unlink()
            keys |= {"database": warehouse.url, "query": f"select * from {table}"}
        site.write_text(tomli_w.dumps(content))
        warehouse.fill(**tables)

        def drop(count):
            with warehouse.engine.begin() as connection:
                for table in tables:
                    connection.exec_driver_sql(f"delete from {table} where id <= {count}")

        return warehouse, drop

    return moving


@contextmanager
def down(warehouse):
    if warehouse.is_sqlite:
        path = warehouse.folder / "e h r.db"
        moved = path.rename(path.with_suffix(".away"))
        yield
        moved.rename(path)
        return
    root, _, name = warehouse.url.rpartition("/")
    with psycopg.connect(f"{root}/postgres", autocommit=True) as connection:
        connection.execute(f"alter database {name} allow_connections false")
        yield
        connection.execute(f"alter database {name} allow_connections true")


def test_a_target_follows_its_database_and_keeps_its_cohort_while_that_is_down(start, move):
    warehouse, drop = move("target")
    with start("target", requery_seconds="0.2") as node:
        assert result(node.api, 1).patients == 150
        with down(warehouse):
            reason = eventually(lambda: node.api.get("/v1/cohort").json()["file_error"])
            assert "The database of the patients query" in reason
            assert node.api.get("/v1/cohort").json()["patients"] == 150
        drop(10)
        assert result(node.api, 2).patients == 140
        asked = {"database": warehouse.url, "query": "select * from patients limit 50"}
        assert node.api.put("/v1/cohort", json=asked).status_code == 415
        assert node.api.put("/v1/cohort", files={"query": asked["query"]}).status_code == 422
        assert PASSWORD not in node.log.read_text() + node.api.get("/v1/results/2").text


def test_a_source_that_watches_its_database_refuses_one_cohort_once(start, move):
    warehouse, drop = move("north")
    with start("north", watch_files="true", requery_seconds="0") as node:
        drop(2)
        eventually(lambda: audited(node.api, "release.refused"))
        with down(warehouse):
            eventually(lambda: "The database of" in node.log.read_text())
            assert node.api.get("/v1/releases/latest").json()["version"] == 1
        drop(20)
        eventually(lambda: node.api.get("/v1/releases/latest").json()["version"] == 2)
        assert len(audited(node.api, "release.refused")) <= 2  # once more after the outage
