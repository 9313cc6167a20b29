"""The path's linear programmes, solved by scipy, and seeded problems to put to them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog
from scipy.stats import CensoredData, ecdf

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass
class Case:
    design: np.ndarray
    log_time: np.ndarray
    event: np.ndarray
    taus: np.ndarray
    weights: np.ndarray
    offset: np.ndarray  # levels × patients

    def arguments(self):
        offset = self.offset if self.offset.any() else None
        return self.design, self.log_time, self.event, self.taus, self.weights, offset


def draw_case(seed, traits=(), n=None, p=None):
    rng = np.random.default_rng(seed)
    n, p = n or int(rng.integers(25, 160)), p or int(rng.integers(1, 8))
    design = rng.normal(size=(n, p))
    if "ties" in traits:
        design = rng.integers(0, 3, size=(n, p)).astype(float)
    if p == 1 or rng.random() < 0.8:
        design[:, 0] = 1
    failure = design @ rng.normal(size=p) * 0.5 + rng.normal(size=n)
    level = 0.25 if "censoring" in traits else 0.9
    censoring = np.quantile(failure, level) + rng.normal(size=n)
    log_time, event = np.minimum(failure, censoring), failure <= censoring
    if "ties" in traits:
        log_time = np.log(np.ceil(np.exp(np.clip(log_time, -1, 3))))
    if "duplicates" in traits:
        copies = np.concatenate([np.arange(n // 2), rng.integers(0, n // 2, n - n // 2)])
        design, log_time, event = design[copies], log_time[copies], event[copies]
    taus = np.arange(1, 13) * 0.07
    weights = rng.exponential(size=n) if "weights" in traits else np.ones(n)
    offset = np.zeros((len(taus), n))
    if "offsets" in traits:
        offset = rng.normal(size=n) + np.cumsum(rng.normal(size=offset.shape) * 0.1, axis=0)
    if "scaling" in traits:
        design = design * 10.0 ** rng.integers(-8, 9, size=p)
    return Case(design, log_time, event, taus, weights, offset)


def solve_level(design, y, event, weights, hazard):
    """The optimum's value and place, and whether no other place is optimal; None if unbounded."""
    scales = np.abs(design).max(axis=0)
    rows = design / scales
    if not event.any():
        return None
    answer = linprog(
        (weights * y)[event],
        A_eq=(weights[:, None] * rows)[event].T,
        b_eq=(weights * hazard) @ rows,
        bounds=(0, 1),
        method="highs-ds",
        options=TIGHT,
    )
    if answer.status == 2:
        return None
    assert answer.status == 0, answer.message
    inside = (answer.x > 1e-6) & (answer.x < 1 - 1e-6)
    unique = inside.any() and np.linalg.matrix_rank(rows[event][inside]) == rows.shape[1]
    return -answer.fun, answer.eqlin.marginals / scales, unique


def assert_optimal(case, path):
    """Check each level of a path under the paper's risk rule. Returns how many were solved."""
    hazard, at_risk = np.zeros(len(case.design)), np.ones(len(case.design))
    steps = np.diff(-np.log(1 - np.concatenate([[0], case.taus])))
    scales = np.abs(case.design).max(axis=0)
    for level, gamma in enumerate(path):
        hazard = hazard + steps[level] * at_risk
        y = case.log_time - case.offset[level]
        best = solve_level(case.design, y, case.event, case.weights, hazard)
        if best is None:
            assert np.isnan(path[level:]).all(), f"level {level} has no solution"
            return level
        value, place, unique = best
        fitted = case.design @ gamma
        objective = case.weights @ (case.event * np.maximum(fitted - y, 0) - hazard * fitted)
        assert abs(objective - value) <= 1e-8 * (1 + abs(value)), f"level {level}"
        if unique:
            np.testing.assert_allclose(gamma * scales, place * scales, atol=1e-7, rtol=1e-9)
        at_risk = y >= fitted - 1e-9
    return len(path)


def kaplan_meier_quantiles(time, event, taus):
    """The first time by which the product-limit estimate of failure reaches each level."""
    curve = ecdf(CensoredData.right_censored(time, ~np.asarray(event, bool))).cdf
    places = np.searchsorted(curve.probabilities, np.asarray(taus) - 1e-12)
    return np.append(curve.quantiles, np.nan)[places]
