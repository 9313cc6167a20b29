"""The mixed model behind corrected curves, against dense formulas and statsmodels."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from statsmodels.regression.mixed_linear_model import MixedLM

from fedsitl.model.design.mixed_model import (
    CurveModel,
    Variances,
    _Precision,
    _Visits,
    fit_curve_models,
)
from fedsitl.model.design.sample import Predictors
from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.design.trajectories import Trajectories

DOMAIN = (1.0, 5.0)
VARIANCES = Variances(np.array([[4.0, 1.0], [1.0, 9.0]]), 2.0, 0.3, 1.5)
MODEL = CurveModel(np.array([0.0, 1.0]), np.array([10.0, 6.0]), {"z": 0.5}, VARIANCES)


def covariance(first, second, variances=VARIANCES):
    (a, b), (_, d) = variances.line
    u, v = first[:, None] - 0.5, second[None, :] - 0.5
    return a + b * (u + v) + d * u * v + variances.process * np.exp(-abs(u - v) / variances.range)


def predictors(shares, values, z=None):
    patient = np.repeat(np.arange(len(shares)), [len(single) for single in shares])
    times = DOMAIN[0] + 4 * np.concatenate(shares)
    curve = Trajectories.from_visits(DOMAIN, patient, times, np.concatenate(values))
    z = np.zeros(len(shares)) if z is None else z
    return Predictors(("intercept", "z"), np.column_stack([np.ones(len(z)), z]), {"x": curve})


def drawn(patients, seed=0, variances=VARIANCES, visits=(1, 9)):
    rng = np.random.default_rng(seed)
    shares = [np.sort(rng.random(rng.integers(*visits))) for _ in range(patients)]
    z, values = rng.normal(size=patients), []
    for u, single in zip(shares, z, strict=True):
        root = np.linalg.cholesky(covariance(u, u, variances) + variances.noise * np.eye(len(u)))
        values.append(10 - 4 * u + 0.5 * single + root @ rng.normal(size=len(u)))
    return shares, values, z


def test_the_likelihood_is_that_of_the_dense_multivariate_normal():
    shares, values, _ = drawn(20)
    curve = predictors(shares, values).curves["x"]
    precision, y = _Precision(_Visits(curve), VARIANCES), curve.values
    squares = y @ precision.times(y[:, None])[:, 0]
    dense = sum(
        multivariate_normal(cov=covariance(u, u) + 1.5 * np.eye(len(u))).logpdf(single)
        for u, single in zip(shares, values, strict=True)
    )
    assert -(len(y) * np.log(2 * np.pi) + precision.log_determinant + squares) / 2 == pytest.approx(
        dense
    )


def test_a_smoothed_curve_and_its_error_are_the_conditional_normals():
    shares, values, z = drawn(12)
    given = predictors(shares, values, z)
    smooth, basis = MODEL.smooth(given, "x"), SplineBasis.uniform(DOMAIN, 5)
    effects = np.random.default_rng(1).normal(size=(3, 5))
    errors = MODEL.error_variance(given.curves["x"], basis, effects)
    # An effect of zero, give or take the first two, errs by as much as those two together.
    doubt = effects[:2].T @ effects[:2]
    doubted = MODEL.error_variance(given.curves["x"], basis, 0 * effects[:1], doubt)
    np.testing.assert_allclose(doubted[0], errors[:2].sum(axis=0), rtol=1e-6)
    grid = (np.arange(1000) + 0.5) / 1000
    weights = effects @ basis.evaluate(1 + 4 * grid).T * 4 / 1000
    for k, (u, y) in enumerate(zip(shares, values, strict=True)):
        inverse = np.linalg.inv(covariance(u, u) + 1.5 * np.eye(len(u)))
        single = smooth.take(np.array([k]))
        at = (single.times - 1) / 4
        pull = covariance(at, u) @ inverse @ (y - 10 + 4 * u - 0.5 * z[k])
        np.testing.assert_allclose(single.values, 10 - 4 * at + 0.5 * z[k] + pull, atol=1e-9)
        assert np.diff([0, *at, 1]).max() <= 0.1
        left = covariance(grid, grid) - covariance(grid, u) @ inverse @ covariance(u, grid)
        np.testing.assert_allclose(errors[:, k], np.diag(weights @ left @ weights.T), rtol=1e-3)


def test_a_random_intercept_and_slope_agree_with_statsmodels():
    lines = Variances(VARIANCES.line, 1e-9, 0.3, 1.5)
    shares, values, z = drawn(600, variances=lines, visits=(3, 9))
    given = predictors(shares, values, z)
    curve = given.curves["x"]
    rows = np.column_stack([np.ones(len(curve.times)), (curve.times - 1) / 4 - 0.5])
    fixed = np.column_stack([rows, z[curve.patient]])
    oracle = MixedLM(curve.values, fixed, curve.patient, rows).fit(reml=False)
    model = CurveModel.fit(given, "x")
    assert model.variances.noise == pytest.approx(oracle.scale, rel=0.1)
    assert model.shifts["z"] == pytest.approx(oracle.fe_params[2], abs=0.01)
    ours = model.smooth(given, "x").integrate(SplineBasis.uniform(DOMAIN, 1))[:, 0] / 4
    levels = np.array([effects.iloc[0] for effects in oracle.random_effects.values()])
    theirs = oracle.fe_params[0] + oracle.fe_params[2] * z + levels
    assert abs(ours - theirs).mean() < 0.03 * theirs.std()


def test_the_variances_of_the_process_and_the_noise_are_recovered():
    found = CurveModel.fit(predictors(*drawn(3000, visits=(4, 9))), "x").variances
    assert (found.noise, found.process) == pytest.approx((1.5, 2.0), rel=0.2)


@pytest.mark.parametrize("kind", ["smooth", "rough"])
def test_dense_exact_curves_come_back_as_measured(kind):
    rng, grid = np.random.default_rng(0), np.arange(1, 101) / 100
    values = rng.normal(size=(80, 100)).cumsum(axis=1)
    if kind == "smooth":
        values = rng.normal(size=(80, 4)) @ np.cos(np.outer(range(4), np.pi * grid))
    given = predictors([grid] * 80, list(values))
    smooth = CurveModel.fit(given, "x").smooth(given, "x")
    np.testing.assert_array_equal(smooth.values, given.curves["x"].values)
    np.testing.assert_array_equal(smooth.times, given.curves["x"].times)


def test_one_visit_each_cannot_be_corrected():
    assert fit_curve_models(predictors(*drawn(200, visits=(1, 2)))) == {}


def test_an_identical_schedule_is_calibrated_so_that_the_truth_regresses_on_it_with_slope_one():
    rng = np.random.default_rng(0)
    level = rng.normal(size=3000)
    given = predictors(
        [np.linspace(0, 1, 3)] * 3000, list(level[:, None] + rng.normal(0, 1.5, (3000, 3)))
    )
    curves = CurveModel.fit(given, "x").smooth(given, "x"), given.curves["x"]
    means = (curve.integrate(SplineBasis.uniform(DOMAIN, 1))[:, 0] / 4 for curve in curves)
    corrected, raw = (np.polyfit(mean, level, 1)[0] for mean in means)
    assert corrected == pytest.approx(1, abs=0.1)
    assert raw < 0.6
