"""Re-solving a path under Exp(1) case weights, and summing up the draws as they come."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.inference.covariance import Covariance
from fedsitl.model.quantile.local_fit import PathFit
from fedsitl.model.threads import map_in_order

Progress = Callable[[float], None]
Summary = TypeVar("Summary")

# A level is steady while this share of its resamples have a solution. Below it, those that are
# left misstate the mean and understate the variance.
STEADY_SHARE = 0.8

# Draws go to the threads in batches that hold about this many case weights.
_WEIGHTS_AT_ONCE = 5_000


@dataclass(frozen=True)
class Resampling:
    """How many draws, from which seed. Threads and progress reports never change a number."""

    draws: int
    seed: int
    threads: int | None = None
    progress: Progress | None = None
    stream: int = 1  # draws for different purposes come from different streams of one seed

    def part(self, index: int, parts: int) -> "Resampling":
        """The same draws, reporting their progress as one of several equal parts of the work."""
        report = self.progress
        return replace(self, progress=report and (lambda done: report((index + done) / parts)))


def drawn_paths(
    fit: PathFit, plan: Resampling, levels: int, reduce: Callable[[Floats], Summary]
) -> Iterator[Summary]:
    """What `reduce` makes of each batch of resampled paths (draws × levels × coefficients).

    All of a patient's rows get the same weight.
    """
    batch = max(1, min(25, _WEIGHTS_AT_ONCE // fit.problem.patients))

    def solve(first: int) -> Summary:
        shape = (min(batch, plan.draws - first), fit.stack.patients)
        weights = np.random.default_rng([plan.seed, plan.stream, first]).exponential(size=shape)
        return reduce(fit.problem.solve_each(weights[:, fit.stack.cluster], levels))

    firsts = range(0, plan.draws, batch)
    for done, summary in enumerate(map_in_order(solve, firsts, plan.threads), 1):
        if plan.progress:
            plan.progress(done / len(firsts))
        yield summary


def resample(fit: PathFit, plan: Resampling) -> tuple[Floats, Covariance]:
    """The draws' mean (levels × coefficients) and covariance.

    Each level uses the draws that have a solution there.
    """
    center = fit.process.gamma
    levels, width = center.shape

    def moments(paths: Floats) -> tuple[Ints, Floats, Floats]:
        moves = paths - center
        unsolved = np.isnan(moves[:, :, 0])
        moves[unsolved] = 0.0
        by_level = moves.transpose(1, 0, 2)
        return (~unsolved).sum(axis=0), moves.sum(axis=0), by_level.transpose(0, 2, 1) @ by_level

    draws = np.zeros(levels, np.int64)
    sums, products = np.zeros((levels, width)), np.zeros((levels, width, width))
    for count, total, product in drawn_paths(fit, plan, levels, moments):
        draws += count
        sums += total
        products += product
    shift = sums / np.maximum(draws, 1)[:, None]
    products -= shift[:, :, None] * sums[:, None, :]
    covariance = products / np.maximum(draws - 1, 1)[:, None, None]
    return center + shift, Covariance(fit.process.layout, covariance, draws)


def steady_mean(fit: PathFit, plan: Resampling) -> tuple[Floats, Floats]:
    """The draws' mean and covariance, at the leading levels that are supported and steady.

    They are levels × coefficients, and levels × coefficients × coefficients.
    """
    mean, covariance = resample(fit, plan)
    levels = min(fit.supported, _steady(covariance.draws, plan))
    return mean[:levels], covariance.parts[:levels]


def steady_levels(fit: PathFit, plan: Resampling) -> int:
    """How many leading levels are supported and steady."""

    def count(paths: Floats) -> Ints:
        return np.count_nonzero(~np.isnan(paths[:, :, 0]), axis=0)

    return _steady(np.sum([*drawn_paths(fit, plan, fit.supported, count)], axis=0), plan)


def _steady(solved: Ints, plan: Resampling) -> int:
    """How many levels are steady, from the number of draws that are `solved` at each."""
    return int(np.count_nonzero(solved >= STEADY_SHARE * plan.draws))
