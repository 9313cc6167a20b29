"""Each step of the adaptive estimator, against a formula or a library that is not its own."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime
from scipy.special import logit

from fedsitl.model.design.coefficients import CoefficientProcess, Layout
from fedsitl.model.design.sample import Predictors, Sample
from fedsitl.model.transfer.adaptive.constants import DEFAULTS
from fedsitl.model.transfer.adaptive.likelihood import Baseline, Likelihood
from fedsitl.model.transfer.adaptive.mixtures import Gibbs, Measurement, Mixture
from fedsitl.model.transfer.adaptive.parameters import Block, Design
from fedsitl.model.transfer.adaptive.penalised_fit import fit_weakly_penalised
from fedsitl.model.transfer.adaptive.priors import BlockPrior
from fedsitl.model.transfer.adaptive.recalibration import Recalibration
from fedsitl.model.transfer.adaptive.source_estimates import Measurements, SourceEstimate, measure
from fedsitl.model.transfer.adaptive.weighting import Transfer, weightings
from fedsitl.model.transfer.estimate import Source
from tests.model.quantile.oracle import kaplan_meier_quantiles

TAUS = np.arange(1, 81) / 100
LAYOUT = Layout(("intercept", "z"), ())


def likelihood_of(patients, error=stats.logistic, seed=0, widening=0.0):
    """log T = 1 + 0.8 z + 0.5 (1 + widening × z) × error, with about a third censored."""
    rng = np.random.default_rng(seed)
    z = rng.uniform(-1.5, 1.5, patients)
    failure = 1 + 0.8 * z + 0.5 * (1 + widening * z) * error.rvs(size=patients, random_state=rng)
    censoring = rng.normal(1.8, 1, patients)
    predictors = Predictors(LAYOUT.fixed, np.column_stack([np.ones(patients), z]), {})
    sample = Sample(predictors, np.minimum(failure, censoring), failure <= censoring)
    return Likelihood.of(sample, Design.of(sample, LAYOUT), DEFAULTS.least_scale)


def grid_of(likelihood, parameters):
    return likelihood.design.coefficients(parameters, likelihood.baseline(parameters)(TAUS))


def test_without_bends_the_likelihood_is_the_log_logistic():
    likelihood = likelihood_of(200)

    def oracle(parameters):
        quantiles = grid_of(likelihood, parameters) @ likelihood.design.columns.T
        scale = (quantiles[74] - quantiles[49]) / logit(0.75)
        law, y = stats.logistic(quantiles[49], scale), likelihood.log_time
        return np.where(likelihood.event, law.logpdf(y), law.logsf(y)).sum()

    first, second = np.array([[1, 0.6, 0.1, -0.7, 0, 0], [0.7, 0.9, -0.2, -0.7, 0, 0]])
    assert likelihood(first) - likelihood(second) == pytest.approx(
        oracle(first) - oracle(second), rel=1e-3
    )


def test_an_upper_bend_of_one_is_nearly_weibull():
    exact = stats.gumbel_l.ppf(TAUS) - stats.gumbel_l.ppf(0.5)
    slope = np.log(0.5 / np.log(2))
    np.testing.assert_allclose(Baseline(np.array([slope, 1.0, 0.0]), 0.5)(TAUS), exact, atol=0.01)


def test_the_score_is_the_gradient_of_the_likelihood():
    likelihood = replace(likelihood_of(300), blur=np.full(300, 0.1))
    point = np.array([0.8, 0.5, 0.1, -0.5, 0.6, -0.3])
    numerical = approx_fprime(point, likelihood, 1e-6)
    np.testing.assert_allclose(likelihood.approximate(point).score, numerical, rtol=0.01, atol=0.1)


def test_at_the_fit_the_information_is_the_variance_of_the_scores():
    mode = fit_weakly_penalised(likelihood_of(20_000, widening=0.2), DEFAULTS)
    working = mode.likelihood.approximate(mode.parameters)
    root = np.linalg.cholesky(working.information)
    whitened = np.linalg.solve(root, working.scores.T)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(6), atol=0.08)


@pytest.mark.parametrize(
    "error", [stats.logistic, stats.norm, stats.gumbel_l, stats.t(3)], ids=range(4)
)
def test_a_large_fit_finds_the_true_quantile_regression(error):
    mode = fit_weakly_penalised(likelihood_of(20_000, error, widening=0.3), DEFAULTS)
    truth = np.array([1, 0.8]) + np.outer(0.5 * error.ppf(TAUS), [1, 0.3])
    np.testing.assert_allclose(grid_of(mode.likelihood, mode.parameters)[9:], truth[9:], atol=0.04)


def test_moving_the_anchor_keeps_the_coefficients_and_decorrelates_location_and_scale():
    mode = fit_weakly_penalised(likelihood_of(500, stats.gumbel_l, widening=0.2), DEFAULTS)
    moved = mode.reanchored()
    before, after = (grid_of(m.likelihood, m.parameters) for m in (mode, moved))
    np.testing.assert_allclose(after, before, atol=1e-3)
    information = moved.likelihood.approximate(moved.parameters).weights.sum(axis=0)
    assert abs(information[0, 1]) < 0.05 * np.sqrt(information[0, 0] * information[1, 1])


def test_the_jacobians_are_the_derivatives_of_the_coefficients():
    likelihood, point = likelihood_of(50), np.array([0.8, 0.5, 0.1, -0.5, 0.6, -0.3])
    amounts = np.append(1, likelihood.baseline(point).derivatives(TAUS)[9])
    numerical = approx_fprime(point, lambda parameters: grid_of(likelihood, parameters)[9])
    ours = np.tensordot(amounts, likelihood.design.jacobians(point), 1)
    np.testing.assert_allclose(ours, numerical, atol=1e-5)


def mixture(rng, size):
    roots = rng.normal(size=(3, size, size)) * np.array([0, 0.3, 1])[:, None, None]
    means = rng.normal(size=(3, size)) * np.array([[0], [0.5], [0]])
    return Mixture(means, roots @ roots.transpose(0, 2, 1), np.array([0.5, 0.3, 0.2]))


def textbook(mean, covariance, design, response):
    """A normal prior's marginal likelihood, posterior mean and posterior covariance."""
    spread = design @ covariance @ design.T + np.eye(len(design))
    gain = covariance @ design.T @ np.linalg.inv(spread)
    marginal = stats.multivariate_normal(design @ mean, spread).pdf(response)
    return (
        marginal,
        mean + gain @ (response - design @ mean),
        covariance - gain @ design @ covariance,
    )


