"""What a block may be before any center's data: its prior, and how centers may differ in it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fedsitl.model.arrays import Floats, kronecker
from fedsitl.model.design.splines import SHARES, SplineBasis
from fedsitl.model.transfer.adaptive.baseline import SMOOTH_PARAMETERS
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.mixtures import Mixture
from fedsitl.model.transfer.adaptive.parameters import Block

# Ripples are what this many times the events of all centers would not resolve.
_MORE_EVENTS = 3


@dataclass(frozen=True, eq=False)
class BlockPrior:
    """A block's parameters are level functions × the functions of a curve's domain, if it has any.

    Each covariance here is a Kronecker product over those two, scaled to a *size*.
    """

    block: Block
    level_information: Floats  # of one event, for a predictor with a variance of one
    covariance: Floats  # of the predictor's functions over the events
    estimate: Floats  # the target's first, which centres the blocks where zero is no special value
    follow_up: bool  # whether a curve's axis is time before the landmark
    events: int  # of all centers
    category: bool  # whether the predictor is an indicator
    constants: Constants

    @cached_property
    def metric(self) -> Floats:
        """M, the information of one event, by which θ has the size √(θ·M·θ)."""
        return kronecker(self.level_information, self.covariance)

    @cached_property
    def alone(self) -> Mixture:
        """The prior of a center about which no other center tells anything."""
        if self.block.role == "baseline":
            return self._of_baseline()
        if not self.block.is_effect:
            covariance = self.constants.intercept_size**2 / self.metric
            return Mixture(self.estimate[None], covariance[None], np.ones(1))
        effects = self._of_change() if self.block.role == "change" else self._of_location()
        return Mixture.joined([self.no_effect(1 - effects.probabilities.sum()), effects])

    @cached_property
    def difference(self) -> Floats:
        """C, the covariance of a difference between centers, at a size of one."""
        kernel = matern(len(self.covariance), self.constants.rough_lengths[0])
        return self.of_size_one(kronecker(self._over_levels, kernel))

    @property
    def spread_odds(self) -> tuple[float, ...]:
        """The prior of the spread between centers, on the grid of `Constants.spreads`."""
        constants = self.constants
        return constants.effect_spreads if self.block.is_effect else constants.baseline_spreads

    @property
    def is_curve(self) -> bool:
        """Whether the block is the β of a curve."""
        return self.block.role == "location" and self.block.size > 1

    def with_ripples(self, prior: Mixture) -> Mixture:
        """A curve's effect, if it has any, may have details that no center's visits resolve.

        Their covariance is what many more events would leave of a short kernel K:
        (K⁻¹ + events × metric)⁻¹. So they widen a band, but hardly move an estimate.
        """
        if not self.is_curve:
            return prior
        constants = self.constants
        kernel = self.of_size_one(matern(self.block.size, constants.ripple_length))
        kernel = constants.unseen_size**2 * kernel
        information = _MORE_EVENTS * self.events * kernel @ self.metric
        left = np.linalg.solve(np.eye(len(kernel)) + information, kernel)
        ripples = np.multiply.outer(~prior.null, (left + left.T) / 2)
        return Mixture(prior.means, prior.covariances + ripples, prior.probabilities)

    def no_effect(self, probability: float) -> Mixture:
        """One component, in which the block is exactly zero."""
        return Mixture.about_zero(np.zeros((1, *self.metric.shape)), np.array([probability]))

    def of_size_one(self, kernels: Floats) -> Floats:
        """K / tr(K M), for covariances K of … × parameters × parameters."""
        return kernels / np.einsum("...ij,ij->...", kernels, self.metric)[..., None, None]

    def at_every_size(self, kernels: Floats, probabilities: Floats) -> Mixture:
        """Each covariance (kernels × parameters × parameters), at each size of an effect."""
        sizes = np.array(self.constants.sizes)
        if self.category:
            sizes = sizes[sizes <= self.constants.largest_category_size]
        return self._at_sizes(sizes, kernels, probabilities)

    def _at_sizes(self, sizes: Floats, kernels: Floats, probabilities: Floats) -> Mixture:
        """N(0, size² K / tr(K M)), for each size and each kernel K."""
        covariances = np.multiply.outer(sizes**2, self.of_size_one(kernels))
        return Mixture.about_zero(
            covariances.reshape(-1, *self.metric.shape),
            np.outer(self._decaying(len(sizes)), probabilities).ravel(),
        )

    def _of_location(self) -> Mixture:
        """The components of a β that has an effect."""
        kernels, shares = _kernels(len(self.covariance), self.follow_up, self.constants)
        return self.at_every_size(kernels, self.constants.inclusion * shares)

    def _of_change(self) -> Mixture:
        """In proportion to q alone or, less likely, with waves too if the model has any.

        Over a curve's domain it has the mean of the kernels that β may have.
        """
        constants, count = self.constants, len(self.level_information)
        kernels, shares = _kernels(len(self.covariance), self.follow_up, constants)
        kernel = np.tensordot(shares / np.einsum("kij,ij->k", kernels, self.covariance), kernels, 1)
        kinds = [np.diag(np.eye(count)[0]), self._over_levels][:count]
        kernels = np.array([np.kron(over_levels, kernel) for over_levels in kinds])
        odds = constants.change_inclusion * self._decaying(len(kinds))
        return self._at_sizes(np.array(constants.change_sizes), kernels, odds)

    def _of_baseline(self) -> Mixture:
        """A narrow and a wide normal, about the pilot's slope, the usual bends and no waves."""
        constants, waves = self.constants, self.block.size - SMOOTH_PARAMETERS
        mean = np.array([self.estimate[0], *constants.bends, *np.zeros(waves)])
        deviations = [
            np.array([1.0, bend, bend, *(wave / np.arange(1, waves + 1) ** 0.5)])
            for bend, wave in zip(constants.bend_sizes, constants.baseline_wave_sizes, strict=True)
        ]
        covariances = np.array([np.diag(deviation**2) for deviation in deviations])
        return Mixture(
            np.tile(mean, (len(deviations), 1)), covariances, self._decaying(len(deviations))
        )

    @property
    def _over_levels(self) -> Floats:
        """L × L, diagonal: it gives change l + 1 the squared size 1 / (1 + (l / o)²).

        o is `Constants.wave_order`, so quick waves count for less.
        """
        order = np.arange(len(self.level_information))
        shares = 1 / (1 + (order / self.constants.wave_order) ** 2)
        return np.diag(shares / np.diag(self.level_information))

    def _decaying(self, count: int) -> Floats:
        """`count` probabilities, each `Constants.size_decay` times the one before."""
        shares = self.constants.size_decay ** np.arange(count)
        return shares / shares.sum()


