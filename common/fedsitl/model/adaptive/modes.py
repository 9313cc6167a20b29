"""How a coefficient changes with the level: its mean, its trend and its bend.

These *modes* are polynomials in the level's normal score, orthonormal under weights that favour the
levels that are estimated most precisely. Each mode is borrowed and shrunk by itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from fedsitl.model.arrays import Floats

_MOST_MODES = 3
_LEVELS_PER_MODE = 4


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a grid, defined on its first `core` levels."""

    taus: Floats
    core: int
    most: int = _MOST_MODES

    @property
    def count(self) -> int:
        return min(self.most, 1 + self.core // _LEVELS_PER_MODE, self.core)

    @cached_property
    def density(self) -> Floats:
        """The normal density at each core level's score."""
        return np.exp(-0.5 * ndtri(self.taus[: self.core]) ** 2)

    @cached_property
    def weights(self) -> Floats:
        precision = 1 / np.diag(self._noise)
        return precision / precision.sum()

    @cached_property
    def shapes(self) -> Floats:
        """All levels × modes. Past the core the trend goes on and the bend stays where it is."""
        powers = np.vander(ndtri(self.taus), self.count, increasing=True)
        triangle = np.linalg.qr(np.sqrt(self.weights)[:, None] * powers[: self.core], mode="r")
        shapes = powers @ np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        shapes[self.core :, 2:] = shapes[self.core - 1, 2:]
        return shapes

    @cached_property
    def summary(self) -> Floats:
        """Modes × core: turns a path into its modes."""
        return (self.shapes[: self.core] * self.weights[:, None]).T

    def of_shorter(self, levels: int) -> tuple[Floats, Floats]:
        """For a path that may end within the core: its `summary`, and each mode's extra noise.

        A mode that so short a path cannot show is infinitely noisy.
        """
        levels = min(levels, self.core)
        count = min(self.count, 1 + (_MOST_MODES * levels - 1) // self.core, levels)
        root = np.sqrt(self.weights[:levels])
        summary = np.zeros((self.count, levels))
        summary[:count] = np.linalg.pinv(root[:, None] * self.shapes[:levels, :count]) * root
        noisier = np.diag(summary @ self._noise[:levels, :levels] @ summary.T) / np.diag(
            self.summary @ self._noise @ self.summary.T
        )
        return summary, np.where(np.arange(self.count) < count, noisier, np.inf)

    @cached_property
    def _noise(self) -> Floats:
        """The covariance of sample quantiles of normal errors, up to a factor."""
        taus = self.taus[: self.core]
        bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
        return bridge / np.outer(self.density, self.density)
