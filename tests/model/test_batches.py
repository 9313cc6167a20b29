"""Tuned loops against their plain formulas, and a cohort in parts against the whole."""

from dataclasses import replace

import numpy as np
import pytest

from fedsitl import fit_target
from fedsitl.model import batches
from fedsitl.model.design import trajectories
from fedsitl.model.evaluation import cross_validation
from fedsitl.model.evaluation.losses import martingale_loss, summed_martingale_loss
from fedsitl.model.transfer.adaptive.baseline import Baseline, Waves, integration
from fedsitl.model.transfer.adaptive.debiasing import misfit
from fedsitl.simulation import SCENARIOS

TAUS = np.arange(1, 31) / 50


def test_a_fit_in_parts_is_the_fit_of_the_whole(monkeypatch):
    scenario = SCENARIOS["transplant-visits"]
    center = scenario.center(np.random.default_rng(0), replace(scenario.clinics[0], patients=80))
    center = replace(center, time=np.ceil(4 * center.time) / 4)  # with ties, and late follow-up
    whole = fit_target(center.cohort, resamples=10)
    monkeypatch.setattr(batches.batches, "__defaults__", (150,))
    monkeypatch.setattr(trajectories, "_VISITS_AT_ONCE", 700)
    in_parts = fit_target(replace(center).cohort, resamples=10)
    np.testing.assert_allclose(in_parts.estimate.gamma, whole.estimate.gamma, atol=1e-7)
    errors = (fit.coefficients(tau=0.1)["se"] for fit in (in_parts, whole))
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_a_large_cohort_is_validated_on_only_as_many_folds_as_it_needs(cohort, monkeypatch):
    monkeypatch.setattr(cross_validation, "_ENOUGH_HELD_OUT", 50)
    validation = fit_target(cohort, [], "target", 0).validation
    assert validation.patients == 2 * len(cohort) / 5
    assert sum(group.patients for group in validation.risk_groups) == validation.patients


@pytest.fixture
def residuals():
    rng = np.random.default_rng(0)
    return rng.normal(size=1500) - np.linspace(-2, 1, len(TAUS))[:, None], rng.random(1500) < 0.7


def test_the_misfit_is_that_of_its_formula(residuals):
    (residual, event), before = residuals, np.append(0, TAUS[:-1])
    x = np.column_stack([np.ones(1500), np.random.default_rng(1).normal(size=1500)])
    u, squares, weights = np.zeros(1500), [], []
    for level in range(len(TAUS)):
        at_risk = 1.0 * (residual[level - 1] > 0) if level else np.ones(1500)
        at_risk[(residual[level] <= 0) & ~event] /= 2
        u = u + (hazard := at_risk * (TAUS[level] - before[level]) / (1 - before[level]))
        score = x.T @ ((event & (residual[level] <= 0)) - u)
        squares.append(score @ np.linalg.inv((x.T * u) @ x) @ score)
        weights.append(hazard.sum())
    expected = np.average(squares, weights=weights) / 2
    assert misfit(x, lambda rows: residual[:, rows], event, TAUS) == pytest.approx(expected)


def test_the_papers_loss_is_that_of_its_formula(residuals):
    residual, event = residuals
    steps = np.diff(-np.log1p(-TAUS), prepend=0)[:, None]
    u = np.cumsum(steps * np.vstack([np.ones(1500), residual[:-1] >= 0]), axis=0)
    expected = -residual * ((event & (residual <= 0)) - u)
    np.testing.assert_allclose(martingale_loss(-residual, np.zeros(1500), event, TAUS), expected)


def test_the_integration_matrix_gives_the_baseline():
    baseline = Baseline(np.array([0.2, 0.6, 0.1, 0.3]), 0.3, Waves(1, 0.6, 0.5))
    np.testing.assert_allclose(integration(0.3, TAUS) @ baseline.slopes, baseline(TAUS), atol=1e-9)


def test_the_summed_loss_of_several_fits_is_the_sum_of_each_patients_loss():
    rng = np.random.default_rng(3)
    gammas, design = rng.normal(size=(3, len(TAUS) - 2, 4)), rng.normal(size=(60, 4))
    log_time, event = rng.normal(size=60), rng.random(60) < 0.7
    log_time[0] = design[0] @ gammas[1, 2]  # a patient on a plane
    expected = [martingale_loss(g @ design.T, log_time, event, TAUS).sum(axis=1) for g in gammas]
    found = summed_martingale_loss(gammas, design, log_time, event, TAUS)
    np.testing.assert_allclose(found, expected, atol=1e-10)
