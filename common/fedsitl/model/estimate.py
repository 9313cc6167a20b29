"""What an estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fedsitl.model.local import PathFit
from fedsitl.model.resampling import Resampling, resample
from fedsitl.model.spread import Spread
from fedsitl.model.surface import Surface


@dataclass(frozen=True)
class Contribution:
    """One source's part in an estimate."""

    weight: float
    loss_difference: float | None = None
    left_out: str | None = None
    scales: Mapping[str, float] = field(default_factory=dict)  # of curves that enter rescaled


@dataclass(frozen=True, eq=False)
class Estimate:
    surface: Surface
    supported: int  # leading levels that do not rest on extrapolation
    borrowed: int  # leading levels at which sources count
    spread: Spread | None
    contributions: tuple[Contribution, ...]
    bandwidth: float | None = None
    borrowing: Mapping[str, float] | None = None  # by term, where terms differ in it
    inclusion: Mapping[str, float] | None = None  # by term: the probability of any effect


def target_alone(
    own: PathFit, plan: Resampling, contributions: tuple[Contribution, ...]
) -> Estimate:
    spread = resample(own, plan)[1] if plan.draws and own.surface.levels else None
    return Estimate(own.surface, own.supported, 0, spread, contributions)
