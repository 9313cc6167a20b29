"""The Python client and its commands, against a real node."""

import io
import json
import os
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from fedsitl import Result, compare, read_patients
from fedsitl.errors import ConfigError
from fedsitl.node.peers.messages import Invitation
from fedsitl_target.analysis.cohorts import dump_cohort
from fedsitl_target.client import ApiError, Client, FitError, ResultWarning
from tests.cli.command import fedsitl
from tests.editing import append_text, edit_table
from tests.postgres import free_port
from tests.warm import WarmNode


@pytest.fixture
def node(sites, monkeypatch):
    append_text(sites["target"], '[fit]\nmethod = "sitl"\nresamples = 20')
    with WarmNode("target", sites["target"]) as started:
        token = started.token("admin", "tester")
        monkeypatch.setenv("FEDSITL_URL", started.url)
        monkeypatch.setenv("FEDSITL_TOKEN", token)
        with Client(started.url, token) as started.api:
            started.wait_for(started.api.results)
            yield started


def as_json(*arguments):
    return json.loads(fedsitl("client", *arguments, "--json").stdout)


def test_the_client_drives_a_node(node, sites, serve, releases, cohort):
    client, seen = node.api, []
    assert client.study() == cohort.study
    assert client.push(releases[2]).release.digest == releases[2].digest
    fitted = client.fit(seen.append, method="trans_ht", basis={"size": 4})
    assert (fitted.method, seen[-1]) == ("trans_ht", 1)
    with pytest.warns(ResultWarning):
        assert fitted == client.result()
    assert client.compare("current") == compare(client.result("current"), fitted)
    assert (
        client.predict(cohort, [0.2], "current")["estimate"].tolist()
        == client.result("current").predict(cohort, 0.2)[:, 0].tolist()
    )
    with pytest.raises(FitError, match="basis"):
        client.fit(method="target", basis={"size": 60})
    with pytest.raises(ApiError, match="no such result") as refused:
        client.result(99)
    assert refused.value.status == 404
    node.wait_for(lambda: refused.value.request_id in node.output())
    tables = {name: sites["north"].with_name(f"{name}.csv") for name in ("patients", "gfr")}
    assert client.upload_cohort(tables) == client.cohort()
    assert client.cohort().patients == 300
    for url, reason in (
        (f"http://127.0.0.1:{free_port()}", "No connection"),
        (serve("").url, "not answer as"),
    ):
        with Client(url, "peer-secret") as astray, pytest.raises(ApiError, match=reason):
            astray.sources()
    with pytest.raises(ConfigError, match="Plain HTTP"):
        Client("http://target.example", "token")


@pytest.mark.usefixtures("no_figures")
def test_the_commands_register_fit_fetch_compare_and_recompute(
    node, sites, serve, releases, cohort, tmp_path
):
    source = serve(releases[0].to_json())
    as_json("register", "north", "--source-url", source.url, "--source-token", "peer-secret")
    node.wait_for(lambda: node.api.sources()[0].release)
    assert as_json("refresh", "north")["state"] == as_json("sources")[0]["state"] == "ok"
    assert as_json("fit", "--seed", 3)["version"] == as_json("results")[0]["version"] == 3
    assert as_json("compare", 1, 2)["changes"] == ["north joined"]
    assert "seed changed from 0 to 3" in fedsitl("client", "compare", 2).stdout
    files = ["--out", "r.json", "--csv", "c.csv", "--report", "r.html"]
    assert "north" in fedsitl("client", "fetch", "--version", 2, *files, cwd=tmp_path).stdout
    assert Result.load(tmp_path / "r.json") == node.api.result("current")
    assert "Methods" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert as_json("invite", "east")["name"] == "east"
    as_json("remove", "north")
    assert "no version" in fedsitl("client", "fetch", "--version", "x", fails=True).stderr

    # The files have moved on and the center has left, but the inputs are stored.
    site = sites["target"]
    site.with_name("patients.csv").unlink()
    assert (
        "all its numbers are identical"
        in fedsitl("target", "recompute", site, "--version", 2).stdout
    )
    node.stop()
    with (
        closing(sqlite3.connect(site.with_name("site-state") / "fedsitl.db")) as database,
        database,
    ):
        database.execute(
            "UPDATE target_cohorts SET snapshot = ?", [dump_cohort(cohort.take(range(149)))]
        )
    refused = fedsitl("target", "recompute", site, "--version", 2, fails=True)
    assert "not confirmed" in refused.stderr


