"""Nightly exports, whole and not; which result everyone sees; and erasure."""

import json
import time

import psycopg
import pytest

from fedsitl_target.app import create_app
from fedsitl_target.client import ApiError, Client, ResultWarning
from fedsitl_target.tables import CohortRow
from tests.cli.command import fedsitl
from tests.editing import append_text, drop_patients
from tests.nodes import QUICK_FIT, audited, eventually, running
from tests.postgres import free_port
from tests.target.calls import push, requested_fit, result
from tests.warm import WarmNode


def current(api):
    return api.get("/v1/results/current").json()["version"]


@pytest.mark.usefixtures("no_figures")
def test_a_cohort_that_has_shrunk_is_held_until_an_admin_accepts_it(start, sites, releases):
    site = sites["target"]
    with start("target") as node:
        api = node.api
        result(api, 1)
        drop_patients(site, 10)
        assert (result(api, 2).patients, current(api)) == (140, 2)
        drop_patients(site, 73)
        assert "67 patients where it had 140" in " ".join(result(api, 3).warnings)
        push(api, releases[0])
        assert (result(api, 4).version, result(api, "latest").version, current(api)) == (4, 4, 2)
        assert api.put("/v1/results/4/pin").status_code == 409
        assert "held until an admin" in api.get("/v1/results/4/report").text
        assert api.post("/v1/results/3/accept").json()["held"] is False
        assert (current(api), api.get("/v1/cohort").json()["held"]) == (4, False)
        drop_patients(site, 2)
        assert (result(api, 5).patients, current(api)) == (65, 5)


