"""Checking the smooth baseline against the exact path, and following that where they disagree.

Three parameters cannot draw every distribution of survival times: a burst of early failures, say,
or times in whole days. The exact path of the standardised residuals on a constant, which is their
Kaplan–Meier estimate, can.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from fedsitl.model.arrays import Floats
from fedsitl.model.inference.resampling import Resampling, drawn_paths
from fedsitl.model.quantile.path import PathProblem, carried_on, solved_levels
from fedsitl.model.transfer.adaptive.likelihood import Likelihood

# The misfit is measured on levels of its own, so that it does not depend on the study's.
_CHECKED: Floats = np.arange(1, 50) / 50
_LEAST_AT_RISK = 5


@dataclass(frozen=True, eq=False)
class Recalibration:
    baseline: Floats  # levels: q
    weight: float  # of the exact path in it
    variance: Floats  # levels: of the exact path

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        parameters: Floats,
        taus: Floats,
        misfit: float,
        bagging: Resampling | None = None,
    ) -> "Recalibration":
        """The path's weight is 1 − (`misfit` / its mean squared z-score)², or none.

        The path passes through patients. With `bagging`, a mean of resampled ones takes its place.
        """
        smooth = likelihood.baseline(parameters)
        residual = likelihood.standardise(parameters, likelihood.log_time)[0]
        ordered = np.sort(residual)

        def problem(levels: Floats) -> PathProblem:
            ones = np.ones((len(residual), 1))
            return PathProblem.prepare(ones, residual, likelihood.event, levels, "fractional")

        def at_risk(levels: Floats) -> Floats:
            return len(ordered) - 1.0 * np.searchsorted(ordered, smooth(levels))

        def variance(levels: Floats) -> Floats:
            """Of a Kaplan–Meier quantile, if the smooth baseline is right."""
            steps = np.diff(-np.log1p(-levels), prepend=0.0)
            hazard = np.cumsum(steps / at_risk(levels).clip(_LEAST_AT_RISK))
            return hazard * (smooth.slope_at(logit(levels)) / levels) ** 2

        squares = (problem(_CHECKED).solve()[:, 0] - smooth(_CHECKED)) ** 2 / variance(_CHECKED)
        squares = squares[np.isfinite(squares) & (at_risk(_CHECKED) >= _LEAST_AT_RISK)]
        if not len(squares) or squares.mean() <= misfit:
            return cls(smooth(taus), 0.0, np.zeros(len(taus)))
        exact, weight = problem(taus), 1 - (misfit / squares.mean()) ** 2
        path = exact.solve()
        if bagging and (solved := solved_levels(path)):
            draws = np.concatenate([*drawn_paths(exact, bagging, solved, lambda paths: paths)])
            path[:solved] = carried_on(draws, path[0]).mean(axis=0)
        shift = carried_on(path - smooth(taus)[:, None], np.zeros(1))[:, 0]
        return cls(smooth(taus) + weight * shift, float(weight), variance(taus))
