"""A study with several landmarks, through a node, its pages and the commands."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedsitl import Patients, Result, Study, fit_source
from fedsitl.simulation import SCENARIOS
from fedsitl_target.app import create_app
from tests.cli.command import fedsitl
from tests.editing import append_text
from tests.nodes import running
from tests.pages.test_guards import sign_in
from tests.target.calls import push, result

VISITS = {"time": [0, 1.2, 2.5, 4, 7], "value": [58, 55, 50, 36, 15]}
FORM = {
    "scalar0": "52",
    "scalar1": "unknown",
    "curve0": "\n".join(f"{time} {value}" for time, value in zip(*VISITS.values(), strict=True)),
    "horizon": "2",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    scenario, folder = SCENARIOS["transplant-visits"], tmp_path_factory.mktemp("sites")
    network = replace(scenario, clinics=scenario.clinics[:2])(np.random.default_rng(0))
    network.write(folder)
    append_text(site := folder / "target" / "site.toml", "[fit]\nresamples = 20")
    with running(create_app, site) as api:
        result(api, 1)
        push(api, fit_source(network.sources[0].cohort, "north"))
        result(api, 2).save(site.with_name("result.json"))
    return site


@pytest.fixture(scope="module")
def fitted(site):
    return Result.load(site.with_name("result.json"))


def expected(fitted, at):
    patient = Patients.from_predictors(
        fitted.study,
        curves={"gfr": ([VISITS["time"]], [VISITS["value"]])},
        scalars={"age": [52], "donor": [None]},
        allow_missing=True,
    )
    return fitted.risk(patient, 2, at=at)


def text_of(reply):
    return " ".join(re.sub("<[^>]*>", " ", reply.text).split())


def test_the_routes_take_at_and_an_unknown_predictor(site, fitted):
    patient = {"curves": {"gfr": VISITS}, "scalars": {"age": 52}}
    with running(create_app, site) as api:
        body = {"patients": [patient], "times": [2]}
        assert "allow_missing" in api.post("/v1/results/2/risk", json=body).json()["detail"]
        for at in (None, 2.5, [4]):
            reply = api.post("/v1/results/2/risk", json=body | {"allow_missing": True, "at": at})
            assert reply.json()["items"] == expected(fitted, at).to_dict("records")
        body = {"patients": [patient], "taus": [0.1], "allow_missing": True, "at": 3}
        reply, older = (api.post(f"/v1/results/{n}/predict", json=body).json() for n in (2, 1))
    assert "Result 1 is not the current result" in older["warnings"][-1]
    assert older["warning_codes"][-2:] == ["patient_doubts", "result_not_current"]
    assert not any("current result" in warning for warning in reply["warnings"])
    assert (reply["items"][0]["at"], reply["event"], reply["landmarks"][-1]) == (3, "graft loss", 8)


def test_the_command_takes_them_too(site, fitted, tmp_path):
    (people := tmp_path / "people.csv").write_text("id,age,donor\n0,52,\n")
    pd.DataFrame({"id": 0} | VISITS).to_csv(labs := tmp_path / "labs.csv", index=False)
    command = ("predict", site.with_name("result.json"), "--patients", people, "--time", 2)
    command += ("--measurements", labs, "--at", 2.5)
    assert "--allow-missing" in fedsitl(*command, fails=True).stderr
    table = pd.read_csv(io.StringIO(fedsitl(*command, "--allow-missing").stdout))
    assert table["estimate"][0] == pytest.approx(expected(fitted, 2.5)["estimate"][0])
    assert "donor is unknown" in table["doubts"][0]


def test_the_page_leads_with_the_latest_visit_and_gives_the_risk_from_each(site, fitted):
    with running(create_app, site) as api:
        page = text_of(api.post("/ui/results/2/predict", data=sign_in(api, site, "analyst") | FORM))
        overview = text_of(api.get("/ui/results/2"))
    risks = {at: expected(fitted, at)["estimate"][0] for at in VISITS["time"][1:]}
    assert (
        f"Risk of graft loss {risks[7]:.0%} within 2 years of the latest visit, at 7 years" in page
    )
    assert all(f"{at} years {risk:.0%}" in page for at, risk in risks.items())
    assert "Donor is unknown" in page
    assert "1 to 8 years" in overview
    assert "Died first" in overview
    assert "the event" not in page + overview


def test_a_stored_result_is_confirmed(site):
    assert "Result 2 is confirmed" in fedsitl("target", "recompute", site, "--version", 2).stdout


def test_init_drafts_such_a_study_and_check_counts_each_landmark(site, tmp_path):
    for name in ("patients.csv", "gfr.csv"):
        table = pd.read_csv(site.with_name(name)).replace({"event": {2: 0}})
        table.to_csv(tmp_path / name, index=False)
    fedsitl("init", tmp_path, "--landmarks", "1,2,4", "--time-unit", "years")
    study = Study.load(tmp_path / "study.toml")
    assert (study.landmarks, study.curves[0].domain) == ((1, 2, 4), (-2, 0))
    reaching = (pd.read_csv(tmp_path / "patients.csv")["time"] > 4).sum()
    assert f"At 4 years: {reaching} patients" in fedsitl("check", tmp_path / "site.toml").stdout


def test_the_page_has_todays_label_and_says_if_the_study_has_changed_since(site, tmp_path):
    def page_after(old, new):
        study = site.with_name("study.toml")
        study.write_text((before := study.read_text()).replace(old, new))
        with running(create_app, site) as api:
            sign_in(api, site, "analyst")
            study.write_text(before)
            return text_of(api.get("/ui/results/2/predict"))

    relabelled = page_after("graft loss", "graft failure")
    assert ("graft failure" in relabelled, "earlier version" in relabelled) == (True, False)
    assert "earlier version of the study" in page_after("    8.0,\n", "")
