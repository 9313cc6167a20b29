"""Checking a fit against Kaplan–Meier's estimate, and following that where they disagree.

A smooth baseline cannot draw every distribution of survival times: a burst of early failures with a
lull after it, say. Then the levels are recalibrated, which keeps the model linear.

With a competing event no baseline suits everyone, since each patient's incidence levels off at a
height of its own. So the time scale is recalibrated too, as Breslow's baseline is in a Cox model.
"""

import numpy as np
from scipy.special import expit, logit

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import TimeScale
from fedsitl.model.evaluation.losses import Outcomes
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood
from fedsitl.model.transfer.adaptive.quantiles import Quantiles

# The misfit is measured at these levels, so that it does not depend on the study's.
_CHECKED: Floats = np.arange(1, 50) / 50
_LEAST_AT_RISK = 5
# Levels are recalibrated through the means of groups of events, and so through no one patient.
_LEAST_IN_A_GROUP, _MOST_GROUPS = 10, 100
# The mean predicted risk is taken over these levels, and over no more patients than this.
_AVERAGED: Floats = (np.arange(200) + 0.5) / 200
_MOST_PATIENTS = 2000
_EVENTS_PER_KNOT, _MOST_KNOTS = 4, 20


def recalibrated_levels(
    likelihood: Likelihood, parameters: Floats, taus: Floats, misfit: float
) -> Floats:
    """For each level τ, the model's level by which the share τ of the patients do fail.

    Each patient's time lies at some level of their fitted quantiles, and those levels should be
    uniform. Let m be the mean squared z-score of their Kaplan–Meier estimate. If m > `misfit`, the
    levels move the share 1 − (`misfit` / m)² of the way to that estimate's quantiles, in logit τ.
    """
    v, event = likelihood.untied(Quantiles.of(likelihood.design, parameters)), likelihood.event
    observed = Outcomes.of(v, event)
    at_risk = len(v) - np.searchsorted(np.sort(v), logit(_CHECKED))
    hazards = np.diff(-np.log1p(-_CHECKED), prepend=0.0)
    variance = (1 - _CHECKED) ** 2 * np.cumsum(hazards / at_risk.clip(1))  # Greenwood's
    squares = likelihood.row_weight * (observed.risk(logit(_CHECKED)) - _CHECKED) ** 2 / variance
    squares = squares[likelihood.row_weight * at_risk >= _LEAST_AT_RISK]
    count = min(likelihood.events // _LEAST_IN_A_GROUP, _MOST_GROUPS)
    if not (count and len(squares) and squares.mean() > misfit):
        return taus
    groups = np.array_split(np.sort(v[event]), count)
    fitted = np.array([group.mean() for group in groups])
    seen = logit([observed.risk(group).mean().clip(max=1 - 1e-9) for group in groups])
    weight = 1 - (misfit / squares.mean()) ** 2
    return expit(logit(taus) + weight * np.interp(logit(taus), seen, fitted - seen))


def recalibrated_times(
    likelihood: Likelihood, parameters: Floats, constants: Constants
) -> TimeScale:
    """The time scale that moves the patients' mean risk towards their observed incidence.

    At each of some event times t, let F be the mean predicted risk, and K Aalen–Johansen's
    estimate. With e events, the risk wanted is F + (K − F) e / (e + `events_to_rescale`). The
    fitted time at which the mean risk has that value is mapped to t.
    """
    design, event_times = likelihood.design, likelihood.log_time[likelihood.event]
    if not (count := min(likelihood.events // _EVENTS_PER_KNOT, _MOST_KNOTS)):
        return TimeScale()
    knots = np.unique(np.quantile(event_times, (np.arange(count) + 0.5) / count, method="nearest"))
    levels = recalibrated_levels(likelihood, parameters, _AVERAGED, constants.misfit)
    rows = design.columns[:: 1 + len(design.columns) // _MOST_PATIENTS]
    times, counts = np.unique(design.coefficients(parameters, levels) @ rows.T, return_counts=True)
    mean_risk = (np.cumsum(counts) - counts / 2) / counts.sum()
    expected = np.interp(knots, times, mean_risk)
    observed = Outcomes.of(likelihood.log_time, likelihood.event).risk(knots)
    weight = likelihood.events / (likelihood.events + constants.events_to_rescale)
    wanted = expected + weight * (observed - expected)
    fitted, first = np.unique(np.interp(wanted, mean_risk, times), return_index=True)
    return TimeScale(fitted, knots[first])
