"""The target's posterior: its likelihood, linearised until that holds, under a prior by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.threads import map_in_order
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, WorkingLikelihood
from fedsitl.model.transfer.adaptive.mixtures import (
    Gibbs,
    Measurement,
    Mixture,
    Moments,
    inverse_root,
    root_of,
)
from fedsitl.model.transfer.adaptive.parameters import Block

# A linearisation is trusted as far as it holds to within this log likelihood. It is the last but
# one if the step to the posterior mean gains less than the second.
_TRUSTED, _SETTLED = 3.0, 10.0
_MOST_LINEARISATIONS = 11
_CHAINS_AT_ONCE = 250
# Once the linearisation holds, the components with less posterior probability are dropped. That is
# most of them.
_REFUTED = 1e-4


@dataclass(frozen=True)
class Run:
    """The length of a Gibbs run. Each starts where an earlier one ended, so warm-ups are short."""

    chains: int
    warm_up: int
    sweeps: int


# For the next point of linearisation, and for a fold, whose loss averages over many patients.
_ROUGH = Run(chains=32, warm_up=2, sweeps=6)
# Of each chain behind the intervals.
_INTERVAL_WARM_UP, _INTERVAL_SWEEPS = 1, 4


@dataclass(frozen=True, eq=False)
class Posterior:
    """The target's parameters, given its patients and a prior for each block."""

    likelihood: Likelihood
    working: WorkingLikelihood
    priors: Sequence[Mixture]  # by block, with only the components that are `kept`
    moments: Moments
    constants: Constants
    kept: Sequence[Flags] = ()  # by block, for each component of the prior that was given

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        start: Floats,
        priors: Sequence[Mixture],
        constants: Constants,
    ) -> "Posterior":
        """Linearise at `start` and sample, and again at each mean, until a linearisation holds.

        The draws are fixed, like the nodes of a quadrature, so the estimate depends on no seed.
        """
        states = start[:, None]
        for _ in range(_MOST_LINEARISATIONS):
            fit = cls._linearised(likelihood, start, priors, states, _ROUGH, constants)
            step, states = fit.moments.mean - start, fit.moments.states
            share = likelihood.trusted_share(fit.working, step, _TRUSTED)
            start, likelihood = start + share * step, likelihood.blurred_by(fit.moments.covariance)
            if share == 1 and fit.working.gain(step) < _SETTLED:
                break
        run = Run(constants.chains, _ROUGH.warm_up, constants.sweeps)
        kept = [probabilities > _REFUTED for probabilities in fit.moments.probabilities]
        priors = [prior.take(flags) for prior, flags in zip(priors, kept, strict=True)]
        return replace(
            cls._linearised(likelihood, start, priors, states, run, constants), kept=kept
        )

    def on(self, patients: Ints) -> "Posterior":
        """The posterior given most of the patients. It is near enough to need one linearisation."""
        likelihood, moments = self.likelihood.take(patients), self.moments
        return self._linearised(
            likelihood, moments.mean, self.priors, moments.states, _ROUGH, self.constants
        )

    @classmethod
    def _linearised(
        cls,
        likelihood: Likelihood,
        point: Floats,
        priors: Sequence[Mixture],
        states: Floats,
        run: Run,
        constants: Constants,
    ) -> "Posterior":
        """Expanded at `point`, with chains that go on from `states` (parameters × any chains)."""
        working = likelihood.approximate(point)
        sampler = _sampler(working, likelihood.design.blocks, priors, constants)
        starts = states[:, np.arange(run.chains) % states.shape[1]]
        moments = sampler.run(starts, run.warm_up, run.sweeps, np.random.default_rng(0))
        return cls(likelihood, working, priors, moments, constants)

    def probabilities(self, block: Block) -> Floats:
        """For each component of the prior that `of` was given, its posterior probability."""
        k = self.likelihood.design.blocks.index(block)
        probabilities = np.zeros(len(self.kept[k]))
        probabilities[self.kept[k]] = self.moments.probabilities[k]
        return probabilities

    def given_the_rest(self, block: Block) -> Measurement:
        """The working likelihood of one block b, with the others held at their posterior mean m.

        Its information is I_bb, and its linear term (linear − I m)_b + I_bb m_b.
        """
        working, mean, place = self.working, self.moments.mean, block.place
        information = working.information[place, place]
        score = (working.linear - working.information @ mean)[place]
        return Measurement.of(information, score + information @ mean[place])

    def error_covariance(self, plan: Resampling) -> Floats:
        """Parameters × parameters: V = E (θ − mean)(θ − mean)ᵀ, over `plan.draws` more chains.

        Within a block it comes from conditional expectations. The correlations between blocks come
        from the draws, together with those behind the estimate.

        Where the patients' scores s vary more than the information I, Huber's sandwich adds the
        excess: V (Σ s sᵀ − I) V, without its negative eigenvalues.
        """
        mean, states = self.moments.mean, self.moments.states
        blocks = self.likelihood.design.blocks
        sampler = _sampler(self.working, blocks, self.priors, self.constants)

        def squares(first: int) -> Floats:
            chains = np.arange(first, min(first + _CHAINS_AT_ONCE, plan.draws)) % states.shape[1]
            rng = np.random.default_rng([plan.seed, plan.stream, first])
            run = states[:, chains], _INTERVAL_WARM_UP, _INTERVAL_SWEEPS, rng
            return len(chains) * np.array(sampler.squared_distances(mean, *run))

        firsts, total = range(0, plan.draws, _CHAINS_AT_ONCE), np.zeros((2, len(mean), len(mean)))
        for done, part in enumerate(map_in_order(squares, firsts, plan.threads), 1):
            total += part
            if plan.progress:
                plan.progress(done / len(firsts))
        earlier = states.shape[1] * self.constants.sweeps * self.moments.covariance
        places = [block.place for block in blocks]
        covariance = _with_blocks(
            earlier + _INTERVAL_SWEEPS * total[0], total[1] / plan.draws, places
        )
        surplus = self.likelihood.score_variance(self.working.point) - self.working.information
        amounts, directions = np.linalg.eigh(covariance @ surplus @ covariance)
        return covariance + (directions * amounts.clip(0)) @ directions.T


def _sampler(
    working: WorkingLikelihood,
    blocks: Sequence[Block],
    priors: Sequence[Mixture],
    constants: Constants,
) -> Gibbs:
    """In which a term's γ is seldom there without its β."""
    locations = {block.term: k for k, block in enumerate(blocks) if block.role == "location"}
    leaders = {k: locations[block.term] for k, block in enumerate(blocks) if block.role == "change"}
    return Gibbs(working.information, working.linear, priors, leaders, constants.lone_change)


def _with_blocks(drawn: Floats, blocks: Floats, places: Sequence[slice]) -> Floats:
    """The covariance with the diagonal `blocks`, and between them the correlations of `drawn`.

    It is L R Lᵀ, where R is `drawn` with each block whitened, and L holds the roots of `blocks`.
    """
    whiten = block_diag(*(inverse_root(drawn[place, place], 1e-9) for place in places))
    roots = block_diag(*(root_of(blocks[place, place]) for place in places))
    correlations = whiten @ drawn @ whiten.T
    for place in places:  # also where the draws never left "no effect"
        correlations[place, place] = np.eye(place.stop - place.start)
    return roots @ correlations @ roots.T
