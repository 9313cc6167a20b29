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
        root = root_of(information)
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

    @cached_property
    def roots(self) -> Floats:
        """Of the covariances."""
        return root_of(self.covariances)

    def moments(self) -> tuple[Floats, Floats]:
        shares = self.probabilities / self.probabilities.sum()
        mean = shares @ self.means
        apart = self.means - mean
        return mean, np.tensordot(shares, self.covariances, 1) + (apart.T * shares) @ apart

    def merged(self) -> "Mixture":
        """One component with the same probability, mean and covariance."""
        mean, covariance = self.moments()
        return Mixture(mean[None], covariance[None], self.probabilities.sum(keepdims=True))

    def posterior(self, measurement: Measurement) -> "Mixture":
        update = _Update(self, measurement.design)
        log_weights, misses = update.weigh(measurement.response[:, None])
        covariances = update.roots @ update.roots.transpose(0, 2, 1)
        means = self.means + (update.gains @ misses)[:, :, 0]
        return Mixture(means, covariances, _normalised(log_weights)[:, 0])


@dataclass(frozen=True, eq=False)
class Moments:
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
            root, others = root_of(information[place, place]), information[place].copy()
            others[:, place] = 0
            self._places.append(place)
            self._updates.append(_Update(prior, root.T))
            self._responses.append(
                [np.linalg.solve(root, x) for x in (linear[place, None], others)]
            )

    def run(self, start: Floats, chains: int, sweeps: int, rng: np.random.Generator) -> Moments:
        """The first quarter of the sweeps is discarded."""
        state, warm_up = np.tile(start[:, None], chains), sweeps // 4
        absent = np.zeros((len(self._priors), chains), bool)
        draws, inclusion = [], np.zeros(len(self._priors))
        shares = [np.zeros(len(prior)) for prior in self._priors]
        pulls = [np.zeros((*prior.means.shape, 1)) for prior in self._priors]
        for sweep in range(sweeps):
            for k, (place, prior) in enumerate(zip(self._places, self._priors, strict=True)):
                update, (alone, others) = self._updates[k], self._responses[k]
                log_weights, misses = update.weigh(alone - others @ state)
                partner_absent = absent[self._partners[k]] if k in self._partners else None
                if partner_absent is not None:
                    lone = ~prior.null if k in self._leaders else prior.null
                    log_weights[lone] += self._log_lone * (partner_absent == (k in self._leaders))
                weights = _normalised(log_weights)
                drawn = (update.running_sums @ weights < rng.random(chains)).sum(axis=0)
                state[place], absent[k] = update.draw(drawn, misses, rng), prior.null[drawn]
                if sweep >= warm_up:  # conditional means are less noisy than the draws
                    shares[k] += weights.sum(axis=1)
                    pulls[k] += misses @ weights[:, :, None]
                    none = prior.null @ weights
                    inclusion[k] += none.sum() if partner_absent is None else none @ partner_absent
            draws.append(state.copy())
        count = (sweeps - warm_up) * chains
        parts = zip(self._priors, self._updates, shares, pulls, strict=True)
        sums = [own @ p.means + (u.gains @ pull).sum(axis=0)[:, 0] for p, u, own, pull in parts]
        mean = np.concatenate(sums) / count
        apart = np.hstack(draws[warm_up:]) - mean[:, None]
        probabilities = [own / count for own in shares]
        return Moments(mean, apart @ apart.T / count, probabilities, 1 - inclusion / count)


class _Update:
    """What Bayes's rule needs of a mixture and a design, whatever the response."""

    def __init__(self, prior: Mixture, design: Floats) -> None:
        linked = design @ prior.covariances
        spread = linked @ design.T
        # Noise of one, unless that would drown in the rounding of a far wider component.
        noise = 1 + 1e-11 * np.trace(spread, axis1=1, axis2=2)
        roots = np.linalg.cholesky(spread + noise[:, None, None] * np.eye(len(design)))
        self._prior, self._design, self._whiten = prior, design, np.linalg.inv(roots)
        expected = self._whiten @ (prior.means @ design.T)[:, :, None]
        # One product whitens a response under every component, and takes off what that expects.
        self._to_misses = np.concatenate([self._whiten, -expected], axis=2).reshape(
            -1, len(design) + 1
        )
        self.running_sums = np.tri(len(prior) - 1, len(prior))  # far quicker than cumsum
        self._log_weights = np.log(prior.probabilities.clip(1e-300))
        self._log_weights -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        self.gains = (self._whiten @ linked).transpose(0, 2, 1)

    def weigh(self, responses: Floats) -> tuple[Floats, Floats]:
        """Log prior × marginal likelihood (components × responses), and the whitened errors."""
        padded = np.ones((len(responses) + 1, responses.shape[1]))
        padded[:-1] = responses
        misses = (self._to_misses @ padded).reshape(len(self._prior), len(responses), -1)
        return self._log_weights[:, None] - np.einsum("cdn,cdn->cn", misses, misses) / 2, misses

    def draw(self, components: Ints, misses: Floats, rng: np.random.Generator) -> Floats:
        """Parameters × responses, each from the posterior of its component."""
        chains, size = len(components), misses.shape[1]
        inputs = np.ones((chains, 2 * size + 1, 1))
        inputs[:, :size, 0] = misses[components, :, np.arange(chains)]
        inputs[:, size:-1] = rng.standard_normal((chains, size, 1))
        return (self._to_draws.take(components, axis=0) @ inputs)[:, :, 0].T

    @cached_property
    def _to_draws(self) -> Floats:
        return np.concatenate([self.gains, self.roots, self._prior.means[:, :, None]], axis=2)

    @cached_property
    def roots(self) -> Floats:
        """Of the posterior covariances, by way of the prior's, so that nothing is subtracted."""
        root = self._prior.roots
        seen = self._design @ root
        inner = root_of(seen.transpose(0, 2, 1) @ seen + np.eye(root.shape[1]), 1e-14)
        return np.asarray(root @ np.linalg.inv(inner).transpose(0, 2, 1), np.float64)


def root_of(matrices: Floats, rounding: float = 1e-9) -> Floats:
    """Cholesky's factor, of matrices that may be singular."""
    slack = rounding * np.trace(abs(matrices), axis1=-2, axis2=-1) + 1e-200
    return np.linalg.cholesky(matrices + np.multiply.outer(slack, np.eye(matrices.shape[-1])))


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=0), -300))
    return weights / weights.sum(axis=0)
