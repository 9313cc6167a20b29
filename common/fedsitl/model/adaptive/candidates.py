"""Candidates for a term's coefficients, and weighing them by how well they foresee the target."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedsitl.model.adaptive.frame import projector
from fedsitl.model.arrays import Floats

_SHORT = 0.25


@dataclass(frozen=True, eq=False)
class Evidence:
    """What data say about coefficients θ: `response` = `design` θ + standard normal noise."""

    design: Floats
    response: Floats

    @classmethod
    def of(cls, design: Floats, response: Floats) -> "Evidence":
        """The same evidence in no more rows than there are coefficients."""
        basis, triangle = np.linalg.qr(design)
        return cls(triangle, basis.T @ response)

    def loss(self, coefficients: Floats) -> Floats:
        """For each row of `coefficients`."""
        return 0.5 * ((coefficients @ self.design.T - self.response) ** 2).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each says that the coefficients are its mean, give or take a normal with its covariance."""

    means: Floats  # candidates × coefficients
    covariances: Floats  # candidates × coefficients × coefficients
    chances: Floats  # candidates

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        return cls(*(np.concatenate(arrays) for arrays in zip(*map(_arrays, parts), strict=True)))

    def around(self, mean: Floats, covariance: Floats | float, chance: float) -> "Candidates":
        """These as departures from something that is itself uncertain."""
        return Candidates(self.means + mean, self.covariances + covariance, self.chances * chance)

    def weigh(self, evidence: Evidence) -> Floats:
        """Each candidate's chance given the evidence, which it has not seen."""
        roots = np.linalg.cholesky(self._predictive(evidence))
        misses = np.linalg.solve(roots, self._misses(evidence))
        log_chances = np.log(self.chances.clip(1e-300)) - 0.5 * (misses**2).sum(axis=(1, 2))
        log_chances -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        chances = np.exp(log_chances - log_chances.max())
        return chances / chances.sum()

    def update(self, evidence: Evidence) -> "Candidates":
        """Each candidate, corrected as far towards the evidence as its covariance allows."""
        linked = evidence.design @ self.covariances
        gains = np.linalg.solve(self._predictive(evidence), linked).transpose(0, 2, 1)
        means = self.means + (gains @ self._misses(evidence))[:, :, 0]
        return Candidates(means, self.covariances - gains @ linked, self.chances)

    def average(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the mean covariance within candidates, and the covariance between them."""
        chances = self.chances / self.chances.sum()
        mean = chances @ self.means
        apart = self.means - mean
        return mean, np.tensordot(chances, self.covariances, 1), (apart.T * chances) @ apart

    def posterior(self, evidence: Evidence) -> tuple[Floats, Floats]:
        """The mean and covariance of the coefficients, over the candidates that stay in play."""
        chances = self.weigh(evidence)
        kept = chances > 1e-3 * chances.max()
        likely = Candidates(self.means[kept], self.covariances[kept], chances[kept])
        mean, within, between = likely.update(evidence).average()
        return mean, within + between

    def _predictive(self, evidence: Evidence) -> Floats:
        spread = evidence.design @ self.covariances @ evidence.design.T
        # Noise of one, unless that would drown in the rounding of a far wider candidate.
        noise = 1 + 1e-11 * np.trace(spread, axis1=1, axis2=2)
        return spread + noise[:, None, None] * np.eye(len(evidence.design))

    def _misses(self, evidence: Evidence) -> Floats:
        return (evidence.response - self.means @ evidence.design.T)[:, :, None]


def smooth_functions(
    evidence: Evidence, lengths: Sequence[float], sizes: Floats, chances: Floats, nothing: float
) -> Candidates:
    """Functions about zero that vary over each of `lengths` (as shares of the domain).

    A size is the function's expected sum of squares on the evidence, in units of its noise, so
    sizes mean the same whatever the data's units. Zero itself has the chance `nothing`.
    """
    width = evidence.design.shape[1]
    shapes = np.array([_kernel(width, length) for length in lengths[: 1 if width == 1 else None]])
    strength = np.einsum("ij,ljk,ik->l", evidence.design, shapes, evidence.design)
    covariances = sizes[:, None, None, None] * (shapes / strength[:, None, None])
    shares = np.repeat(chances * (1 - nothing) / len(shapes), len(shapes))
    return Candidates(
        np.zeros((len(shares) + 1, width)),
        np.concatenate([np.zeros((1, width, width)), covariances.reshape(-1, width, width)]),
        np.concatenate([[nothing], shares]),
    )


@lru_cache
def _kernel(size: int, length: float) -> Floats:
    """The covariance of a random function's coefficients.

    Short waves are taken to be smooth (a Gaussian kernel). Long ones carry small ripples (Matérn
    3/2): few patients cannot rule those out, and intervals have to allow for them.
    """
    if size == 1:
        return np.ones((1, 1))
    points, project = projector(size)
    distance = abs(np.subtract.outer(points, points)) / length
    if length < _SHORT:
        return project @ np.exp(-0.5 * distance**2) @ project.T
    return project @ ((1 + 3**0.5 * distance) * np.exp(-(3**0.5) * distance)) @ project.T


def _arrays(candidates: Candidates) -> tuple[Floats, Floats, Floats]:
    return candidates.means, candidates.covariances, candidates.chances
