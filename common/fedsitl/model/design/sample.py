"""Patients as the model sees them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.design.trajectories import Trajectories

INTERCEPT = "intercept"  # if there is one, it is the first fixed column


@dataclass(frozen=True, eq=False)
class Predictors:
    """`fixed` is patients × `fixed_names`: the intercept, numbers and indicators of categories."""

    fixed_names: tuple[str, ...]
    fixed: Floats
    curves: Mapping[str, Trajectories]

    def __len__(self) -> int:
        return len(self.fixed)

    def take(self, patients: Ints) -> "Predictors":
        curves = {name: curve.take(patients) for name, curve in self.curves.items()}
        return Predictors(self.fixed_names, self.fixed[patients], curves)

    def columns(self, names: tuple[str, ...]) -> Floats:
        return self.fixed[:, [self.fixed_names.index(name) for name in names]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Predictors with outcomes: the log of the time followed, and whether it ended in the event."""

    predictors: Predictors
    log_time: Floats
    event: Flags

    def __len__(self) -> int:
        return len(self.log_time)

    @property
    def events(self) -> int:
        return int(np.count_nonzero(self.event))

    def take(self, patients: Ints) -> "Sample":
        return Sample(self.predictors.take(patients), self.log_time[patients], self.event[patients])

    def in_canonical_order(self) -> "Sample":
        """Sorted by content, so that no split or resample depends on how the rows came."""
        keys = [key for curve in self.predictors.curves.values() for key in curve.sort_keys()]
        return self.take(np.lexsort((*keys, *self.predictors.fixed.T, self.event, self.log_time)))
