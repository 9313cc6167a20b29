"""Re-solving a path under Exp(1) case weights, and summing up the draws as they come."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.local import PathFit
from fedsitl.model.surface import Layout
from fedsitl.model.threads import map_in_order

Progress = Callable[[float], None]

# Draws go to the threads in batches that hold about this many case weights.
_WEIGHTS_AT_ONCE = 5_000


@dataclass(frozen=True)
class Resampling:
    """How many draws, from which seed. Threads and progress reports never change a number."""

    draws: int
    seed: int
    threads: int | None = None
    progress: Progress | None = None

    def part(self, index: int, parts: int) -> "Resampling":
        """The same draws, reporting their progress as one of several equal parts of the work."""
        report = self.progress
        return replace(self, progress=report and (lambda done: report((index + done) / parts)))


@dataclass(frozen=True, eq=False)
class Spread:
    """The coefficients' uncertainty at each level, from the `draws` that had a solution there."""

    layout: Layout
    covariance: Floats  # levels × coefficients × coefficients
    draws: Ints  # levels

    def standard_errors(self, rows: Floats) -> Floats:
        """Of each row's combination of coefficients: levels × rows. NaN without two draws."""
        variance = np.einsum("lnq,nq->ln", np.einsum("lpq,np->lnq", self.covariance, rows), rows)
        return np.where(self.draws[:, None] > 1, np.sqrt(np.maximum(variance, 0.0)), np.nan)


def resample(fit: PathFit, plan: Resampling) -> tuple[Floats, Spread]:
    """The draws' mean (levels × coefficients) and spread. A draw counts as far as it is solved."""
    center = fit.surface.gamma
    levels, width = center.shape
    batch = max(1, min(25, _WEIGHTS_AT_ONCE // fit.problem.patients))

    def moments(first: int) -> tuple[Ints, Floats, Floats]:
        shape = (min(batch, plan.draws - first), fit.problem.patients)
        weights = np.random.default_rng([plan.seed, 1, first]).exponential(size=shape)
        moves = fit.problem.solve_each(weights, levels) - center
        unsolved = np.isnan(moves[:, :, 0])
        moves[unsolved] = 0.0
        by_level = moves.transpose(1, 0, 2)
        return (~unsolved).sum(axis=0), moves.sum(axis=0), by_level.transpose(0, 2, 1) @ by_level

    draws = np.zeros(levels, np.int64)
    sums, products = np.zeros((levels, width)), np.zeros((levels, width, width))
    firsts = range(0, plan.draws, batch)
    for done, (count, total, product) in enumerate(map_in_order(moments, firsts, plan.threads), 1):
        draws += count
        sums += total
        products += product
        if plan.progress:
            plan.progress(done / len(firsts))
    shift = sums / np.maximum(draws, 1)[:, None]
    products -= shift[:, :, None] * sums[:, None, :]
    covariance = products / np.maximum(draws - 1, 1)[:, None, None]
    return center + shift, Spread(fit.surface.layout, covariance, draws)


def splice(low: Spread, high: Spread) -> Spread:
    """`low` as far as it goes, then `high`."""
    layout, cut = Layout.union([low.layout, high.layout]), len(low.draws)
    covariance = np.zeros((len(high.draws), layout.width, layout.width))
    for part, levels in ((low, np.arange(cut)), (high, np.arange(cut, len(high.draws)))):
        places = part.layout.places_in(layout)
        covariance[np.ix_(levels, places, places)] = part.covariance[levels]
    return Spread(layout, covariance, np.concatenate([low.draws, high.draws[cut:]]))
