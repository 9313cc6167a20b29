"""Mixtures of normal priors under a Gaussian likelihood: exact for one block, by Gibbs for all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from fedsitl.model.arrays import Flags, Floats, Ints

# Below these sizes, one call for all costs less than a call for each component.
_SMALL_DRAW, _LEAST_TRIANGLE = 40_000, 8


@dataclass(frozen=True, eq=False)
class Measurement:
    """A Gaussian likelihood of parameters θ: `response` = `design` θ + standard normal noise."""

    design: Floats
    response: Floats

    @classmethod
    def of(cls, information: Floats, linear: Floats) -> "Measurement":
        """From the likelihood exp(linear·θ − ½ θ·information·θ).

        With R Rᵀ the information, the design is Rᵀ and the response R⁻¹ linear.
        """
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
        """With all means zero."""
        return cls(np.zeros(covariances.shape[:2]), covariances, probabilities)

    @classmethod
    def joined(cls, mixtures: Sequence["Mixture"]) -> "Mixture":
        """All their components, end to end."""
        fields = ((each.means, each.covariances, each.probabilities) for each in mixtures)
        return cls(*map(np.concatenate, zip(*fields, strict=True)))

    def __len__(self) -> int:
        return len(self.probabilities)

    def times(self, factor: Floats | float) -> "Mixture":
        """With the probabilities multiplied, as for a part of a larger mixture."""
        return replace(self, probabilities=self.probabilities * factor)

    def take(self, kept: Flags) -> "Mixture":
        """The flagged components."""
        return Mixture(self.means[kept], self.covariances[kept], self.probabilities[kept])

    @cached_property
    def null(self) -> Flags:
        """Which components say "no effect"."""
        return np.logical_not(self.means.any(axis=1) | self.covariances.any(axis=(1, 2)))

    @cached_property
    def roots(self) -> Floats:
        """Components × parameters × parameters: Cholesky's factors of the covariances."""
        return root_of(self.covariances)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean m = Σ p m_c, and the covariance Σ p [V_c + (m_c − m)(m_c − m)ᵀ]."""
        shares = self.probabilities / self.probabilities.sum()
        mean = shares @ self.means
        apart = self.means - mean
        return mean, np.tensordot(shares, self.covariances, 1) + (apart.T * shares) @ apart

    def merged(self) -> "Mixture":
        """One component with the same probability, mean and covariance."""
        mean, covariance = self.moments()
        return Mixture(mean[None], covariance[None], self.probabilities.sum(keepdims=True))

    def posterior(self, measurement: Measurement) -> "Mixture":
        """The exact posterior, with the same components in the same order; see `_Update`."""
        update, response = _Update(self, measurement.design), np.append(measurement.response, 1)
        probabilities = _normalised(update.log_weights(response[:, None]))[:, 0]
        return Mixture(update.to_means @ response, update.roots @ update.roots.mT, probabilities)


@dataclass(frozen=True, eq=False)
class Moments:
    """What a run of `Gibbs` finds of the posterior."""

    mean: Floats
    covariance: Floats
    probabilities: list[Floats]  # for each block, of its components
    inclusion: Floats  # for each block, the probability that it or its partner is not zero
    states: Floats  # parameters × chains: where each chain ended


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
        self._places, self._updates, self._to_responses, end = [], [], [], 0
        for prior in priors:
            place = slice(end, end + prior.means.shape[1])
            end = place.stop
            # Given the other blocks, this one has the likelihood of y = Rᵀ θ + noise, where
            # R Rᵀ is its information, and R y = linear − information · (the others' θ).
            root = root_of(information[place, place])
            others = np.column_stack([-information[place], linear[place]])
            others[:, place] = 0
            last = np.eye(len(linear) + 1)[-1]
            self._places.append(place)
            self._updates.append(_Update(prior, root.T))
            self._to_responses.append(np.vstack([np.linalg.solve(root, others), last]))

    def run(self, starts: Floats, warm_up: int, sweeps: int, rng: np.random.Generator) -> Moments:
        """The posterior's moments, from chains that begin at `starts` (parameters × chains).

        Each chain discards `warm_up` sweeps and keeps `sweeps` more. The mean and the probabilities
        average conditional expectations, which are less noisy than the draws (Rao–Blackwell):

            E θ_b ≈ mean over steps of Σ_c p_c A_c [y; 1],

        where y is the block's response given the others, p_c the probability of its component c,
        and A_c [y; 1] that component's posterior mean. A_c is fixed, so it is enough to sum p_c [y;
        1].
        """
        # For each block, components × (rows of y, then 1): Σ p_c [y; 1].
        sums = [np.zeros((len(u.to_means), u.to_means.shape[2])) for u in self._updates]
        neither = np.zeros(len(sums))  # for each block, Σ P(it and its partner are both zero)
        draws = []  # each parameters × chains
        for step in self._steps(starts, warm_up, sweeps, rng):
            sums[step.block] += step.weights @ step.responses.T
            is_zero = self._priors[step.block].null @ step.weights  # its probability, by chain
            if step.block in self._partners:
                is_zero *= step.absent[self._partners[step.block]]
            neither[step.block] += is_zero.sum()
            if step.block == len(sums) - 1:  # a sweep has ended
                draws.append(step.state.copy())
        count = sweeps * starts.shape[1]
        totals = [
            np.einsum("cpr,cr->p", update.to_means, total)
            for update, total in zip(self._updates, sums, strict=True)
        ]
        mean = np.concatenate(totals) / count
        apart = np.hstack(draws) - mean[:, None]
        probabilities = [total[:, -1] / count for total in sums]
        return Moments(mean, apart @ apart.T / count, probabilities, 1 - neither / count, draws[-1])

    def squared_distances(
        self, centre: Floats, starts: Floats, warm_up: int, sweeps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Two estimates of E (θ − `centre`)(θ − `centre`)ᵀ, by a run like those of `run`.

        Each is parameters × parameters. The first is the mean over the draws. The second has only
        the diagonal blocks, each the mean over the steps of Σ_c p_c (V_c + d_c d_cᵀ), where V_c is
        a component's posterior covariance, and d_c its posterior mean less the centre. A rare but
        wide component can decide a variance, and the draws seldom meet it.
        """
        size, count = len(centre), sweeps * starts.shape[1]
        drawn, expected = np.zeros((size, size)), np.zeros((size, size))
        # For each block, components × [y; 1] × [y; 1]: Σ p_c [y; 1] [y; 1]ᵀ.
        shapes = [update.to_means.shape for update in self._updates]
        sums = [np.zeros((components, rows, rows)) for components, _, rows in shapes]
        for step in self._steps(starts, warm_up, sweeps, rng):
            sums[step.block] += (step.weights[:, None, :] * step.responses) @ step.responses.T
            if step.block == len(sums) - 1:
                apart = step.state - centre[:, None]
                drawn += apart @ apart.T
        for place, update, total in zip(self._places, self._updates, sums, strict=True):
            to_distances = update.to_means.copy()
            to_distances[:, :, -1] -= centre[place]
            within = total[:, -1:, -1:] * (update.roots @ update.roots.mT)
            expected[place, place] = (within + to_distances @ total @ to_distances.mT).sum(axis=0)
        return drawn / count, expected / count

    def _steps(
        self, starts: Floats, warm_up: int, sweeps: int, rng: np.random.Generator
    ) -> Iterator["_Step"]:
        """Draw each block in turn, sweep after sweep, and tell of each step after the warm-up."""
        chains = starts.shape[1]
        state = np.vstack([starts, np.ones(chains)])  # the row of ones makes every step linear
        absent = np.zeros((len(self._priors), chains), bool)
        for sweep in range(warm_up + sweeps):
            for k, update in enumerate(self._updates):
                responses = self._to_responses[k] @ state
                log_weights = update.log_weights(responses) + self._log_lone_odds(k, absent)
                weights = _normalised(log_weights)
                # Each chain's component, by inverting the running sum of its weights.
                drawn = (update.running_sums @ weights < rng.random(chains)).sum(axis=0)
                state[self._places[k]] = update.draw(drawn, responses, rng)
                absent[k] = self._priors[k].null[drawn]
                if sweep >= warm_up:
                    yield _Step(k, responses, weights, state[:-1], absent)

    def _log_lone_odds(self, block: int, absent: Flags) -> Floats | float:
        """Components × chains: log `lone` where that state has a block without its leader."""
        if block not in self._partners:
            return 0.0
        zero, partner_zero = self._priors[block].null[:, None], absent[self._partners[block]]
        lone = ~zero & partner_zero if block in self._leaders else zero & ~partner_zero
        return self._log_lone * lone


