"""Mixtures of normal priors under a Gaussian likelihood: exact for one block, by Gibbs for all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Measurement:
    """A Gaussian likelihood of parameters θ: `response` = `design` θ + standard normal noise."""

    design: Floats
    response: Floats

    @classmethod
    def of(cls, information: Floats, linear: Floats) -> "Measurement":
        """From the likelihood exp(linear·θ − ½ θ·information·θ)."""
        root = _root(information)
        return cls(root.T, np.asarray(np.linalg.solve(root, linear), np.float64))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal components. One with zero for its mean and covariance says "no effect"."""

    means: Floats  # components × parameters
    covariances: Floats  # components × parameters × parameters
    probabilities: Floats  # components

    @classmethod
    def about_zero(cls, covariances: Floats, probabilities: Floats) -> "Mixture":
        return cls(np.zeros(covariances.shape[:2]), covariances, probabilities)

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        fields = ((part.means, part.covariances, part.probabilities) for part in parts)
        return cls(*map(np.concatenate, zip(*fields, strict=True)))

    def __len__(self) -> int:
        return len(self.probabilities)

    def times(self, factor: Floats | float) -> "Mixture":
        return replace(self, probabilities=self.probabilities * factor)

    def take(self, kept: Flags) -> "Mixture":
        return Mixture(self.means[kept], self.covariances[kept], self.probabilities[kept])

    @cached_property
    def null(self) -> Flags:
        return np.logical_not(self.means.any(axis=1) | self.covariances.any(axis=(1, 2)))

    def moments(self) -> tuple[Floats, Floats]:
        shares = self.probabilities / self.probabilities.sum()
        mean = shares @ self.means
        apart = self.means - mean
        return mean, np.tensordot(shares, self.covariances, 1) + (apart.T * shares) @ apart

    def posterior(self, measurement: Measurement) -> "Mixture":
        update = _Update(self, measurement.design)
        log_weights, misses = update.weigh(measurement.response[:, None])
        covariances = update.roots @ update.roots.transpose(0, 2, 1)
        means = self.means + (update.gains @ misses)[:, :, 0]
        return Mixture(means, covariances, _normalised(log_weights)[:, 0])


@dataclass(frozen=True, eq=False)
class Posterior:
    mean: Floats
    covariance: Floats
    probabilities: list[Floats]  # for each block, of its components
    inclusion: Floats  # for each block, the probability that it or its partner is not zero


class Gibbs:
    """Samples consecutive blocks in turn, each with its component summed out and then drawn.

    The likelihood is exp(linear·θ − ½ θ·information·θ). `leaders` gives, for a block that is seldom
    there without another, that other. Such a state's prior probability is multiplied by `lone`.
    """

    def __init__(
        self,
        information: Floats,
        linear: Floats,
        priors: Sequence[Mixture],
        leaders: Mapping[int, int],
        lone: float,
    ) -> None:
        self._priors, self._leaders, self._log_lone = priors, leaders, np.log(lone)
        self._partners = {**leaders, **{leader: block for block, leader in leaders.items()}}
        self._places, self._updates, self._responses, end = [], [], [], 0
        for prior in priors:
            place = slice(end, end := end + prior.means.shape[1])
            root, others = _root(information[place, place]), information[place].copy()
            others[:, place] = 0
            self._places.append(place)
            self._updates.append(_Update(prior, root.T))
            self._responses.append(
                [np.linalg.solve(root, x) for x in (linear[place, None], others)]
            )

    def run(self, start: Floats, chains: int, sweeps: int, rng: np.random.Generator) -> Posterior:
        """The first quarter of the sweeps is discarded."""
        state, warm_up = np.tile(start[:, None], chains), sweeps // 4
        absent = np.zeros((len(self._priors), chains), bool)
        draws, mean, inclusion = [], np.zeros(len(start)), np.zeros(len(self._priors))
        probabilities = [np.zeros(len(prior)) for prior in self._priors]
        for sweep in range(sweeps):
            for k, (place, prior) in enumerate(zip(self._places, self._priors, strict=True)):
                update, (alone, others) = self._updates[k], self._responses[k]
                log_weights, misses = update.weigh(alone - others @ state)
                partner_absent = absent[self._partners[k]] if k in self._partners else np.True_
                if k in self._leaders:
                    log_weights += self._log_lone * (~prior.null[:, None] & partner_absent)
                else:
                    log_weights += self._log_lone * (prior.null[:, None] & ~partner_absent)
                weights = _normalised(log_weights)
                drawn = (np.cumsum(weights, axis=0)[:-1] < rng.random(chains)).sum(axis=0)
                state[place], absent[k] = update.draw(drawn, misses, rng), prior.null[drawn]
                if sweep >= warm_up:  # conditional means are less noisy than the draws
                    shares, pulls = weights.mean(axis=1), misses @ weights[:, :, None] / chains
                    mean[place] += shares @ prior.means + (update.gains @ pulls).sum(axis=0)[:, 0]
                    probabilities[k] += shares
                    inclusion[k] += 1 - np.mean(prior.null @ weights * partner_absent)
            draws.append(state.copy())
        kept = sweeps - warm_up
        apart = np.hstack(draws[warm_up:]) - mean[:, None] / kept
        covariance = apart @ apart.T / apart.shape[1]
        return Posterior(
            mean / kept, covariance, [p / kept for p in probabilities], inclusion / kept
        )


