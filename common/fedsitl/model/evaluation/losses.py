"""How well fitted log quantiles (levels × patients) suit patients whom the fit has not seen."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.quantile.levels import hazard_increments

_TIE = 1e-9
# Times are compared only as long as this share would still be uncensored, which bounds the weights.
_LEAST_UNCENSORED = 0.2
_PAIRED_AT_ONCE = 1000


def accumulated_hazard(residual: Floats, taus: Floats) -> Floats:
    """Peng and Huang's u: Σ ΔH_l over the levels l ≤ j, while at risk at the level before l.

    `residual` is levels × anything, and so is u. A patient with a residual of zero or more is at
    risk, and everyone is at level 0.
    """
    levels, at_risk = len(residual), np.ones(residual.shape)
    at_risk[1:] = residual[:-1] >= -_TIE
    running_sums = np.tri(levels) * hazard_increments(taus)[:levels]  # far quicker than cumsum
    return np.tensordot(running_sums, at_risk, 1)


def martingale_loss(log_quantiles: Floats, log_time: Floats, event: Flags, taus: Floats) -> Floats:
    """The paper's loss, −r (N − u), for each level and patient.

    r is the residual of log time, N says that the event came by the fitted quantile, and u is the
    accumulated hazard. As u depends on the fit, two fits are not held to quite the same standard.
    """
    residual = log_time - log_quantiles
    return residual * (accumulated_hazard(residual, taus) - (event & (residual <= 0)))


def summed_martingale_loss(
    gammas: Floats, design: Floats, log_time: Floats, event: Flags, taus: Floats
) -> Floats:
    """`martingale_loss` of several fits, summed over the patients: fits × levels.

    `gammas` is fits × levels × coefficients, and `design` is patients × coefficients. The residual
    is r = (1, −γ) · z with z = (log time, x), so the sum is (1, −γ) · Σ z (u − N). Summing z over
    the patients comes first, which leaves few numbers to accumulate over the levels.
    """
    z, levels = np.column_stack([log_time, design]), gammas.shape[1]
    signed = np.concatenate([np.ones((len(gammas), levels, 1)), -gammas], axis=2)
    residual = log_time - gammas @ design.T  # fits × levels × patients
    at_risk = np.empty(signed.shape)  # Σ z, like the two below
    at_risk[:, 0], at_risk[:, 1:] = z.sum(axis=0), (residual[:, :-1] >= -_TIE) @ z
    expected = np.cumsum(hazard_increments(taus)[:levels, None] * at_risk, axis=1)
    observed = (residual <= 0) @ (event[:, None] * z)
    return (signed * (expected - observed)).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Patients' outcomes, weighted by the inverse Kaplan–Meier chance of being uncensored.

    The weights are the same for every fit, and take censoring to be independent of the predictors.
    """

    log_time: Floats
    event: Flags
    times: Floats  # the distinct log times of the patients behind the weights
    uncensored: Floats  # just before each of `times`, and after the last
    failed: Floats  # Kaplan–Meier's risk at each of `times`

    @classmethod
    def of(cls, log_time: Floats, event: Flags) -> "Outcomes":
        """From each patient's log time and event. An event comes before a censoring at its time."""
        times, place = np.unique(log_time, return_inverse=True)
        failing, leaving = np.bincount(place, event), np.bincount(place)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        staying = np.cumprod(1 - (leaving - failing) / (at_risk - failing).clip(1))
        return cls(
            log_time, event, times, np.append(1, staying), 1 - np.cumprod(1 - failing / at_risk)
        )

    @property
    def limit(self) -> float:
        """The last log time that can be scored."""
        return float(self.times[self.uncensored[:-1] >= _LEAST_UNCENSORED - _TIE][-1])

    def risk(self, log_times: ArrayLike) -> Floats:
        """Kaplan–Meier's, by these times."""
        return np.append(0, self.failed)[
            np.searchsorted(self.times, np.asarray(log_times), "right")
        ]

    def check_loss(self, log_quantiles: Floats, taus: Floats, limit: float) -> Floats:
        """Levels × patients: w r (τ − [r < 0]), with all log times cut off at `limit`.

        r is the residual. w is 1 / P(uncensored) where the cut-off time is known, and otherwise
        zero.
        """
        cut = np.minimum(self.log_time, limit)
        weights = (self.event | (self.log_time >= limit)) / self._uncensored(cut, "left")
        residual = cut - np.minimum(log_quantiles, limit)
        return weights * residual * (taus[: len(residual), None] - (residual < 0))

    def brier(self, risk: Floats, horizon: float) -> Floats:
        """Each patient's part of the Brier score of Graf et al., at the log time `horizon`.

        That is (failed by then − risk)² / P(uncensored), or zero for one who is censored before.
        """
        failed, later = self.event & (self.log_time <= horizon), self.log_time > horizon
        squares = failed * (1 - risk) ** 2 / self._uncensored(self.log_time, "left")
        return squares + later * risk**2 / self._uncensored(np.array(horizon), "right")

    def concordance(self, score: Floats, horizon: float) -> float | None:
        """Uno's C of a risk score, for events up to the log time `horizon`. None without pairs."""
        # An event comes before those who are censored at its time, and before no other event then.
        rank = 2 * np.searchsorted(np.unique(self.log_time), self.log_time) + ~self.event
        cases = np.flatnonzero(self.event & (self.log_time <= horizon))
        cases, agreeing, pairs = cases[np.argsort(rank[cases], kind="stable")], 0.0, 0.0
        for start in range(0, len(cases), _PAIRED_AT_ONCE):
            some = cases[start : start + _PAIRED_AT_ONCE]
            far = np.sort(score[rank > rank[some[-1]]])
            near = np.flatnonzero((rank > rank[some[0]]) & (rank <= rank[some[-1]]))
            later = rank[near] > rank[some, None]
            lower = (later * (1 + np.sign(score[some, None] - score[near]))).sum(axis=1)
            lower += np.searchsorted(far, score[some]) + np.searchsorted(far, score[some], "right")
            weights = self._uncensored(self.log_time[some], "left") ** -2.0
            agreeing += float(weights @ lower) / 2
            pairs += float(weights @ (later.sum(axis=1) + len(far)))
        return agreeing / pairs if pairs else None

    def _uncensored(self, log_time: Floats, side: Literal["left", "right"]) -> Floats:
        """The chance of being uncensored just before ("left") or after each log time."""
        return self.uncensored[np.searchsorted(self.times, log_time, side)].clip(_TIE)


def risk_by(log_quantiles: Floats, taus: Floats, horizon: float) -> Floats:
    """Each patient's risk by a log time, from quantiles (levels × patients) that do not cross.

    It is linear in time between levels and from zero, and goes no higher than the last level.
    """
    levels, patients = log_quantiles.shape
    passed = np.count_nonzero(log_quantiles <= horizon + _TIE, axis=0)
    below, above = (
        np.exp((log_quantiles[index, np.arange(patients)] - horizon).clip(max=300))
        for index in (passed - 1, np.minimum(passed, levels - 1))
    )
    below[passed == 0] = 0
    steps = np.concatenate([[0], taus[:levels], taus[levels - 1 : levels]])
    share = ((1 - below) / (above - below).clip(_TIE)).clip(0, 1)
    return steps[passed] + share * (steps[passed + 1] - steps[passed])
