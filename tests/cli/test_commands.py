import io
import json
import re
import shutil
import socket

import pandas as pd
import pytest

from fedsitl import Release, Result, fit_target, read_site
from tests.cli.command import fedsitl, fedsitl_process, python
from tests.editing import set_cell
from tests.postgres import free_port
from tests.warm import refusal_to_serve


def test_a_federation_by_files_gives_the_librarys_numbers(tmp_path):
    fedsitl("simulate", tmp_path, "--seed", 2)
    source, target = (tmp_path / name / "site.toml" for name in ("north", "target"))
    for name in ("first.json", "again.json"):
        fedsitl("source", "fit", source, "--out", tmp_path / name)
    assert (tmp_path / "first.json").read_bytes() == (tmp_path / "again.json").read_bytes()
    options = ["--release", "first.json", "--seed", 4, "--out", "result.json", "--csv", "all.csv"]
    assert "north" in fedsitl("target", "fit", target, *options, cwd=tmp_path).stdout
    assert (
        "count twice" in fedsitl("target", "fit", source, *options, cwd=tmp_path, fails=True).stderr
    )
    expected = fit_target(read_site(target), [Release.load(tmp_path / "first.json")], seed=4)
    assert Result.load(tmp_path / "result.json").estimate == expected.estimate
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "all.csv"), expected.coefficients())


def test_a_token_stands_alone_on_standard_output(sites):
    printed = fedsitl_process(
        "token", "create", sites["north"], "--role", "peer", "--name", "target"
    )
    assert re.fullmatch(r"[\w-]{40,}\n", printed.stdout)


def test_tokens_are_listed_revoked_audited_backed_up_and_restored(sites, monkeypatch, tmp_path):
    site, backup = sites["north"], tmp_path / "backup.zip"
    monkeypatch.setenv("FEDSITL_SITE", str(site))
    for name in ("kept", "ended"):
        fedsitl("token", "create", "--role", "monitor", "--name", name, "--days", 30)
    fedsitl("token", "revoke", "--id", 2)
    fedsitl("backup", "--out", backup)
    shutil.rmtree(site.with_name("site-state"))
    fedsitl("restore", "--from", backup, "--newer", "unchanged")
    listed = json.loads(fedsitl("token", "list", "--json").stdout)
    assert [(t["name"], t["standing"]) for t in listed] == [("kept", "valid"), ("ended", "revoked")]
    assert "kept" in fedsitl("token", "list").stdout
    assert "token.revoked\tended" in fedsitl("audit", "list").stdout
    assert "All 4 entries are intact" in fedsitl("audit", "verify").stdout
    assert (
        "No node answers" in fedsitl("source", "health", "--port", free_port(), fails=True).stderr
    )


def test_check_counts_the_patients_or_shows_the_bad_cell(sites):
    assert "150 patients analysed" in fedsitl("check", sites["target"]).stdout
    set_cell(sites["target"].with_name("gfr.csv"), "value", 9, ">60")
    assert '">60"' in fedsitl("check", sites["target"], fails=True).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("target fit site.toml --release study.toml", "study.toml: This is not a release"),
        ("target fit site.toml --method magic", "method"),
        ("target fit site.toml --resamples 0 --out no/folder.json", "no/folder.json: No such"),
        ("token create site.toml --role king --name x", "'analyst'"),
    ],
)
def test_bad_input_gets_a_message_and_no_traceback(sites, arguments, message):
    assert message in fedsitl(*arguments.split(), cwd=sites["target"].parent, fails=True).stderr


def test_a_missing_site_file_or_a_taken_port_stops_the_start(sites, tmp_path):
    missing = tmp_path / "none.toml"
    assert "none.toml: No such file" in refusal_to_serve(tmp_path, "source", "serve", missing)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refusal = refusal_to_serve(tmp_path, "target", "serve", sites["target"], "--port", port)
    assert f"Cannot listen on 127.0.0.1 port {port}" in refusal


@pytest.mark.parametrize(
    ("arguments", "present", "absent"),
    [
        (["-m", "fedsitl_cli", "--help"], "typer", {"numba", "pandas", "numpy"}),
        (["-c", "import fedsitl.node.settings"], "numpy", {"pandas", "scipy.interpolate"}),
        (["-c", "from fedsitl import *"], "numba", {"fastapi", "sqlalchemy"}),
    ],
)
def test_nothing_heavy_is_loaded_without_need(arguments, present, absent):
    lines = python("-X", "importtime", *arguments).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert present in loaded
    assert not loaded & absent


def test_predict_gives_the_librarys_risks(result, cohort, sites, tmp_path):
    result.save(tmp_path / "result.json")
    predict = "predict", tmp_path / "result.json", "--site", sites["target"]
    done = fedsitl(*predict, "--time", 3, "--time", 5)
    table, expected = (
        pd.read_csv(io.StringIO(done.stdout), dtype={"id": str, "doubts": str}).fillna(
            {"doubts": ""}
        ),
        result.risk(cohort, [3, 5]),
    )
    pd.testing.assert_frame_equal(table[list(expected)], expected)
    assert "for patients who reach it" in done.stderr
    assert "above zero" in fedsitl(*predict, "--time", 0, fails=True).stderr
    assert "one of the two" in fedsitl(*predict, "--time", 3, "--tau", 0.1, fails=True).stderr
