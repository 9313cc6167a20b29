"""A small seeded version of benchmarks/scenarios.py, and the edge cases."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fedsitl
from benchmarks import real, scenarios
from benchmarks.replications import estimate
from fedsitl import Cohort, LevelWarning, Study, fit_source, fit_target
from fedsitl.simulation import simulate
from tests.editing import reissued
from tests.fitting.codes import coded


def study_means(scenario, *others):
    """Of the default method, with sources and alone, and of the `others`."""
    names = (*others, "alone", "adaptive")
    tables = [scenarios.replication(scenario, seed, names) for seed in range(900, 905)]
    return scenarios.means_of(pd.concat(tables))


@pytest.fixture(scope="module")
def alone(cohort):
    return estimate(cohort, [])


@pytest.fixture(scope="module")
def paper():
    """The paper's target, and the release of its twin."""
    network = simulate("paper", 0)
    return network.target.cohort, fit_source(network.sources[0].cohort, "twin")


def rescaled(release, factor, name):
    """With every effect but the intercept multiplied."""
    gamma = release.gamma * np.where(np.arange(release.gamma.shape[1]) > 0, factor, 1)
    return reissued(release, gamma=gamma, name=name)


@pytest.mark.parametrize(("scenario", "limits"), [("paper", (0.2, 0.21)), ("no-twin", (0.2, 0.17))])
def test_related_sources_give_small_errors_and_narrow_intervals_that_cover(scenario, limits):
    means = study_means(scenario, "sitl")
    for curve, limit in zip(("x1", "x2"), limits, strict=True):
        ours = means.loc[curve, "adaptive"]
        assert ours.loc[0.5, "error"] < min(limit, means.loc[curve, "sitl", 0.5]["error"])
        assert ours["covers"].min() > 0.9
        assert ours["width"].mean() < 0.75 * means.loc[curve, "alone"]["width"].mean()
    assert means.loc["prediction", "adaptive"]["covers"].min() > 0.85


def test_misleading_sources_do_no_harm_where_the_papers_method_suffers():
    errors = study_means("misleading", "target", "sitl").xs(0.5, level="tau")["error"]
    for curve in ("x1", "x2"):
        assert errors[curve, "adaptive"] < 1.05 * errors[curve, "alone"] < errors[curve, "target"]
    assert errors["x2", "sitl"] > 1.5 * errors["x2", "target"]


@pytest.mark.parametrize("factor", [-1, 88.4, 1e12])
def test_a_huge_center_with_a_wrong_sign_or_unit_does_not_lead_astray(
    network, releases, alone, factor
):
    wrong = reissued(rescaled(releases[2], factor, "huge"), patients=10**6, events=10**6)
    result = fit_target(network.target.cohort, [releases[2], wrong], resamples=0)
    for term in ("gfr", "age", "donor[living]"):
        se = alone.coefficients(term, 0.3)["se"].mean()
        assert network.error(result, term, 0.3) < network.error(alone, term, 0.3) + se / 2


def test_a_source_that_fits_only_when_rescaled_is_used_and_pointed_out(paper):
    target, twin = paper
    result = fit_target(target, [reissued(twin, gamma=-10 * twin.gamma)], resamples=0)
    assert result.sources[0].scales["x2"] == pytest.approx(-0.1, rel=0.1)
    assert 'x2 at "twin" has the opposite sign' in "".join(coded(result, "source_rescaled"))


def test_useless_sources_are_left_out_with_a_sentence(paper):
    target, twin = paper
    noise = np.random.default_rng(0).normal(0, 30, twin.gamma.shape[1])
    useless = reissued(twin, name="noise", gamma=np.tile(noise, (len(twin.taus), 1)))
    result = fit_target(target, [useless], resamples=0)
    assert (result.weights, result.borrowing) == ({"noise": 0}, {"x1": 0, "x2": 0})
    assert "No source was used" in result.warnings[0]
    assert result.warning_codes[0] == "no_source_used"
    assert result.estimate == estimate(target, [], resamples=0).estimate


