import numpy as np
import pytest

from fedsitl.model import fit_path
from fedsitl.model.design.coefficients import CoefficientProcess, Layout
from fedsitl.model.design.sample import Predictors, Sample
from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.design.trajectories import Trajectories
from fedsitl.model.evaluation.cross_validation import stratified_folds
from fedsitl.model.evaluation.losses import martingale_loss
from fedsitl.model.inference.resampling import Resampling, resample
from fedsitl.model.quantile.levels import supported_levels
from fedsitl.model.quantile.local_fit import default_size, fit_layout, fit_local
from fedsitl.model.transfer.estimate import Source
from fedsitl.model.transfer.sitl import level_weights, transfer

INTERCEPT = Layout(("intercept",), ())


def source(levels, patients):
    return Source(CoefficientProcess(INTERCEPT, np.zeros((levels, 1))), patients, patients)


def test_the_loss_is_the_papers_formula_with_everyone_at_risk_at_first():
    fitted = np.array([[-1.0, -1.0], [0.5, 0.5]])
    loss = martingale_loss(
        fitted, np.array([-2.0, 0.0]), np.array([True, False]), np.array([0.1, 0.3])
    )
    first, both = -np.log(0.9), -np.log(0.7)
    np.testing.assert_allclose(loss, [[1 - first, first], [2.5 * (1 - first), -0.5 * both]])


def test_weights_are_size_times_kernel_over_their_sum():
    weights = level_weights(
        [source(2, 100), source(1, 300)], np.array([0.0, -2.0]), 2.0, "gaussian"
    )
    second = 300 * np.exp(-0.5) / (100 + 300 * np.exp(-0.5))
    np.testing.assert_allclose(weights, [[1 - second, 1], [second, 0]])


def test_weights_survive_differences_that_underflow_the_kernel():
    weights = level_weights(
        [source(1, 10), source(1, 10)], np.array([900.0, 901.0]), 1.0, "gaussian"
    )
    assert weights.tolist() == [[1.0], [0.0]]


def test_the_uniform_kernel_keeps_sources_within_the_threshold_by_size():
    sources = [source(1, 100), source(1, 300), source(5, 999)]
    weights = level_weights(sources, np.array([1.9, -1.0, 2.1]), 2.0, "uniform")
    np.testing.assert_allclose(weights, [[0.25], [0.75], [0]])


def test_the_split_halves_both_patients_and_events():
    event = np.arange(101) < 14
    fold = stratified_folds(
        Sample(Predictors((), np.ones((101, 0)), {}), np.zeros(101), event),
        2,
        np.random.default_rng(0),
    )
    assert (np.bincount(fold).tolist(), np.bincount(fold[event]).tolist()) == ([51, 50], [7, 7])


def test_transfer_averages_functions_on_different_knots():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 23)
    bases = [SplineBasis((0, 0.3, 1), 2), SplineBasis.uniform((0, 1), 8)]
    gammas = [rng.normal(size=(1, basis.size)) for basis in bases]
    sources = [
        Source(CoefficientProcess(Layout((), (("x", basis),)), gamma), 1, 1)
        for basis, gamma in zip(bases, gammas, strict=True)
    ]
    expected = (
        0.2 * np.interp(s, [0, 0.3, 1], gammas[0][0]) + 0.8 * bases[1].evaluate(s) @ gammas[1][0]
    )
    np.testing.assert_allclose(
        transfer(sources, np.array([[0.2], [0.8]])).values("x", s)[0], expected
    )


def test_a_level_is_unsupported_once_most_quantiles_pass_the_last_follow_up():
    fitted = np.array([[0, 0, 0, 9], [0, 0, 9, 9], [0, 9, 9, 9], [0, 0, 0, 9]])
    assert supported_levels(lambda _: fitted, np.array([1.0, 2.0])) == 2


def test_the_resampled_spread_of_a_median_is_its_known_standard_error():
    n, taus = 2000, np.arange(1, 51) / 100
    errors = []
    for seed in range(8):
        times = np.random.default_rng(seed).normal(size=n)
        sample = Sample(Predictors(("intercept",), np.ones((n, 1)), {}), times, np.ones(n, bool))
        spread = resample(fit_layout(sample, INTERCEPT, taus), Resampling(100, seed))[1]
        errors.append(spread.standard_errors(np.ones((1, 1)))[-1, 0])
    assert np.mean(errors) == pytest.approx(np.sqrt(np.pi / 2 / n), rel=0.15)


def test_the_local_fit_is_the_path_on_the_integrated_design(cohort):
    sample, taus = cohort.sample, cohort.study.grid
    fit = fit_local(sample, taus, default_size(sample), {})
    design = fit.process.layout.design(cohort.predictors)
    expected = fit_path(design, np.log(cohort.time), cohort.event, taus)
    np.testing.assert_allclose(fit.process.gamma, expected, atol=1e-9)


def test_the_default_basis_is_no_richer_than_the_visits_can_resolve():
    rng, n = np.random.default_rng(0), 600
    visits = np.repeat(np.arange(n), 3), np.tile([0, 0.5, 1], n), rng.normal(size=3 * n)
    predictors = Predictors(
        ("intercept",), np.ones((n, 1)), {"x": Trajectories.from_visits((0, 1), *visits)}
    )
    sample = Sample(predictors, rng.normal(size=n), np.ones(n, bool))
    assert default_size(sample) == 10
    assert fit_local(sample, np.array([0.1]), 10, {}).process.layout.width == 1 + 3
