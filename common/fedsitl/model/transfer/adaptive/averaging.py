"""Model averaging: the posterior of all blocks, under priors that hold what the sources found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.threads import map_in_order
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, Mode, WorkingLikelihood
from fedsitl.model.transfer.adaptive.mixtures import Gibbs, Measurement, Mixture, Posterior
from fedsitl.model.transfer.adaptive.priors import BlockPrior
from fedsitl.model.transfer.adaptive.source_estimates import Measurements, SourceEstimate, measure
from fedsitl.model.transfer.adaptive.weighting import Transfer, Weighting, weightings

# The next linearisation lies no further off than the last one holds to within this log likelihood.
_TRUSTED = 3.0
_CHAINS_AT_ONCE = 250


@dataclass(frozen=True, eq=False)
class BlockSources:
    """All that bears on one block's prior."""

    prior: BlockPrior
    sources: Measurements
    weightings: list[Weighting]

    def transfer(self, constants: Constants) -> Transfer:
        prior = self.prior
        if constants != prior.constants:
            prior = replace(prior, constants=constants)
        return Transfer.of(prior, self.sources, self.weightings)


@dataclass(frozen=True, eq=False)
class Averaging:
    likelihood: Likelihood
    working: WorkingLikelihood
    by_block: list[BlockSources]
    transfers: list[Transfer]
    posterior: Posterior
    constants: Constants

    @classmethod
    def of(
        cls,
        start: Mode,
        estimates: Sequence[SourceEstimate],
        as_measured: Floats,
        follow_up: bool,
        constants: Constants,
        chains: int,
    ) -> "Averaging":
        """Linearise, weigh the sources and find the posterior; then again, at its mean."""
        likelihood, point = start.likelihood, start.parameters
        blocks, events = likelihood.design.blocks, max(int(likelihood.event.sum()), 1)
        borrows = [bool(estimates)] * len(blocks)
        for left in reversed(range(constants.linearisations)):
            working = likelihood.approximate(point)
            offered = measure(estimates, likelihood.design, working, events, as_measured, constants)
            by_block = []
            for block, sources, borrowing in zip(blocks, offered, borrows, strict=True):
                information, linear = working.given_the_rest(block)
                metric = (information + working.floor(block)) / events
                prior = BlockPrior(block, metric, point[block.place], follow_up, constants)
                ways = weightings(prior, Measurement.of(information, linear), sources)
                by_block.append(BlockSources(prior, sources, list(ways) if borrowing else []))
            transfers = [own.transfer(constants) for own in by_block]
            sampler = _sampler(likelihood, working, [t.prior for t in transfers], constants)
            # The draws are a fixed quadrature, so the estimate depends on no seed.
            count = min(chains, 32) if left else chains
            posterior = sampler.run(point, count, constants.sweeps, np.random.default_rng(0))
            fit = cls(likelihood, working, by_block, transfers, posterior, constants)
            if not left:
                break
            borrows = [weights.sum() >= constants.negligible for weights in fit._weights()]
            located = (own for own, b in zip(borrows, blocks, strict=True) if b.role == "location")
            if estimates and not any(located):
                alone = cls.of(start, [], as_measured, follow_up, constants, chains)
                return replace(alone, transfers=[t.beside(len(estimates)) for t in alone.transfers])
            point = likelihood.towards(working, posterior.mean, _TRUSTED)
            likelihood = likelihood.blurred_by(posterior.covariance)
        return fit

    def source_weights(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """By term: each source's share in it, and its mean factor where it is used."""
        weights, factors = {}, {}
        for k, (block, own) in enumerate(
            zip(self.likelihood.design.blocks, self._weights(), strict=True)
        ):
            if block.role == "location":
                transfer = self.transfers[k]
                scaled = self.posterior.probabilities[k] @ (transfer.weights * transfer.factors)
                weights[block.term], factors[block.term] = own, scaled / own.clip(1e-300)
        return weights, factors

    def inclusion(self) -> dict[str, float]:
        """Each predictor's probability of any effect at any level, had it been even beforehand."""
        constants, found = self.constants, {}
        none = (1 - constants.inclusion) * (1 - constants.scale_inclusion)
        some = constants.inclusion + (1 - constants.inclusion - none) * constants.lone_scale
        for block, share in zip(
            self.likelihood.design.blocks, self.posterior.inclusion, strict=True
        ):
            if block.is_location_effect:
                found[block.term] = float(
                    share * none / (share * none + (1 - share) * some + 1e-300)
                )
        return found

    def error_covariance(self, plan: Resampling) -> Floats:
        """The estimate's mean squared error, over `plan.draws` chains under the cautious prior.

        No effect is taken to be exactly zero here. Otherwise a weak one that the data happen to
        hide would get an interval that is far too short. Where the patients' scores vary more than
        the model expects, Huber's sandwich adds the excess.
        """
        cautious, priors = self.constants.cautious(), []
        for own in self.by_block:
            prior = own.transfer(cautious).prior
            priors.append(prior.take(~prior.null) if own.prior.block.role == "location" else prior)
        sampler, mean = (
            _sampler(self.likelihood, self.working, priors, cautious),
            self.posterior.mean,
        )

        def squares(first: int) -> Floats:
            count = min(_CHAINS_AT_ONCE, plan.draws - first)
            rng = np.random.default_rng([plan.seed, plan.stream, first])
            drawn = sampler.run(mean, count, cautious.sweeps, rng)
            return count * (drawn.covariance + np.outer(drawn.mean - mean, drawn.mean - mean))

        firsts, total = range(0, plan.draws, _CHAINS_AT_ONCE), np.zeros((len(mean), len(mean)))
        for done, part in enumerate(map_in_order(squares, firsts, plan.threads), 1):
            total += part
            if plan.progress:
                plan.progress(done / len(firsts))
        covariance, scores = total / plan.draws, self.working.scores
        excess = covariance @ (scores.T @ scores - self.working.information) @ covariance
        amounts, directions = np.linalg.eigh(excess)
        return covariance + (directions * amounts.clip(0)) @ directions.T

    def _weights(self) -> list[Floats]:
        pairs = zip(self.posterior.probabilities, self.transfers, strict=True)
        return [probabilities @ transfer.weights for probabilities, transfer in pairs]


def _sampler(
    likelihood: Likelihood, working: WorkingLikelihood, priors: list[Mixture], constants: Constants
) -> Gibbs:
    blocks = list(enumerate(likelihood.design.blocks))
    locations = {block.term: k for k, block in blocks if block.role == "location"}
    leaders = {k: locations[block.term] for k, block in blocks if block.role == "scale"}
    return Gibbs(working.information, working.linear, priors, leaders, constants.lone_scale)
