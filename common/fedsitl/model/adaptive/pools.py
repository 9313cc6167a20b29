"""Kernel-weighted averages of the sources, for one term."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fedsitl.model.adaptive.candidates import Evidence
from fedsitl.model.adaptive.frame import projector
from fedsitl.model.arrays import Floats

# Bandwidths on the excess loss, whose own noise is about one.
_NARROW, _WIDE = 3.0, 12.0
# A rescaled source must show its shape in the target by this many standard errors.
_LEAST_SHOWN = 3.0
_SAME_WEIGHTS = 0.02


@dataclass(frozen=True, eq=False)
class Pool:
    """`weights` sum to one. Source k enters as scales[k] × its function, plus a part of `line`."""

    weights: Floats
    scales: Floats
    line: Floats
    freedom: int  # what the target has fitted: nothing, a scale, or a scale and a line
    chance: float


def pools(
    evidence: Evidence, coefficients: Floats, noise: Floats, overall_loss: Floats
) -> list[Pool]:
    """The pools worth trying, given each source's coefficients (sources × size) and its noise.

    `overall_loss` is each source's loss over all terms: one that is right about the others is more
    likely right about this one.
    """
    count, size = coefficients.shape
    unchanged = np.ones(count), np.zeros((count, size))
    loss = evidence.loss(coefficients)
    options: list[tuple[int, float, Floats, float, tuple[Floats, ...]]] = [
        (0, 0.15, loss, _NARROW, unchanged),
        (0, 0.10, loss, _WIDE, unchanged),
        (0, 0.15, loss, np.inf, unchanged),
        (0, 0.20, overall_loss, _NARROW, unchanged),
    ]
    if size > 1:
        for freedom in (1, 3):
            fitted_loss, *adjusted = _adjust(evidence, coefficients, lines(size)[:, : freedom - 1])
            options += [(freedom, 0.1, fitted_loss, h, tuple(adjusted)) for h in (_NARROW, _WIDE)]
    total = sum(option[1] for option in options)
    found = (
        _pool(losses, bandwidth, 1 / noise, scales, functions, freedom, chance / total)
        for freedom, chance, losses, bandwidth, (scales, functions) in options
        if np.isfinite(losses).any()
    )
    return list(_distinct(list(found)))


def lines(size: int) -> Floats:
    """Size × 2: the coefficients of a constant and of a slope."""
    points, project = projector(size)
    return project @ np.vander(points - 0.5, 2, increasing=True)


def _adjust(
    evidence: Evidence, coefficients: Floats, extra: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each source's loss, scale and added function, once the target has fitted the last two."""
    shapes, added = coefficients @ evidence.design.T, evidence.design @ extra
    solve = np.linalg.pinv(added)
    distinct = shapes - shapes @ (added @ solve)
    length = np.linalg.norm(distinct, axis=1) + 1e-9 * np.linalg.norm(shapes, axis=1) + 1e-100
    shown = distinct @ evidence.response / length
    usable = abs(shown) > _LEAST_SHOWN
    scales = np.where(usable, shown / length, 0.0)
    functions = (evidence.response - scales[:, None] * shapes) @ (extra @ solve).T
    loss = evidence.loss(scales[:, None] * coefficients + functions)
    return np.where(usable, loss, np.inf), scales, functions


def _pool(
    loss: Floats,
    bandwidth: float,
    precision: Floats,
    scales: Floats,
    functions: Floats,
    freedom: int,
    chance: float,
) -> Pool:
    """Precision × a Gaussian kernel on the loss in excess of the best source's."""
    usable = np.isfinite(loss)
    excess = np.where(usable, loss - loss.min(), 0.0)
    weights = usable * precision * np.exp(-0.5 * np.minimum(excess / bandwidth, 40) ** 2)
    weights /= weights.sum()
    # The weights have seen the target. They pay for how far that moved them from a blind guess.
    blind = 0.5 * precision / precision.sum() + 0.5 / len(precision)
    moved = weights @ np.log(weights.clip(1e-300) / blind) if bandwidth < np.inf else 0.0
    return Pool(weights, scales, weights @ functions, freedom, chance * np.exp(-moved))


def _distinct(found: list[Pool]) -> Iterator[Pool]:
    """Pools with nearly the same weights become one, with their chances added."""
    while found:
        first = found[0]
        same = [
            pool
            for pool in found
            if pool.freedom == first.freedom
            and abs(pool.weights - first.weights).sum() < _SAME_WEIGHTS
        ]
        found = [pool for pool in found if pool not in same]
        yield replace(first, chance=sum(pool.chance for pool in same))
