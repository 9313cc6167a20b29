"""Similarity-informed transfer learning: Algorithms 1 and 2 of Liu, Men, Wang, You and Cao."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.estimate import Contribution, Estimate, target_alone
from fedsitl.model.local import Bases, PathFit, fit_layout, largest_basis, layout_for
from fedsitl.model.resampling import Resampling, resample
from fedsitl.model.sample import Sample
from fedsitl.model.similarity import (
    Kernel,
    Source,
    default_bandwidth,
    level_weights,
    loss_differences,
)
from fedsitl.model.spread import Spread, splice
from fedsitl.model.support import supported_levels
from fedsitl.model.surface import Surface, weighted_sum


@dataclass(frozen=True)
class Tuning:
    kernel: Kernel
    bandwidth: float | None
    debias_bases: Bases


def fit_sitl(
    sample: Sample,
    own: PathFit,
    sources: Sequence[Source],
    taus: Floats,
    tuning: Tuning,
    plan: Resampling,
) -> Estimate:
    """Split, weigh, transfer, debias, resample. Where no source helps, `own` stands."""
    differences = loss_differences(sample, own, sources, taus, plan.seed)
    if differences is None:
        reason = "half of the target's patients have too few events to compare a source with"
        return target_alone(own, plan, (Contribution(0.0, None, reason),) * len(sources))
    bandwidth = tuning.bandwidth or default_bandwidth(len(sample))
    weights = level_weights(sources, differences, bandwidth, tuning.kernel)
    parts = _contributions(weights, differences, bandwidth, tuning.kernel)
    if not weights.size:
        return replace(target_alone(own, plan, parts), bandwidth=bandwidth)
    transferred = transfer(sources, weights)
    correction = debias(sample, own, transferred, taus, tuning.debias_bases)
    borrowed = correction.surface.levels
    if not borrowed:
        reason = "the target's events are too few to debias the transferred estimate"
        parts = tuple(replace(part, weight=0.0, left_out=reason) for part in parts)
        return replace(target_alone(own, plan, parts), bandwidth=bandwidth)
    surface = _assemble(transferred, correction.surface, own.surface)
    supported = supported_levels(surface.log_quantiles(sample.predictors), sample.log_time)
    spread = _spread(correction, own, plan) if plan.draws else None
    return Estimate(surface, supported, borrowed, spread, parts, bandwidth)


def transfer(sources: Sequence[Source], weights: Floats) -> Surface:
    """The sources' coefficient functions, averaged with `weights` (sources × levels)."""
    used = np.flatnonzero(weights.any(axis=1)).tolist()
    return weighted_sum([sources[k].surface for k in used], weights[used], weights.shape[1])


def debias(
    sample: Sample, own: PathFit, transferred: Surface, taus: Floats, chosen: Bases
) -> PathFit:
    """Fit what the transfer misses, by default with two thirds of the target's basis functions."""
    layout = layout_for(sample.predictors, round(2 * largest_basis(own) / 3), chosen)
    offset = transferred.log_quantiles(sample.predictors)
    return fit_layout(sample, layout, taus[: transferred.levels], offset)


def _assemble(transferred: Surface, correction: Surface, own: Surface) -> Surface:
    levels = max(correction.levels, own.levels)
    borrowed = np.where(np.arange(levels) < correction.levels, 1.0, 0.0)
    if own.levels <= correction.levels:
        return weighted_sum([transferred, correction], [borrowed, borrowed], levels)
    return weighted_sum([transferred, correction, own], [borrowed, borrowed, 1 - borrowed], levels)


def _spread(correction: PathFit, own: PathFit, plan: Resampling) -> Spread:
    if own.surface.levels <= correction.surface.levels:
        return resample(correction, plan)[1]
    return splice(resample(correction, plan.part(0, 2))[1], resample(own, plan.part(1, 2))[1])


def _contributions(
    weights: Floats, differences: Floats, bandwidth: float, kernel: Kernel
) -> tuple[Contribution, ...]:
    too_far = f"its loss differs from the target's own by more than the threshold, {bandwidth:.3g}"
    return tuple(
        Contribution(0.0, float(difference), too_far)
        if kernel == "uniform" and not weight.any()
        else Contribution(float(weight[0]), float(difference))
        for weight, difference in zip(weights, differences, strict=True)
    )
