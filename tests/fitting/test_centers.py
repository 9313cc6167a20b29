"""Borrowing from centers that agree, differ, or have what the target lacks."""

import numpy as np
import pytest

from benchmarks import centers
from benchmarks.replications import estimate
from fedsitl import Cohort, Patients, Result, Study, fit_source, fit_target, write_report
from fedsitl.reporting.methods import methods_paragraph
from tests.editing import reissued
from tests.fitting.codes import coded

DONORS = ("living", "brain-dead", "circulatory")
STUDY = Study(
    name="centers",
    taus={"max": 0.9},
    scalars=[{"name": "gfr"}, {"name": "donor", "levels": DONORS}],
)
GFR = 0.04


def center(patients, seed, gfr=GFR, years=7.0, donors=(0.35, 0.4, 0.25)):
    rng = np.random.default_rng(seed)
    value, donor = rng.normal(52, 13, patients), rng.choice(3, patients, p=donors)
    log_ratio = gfr * (value - 52) + np.array([0, -0.3, -0.8])[donor]
    failure = years * np.exp(log_ratio + 0.6 * rng.normal(size=patients))
    end = rng.uniform(2, 11, patients)
    scalars = {"gfr": value, "donor": np.array(DONORS)[donor]}
    return Cohort.from_arrays(STUDY, np.minimum(failure, end), failure <= end, scalars=scalars)


@pytest.fixture(scope="module")
def sound():
    return [fit_source(center(600, k), f"sound-{k:02}") for k in range(12)]


def gfr_effect(result):
    return result.coefficients("gfr", 0.3).iloc[0]


def test_each_center_that_agrees_narrows_the_interval(sound):
    target = center(80, 100)
    alone, two, twelve = (gfr_effect(estimate(target, sound[:k])) for k in (0, 2, 12))
    assert twelve["se"] < 0.7 * two["se"]
    assert two["se"] < 0.8 * alone["se"]
    assert twelve["lower"] < GFR < twelve["upper"]


def test_centers_that_differ_leave_a_wider_interval_than_those_that_agree(sound):
    effects = GFR * np.linspace(0.4, 1.6, 8)
    unalike = [fit_source(center(600, k, gfr), f"s{k}") for k, gfr in enumerate(effects)]
    agreeing, differing = (estimate(center(80, 100), given) for given in (sound[:8], unalike))
    assert gfr_effect(differing)["se"] > 1.5 * gfr_effect(agreeing)["se"]
    assert differing.borrowing["gfr"] < agreeing.borrowing["gfr"] - 0.2


def test_a_baseline_that_differs_between_centers_is_the_targets_own():
    lifetimes = np.geomspace(4, 14, 6)
    releases = [fit_source(center(600, k, years=y), f"s{k}") for k, y in enumerate(lifetimes)]
    result = estimate(center(100, 100, years=4.5), releases, resamples=0)
    assert result.borrowing["intercept"] < 0.5 < result.borrowing["gfr"]
    typical = Patients.from_predictors(STUDY, scalars={"gfr": [52], "donor": ["living"]})
    assert result.predict(typical, 0.5)[0, 0] == pytest.approx(4.5, rel=0.15)


def test_a_large_source_with_wrongly_linked_labs_is_named_and_does_little_harm(sound):
    mislinked, errors, named = fit_source(center(2000, 50, gfr=0), "mislinked"), [], []
    for seed in range(100, 108):
        fits = [
            estimate(center(40, seed), sound[:3] + more, resamples=0) for more in ([], [mislinked])
        ]
        errors.append([abs(gfr_effect(fit)["estimate"] - GFR) for fit in fits])
        named.append({s.name: s.out_of_line for s in fits[1].sources if s.out_of_line})
    without, with_it = np.mean(errors, axis=0)
    assert with_it < 1.5 * without
    assert named.count({"mislinked": ("gfr",)}) >= 7
    assert '"mislinked" is out of line' in "".join(coded(fits[1], "source_out_of_line"))
    forest = fits[1].forest["gfr"]
    assert abs(forest.sources["mislinked"].estimate) < 3 * forest.sources["mislinked"].se
    assert forest.pooled.estimate == pytest.approx(GFR, rel=0.1)


def test_a_source_that_is_wildly_off_leaves_the_others_their_weight(sound):
    target, wild = center(80, 100), fit_source(center(600, 50), "wild")
    wild = reissued(wild, gamma=wild.gamma + np.array([200, 0, 0, 0]))
    usual, found = (estimate(target, sound[:3] + more, resamples=0) for more in ([], [wild]))
    assert found.sources[-1].out_of_line == ("intercept",)
    assert found.borrowing["intercept"] == pytest.approx(usual.borrowing["intercept"], abs=0.1)


def of_each_donor():
    return Patients.from_predictors(STUDY, scalars={"gfr": [52] * 3, "donor": DONORS})


@pytest.mark.parametrize("donors", [(0.5, 0.5, 0), (0, 0.5, 0.5), (0, 1, 0)])
def test_a_category_that_the_target_lacks_comes_from_the_sources(sound, donors):
    result = estimate(center(80, 100, donors=donors), sound[:3])
    ratios = result.time_ratios(0.3).set_index("term")[1:]
    np.testing.assert_allclose(ratios["estimate"], np.exp([-0.3, -0.8]), rtol=0.2)
    assert (ratios["upper"] / ratios["lower"]).max() < 3
    assert result.unseen is None
    assert set(result.risk(of_each_donor(), 3)["status"]) == {"identified"}


def test_a_category_that_no_center_has_is_not_identified(tmp_path):
    donors = (0.5, 0.5, 0)
    result = Result.from_json(fit_target(center(80, 100, donors=donors), resamples=20).to_json())
    assert result.unseen == {"donor": ("circulatory",)}
    assert result.time_ratios(0.3)["estimate"].isna().tolist() == [False, False, True]
    table = result.answers.with_statuses(result.coefficients("donor", 0.3))
    assert table["status"].tolist() == ["identified", "not identified"]
    for table in (result.risk(of_each_donor(), 3), result.prediction_table(of_each_donor(), 0.1)):
        assert table["status"].tolist()[:2] == ["identified", "identified"]
        assert table["status"][2] != "identified"
    assert "It is not identified" in "".join(coded(result, "category_unseen"))
    write_report(result, tmp_path / "report.html")
    assert ">nan" not in (tmp_path / "report.html").read_text(encoding="utf-8").lower()


def test_the_methods_paragraph_names_the_prior(sound):
    paragraph = methods_paragraph(estimate(center(80, 100), sound[:3]))
    assert "meta-analytic predictive prior" in paragraph
    assert "No source received" not in paragraph


def test_sources_help_a_real_center(real_data):
    design = centers.TUNING["breast_cancer"]
    runs = centers.splits_by_target(design.read(real_data), design)
    losses = [run(900) for run in runs.values()]
    ours, alone, cox = (
        sum(loss[name] for loss in losses) for name in ("adaptive", "alone", "mean")
    )
    assert ours < min(alone, cox)
