"""What every estimator is given of a source, and what it returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logit

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.model.design.splines import Shape
from fedsitl.model.inference.covariance import Covariance
from fedsitl.model.inference.resampling import Resampling, resample
from fedsitl.model.quantile.local_fit import PathFit


@dataclass(frozen=True, eq=False)
class Source:
    """What the model knows of a source center."""

    process: CoefficientProcess
    patients: int
    events: int
    shapes: Mapping[str, tuple[Shape, ...]] = field(default_factory=dict)  # as in `Layout.spans`
    uncorrected: frozenset[str] = frozenset()  # the curves that were taken as measured
    varying: bool = True  # whether effects could change with the level
    exact_path: bool = True  # whether the grid is made of paths, or by the location–scale model
    taus: Floats | None = None  # the levels of `process`, if they may not be the target's

    def at(self, taus: Floats) -> "Source":
        """On the target's levels as far as its own go, linear in logit τ between and below them."""
        own = self.taus
        if own is None or np.array_equal(own, taus[: len(own)]):
            return self
        wanted = taus[: max(int(np.searchsorted(taus, own[-1] + 1e-9)), 1)]
        line = make_interp_spline(logit(own), self.process.gamma, k=min(len(own) - 1, 1))
        return replace(self, process=replace(self.process, gamma=line(logit(wanted))), taus=wanted)

    @property
    def model(self) -> Hashable:
        """Equal for sources that fitted the same model."""
        return self.process.layout, tuple(self.shapes.items()), self.uncorrected, self.varying


@dataclass(frozen=True)
class Contribution:
    """One source's part in an estimate."""

    weight: float
    loss_difference: float | None = None
    left_out: str | None = None
    scales: Mapping[str, float] = field(default_factory=dict)  # of curves that enter rescaled


@dataclass(frozen=True, eq=False)
class Estimate:
    process: CoefficientProcess
    supported: int  # leading levels that do not rest on extrapolation
    borrowed: int  # leading levels at which sources count
    covariance: Covariance | None
    contributions: tuple[Contribution, ...]
    bandwidth: float | None = None
    borrowing: Mapping[str, float] | None = None  # by term, where terms differ in it
    inclusion: Mapping[str, float] | None = None  # by term: the probability of any effect
    plateau: float | None = None  # the log time past which the fit says nothing


def target_alone(
    own: PathFit, plan: Resampling, contributions: tuple[Contribution, ...]
) -> Estimate:
    covariance = resample(own, plan)[1] if plan.draws and own.process.levels else None
    return Estimate(own.process, own.supported, 0, covariance, contributions)
