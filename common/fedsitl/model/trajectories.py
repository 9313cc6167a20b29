"""One curve for each patient, known at that patient's own visits."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.basis import SplineBasis

# Visits closer than this part of the domain are one visit: their slope would be mostly rounding.
_SAME_TIME = 1e-7
_TIMES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Straight lines between a patient's visits, level before the first and after the last.

    Patient i owns `times[starts[i]:starts[i + 1]]`, which increase, and has at least one.
    """

    domain: tuple[float, float]
    starts: Ints
    times: Floats
    values: Floats
    _integrals: dict[SplineBasis, Floats] = field(default_factory=dict, repr=False)

    @classmethod
    def from_visits(
        cls, domain: tuple[float, float], patient: Ints, times: Floats, values: Floats
    ) -> "Trajectories":
        """From visits in any order, of patients numbered from 0. Those at one time are averaged."""
        same_patient = patient[1:] == patient[:-1]
        if not np.where(same_patient, times[1:] > times[:-1], patient[1:] > patient[:-1]).all():
            order = np.lexsort((values, times, patient))
            patient, times, values = patient[order], times[order], values[order]
        apart = np.diff(times, prepend=-np.inf) > _SAME_TIME * (domain[1] - domain[0])
        first = np.flatnonzero(apart | (np.diff(patient, prepend=-1) != 0))
        means = np.add.reduceat(values, first) / np.diff(first, append=len(values))
        starts = np.concatenate(((0,), np.cumsum(np.bincount(patient[first]))))
        return cls(domain, starts, times[first], means)

    @property
    def visits(self) -> Ints:
        return np.diff(self.starts)

    def take(self, patients: Ints) -> "Trajectories":
        visits = self.visits[patients]
        starts = np.concatenate(((0,), np.cumsum(visits)))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[patients] - starts[:-1], visits)
        return Trajectories(self.domain, starts, self.times[rows], self.values[rows])

    def sort_keys(self) -> list[Floats]:
        """Two numbers a patient that tell different curves apart, whatever the patients' order."""
        position = np.arange(len(self.times)) - np.repeat(self.starts[:-1], self.visits)
        return [
            np.add.reduceat(np.sin(series + position), self.starts[:-1])
            for series in (self.times, self.values)
        ]

    def integrate(self, basis: SplineBasis) -> Floats:
        """∫ x(s) B(s) ds, exactly, for each patient and basis function: patients × size.

        Two integrations by parts give x(b) I(b) + Σ bend(t) J(t), where b ends the domain, I and J
        are B's first and second antiderivatives, and bend(t) is x's change of slope at visit t.
        """
        if basis not in self._integrals:
            first = basis.splines().antiderivative()
            second = first.antiderivative()
            times, bends = self._bends
            integrals = np.outer(self.values[self.starts[1:] - 1], first(self.domain[1]))
            for start in range(0, len(times), _TIMES_AT_ONCE):
                part = slice(start, start + _TIMES_AT_ONCE)
                integrals += bends[:, part] @ second(times[part])
            self._integrals[basis] = integrals
        return self._integrals[basis]

    @cached_property
    def _bends(self) -> tuple[Floats, csc_array]:
        """The distinct visit times, and each patient's change of slope at each of them."""
        continues = np.ones(len(self.times), bool)
        continues[self.starts[1:] - 1] = False
        slopes = np.zeros(len(self.times))
        segment = np.flatnonzero(continues)
        slopes[segment] = np.diff(self.values)[segment] / np.diff(self.times)[segment]
        times, column = np.unique(self.times, return_inverse=True)
        patient = np.repeat(np.arange(len(self.visits)), self.visits)
        return times, csc_array((np.diff(slopes, prepend=0.0), (patient, column)))