def test_a_mixtures_posterior_is_the_textbooks():
    rng = np.random.default_rng(0)
    prior, design, response = mixture(rng, 3), rng.normal(size=(7, 3)), rng.normal(size=7)
    posterior = prior.posterior(Measurement.of(design.T @ design, design.T @ response))
    each = [
        textbook(*pair, design, response)
        for pair in zip(prior.means, prior.covariances, strict=True)
    ]
    marginals, means, covariances = map(np.array, zip(*each, strict=True))
    weights = prior.probabilities * marginals
    np.testing.assert_allclose(posterior.probabilities, weights / weights.sum(), rtol=1e-6)
    np.testing.assert_allclose(posterior.means, means, atol=1e-7)
    np.testing.assert_allclose(posterior.covariances, covariances, atol=1e-7)


def test_gibbs_sampling_agrees_with_summing_over_every_combination():
    rng = np.random.default_rng(3)
    priors = [mixture(rng, size) for size in (2, 1, 2)]
    design = rng.normal(size=(9, 5)) + rng.normal(size=(9, 1))
    response, weights, means, covariances = 1.5 * rng.normal(size=9), [], [], []
    combinations = np.array(list(product(range(3), repeat=3)))
    for picks in combinations:
        own = [
            (p.means[k], p.covariances[k], p.probabilities[k])
            for p, k in zip(priors, picks, strict=True)
        ]
        mean, covariance, probability = zip(*own, strict=True)
        found = textbook(np.concatenate(mean), block_diag(*covariance), design, response)
        lone = 0.1 if picks[2] and not picks[0] else 1
        weights.append(found[0] * np.prod(probability) * lone)
        means.append(found[1])
        covariances.append(found[2])
    weights = np.array(weights) / np.sum(weights)
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) + np.cov(
        np.transpose(means), aweights=weights, bias=True
    )
    sampler = Gibbs(design.T @ design, design.T @ response, priors, {2: 0}, 0.1)
    posterior = sampler.run(np.zeros(5), 2000, 40, rng)
    np.testing.assert_allclose(posterior.mean, mean, atol=0.01)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=0.01)
    shares = np.bincount(combinations[:, 1], weights)
    np.testing.assert_allclose(posterior.probabilities[1], shares, atol=0.01)
    either = weights @ combinations[:, [0, 2]].any(axis=1)
    assert posterior.inclusion[0] == pytest.approx(either, abs=0.01)


