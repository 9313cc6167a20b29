"""The target's posterior: its likelihood, linearised until that holds, under a prior by block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.threads import map_in_order
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, WorkingLikelihood
from fedsitl.model.transfer.adaptive.mixtures import Gibbs, Measurement, Mixture, Moments
from fedsitl.model.transfer.adaptive.parameters import Block

# A linearisation is trusted as far as it holds to within this log likelihood. It is the last but
# one if the step to the posterior mean gains less than the second.
_TRUSTED, _SETTLED = 3.0, 10.0
_MOST_LINEARISATIONS = 11
_FIRST_CHAINS, _CHAINS_AT_ONCE = 32, 250


@dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    working: WorkingLikelihood
    priors: Sequence[Mixture]  # by block
    sampler: Gibbs
    moments: Moments
    constants: Constants

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        start: Floats,
        priors: Sequence[Mixture],
        constants: Constants,
    ) -> "Posterior":
        """Linearise and sample; then again at the mean, until the linearisation held that far.

        The draws are fixed, like the nodes of a quadrature, so the estimate depends on no seed.
        """
        for _ in range(_MOST_LINEARISATIONS):
            fit = cls._linearised(likelihood, start, priors, _FIRST_CHAINS, constants)
            step = fit.moments.mean - start
            share = likelihood.trusted_share(fit.working, step, _TRUSTED)
            start, likelihood = start + share * step, likelihood.blurred_by(fit.moments.covariance)
            if share == 1 and fit.working.gain(step) < _SETTLED:
                break
        return cls._linearised(likelihood, start, priors, constants.chains, constants)

    def on(self, patients: Ints) -> "Posterior":
        """The posterior given most of the patients. It is near enough to need one linearisation."""
        likelihood, chains = self.likelihood.take(patients), self.constants.fold_chains
        return self._linearised(likelihood, self.moments.mean, self.priors, chains, self.constants)

    @classmethod
    def _linearised(
        cls,
        likelihood: Likelihood,
        point: Floats,
        priors: Sequence[Mixture],
        chains: int,
        constants: Constants,
    ) -> "Posterior":
        blocks = list(enumerate(likelihood.design.blocks))
        locations = {block.term: k for k, block in blocks if block.role == "location"}
        leaders = {k: locations[block.term] for k, block in blocks if block.role == "change"}
        working = likelihood.approximate(point)
        sampler = Gibbs(working.information, working.linear, priors, leaders, constants.lone_change)
        moments = sampler.run(point, chains, constants.sweeps, np.random.default_rng(0))
        return cls(likelihood, working, priors, sampler, moments, constants)

    def probabilities(self, block: Block) -> Floats:
        """The posterior probabilities of the components of a block's prior."""
        return self.moments.probabilities[self.likelihood.design.blocks.index(block)]

    def given_the_rest(self, block: Block) -> Measurement:
        """The working likelihood of one block, with the others held at their posterior mean."""
        working, mean, place = self.working, self.moments.mean, block.place
        information = working.information[place, place]
        score = (working.linear - working.information @ mean)[place]
        return Measurement.of(information, score + information @ mean[place])

    def error_covariance(self, plan: Resampling) -> Floats:
        """The mean squared distance from the estimate, over `plan.draws` further chains.

        Where the patients' scores vary more than the model expects, Huber's sandwich adds the
        excess: V (Σ s sᵀ − I) V, less its negative part, with V the former and I the information.
        """
        mean = self.moments.mean

        def squares(first: int) -> Floats:
            count = min(_CHAINS_AT_ONCE, plan.draws - first)
            rng = np.random.default_rng([plan.seed, plan.stream, first])
            drawn = self.sampler.run(mean, count, self.constants.sweeps, rng)
            return count * (drawn.covariance + np.outer(drawn.mean - mean, drawn.mean - mean))

        firsts, total = range(0, plan.draws, _CHAINS_AT_ONCE), np.zeros((len(mean), len(mean)))
        for done, part in enumerate(map_in_order(squares, firsts, plan.threads), 1):
            total += part
            if plan.progress:
                plan.progress(done / len(firsts))
        covariance = total / plan.draws
        surplus = self.likelihood.score_variance(self.working.point) - self.working.information
        amounts, directions = np.linalg.eigh(covariance @ surplus @ covariance)
        return covariance + (directions * amounts.clip(0)) @ directions.T
