"""Each block's prior: without sources, and as a correction to what sources have found."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.design.splines import SHARES, SplineBasis
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.mixtures import Mixture
from fedsitl.model.transfer.adaptive.parameters import Block


@dataclass(frozen=True, eq=False)
class BlockPrior:
    block: Block
    metric: Floats  # the information of one event: a size is √(θ·metric·θ)
    estimate: Floats  # the target's own, which centres the blocks where zero is no special value
    follow_up: bool  # whether a curve's axis is time before the landmark
    constants: Constants

    @cached_property
    def alone(self) -> Mixture:
        """The prior without sources."""
        constants = self.constants
        if self.block.role == "baseline":
            covariances = np.array([np.diag([1.0, b, b]) ** 2 for b in constants.bend_sizes])
            means = np.tile([self.estimate[0], *constants.bends], (len(covariances), 1))
            return Mixture(means, covariances, self._decaying(len(means)))
        if not self.block.is_effect:
            covariance = constants.intercept_size**2 / self.metric
            return Mixture(self.estimate[None], covariance[None], np.ones(1))
        sizes, inclusion = constants.sizes, constants.inclusion
        if self.block.role == "scale":
            sizes, inclusion = constants.scale_sizes, constants.scale_inclusion
        kernels, shares = _kernels(self.block.size, self.follow_up, constants)
        covariances = np.multiply.outer(np.square(sizes), self._of_size_one(kernels))
        if self.block.size > 1 and self.block.role == "location":
            ripples = self._of_size_one(matern(self.block.size, constants.unseen_length))
            amounts = np.minimum(sizes, constants.unseen_size) ** 2
            covariances += np.multiply.outer(amounts, ripples)[:, None]
        effects = Mixture.about_zero(
            covariances.reshape(-1, *self.metric.shape),
            inclusion * np.outer(self._decaying(len(sizes)), shares).ravel(),
        )
        return Mixture.joined([self.no_effect(1 - inclusion), effects])

    def no_effect(self, probability: float) -> Mixture:
        return Mixture.about_zero(0 * self.metric[None], np.array([probability]))

    @cached_property
    def departure(self) -> Floats:
        """The covariance of a difference between centers, at a size of one."""
        if not self.block.is_effect:
            return self._of_size_one(np.eye(self.block.size))
        return self._of_size_one(matern(self.block.size, self.constants.correction_length))

    def corrected(self, mean: Floats, covariance: Floats) -> Mixture:
        """The target's block, if the sources' has this mean and covariance."""
        constants, sizes = self.constants, np.array(self.constants.corrections)
        corrections = np.multiply.outer(sizes**2, self.departure)
        if self.block.is_effect:
            shares = (sizes > 0) * constants.proportional_correction
            corrections += np.multiply.outer(shares**2, np.outer(mean, mean))
        means = np.tile(mean, (len(sizes), 1))
        return Mixture(
            means, covariance + corrections, np.array(constants.correction_probabilities)
        )

    def _of_size_one(self, kernels: Floats) -> Floats:
        return kernels / np.einsum("...ij,ij->...", kernels, self.metric)[..., None, None]

    def _decaying(self, count: int) -> Floats:
        shares = self.constants.size_decay ** np.arange(count)
        return shares / shares.sum()


@lru_cache
def matern(size: int, length: float) -> Floats:
    """The covariance of a Matérn 3/2 process's coefficients on the common basis."""
    distance = 3**0.5 * abs(np.subtract.outer(SHARES, SHARES)) / length
    return _projector(size) @ ((1 + distance) * np.exp(-distance)) @ _projector(size).T


def _squared_exponential(size: int, length: float) -> Floats:
    distance = np.subtract.outer(SHARES, SHARES) / length
    return _projector(size) @ np.exp(-0.5 * distance**2) @ _projector(size).T


@lru_cache
def _kernels(size: int, follow_up: bool, constants: Constants) -> tuple[Floats, Floats]:
    """The covariances that an effect may have, and their probabilities."""
    if size == 1:
        return np.ones((1, 1, 1)), np.ones(1)

    def fading(distance: Floats, memory: float) -> Floats:
        shape = np.exp(-distance / memory)
        coefficients = _projector(size) @ shape / shape.mean()
        ripple = constants.ripple**2 * matern(size, constants.ripple_length)
        return np.outer(coefficients, coefficients) + ripple

    stationary = [matern(size, length) for length in constants.rough_lengths]
    stationary += [_squared_exponential(size, length) for length in constants.smooth_lengths]
    recent = [fading(1 - SHARES, memory) for memory in constants.memories]
    early = [fading(SHARES, constants.early_memory)]
    kinds = [(stationary, 1 - follow_up * (constants.recency + constants.early))]
    kinds += [(recent, constants.recency), (early, constants.early)] * follow_up
    kernels, shares = zip(*((k, p / len(own)) for own, p in kinds for k in own), strict=True)
    return np.array(kernels), np.array(shares)


@lru_cache
def _projector(size: int) -> Floats:
    """From a function's values at `SHARES` to its coefficients."""
    return SplineBasis.uniform((0, 1), size).nearest(np.eye(len(SHARES)))
