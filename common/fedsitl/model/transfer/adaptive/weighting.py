"""Similarity-weighted averages of the sources, as components of a block's prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.mixtures import Measurement, Mixture
from fedsitl.model.transfer.adaptive.priors import BlockPrior
from fedsitl.model.transfer.adaptive.source_estimates import Measurements

_KERNEL_ENDS = 6.0  # in bandwidths. A source that is off by any amount then weighs exactly nothing


@dataclass(frozen=True, eq=False)
class Weighting:
    """One way to average the sources, in which source k counts kernel[k] times its information."""

    odds: float
    kernel: Floats
    factors: Floats  # what each source's estimate is multiplied by


def weightings(prior: BlockPrior, own: Measurement, sources: Measurements) -> Iterator[Weighting]:
    """All sources; those like the target; and for a curve, those like it but for a factor.

    A source's loss is half of what its χ² from the target's own posterior exceeds its expectation.
    """
    constants, present = prior.constants, sources.functions > 0
    if not present.any():
        return
    mean, covariance = prior.alone.take(~prior.alone.null).posterior(own).moments()
    designs, ones = sources.designs, np.ones(len(present))
    spread = designs @ covariance @ designs.transpose(0, 2, 1) + np.eye(len(mean))
    pair = np.stack([sources.responses, designs @ mean], axis=2)
    (theirs, shared), (_, ours) = (pair.transpose(0, 2, 1) @ np.linalg.solve(spread, pair)).T
    loss = (theirs - 2 * shared + ours - sources.functions) / 2
    yield Weighting(constants.weightings[0], ones * present, ones)
    yield Weighting(constants.weightings[1], _kernel(loss, present, constants), ones)
    if prior.block.size > 1 and prior.block.role == "location":
        factors, least = shared / (theirs + 1e-100), constants.least_z / np.sqrt(theirs + 1e-100)
        shown = abs(factors) > least
        if (shown & (abs(factors - 1) > least)).any():
            kernel = _kernel((ours - factors * shared - sources.functions) / 2, shown, constants)
            yield Weighting(constants.weightings[2], kernel, np.where(kernel > 0, factors, 1))


@dataclass(frozen=True, eq=False)
class Transfer:
    """A block's prior, and how much each of its components rests on each source."""

    prior: Mixture
    weights: Floats  # components × sources
    factors: Floats  # components × sources

    @classmethod
    def of(cls, prior: BlockPrior, sources: Measurements, ways: list[Weighting]) -> "Transfer":
        """The prior without sources, mixed with a corrected average for each weighting."""
        precision = (sources.designs**2).sum(axis=(1, 2))
        borrowing = prior.constants.borrowing * bool(ways)
        parts = [prior.alone.times(1 - borrowing)]
        weights, factors = [np.zeros(len(precision))], [np.ones(len(precision))]
        for way in ways:
            probability = borrowing * way.odds / sum(other.odds for other in ways)
            shares = way.kernel * precision / (way.kernel @ precision)
            if way is not ways[0]:
                # Weights that have seen the target pay for their distance from a blind choice.
                blind = (precision / precision.sum() + 1 / len(precision)) / 2
                probability *= np.exp(-shares @ np.log(shares.clip(1e-300) / blind))
            parts.append(_average(prior, sources, way).times(probability))
            weights.append(shares)
            factors.append(way.factors)
        counts = [len(part) for part in parts]
        return cls(Mixture.joined(parts), *(np.repeat(x, counts, 0) for x in (weights, factors)))

    def beside(self, sources: int) -> "Transfer":
        """A prior without sources, as one that gives no weight to so many."""
        shape = len(self.prior), sources
        return Transfer(self.prior, np.zeros(shape), np.ones(shape))


def _kernel(loss: Floats, usable: Flags, constants: Constants) -> Floats:
    """Gaussian, in the loss in excess of the best source's."""
    excess = ((loss - loss[usable].min()) / constants.bandwidth).clip(0, _KERNEL_ENDS)
    return usable * (excess < _KERNEL_ENDS) * np.exp(-0.5 * excess**2)


def _between_sources(
    prior: BlockPrior, sources: Measurements, way: Weighting, design: Floats, response: Floats
) -> Floats:
    """How far the sources differ beyond their noise, from Cochran's Q."""
    common, _, rank, _ = np.linalg.lstsq(design, response, rcond=1e-6)
    excess = np.sum((response - design @ common) ** 2) - (way.kernel @ sources.functions - rank)
    return prior.departure * max(float(excess), 0.0) / np.sum(design @ prior.departure * design)


def _average(prior: BlockPrior, sources: Measurements, way: Weighting) -> Mixture:
    """The block's posterior given the weighted sources alone, with each possible correction."""
    # A source that needs scaling down may only have another unit, and its noise scales with that.
    root = np.sqrt(way.kernel) / np.maximum(abs(way.factors), 1)
    design = (root[:, None, None] * sources.designs).reshape(-1, prior.block.size)
    response = ((root * way.factors)[:, None] * sources.responses).ravel()
    posterior = prior.alone.posterior(Measurement.of(design.T @ design, design.T @ response))
    mean, covariance = posterior.take(~prior.alone.null).moments()
    if (way.factors != 1).any():
        covariance = covariance + prior.constants.factor_freedom**2 * np.outer(mean, mean)
    if prior.constants.heterogeneity and way.kernel.sum() > 1.5:
        covariance = covariance + _between_sources(prior, sources, way, design, response)
    if not prior.block.is_effect:
        return prior.corrected(mean, covariance)
    none = float(posterior.probabilities @ prior.alone.null)
    some = float(posterior.probabilities @ ~prior.alone.null)
    return Mixture.joined([prior.no_effect(none), prior.corrected(mean, covariance).times(some)])