def test_the_seed_hardly_moves_the_estimate(cohort, releases):
    first, second = (estimate(cohort, releases, seed=k).coefficients(tau=0.3) for k in (1, 2))
    assert (abs(first["estimate"] - second["estimate"]) / first["se"]).max() < 0.3


def test_effects_that_change_with_the_level_are_followed():
    network = simulate("kidney-changing", 0)
    large = network.sources[2].cohort
    table = estimate(large, [], resamples=50).coefficients("donor", [0.1, 0.5])
    truth = network.true_coefficients(table)
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert np.diff(table["estimate"])[0] > 0.5 * np.diff(truth)[0]


def test_a_source_with_few_levels_still_helps(network, releases):
    brief = reissued(releases[2], taus=releases[2].taus[:15], gamma=releases[2].gamma[:15])
    result = fit_target(network.target.cohort, [brief], resamples=0)
    assert result.weights["west"] > 0.5
    assert result.highest_level == 0.6


def test_a_target_too_one_sided_to_fit_alone_can_still_borrow():
    study = Study(name="s", taus={"max": 0.2}, scalars=[{"name": "z"}])
    rng = np.random.default_rng(0)

    def draw(patients, end):
        z = rng.normal(size=patients)
        failure = np.exp(z + 0.3 * rng.normal(size=patients))
        time = np.minimum(failure, end)
        return Cohort.from_arrays(study, time=time, event=failure <= end, scalars={"z": z})

    target = draw(100, 0.35)  # every event has a z below the mean
    with pytest.raises(fedsitl.errors.NotIdentifiedError):
        fit_target(target, method="target")
    result = fit_target(target, [fit_source(draw(1000, 9), "large")])
    assert result.answers.coefficients("z", np.array([0.05]))["estimate"][0] == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize("patients", [3, 8, 20])
def test_tiny_tied_cohorts_give_a_result(patients):
    study = Study(name="s", taus={"step": 0.1, "max": 0.9})
    time = 1 + np.arange(patients) % 2
    cohort = Cohort.from_arrays(study, time=time, event=time == 1)
    result = fit_target(cohort, resamples=5)
    assert result.predict(cohort, 0.2)[0, 0] == pytest.approx(1)
    with pytest.warns(LevelWarning, match="not identified"):
        result.predict(cohort, 0.9)


def test_a_band_is_wider_than_pointwise_intervals_and_the_same_for_a_scalar(cohort, releases):
    result = estimate(cohort, releases)
    point, band = (result.coefficients(tau=0.305, simultaneous=k) for k in (False, True))
    ratio = (band["upper"] - band["estimate"]) / (point["upper"] - point["estimate"])
    np.testing.assert_allclose(ratio[point["term"] != "gfr"], 1)
    assert ratio[point["term"] == "gfr"].between(1.2, 1.7).all()  # 51 independent points need 1.68
    assert fedsitl.Result.from_json(result.to_json()).coefficients(tau=0.305).equals(point)


@pytest.mark.parametrize("method", ["target", "adaptive"])
def test_six_real_hospitals_agree_with_kaplan_meier(real_data, method):
    hospitals = real.divat_hospitals(real_data)
    assert len(hospitals) == 6
    for cohort in hospitals.values():
        result = fit_target(cohort, [], method, 0)
        taus = cohort.study.grid[cohort.study.grid <= result.highest_level]
        assert real.kaplan_meier_gap(cohort, result.predict(cohort, taus)[0], taus) <= 0.01


def test_identical_patients_in_another_unit_of_a_scalar_give_the_same_predictions(cohort):
    predictors = replace(cohort.predictors, fixed=cohort.predictors.fixed * [1, 365.25, 1])
    in_days = replace(cohort, predictors=predictors)
    first, second = (estimate(c, [], resamples=0).predict(c, 0.3) for c in (cohort, in_days))
    np.testing.assert_allclose(first, second, rtol=1e-6)