def test_a_batch_is_predicted_from_files_without_outcomes(node, sites, cohort):
    site, fitted = sites["target"], node.api.result()
    patients, gfr = site.with_name("patients.csv"), site.with_name("gfr.csv")
    edit_table(patients, lambda table: table.drop(columns=["time", "event"]))
    for path in (patients, gfr):
        edit_table(path, lambda table: table.replace({"id": {"1": "=1+1"}}))
    files = ["--patients", patients, "--measurements", gfr, "--tau", 0.2, "--tau", 0.9]
    done = fedsitl("client", "predict", *files)
    table = pd.read_csv(io.StringIO(done.stdout))
    np.testing.assert_allclose(table["estimate"][::2], fitted.predict(cohort, 0.2)[:, 0])
    assert (table["id"][0], set(table["status"][1::2])) == ("'=1+1", {"not identified"})
    assert "Level 0.9 is not identified" in done.stderr
    by_site = as_json("predict", "--site", site, "--tau", 0.2)
    assert (by_site[0]["id"], len(by_site)) == ("=1+1", 150)
    edit_table(gfr, lambda table: table[table["id"] != "7"])
    assert (
        "no gfr measurement from 0 to 5" in fedsitl("client", "predict", *files, fails=True).stderr
    )
    with pytest.raises(ValueError, match='Found: "7"'):
        read_patients(fitted.study, patients, {"gfr": gfr})


@pytest.mark.usefixtures("no_figures")
def test_an_answer_that_is_not_from_the_current_result_comes_with_a_warning(
    node, sites, cohort, releases
):
    client, predict = node.api, ("client", "predict", "--site", sites["target"], "--tau", 0.2)
    questions = [
        client.result,
        client.report,
        lambda **version: client.predict(cohort, [0.2], **version),
        lambda **version: client.risk(cohort, [2], **version),
    ]
    assert "current" not in fedsitl(*predict).stderr
    trial = client.fit(method="target").version
    for ask in questions:
        with pytest.warns(ResultWarning, match=f"Result {trial} is a trial fit") as caught:
            ask()
        assert caught[0].filename == __file__
    client.result("current")  # any warning is an error in these tests
    assert f"Warning: Result {trial} is a trial fit" in fedsitl(*predict).stderr
    assert "current" not in fedsitl(*predict, "--version", "current").stderr

    client.push(releases[2])
    node.wait_for(lambda: client.summary("current").weights)
    client.pin("current")
    client.remove(releases[2].name)
    with pytest.warns(ResultWarning, match="release 1 of west, which has since been withdrawn"):
        client.result("current")


def test_an_invitation_leads_to_the_port_that_the_node_was_given(node, sites):
    done = fedsitl("target", "invite", sites["target"], "--name", "north")
    assert Invitation.decode(done.stdout).url == node.url
    assert f"It leads to {node.url}" in done.stderr


def test_the_commands_say_why_a_result_is_held(node, harmful, monkeypatch):
    command = "client", "--url", node.url, "--token", os.environ["FEDSITL_TOKEN"]
    for name in ("FEDSITL_URL", "FEDSITL_TOKEN"):
        monkeypatch.delenv(name)
    node.api.push(harmful)
    node.wait_for(lambda: len(node.api.results()) == 2)
    named = 'With release 1 of "wrong"'
    assert named in fedsitl(*command, "sources").stdout
    assert named in fedsitl(*command, "results").stdout
    assert named in fedsitl(*command, "fetch").stderr
    assert "automatic, current" in fedsitl(*command, "accept", "latest").stdout
