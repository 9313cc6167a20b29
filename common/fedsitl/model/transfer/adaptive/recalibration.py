"""Checking the smooth baseline against the exact path, and following that where they disagree.

Three parameters cannot draw every distribution of survival times: a burst of early failures, say,
or times in whole days. The exact path of the standardised residuals on a constant, which is their
Kaplan–Meier estimate, can.

With a competing event no baseline suits everyone, since each patient's incidence levels off at a
height of its own. So the time scale is recalibrated too, as Breslow's baseline is in a Cox model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import TimeScale
from fedsitl.model.evaluation.losses import Outcomes
from fedsitl.model.inference.resampling import Resampling, drawn_paths
from fedsitl.model.quantile.path import PathProblem, carried_on, solved_levels
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood

# The misfit is measured on levels of its own, so that it does not depend on the study's.
_CHECKED: Floats = np.arange(1, 50) / 50
_LEAST_AT_RISK = 5
# The mean predicted risk is taken over levels of its own too, and over no more patients than this.
_AVERAGED: Floats = (np.arange(200) + 0.5) / 200
_MOST_PATIENTS = 2000
_EVENTS_PER_KNOT, _MOST_KNOTS = 4, 20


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


def recalibrated_times(
    likelihood: Likelihood, parameters: Floats, constants: Constants
) -> TimeScale:
    """Moves the patients' mean risk at each time towards their observed incidence."""
    design, event_times = likelihood.design, likelihood.log_time[likelihood.event]
    if not (count := min(len(event_times) // _EVENTS_PER_KNOT, _MOST_KNOTS)):
        return TimeScale()
    knots = np.unique(np.quantile(event_times, (np.arange(count) + 0.5) / count, method="nearest"))
    baseline = Recalibration.of(likelihood, parameters, _AVERAGED, constants.misfit).baseline
    rows = design.columns[:: 1 + len(design.columns) // _MOST_PATIENTS]
    times, counts = np.unique(
        design.coefficients(parameters, baseline) @ rows.T, return_counts=True
    )
    mean_risk = (np.cumsum(counts) - counts / 2) / counts.sum()
    expected = np.interp(knots, times, mean_risk)
    observed = Outcomes.of(likelihood.log_time, likelihood.event).risk(knots)
    weight = len(event_times) / (len(event_times) + constants.events_to_rescale)
    wanted = expected + weight * (observed - expected)
    fitted, first = np.unique(np.interp(wanted, mean_risk, times), return_index=True)
    return TimeScale(fitted, knots[first])
