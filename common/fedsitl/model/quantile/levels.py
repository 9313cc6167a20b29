"""Which quantile levels are in reach, and answers at any level from those that have a value."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fedsitl.errors import DataError, LevelWarning
from fedsitl.model.arrays import Floats, finite_floats
from fedsitl.model.batches import ByRows, batches

Risk = Literal["paper", "fractional"]
Status = Literal["identified", "extrapolated", "not identified", "not reached"]

_SAME_LEVEL = 1e-9

MOST_PAST_FOLLOW_UP = 0.5

_LARGEST_LOG = 700.0  # the exponential of more is no float


@dataclass(frozen=True, eq=False)
class Reach:
    """A study's levels, of which the first `solved` have a value and `supported` are sound."""

    grid: Floats
    solved: int
    supported: int
    competing: bool = False  # whether the incidence may stay below a level for ever

    def requested(self, taus: ArrayLike | None) -> Floats:
        """The levels that a caller asks for, checked; by default all of the study's."""
        if taus is None:
            return self.grid
        levels = finite_floats(np.atleast_1d(taus), "tau", (None,))
        wrong = (levels < self.grid[0] - _SAME_LEVEL) | (levels >= 1)
        if wrong.any() or not len(levels):
            raise DataError(
                f"The levels {levels[wrong].tolist()} cannot be given. Ask for levels from "
                f"{self.grid[0]:g} to {self.grid[-1]:g}, the study's range."
            )
        return levels

    def status(self, tau: float) -> Status:
        """That of the first level of the grid at or above τ."""
        needed = np.searchsorted(self.grid, tau - _SAME_LEVEL) + 1
        if needed > self.solved:
            in_study = needed <= len(self.grid)
            return "not reached" if self.competing and in_study else "not identified"
        return "identified" if needed <= self.supported else "extrapolated"

    def has_value(self, tau: float) -> bool:
        return self.status(tau) in ("identified", "extrapolated")

    def interpolate(self, values: Floats, taus: Floats) -> Floats:
        """From solved levels × anything to taus × anything: linear between levels, NaN beyond."""
        place = np.interp(taus, self.grid, np.arange(len(self.grid)), right=np.inf)
        place[abs(taus - self.grid[-1]) < _SAME_LEVEL] = len(self.grid) - 1
        place = np.minimum(place, self.solved).round(6)
        padded = np.vstack([values, np.full(values.shape[1], np.nan)])
        below, above = padded[np.floor(place).astype(int)], padded[np.ceil(place).astype(int)]
        return below + (place % 1)[:, None] * (above - below)

    def times(self, log_quantiles: Floats, taus: Floats) -> Floats:
        """From levels × patients to patients × taus, alike whichever levels are asked for."""
        return from_log(self.interpolate(rearranged(log_quantiles, self.supported), taus)).T

    def warn(self, taus: Floats) -> None:
        """Issue the `cautions` as warnings."""
        for caution in self.cautions(taus):
            warnings.warn(caution, LevelWarning, stacklevel=3)

    def cautions(self, taus: Floats) -> list[str]:
        """One sentence for each kind of level among `taus` that is not plainly identified."""
        highest = (
            f"The highest identified level is {self.grid[self.supported - 1]:g}."
            if self.supported
            else "No level is fully identified."
        )
        ends = self.competing or self.solved == len(self.grid)
        reasons: dict[Status, str] = {
            "extrapolated": "too few patients are followed that long to bear the estimate out",
            "not identified": "the study's levels end before that"
            if ends
            else "too few events are observed that late, so there is no estimate",
            "not reached": "the cumulative incidence does not rise that far within the follow-up",
        }
        sentences = []
        for status, reason in reasons.items():
            levels = [tau for tau in taus if self.status(tau) == status]
            if levels:
                sentences.append(f"{name_levels(levels)} {status}: {reason}. {highest}")
        return sentences


def name_levels(levels: list[float]) -> str:
    """The start of a sentence about one level or a run of them."""
    low, high = min(levels), max(levels)
    return f"Level {low:g} is" if low == high else f"Levels {low:g} to {high:g} are"


def supported_levels(log_quantiles: ByRows, log_time: Floats) -> int:
    """How many leading levels do not rest on extrapolation.

    A level does once the fitted quantile lies past the last follow-up for more
    than half of the patients. Patients who are past it from the lowest level on are not counted:
    a strong predictor puts some there however good the data are.
    """
    end = log_time.max() + 1e-9
    counted, past = 0, np.zeros(1, np.int64)  # patients, and at each level those who are past it
    for rows in batches(len(log_time)):
        is_past = log_quantiles(rows) > end
        within = ~is_past[:1].any(axis=0)
        counted, past = counted + int(within.sum()), past + is_past[:, within].sum(axis=1)
    if not counted:
        return 0
    beyond = past > MOST_PAST_FOLLOW_UP * counted
    return int(np.argmax(beyond)) if beyond.any() else len(beyond)


def rearranged(log_quantiles: Floats, supported: int) -> Floats:
    """Levels × patients, sorted so that no patient's quantiles cross.

    Levels past the `supported` ones are sorted apart, so that they cannot disturb those.
    """
    parts = np.split(log_quantiles, [supported])
    return np.maximum.accumulate(np.vstack([np.sort(part, axis=0) for part in parts]), axis=0)


def from_log(logs: ArrayLike) -> Floats:
    """exp, which stops short of overflowing."""
    return np.exp(np.clip(np.asarray(logs, np.float64), -_LARGEST_LOG, _LARGEST_LOG))


def hazard_increments(taus: Floats, risk: Risk = "paper") -> Floats:
    """For each level, how much H(τ) = −log(1 − τ) grows from the level before.

    Under the "fractional" rule it is (τ_j − τ_j₋₁) / (1 − τ_j₋₁) instead.
    """
    if risk not in ("paper", "fractional"):
        raise DataError(f'risk must be "paper" or "fractional", not {risk!r}.')
    before = np.concatenate(((0.0,), taus[:-1]))
    failing = (taus - before) / (1.0 - before)
    return failing if risk == "fractional" else -np.log1p(-failing)
