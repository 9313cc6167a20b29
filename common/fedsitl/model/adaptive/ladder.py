"""The candidates for one term: the target alone, and each pool with more or less correction."""

from dataclasses import dataclass

import numpy as np

from fedsitl.model.adaptive.candidates import Candidates, Evidence, smooth_functions
from fedsitl.model.adaptive.frame import Term, redraw
from fedsitl.model.adaptive.pools import Pool, lines
from fedsitl.model.arrays import Floats
from fedsitl.model.basis import SplineBasis
from fedsitl.model.sample import INTERCEPT

_OWN_LENGTHS = (1.0, 0.5, 0.26, 0.16, 0.11)
_CORRECTION_LENGTHS = (1.0, 0.3, 0.13)
_CORRECTION_SIZES = np.array([1.0, 4.0, 16.0, 64.0, 256.0])
_CORRECTION_CHANCES = np.array([0.3, 0.3, 0.2, 0.12, 0.08])
_NO_CORRECTION = 0.3
_NO_CHANGE_WITH_LEVEL = 0.5
# The variance, in units of the evidence's own, of a number that the target fits freely.
_FREE = 64.0


@dataclass(frozen=True, eq=False)
class Offers:
    """What the sources say about one mode of one term."""

    coefficients: Floats  # sources × size
    noise: Floats  # sources: each one's variance as a multiple of the target's
    sizes: Floats  # sources: how many basis functions each used


@dataclass(frozen=True, eq=False)
class Ladder:
    """Candidates with their chances given the target. `shares` is each pool's part of those."""

    candidates: Candidates
    shares: Floats


def climb(
    term: Term, mode: int, evidence: Evidence, offers: Offers, pools: list[Pool], trust: float
) -> Ladder:
    """Weigh the target alone against the pools, which beforehand have the chance `trust`."""
    corrections = smooth_functions(
        evidence, _CORRECTION_LENGTHS, _CORRECTION_SIZES, _CORRECTION_CHANCES, _NO_CORRECTION
    )
    parts = [_alone(term, mode, evidence).around(np.zeros(term.size), 0.0, 1 - trust)]
    for pool in pools:
        mean, covariance = _transfer(term, mode, evidence, offers, pool)
        parts.append(corrections.around(mean, covariance, trust * pool.chance))
    joined = Candidates.joined(parts)
    chances = joined.weigh(evidence)
    ends = np.cumsum([len(part.chances) for part in parts])
    shares = np.array([part.sum() for part in np.split(chances, ends[:-1])[1:]])
    return Ladder(Candidates(joined.means, joined.covariances, chances), shares)


def _alone(term: Term, mode: int, evidence: Evidence) -> Candidates:
    """What the coefficients may be without any source: anything smooth, of any size."""
    if term.name == INTERCEPT and mode < 2:  # zero is no special place for a location or a spread
        inverse = np.linalg.pinv(evidence.design)
        covariance = _FREE * inverse @ inverse.T
        return Candidates((inverse @ evidence.response)[None], covariance[None], np.ones(1))
    steps = np.arange(2 + np.log(evidence.response @ evidence.response + 16) / np.log(4))
    if mode == 0:
        sizes, chances, nothing = 4.0 ** (steps + 1), np.full(len(steps), 0.125), 0.0
    else:
        sizes, chances, nothing = 4.0**steps, 0.3 * 0.7**steps, _NO_CHANGE_WITH_LEVEL
    return smooth_functions(evidence, _OWN_LENGTHS, sizes, chances, nothing)


def _transfer(
    term: Term, mode: int, evidence: Evidence, offers: Offers, pool: Pool
) -> tuple[Floats, Floats]:
    """The pool's function, cleared of the sources' noise, and how uncertain it then is.

    A source's fit is taken to measure the truth on its own number of basis functions, with the
    target's design and its own number of events. What lies beyond them stays uncertain.
    """
    used = pool.weights > 0
    weights, scales = pool.weights[used], pool.scales[used]
    average = (weights * scales) @ offers.coefficients[used] + pool.line
    # A source that needs scaling down may only have another unit, and its noise scales with that.
    noise = weights**2 @ (offers.noise[used] * np.maximum(scales**2, 1))
    design = evidence.design / np.sqrt(noise)
    if term.is_curve:
        basis = SplineBasis.uniform((0, 1), round(float(weights @ offers.sizes[used])))
        design = np.linalg.qr(design @ redraw(basis, term.size))[0].T @ design
    measured = Evidence(design, design @ average)
    mean, covariance = _alone(term, mode, measured).posterior(measured)
    if pool.freedom:
        free = np.column_stack([mean, lines(term.size)])[:, : pool.freedom]
        free /= np.linalg.norm(free, axis=0) + 1e-100
        fitted = free @ np.linalg.pinv(evidence.design @ free, rcond=1e-6)
        covariance = covariance + _FREE * fitted @ fitted.T
    return mean, covariance
