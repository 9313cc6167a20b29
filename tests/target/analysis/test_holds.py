"""A source that does harm holds the results that use it, and nothing else."""

import pytest

from fedsitl import fit_target
from fedsitl.model.inference.resampling import Resampling
from fedsitl_target.analysis import worker
from fedsitl_target.analysis.harm import Change, Review
from fedsitl_target.app import create_app
from tests.editing import append_text, drop_patients, reissued
from tests.nodes import audited, bearer, running
from tests.target.calls import push, requested_fit, result


@pytest.fixture
def site(site):
    """The paper's method is quick, and trusts its only source, so that one can do harm."""
    append_text(site, 'method = "sitl"')
    return site


@pytest.fixture
def twin(releases):
    return releases[2]


def summary(api, version):
    result(api, version)
    return api.get(f"/v1/results/{version}/summary").json()


def current(api):
    return summary(api, "current")["version"]


def listed(api):
    return {source["name"]: source for source in api.get("/v1/sources").json()["items"]}


def upload_cohort(api, site):
    files = {name: site.with_name(f"{name}.csv").read_bytes() for name in ("patients", "gfr")}
    assert api.put("/v1/cohort", files=files).is_success


@pytest.mark.usefixtures("no_figures")
def test_a_harmful_source_is_held_and_named_until_it_is_removed(each_database, api, site, harmful):
    push(api, harmful)
    held = summary(api, 2)
    assert (held["held"], held["held_for"], current(api)) == (True, ["wrong"], 1)
    (reason,) = held["held_because"]
    assert 'release 1 of "wrong"' in reason
    assert "accept it, or remove the source" in reason
    assert [entry["detail"] for entry in audited(api, "result.held")] == [reason]
    assert listed(api)["wrong"]["objection"] in reason
    assert "is held for review" in api.get("/v1/results/2/report").text
    assert api.put("/v1/results/2/pin").status_code == 409
    its_own = api.get("/v1/sources/wrong", headers=bearer(site, "peer", "wrong")).json()
    assert its_own["state"] == "ok"
    assert not {"objection", "out_of_line"} & its_own.keys()

    api.delete("/v1/sources/wrong")
    assert (summary(api, 3)["weights"], current(api)) == ({}, 3)
    push(api, harmful)
    assert (summary(api, 4)["held"], current(api)) == (True, 3)


def test_no_later_fit_brings_it_in_until_it_is_accepted(site, harmful, twin):
    with running(create_app, site) as api:
        result(api, 1)
        push(api, harmful)
        result(api, 2)
        push(api, twin)  # beside which the harmful source has next to no weight
        assert (summary(api, 3)["held_for"], current(api)) == (["wrong"], 1)
    drop_patients(site, 5)
    with running(create_app, site) as api:
        assert (summary(api, 4)["held_for"], current(api)) == (["wrong"], 1)
        assert api.post("/v1/results/2/accept").json()["held_because"] == []
        assert (current(api), listed(api)["wrong"]["objection"]) == (4, None)
        assert audited(api, "result.accepted")[0]["detail"] == "release 1 of wrong"
        api.delete(f"/v1/sources/{twin.name}")
        assert (list(summary(api, 5)["weights"]), current(api)) == (["wrong"], 5)
        push(api, reissued(harmful, version=2))
        assert (summary(api, 6)["held"], current(api)) == (False, 6)


def test_a_new_release_is_judged_beside_the_last_one_of_its_center(api, harmful, twin):
    push(api, reissued(twin, name="wrong"))
    assert summary(api, 2)["current"]
    push(api, reissued(harmful, version=2))
    assert "release 2 of" in summary(api, 3)["held_because"][0]
    assert current(api) == 2
    push(api, reissued(twin, name="wrong", version=3))
    assert summary(api, 4)["current"]


def test_a_hold_does_not_keep_a_withdrawn_release_in_use(api, harmful, twin):
    push(api, twin)
    result(api, 2)
    push(api, reissued(harmful, name=twin.name, version=2))
    assert summary(api, 3)["held"]
    api.post(f"/v1/sources/{twin.name}/withdrawals", json={"versions": [1]})
    assert summary(api, 4)["trigger"] == "west left out while under review"
    assert (summary(api, 5)["held"], current(api), summary(api, 4)["weights"]) == (True, 4, {})
    assert requested_fit(api)["result_version"] == 6  # so no more fits were due


def test_nor_does_a_shrunken_cohort(api, site, twin):
    push(api, twin)
    result(api, 2)
    drop_patients(site, 50)
    upload_cohort(api, site)
    assert summary(api, 3)["held"]
    api.delete(f"/v1/sources/{twin.name}")
    assert (summary(api, 5)["held"], current(api)) == (True, 4)
    assert (result(api, 4).patients, result(api, 4).sources) == (150, ())


def test_accepting_a_smaller_cohort_does_not_accept_a_later_source(api, site, harmful):
    drop_patients(site, 40)
    upload_cohort(api, site)
    result(api, 2)
    push(api, harmful)
    assert len(summary(api, 3)["held_because"]) == 2
    api.post("/v1/results/2/accept")
    assert (current(api), len(summary(api, 3)["held_because"])) == (2, 1)


def test_a_source_that_is_out_of_line_is_listed_so_while_its_result_is_held(
    api, harmful, monkeypatch
):
    def marking(*given, fit_with=worker.fit_with):
        fitted = fit_with(*given)
        marked = [use.model_copy(update={"out_of_line": ("gfr",)}) for use in fitted.sources]
        return fitted.model_copy(update={"sources": tuple(marked)})

    monkeypatch.setattr(worker, "fit_with", marking)
    push(api, harmful)
    assert summary(api, 2)["held"]
    assert listed(api)["wrong"]["out_of_line"] == ["gfr"]


def test_releases_that_come_at_once_are_judged_together_and_named_singly(cohort, harmful, twin):
    alone, spoilt = (fit_target(cohort, given, "sitl", 0) for given in ([], [harmful]))
    review = Review(cohort, alone, spoilt, Resampling(0, 0))
    assert review.objections([], [harmful, twin]) == {}  # the twin gets the weight
    copy = reissued(harmful, name="copy")
    found = review.objections([], [harmful, copy])
    assert [found[one.digest].count("release 1 of") for one in (harmful, copy)] == [1, 1]


@pytest.mark.parametrize(
    ("shift", "loss", "se", "harmful"),
    [
        (0.3, 0.2, 0.05, True),
        (0.3, 0.2, 0.15, False),  # it may be noise
        (0.3, 0.02, 0.001, False),  # sure, but slight
        (0.03, 0.2, 0.05, False),  # the predictions hardly move
        (2.0, -0.3, 0.05, False),  # they move for the better
        (6.0, 7.0, 3.6, True),  # a few wild predictions
    ],
)
def test_harm_takes_a_large_shift_and_a_clearly_higher_loss(shift, loss, se, harmful):
    assert Change(shift, loss, se).is_harmful == harmful