class _Update:
    """What Bayes's rule needs of a mixture and a design, whatever the response."""

    def __init__(self, prior: Mixture, design: Floats) -> None:
        linked = design @ prior.covariances
        spread = linked @ design.T
        # Noise of one, unless that would drown in the rounding of a far wider component.
        noise = 1 + 1e-11 * np.trace(spread, axis1=1, axis2=2)
        roots = np.linalg.cholesky(spread + noise[:, None, None] * np.eye(len(design)))
        self._prior, self._design, self._whiten = prior, design, np.linalg.inv(roots)
        self._expected = self._whiten @ (prior.means @ design.T)[:, :, None]
        self._log_weights = np.log(prior.probabilities.clip(1e-300))
        self._log_weights -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        self.gains = (self._whiten @ linked).transpose(0, 2, 1)

    def weigh(self, responses: Floats) -> tuple[Floats, Floats]:
        """Log prior × marginal likelihood (components × responses), and the whitened errors."""
        count, size, _ = self._whiten.shape
        misses = (self._whiten.reshape(-1, size) @ responses).reshape(count, size, -1)
        misses -= self._expected
        return self._log_weights[:, None] - np.einsum("cdn,cdn->cn", misses, misses) / 2, misses

    def draw(self, components: Ints, misses: Floats, rng: np.random.Generator) -> Floats:
        """Parameters × responses, each from the posterior of its component."""
        roots, chains = self.roots[components], np.arange(len(components))
        moves = self.gains[components] @ misses[components, :, chains][:, :, None]
        moves += roots @ rng.standard_normal((*roots.shape[:2], 1))
        return (self._prior.means[components] + moves[:, :, 0]).T

    @cached_property
    def roots(self) -> Floats:
        """Of the posterior covariances, by way of the prior's, so that nothing is subtracted."""
        root = _root(self._prior.covariances)
        seen = self._design @ root
        inner = _root(seen.transpose(0, 2, 1) @ seen + np.eye(root.shape[1]), 1e-14)
        return np.asarray(root @ np.linalg.inv(inner).transpose(0, 2, 1), np.float64)


def _root(matrices: Floats, rounding: float = 1e-9) -> Floats:
    """Cholesky's factor, of matrices that may be singular."""
    slack = rounding * np.trace(abs(matrices), axis1=-2, axis2=-1) + 1e-200
    return np.linalg.cholesky(matrices + np.multiply.outer(slack, np.eye(matrices.shape[-1])))


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp((log_weights - log_weights.max(axis=0)).clip(-300))
    return weights / weights.sum(axis=0)
