"""Patients as the model sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
    competing: bool = False  # whether some patients are only kept at risk; see `model.competing`
    plateau: float | None = None  # the log time at which a competing event levels the incidence off

    def __len__(self) -> int:
        return len(self.log_time)

    @property
    def events(self) -> int:
        return int(np.count_nonzero(self.event))

    def take(self, patients: Ints) -> "Sample":
        predictors, log_time = self.predictors.take(patients), self.log_time[patients]
        return replace(self, predictors=predictors, log_time=log_time, event=self.event[patients])

    def canonical_order(self) -> Ints:
        """By content, so that no split or resample depends on how the rows came."""
        keys = [key for curve in self.predictors.curves.values() for key in curve.sort_keys()]
        return np.lexsort((*keys, *self.predictors.fixed.T, self.event, self.log_time))

    def before_plateau(self) -> "Sample":
        """Censored there. A smooth baseline cannot draw a plateau, and would bend to meet it."""
        if self.plateau is None:
            return self
        event = self.event & (self.log_time <= self.plateau)
        return replace(self, log_time=self.log_time.clip(max=self.plateau), event=event)