def test_a_file_is_not_read_while_it_is_being_written(start, sites):
    path = sites["target"].with_name("gfr.csv")
    lines = path.read_text().splitlines(keepends=True)
    with start("target") as node:
        result(node.api, 1)
        with path.open("w") as export:
            export.writelines(lines[: len(lines) // 2])
            export.flush()
            time.sleep(2)  # far longer than the node lets a file settle
            export.writelines(lines[len(lines) // 2 : -1])
        assert result(node.api, 2).patients == 150
        assert len(audited(node.api, "cohort.read")) == 2


def test_a_source_that_watches_its_files_publishes_under_the_usual_limits(start, sites):
    site = sites["north"]
    with start("north", watch_files="true") as node:

        def newest():
            return node.api.get("/v1/releases").json()["items"][0]

        drop_patients(site, 2)
        eventually(lambda: audited(node.api, "release.refused"))
        drop_patients(site, 20)
        assert eventually(lambda: newest()["version"] == 2 and newest())["state"] == "published"
        drop_patients(site, 150)
        waiting = eventually(lambda: newest()["version"] == 3 and newest())
        assert waiting["state"] == "pending"
        assert "128 patients where it had 278" in waiting["waits_because"]
        assert node.api.get("/v1/releases/latest").json()["version"] == 2
        node.api.post("/v1/releases/3/approve", json={"digest": waiting["digest"]})
        assert node.api.get("/v1/releases/latest").json()["version"] == 3


def test_a_trial_is_not_current_until_it_is_pinned(start, releases, monkeypatch):
    with start("target") as node, Client(node.url, node.token("analyst", "a")) as analyst:
        monkeypatch.setenv("FEDSITL_URL", node.url)
        monkeypatch.setenv("FEDSITL_TOKEN", node.token("admin", "b"))
        result(node.api, 1)
        assert analyst.fit(method="target").version == 2
        with pytest.warns(ResultWarning, match="a trial fit"):
            assert analyst.result().version == 2
        assert analyst.result("current").version == 1
        with pytest.raises(ApiError, match="admin"):
            analyst.pin(2)
        assert "trial, current, pinned" in fedsitl("client", "pin", 2).stdout
        assert analyst.label("current", "submitted to Transplant (v2)").version == 2
        push(node.api, releases[0])
        result(node.api, 3)
        assert analyst.summary().labels == ["submitted to Transplant (v2)"]
        labelled = node.api.get("/v1/results", params={"label": "submitted to Transplant (v2)"})
        assert [item["version"] for item in labelled.json()["items"]] == [2]
        fedsitl("client", "unpin")
        fedsitl("client", "label", 2, "submitted to Transplant (v2)", "--remove")
        listed = json.loads(fedsitl("client", "results", "--json").stdout)
        assert [(r["automatic"], r["current"], r["labels"]) for r in listed[:2]] == [
            (True, True, []),
            (False, False, []),
        ]


def stored_bytes(site, settings):
    """All of SQLite's files, or those of PostgreSQL's tables."""
    if not settings:
        return b"".join(path.read_bytes() for path in site.with_name("site-state").iterdir())
    with psycopg.connect(settings["database_url"], autocommit=True) as connection:
        connection.execute("CHECKPOINT")
        files = connection.execute(
            "SELECT pg_read_binary_file(pg_relation_filepath(oid)) FROM pg_class "
            "WHERE oid >= 16384 AND relkind IN ('r', 't')"
        )
        return b"".join(content for (content,) in files)


@pytest.mark.usefixtures("no_figures")
def test_forgetting_erases_old_cohorts_from_the_files_and_keeps_the_results(
    each_database, start, sites, tmp_path, monkeypatch
):
    site, backup = sites["target"], tmp_path / "backup.zip"
    with running(create_app, site) as api:
        first = result(api, 1)
        with api.app.state.node.database.reading() as session:
            snapshot = session.get(CohortRow, 1).snapshot
    pieces = [snapshot[start : start + 24] for start in range(3000, len(snapshot) - 3000, 500)]
    fedsitl("backup", site, "--out", backup)
    with start("target", **each_database, poll_seconds="600") as node:
        drop_patients(site, 1)
        before = stored_bytes(site, each_database)
        assert sum(piece in before for piece in pieces) > 10
        assert "Erased cohorts: 1" in fedsitl("target", "forget", site).stdout
        assert result(node.api, 2).patients == 149
        with running(create_app, site) as api, api.app.state.node.database.reading() as session:
            kept = session.get(CohortRow, 2).snapshot
        left = stored_bytes(site, each_database)
        assert not any(piece in left for piece in pieces if piece not in kept)
        assert result(node.api, 1) == first
        assert node.api.get("/v1/results/1/summary").json()["recomputable"] is False
        assert "no longer be recomputed" in node.api.get("/v1/results/1/report").text
        assert "erased" in fedsitl("target", "recompute", site, "--version", 1, fails=True).stderr
        assert "is confirmed" in fedsitl("target", "recompute", site).stdout
        assert node.api.post("/v1/cohort/forget").json()["erased"] == 0
        assert len(audited(node.api, "cohort.erased")) == 2
        assert requested_fit(node.api)["state"] == "done"
    monkeypatch.setenv("FEDSITL_DATABASE_URL", f"sqlite:///{tmp_path}/restored.db")
    newer = ["--newer", each_database["database_url"]] if each_database else []
    fedsitl("restore", site, "--from", backup, *newer)
    assert not any(piece in (tmp_path / "restored.db").read_bytes() for piece in pieces)
    with running(create_app, site) as api:
        assert api.get("/v1/cohort").json()["patients"] == 149


def test_one_center_serves_both_roles_on_the_two_ports_of_its_site_file(sites):
    site, ports = sites["north"], {"source": free_port(), "target": free_port()}
    append_text(site, QUICK_FIT)
    append_text(site, "[node]\nsource_port = {source}\ntarget_port = {target}".format(**ports))
    with WarmNode("source", site, None) as source, WarmNode("target", site, None) as target:
        for node, (kind, port) in zip((source, target), ports.items(), strict=True):
            assert node.url.endswith(f":{port}")
            eventually(lambda kind=kind: fedsitl(kind, "health", site, fails=None).stdout)
