"""Answering for requested quantile levels from the grid levels that have a value."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fedsitl.errors import DataError
from fedsitl.model.arrays import Floats, finite_floats

Status = Literal["identified", "extrapolated", "not identified"]

_SAME_LEVEL = 1e-9


@dataclass(frozen=True, eq=False)
class Reach:
    """A study's levels, of which the first `solved` have a value and `supported` are sound."""

    grid: Floats
    solved: int
    supported: int

    def requested(self, taus: ArrayLike | None) -> Floats:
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
        needed = np.searchsorted(self.grid, tau - _SAME_LEVEL) + 1
        if needed > self.solved:
            return "not identified"
        return "identified" if needed <= self.supported else "extrapolated"

    def interpolate(self, values: Floats, taus: Floats) -> Floats:
        """From solved levels × anything to taus × anything: linear between levels, NaN beyond."""
        place = np.interp(taus, self.grid, np.arange(len(self.grid)), right=np.inf)
        place[abs(taus - self.grid[-1]) < _SAME_LEVEL] = len(self.grid) - 1
        place = np.minimum(place, self.solved).round(6)
        padded = np.vstack([values, np.full(values.shape[1], np.nan)])
        below, above = padded[np.floor(place).astype(int)], padded[np.ceil(place).astype(int)]
        return below + (place % 1)[:, None] * (above - below)

    def cautions(self, taus: Floats) -> list[str]:
        """One sentence for each kind of level among `taus` that is not plainly identified."""
        highest = (
            f"The highest identified level is {self.grid[self.supported - 1]:g}."
            if self.supported
            else "No level is fully identified."
        )
        ends = self.solved == len(self.grid)
        reasons: dict[Status, str] = {
            "extrapolated": "too few patients are followed that long to bear the estimate out",
            "not identified": "the study's levels end before that"
            if ends
            else "too few events are observed that late, so there is no estimate",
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
