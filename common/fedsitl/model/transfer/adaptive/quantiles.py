"""Each patient's quantile function Q, as a combination of the level functions.

A patient's log time is Q(v) for one v = logit τ. There the cumulative hazard is H = log(1 + e^v),
and the hazard is τ / Q′(v).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.batches import batches
from fedsitl.model.transfer.adaptive.baseline import (
    GRID,
    Baseline,
    hazard_gradients,
    place_of,
    rows_at,
)
from fedsitl.model.transfer.adaptive.parameters import Design

# A patient's Q′ is kept above this share of r q′, so that their quantiles increase. That is checked
# at every few rows of the tables.
_LEAST_SLOPE = 0.2
_CHECKED = slice(80, 340, 3)

Rows = slice | Ints


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Each patient's Q(v) = Σ amount × level function."""

    baseline: Baseline
    amounts: Floats  # patients × level functions: x·β, r + x·γ₁, x·γ₂ and so on

    @classmethod
    def of(cls, design: Design, parameters: Floats) -> "Quantiles":
        """For the design's patients, at these parameters.

        Where a patient's quantiles would cross, their r + x·γ₁ is raised to `_LEAST_SLOPE` × r.
        Their waves are then scaled down until Q′ is at least half of that, times q′.
        """
        baseline, reference = design.baseline(parameters), design.reference.clip(_LEAST_SLOPE)
        amounts = np.zeros((len(reference), max(1 + design.changes, 2)))
        for k, (place, rows) in enumerate(design.rows):
            amounts[:, k] = rows @ parameters[place]
        least = _LEAST_SLOPE * reference
        amounts[:, 1] = np.maximum(reference + amounts[:, 1], least)
        if design.changes > 1:
            slopes = baseline.functions[1][_CHECKED]
            relative = slopes[:, 2 : 1 + design.changes] / slopes[:, 1:2]
            # How far the waves lower each patient's Q′ / q′ at the worst level.
            dips = np.concatenate(
                [-(relative @ amounts[rows, 2:].T).min(axis=0) for rows in batches(len(amounts))]
            )
            room = amounts[:, 1] - least / 2
            amounts[:, 2:] *= (room / np.maximum(dips, room))[:, None]
        return cls(baseline, amounts)

    def take(self, patients: Rows) -> "Quantiles":
        """For some of the patients."""
        return Quantiles(self.baseline, self.amounts[patients])

    def __call__(self, v: Floats) -> Floats:
        """Q at each patient's v (… × patients)."""
        return self._combined(rows_at(self._tables[0], place_of(v)))

    def locate(self, log_time: Floats) -> Floats:
        """The inverse of Q: the v of each patient's log time (… × patients).

        Q is linear between the rows of `GRID`, and past its ends.
        """
        table = self._tables[0]
        if len(parts := batches(len(self.amounts))) > 1:
            return np.concatenate([self.take(k).locate(log_time[..., k]) for k in parts], axis=-1)
        if self.amounts.shape[1] == 2:  # everyone's Q is q, shifted and stretched
            residuals = (log_time - self.amounts[:, 0]) / self.amounts[:, 1]
            below = (np.searchsorted(table[:, 1], residuals, "right") - 1).clip(0, len(GRID) - 2)
        else:  # by bisection
            below = np.zeros(log_time.shape, np.int64)
            for step in 2 ** np.arange(len(GRID).bit_length())[::-1]:
                further = np.minimum(below + step, len(GRID) - 2)
                reached = self._combined(table.take(further, axis=0)) <= log_time
                below = np.where(reached, further, below)
        lower, upper = self._combined(table[below]), self._combined(table[below + 1])
        share = (log_time - lower) / (upper - lower).clip(1e-14)
        return GRID[below] + share * (GRID[below + 1] - GRID[below])

    def log_hazard(self, v: Floats) -> Floats:
        """log(τ / Q′) at each patient's v (… × patients)."""
        return -np.logaddexp(0, -v) - np.log(self._slope(rows_at(self._tables[1], place_of(v))))

    def gradients(self, v: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the log hazard and of H, at the fixed time Q(v).

        Each is … × patients × (the amounts, then the parameters of q). Where one of those moves Q
        by A, v falls by A / Q′, so H has the derivative −τ A / Q′. The other is `hazard_gradients`.
        """
        place, tau, baseline = place_of(v), expit(v), self.baseline
        values, slopes, curvatures = (rows_at(table, place) for table in self._tables)
        scale, slope = self.amounts[:, 1:2], self._slope(slopes)
        moves = np.concatenate([values, scale * rows_at(baseline.derivatives, place)], axis=-1)
        move_slopes = np.concatenate(
            [slopes, scale * rows_at(baseline.derivative_slopes, place)], axis=-1
        )
        of_hazard = hazard_gradients(tau, slope, self._combined(curvatures), moves, move_slopes)
        return of_hazard, -(tau / slope)[..., None] * moves

    @cached_property
    def _tables(self) -> list[Floats]:
        """The level functions that are in use, and two derivatives: `GRID` × amounts."""
        used = self.amounts.shape[1]
        return [np.ascontiguousarray(table[:, :used]) for table in self.baseline.functions]

    def _combined(self, functions: Floats) -> Floats:
        """From … × patients × level functions to … × patients: Σ amount × function."""
        return np.einsum("...nl,nl->...n", functions, self.amounts)

    def _slope(self, slopes: Floats) -> Floats:
        """Q′ (… × patients), with a floor, since it can dip between the checked rows."""
        return np.maximum(self._combined(slopes), 0.01 * self.amounts[:, 1] * slopes[..., 1])