@lru_cache
def matern(size: int, length: float) -> Floats:
    """Size × size: the covariance of a Matérn 3/2 process's coefficients on the common basis.

    At the distance d, the process has the correlation (1 + a) e^−a, with a = √3 d / `length`.
    """
    distance = 3**0.5 * abs(np.subtract.outer(SHARES, SHARES)) / length
    return _projector(size) @ ((1 + distance) * np.exp(-distance)) @ _projector(size).T


def _squared_exponential(size: int, length: float) -> Floats:
    """Like `matern`, with the correlation exp(−½ (d / `length`)²)."""
    distance = np.subtract.outer(SHARES, SHARES) / length
    return _projector(size) @ np.exp(-0.5 * distance**2) @ _projector(size).T


@lru_cache
def _kernels(size: int, follow_up: bool, constants: Constants) -> tuple[Floats, Floats]:
    """The covariances that an effect may have (kernels × size × size), and their probabilities."""
    if size == 1:
        return np.ones((1, 1, 1)), np.ones(1)

    def fading(distance: Floats, memory: float) -> Floats:
        """f fᵀ + ripples, where f ∝ exp(−distance / memory) has a mean of one."""
        shape = np.exp(-distance / memory)
        coefficients = _projector(size) @ shape / shape.mean()
        ripple = constants.ripple**2 * matern(size, constants.ripple_length)
        return np.outer(coefficients, coefficients) + ripple

    stationary = [matern(size, length) for length in constants.rough_lengths]
    stationary += [_squared_exponential(size, length) for length in constants.smooth_lengths]
    recent = [fading(1 - SHARES, memory) for memory in constants.memories]
    early = [fading(SHARES, constants.memories[-1])]
    kinds = [(stationary, 1.0)]
    if follow_up:
        rest = 1 - (constants.recency + constants.early)
        kinds = [(stationary, rest), (recent, constants.recency), (early, constants.early)]
    kernels = [kernel for kind, _ in kinds for kernel in kind]
    shares = [probability / len(kind) for kind, probability in kinds for _ in kind]
    return np.array(kernels), np.array(shares)


@lru_cache
def _projector(size: int) -> Floats:
    """Size × `SHARES`: from a function's values to its coefficients on the common basis."""
    return SplineBasis.uniform((0, 1), size).nearest(np.eye(len(SHARES)))