class _Step(NamedTuple):
    """All chains, just after one block has been drawn."""

    block: int
    responses: Floats  # (rows of y, then 1) × chains
    weights: Floats  # components × chains: their probabilities, given the other blocks
    state: Floats  # parameters × chains
    absent: Flags  # blocks × chains: whether the block is at "no effect"


class _Update:
    """What Bayes's rule needs of a mixture and a design D, whatever the response y = D θ + noise.

    Under a component N(m, V), y has the covariance S = D V Dᵀ + I. The posterior has the mean
    m + V Dᵀ S⁻¹ (y − D m), and the covariance (V⁻¹ + Dᵀ D)⁻¹. Responses are given as columns
    [y; 1], so that each of these steps is one product for all components and chains.
    """

    def __init__(self, prior: Mixture, design: Floats) -> None:
        linked = design @ prior.covariances
        marginal = linked @ design.T
        # Noise of one, unless that would drown in the rounding of a far wider component.
        noise = 1 + 1e-11 * np.trace(marginal, axis1=1, axis2=2)
        whiten = inverse_root(marginal + noise[:, None, None] * np.eye(len(design)), 0.0)
        expected = whiten @ (prior.means @ design.T)[:, :, None]
        self._prior, self._design = prior, design
        self._to_errors = np.concatenate([whiten, -expected], axis=2)  # S^−½ (y − D m)
        self._log_priors = np.log(prior.probabilities.clip(1e-300))
        self._log_priors += np.log(np.diagonal(whiten, axis1=1, axis2=2)).sum(axis=1)
        # Components × parameters × (rows of y, then 1): to the posterior means.
        self.to_means = (whiten @ linked).mT @ self._to_errors
        self.to_means[:, :, -1] += prior.means
        self.running_sums = np.tri(len(prior) - 1, len(prior))  # far quicker than cumsum

    def log_weights(self, responses: Floats) -> Floats:
        """Components × responses: the log of the prior probability × the density of y."""
        errors = self._to_errors.reshape(-1, len(responses)) @ responses
        errors = errors.reshape(len(self._prior), -1, responses.shape[1])
        return self._log_priors[:, None] - np.einsum("cdn,cdn->cn", errors, errors) / 2

    def draw(self, components: Ints, responses: Floats, rng: np.random.Generator) -> Floats:
        """Parameters × responses, each from the posterior under its one of the `components`."""
        size, chains = self._prior.means.shape[1], len(components)
        normals = rng.standard_normal((size, -(-chains // 2)))
        antithetic = np.concatenate([normals, -normals], axis=1)[:, :chains]  # steadies the mean
        inputs = np.concatenate([responses, antithetic])
        if size**2 * chains < _SMALL_DRAW:
            return (self._to_draws.take(components, axis=0) @ inputs.T[:, :, None])[:, :, 0].T
        draws = np.empty((size, chains))
        for component in np.flatnonzero(np.bincount(components)).tolist():
            chosen = components == component
            draws[:, chosen] = self._to_draws[component] @ inputs[:, chosen]
        return draws

    @cached_property
    def _to_draws(self) -> Floats:
        """Components × parameters × (y, 1, normals): a draw is mean + root · normals."""
        return np.concatenate([self.to_means, self.roots], axis=2)

    @cached_property
    def roots(self) -> Floats:
        """Components × parameters × parameters: roots of the posterior covariances.

        With R Rᵀ = V, each is R (I + Rᵀ Dᵀ D R)^−½, in which nothing is subtracted.
        """
        root = self._prior.roots
        seen = self._design @ root
        return root @ inverse_root(seen.mT @ seen + np.eye(root.shape[1]), 1e-14).mT


def root_of(matrices: Floats, rounding: float = 1e-9) -> Floats:
    """Cholesky's factors of … × size × size, with a sliver on the diagonals for singular ones."""
    slack = rounding * np.trace(abs(matrices), axis1=-2, axis2=-1) + 1e-200
    return np.linalg.cholesky(matrices + np.multiply.outer(slack, np.eye(matrices.shape[-1])))


def inverse_root(matrices: Floats, rounding: float) -> Floats:
    """The inverse of `root_of`, for … × size × size. A general inverse would take far longer."""
    roots = root_of(matrices, rounding)
    if roots.shape[-1] < _LEAST_TRIANGLE:
        return np.asarray(np.linalg.inv(roots), np.float64)
    each = [dtrtri(root, lower=True)[0] for root in roots.reshape(-1, *roots.shape[-2:])]
    return np.reshape(each, roots.shape)


def _normalised(log_weights: Floats) -> Floats:
    """Components × chains: the softmax of each column, with no weight exactly zero."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=0), -300))
    return weights / weights.sum(axis=0)