@pytest.mark.parametrize("follow_up", [True, False])
def test_a_curves_prior_has_the_stated_sizes_and_leans_on_the_end_only_before_a_landmark(follow_up):
    metric = np.cov(np.random.default_rng(0).normal(size=(16, 50)))
    prior = BlockPrior(
        Block("x", "location", slice(0, 16)), metric, np.zeros(16), follow_up, DEFAULTS
    ).alone
    sizes = np.sqrt(np.trace(prior.covariances @ metric, axis1=1, axis2=2))
    assert set(sizes.round(6)) == {0, *DEFAULTS.sizes}
    assert prior.probabilities.sum() == pytest.approx(1)
    variances = np.diag(prior.moments()[1])
    assert (
        variances[-1] > 3 * variances[0]
        if follow_up
        else variances[-1] == pytest.approx(variances[0])
    )


def test_a_smooth_grid_gives_back_its_parameters_however_few_of_its_levels_are_published():
    likelihood, point = likelihood_of(50), np.array([0.8, 0.5, 0.1, -0.5, 0.9, -0.3])
    for levels in (80, 20):
        source = Source(
            CoefficientProcess(LAYOUT, grid_of(likelihood, point)[:levels]),
            99,
            40,
            exact_path=False,
        )
        estimate = SourceEstimate.of(source, likelihood.design, likelihood.anchor, TAUS, DEFAULTS)
        np.testing.assert_allclose(estimate.parameters, point, atol=2e-3)


def test_a_sources_assumed_noise_is_the_spread_of_its_repeated_fits():
    target = fit_weakly_penalised(likelihood_of(2000), DEFAULTS).reanchored()
    likelihood, design, estimates = target.likelihood, target.likelihood.design, []
    for seed in range(1, 121):
        own = fit_weakly_penalised(likelihood_of(300, seed=seed), DEFAULTS)
        process = CoefficientProcess(LAYOUT, grid_of(own.likelihood, own.parameters))
        source = Source(process, 300, own.likelihood.event.sum(), exact_path=False)
        estimates.append(SourceEstimate.of(source, design, likelihood.anchor, TAUS, DEFAULTS))
    working, events = likelihood.approximate(target.parameters), likelihood.event.sum()
    for own in measure(estimates, design, working, events, design.columns, DEFAULTS)[:3]:
        estimates = own.responses[:, 0] / own.designs[:, 0, 0]
        assert estimates.std() * abs(own.designs).mean() == pytest.approx(1, abs=0.2)


def test_sources_are_averaged_by_inverse_variance_and_a_stranger_loses_its_weight():
    wide = replace(DEFAULTS, sizes=(1e3,), inclusion=1 - 1e-9)
    prior = BlockPrior(Block("z", "location", slice(0, 1)), np.eye(1), np.zeros(1), False, wide)
    estimates, errors = np.array([1.0, 1.2, 9.0]), np.array([0.1, 0.2, 0.1])
    sources = Measurements((1 / errors)[:, None, None], (estimates / errors)[:, None])
    everyone, similar = weightings(prior, Measurement(np.array([[2.0]]), np.array([2.2])), sources)
    np.testing.assert_allclose(similar.kernel, [1, 1, 0], atol=1e-3)
    for way in (everyone, similar):
        transfer, precision = Transfer.of(prior, sources, [way]), way.kernel / errors**2
        uncorrected = -len(wide.corrections)
        assert transfer.prior.means[uncorrected, 0] == pytest.approx(
            np.average(estimates, weights=precision)
        )
        assert transfer.prior.covariances[uncorrected, 0, 0] == pytest.approx(1 / precision.sum())
        np.testing.assert_allclose(transfer.weights[uncorrected], precision / precision.sum())


class TwoWaves:
    @staticmethod
    def rvs(size, random_state):
        return random_state.normal(0, 0.3, size) - 5 * (random_state.random(size) < 0.3)


@pytest.mark.parametrize("error", [stats.norm, TwoWaves])
def test_the_baseline_follows_kaplan_meier_only_where_the_smooth_one_does_not_fit(error):
    mode = fit_weakly_penalised(likelihood_of(3000, error), DEFAULTS)
    found = Recalibration.of(mode.likelihood, mode.parameters, TAUS, DEFAULTS.misfit)
    if error is stats.norm:
        assert found.weight == 0
        return
    residual = mode.likelihood.standardise(mode.parameters, mode.likelihood.log_time)[0]
    exact = kaplan_meier_quantiles(residual, mode.likelihood.event, TAUS)
    assert np.median(abs(found.baseline - exact)) < 0.01
    assert np.median(abs(mode.likelihood.baseline(mode.parameters)(TAUS) - exact)) > 0.05
