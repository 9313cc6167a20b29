"""A random-effects meta-analysis of one block, for any group of the sources.

The group's mean μ has the block's prior. Each of its centers is a draw from N(μ, σ² C), where C is
`BlockPrior.difference`, and the *spread* σ lies on a grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist
from scipy.special import chdtrc, logsumexp, softmax

from fedsitl.model.arrays import Floats
from fedsitl.model.transfer.adaptive.mixtures import Measurement, Mixture, inverse_root, root_of
from fedsitl.model.transfer.adaptive.priors import BlockPrior

Group = tuple[int, ...]  # positions in `Centers`

# Another source lends a group its shape, unless that is refuted at this significance level.
_SAME_SHAPE = 0.01
# An estimate is cut back to this many times the prior's largest size. Further out, it would favour
# the largest spread for all groups, just to be a little less unlikely in its own.
_LARGEST = 2.0


@dataclass(frozen=True, eq=False)
class Pool:
    """A group's mean μ, given its sources. The first axis of each array is the spread."""

    log_likelihood: Floats
    none: Floats  # the probability of no effect
    mean: Floats  # spreads × parameters, if there is an effect
    covariance: Floats  # spreads × parameters × parameters, likewise
    information: Floats  # spreads × sources: tr(C × the precision that each gives μ)

    def new_center(self, prior: BlockPrior, probabilities: Floats) -> Mixture:
        """One more center's block: N(mean, covariance + σ² C), with a component for each spread σ.

        `probabilities` are the spreads'. The part of them in which there is no effect is left out.
        """
        between = np.multiply.outer(np.square(prior.constants.spreads), prior.difference)
        return Mixture(self.mean, self.covariance + between, probabilities * (1 - self.none))


@dataclass(frozen=True, eq=False)
class Centers:
    """The sources' measurements of a block, turned so that each row's errors are independent.

    responses = designs μ + noise, whose variances are 1 + σ² × sensitivities. A source's rows past
    its number of functions are zero.
    """

    prior: BlockPrior
    designs: Floats  # sources × rows × parameters
    responses: Floats  # sources × rows
    sensitivities: Floats  # sources × rows: the eigenvalues of design · C · designᵀ

    @classmethod
    def of(cls, prior: BlockPrior, measurements: list[Measurement]) -> "Centers":
        """Each measurement is turned by the eigenvectors of D C Dᵀ, where D is its design.

        A response that lies implausibly far from the prior's mean is first cut back; see
        `_LARGEST`.
        """
        rows = max(len(measurement.response) for measurement in measurements)
        designs = np.zeros((len(measurements), rows, prior.block.size))
        responses = np.zeros(designs.shape[:2])
        for k, measurement in enumerate(measurements):
            count = len(measurement.response)
            designs[k, :count], responses[k, :count] = measurement.design, measurement.response
        sensitivities, turns = np.linalg.eigh(designs @ prior.difference @ designs.mT)
        constants, expected = prior.constants, designs @ prior.alone.means[0]
        size = max(constants.sizes) if prior.block.is_effect else constants.intercept_size
        largest = _LARGEST * size * np.sqrt(sensitivities[:, -1])
        lengths = np.linalg.norm(responses - expected, axis=1)
        kept = largest / np.maximum(lengths, largest)
        responses = expected + kept[:, None] * (responses - expected)
        responses = np.einsum("krs,kr->ks", turns, responses)
        return cls(prior, turns.mT @ designs, responses, sensitivities.clip(0))

    def pool(self, group: Group) -> Pool:
        """The posterior of a group's mean μ at each spread, and the group's marginal likelihood.

        The rows have y = D μ + noise, with the diagonal precision W = 1 / (1 + σ² × sensitivities).
        Under a component N(m, R Rᵀ) of the prior, let e = y − D m and P = R (I + Rᵀ Dᵀ W D R)⁻¹ Rᵀ.
        Then μ has the posterior N(m + P Dᵀ W e, P), and twice the log marginal likelihood is

            log |W| − log |I + Rᵀ Dᵀ W D R| − eᵀ W e + (Dᵀ W e)ᵀ P (Dᵀ W e).

        The components that have an effect are merged into one with the same mean and covariance.
        """
        prior, members = self.prior.alone, list(group)
        spreads = np.array(self.prior.constants.spreads)
        design = self.designs[members].reshape(-1, self.prior.block.size)
        response = self.responses[members].ravel()
        precisions = 1 / (1 + np.outer(spreads**2, self.sensitivities[members]))  # spreads × rows
        information = (design.T * precisions[:, None, :]) @ design
        misses = response - prior.means @ design.T  # components × rows
        # From here on, the first two axes are spreads × components.
        roots = prior.roots
        inner = roots.mT @ information[:, None] @ roots + np.eye(self.prior.block.size)
        whiten = inverse_root(inner, 1e-14)
        posterior_roots = roots @ whiten.mT  # of P
        scores = (misses * precisions[:, None, :]) @ design
        pulls = np.einsum("scij,sci->scj", posterior_roots, scores)
        log_likelihoods = (
            np.log(np.diagonal(whiten, axis1=2, axis2=3)).sum(axis=2)
            + (np.log(precisions).sum(axis=1, keepdims=True) - precisions @ misses.T**2) / 2
            + (pulls**2).sum(axis=2) / 2
        )
        log_likelihoods[:, prior.null] = -response @ response / 2  # no effect at any center
        log_joint = log_likelihoods + np.log(prior.probabilities)
        means = prior.means + np.einsum("scij,scj->sci", posterior_roots, pulls)
        shares = softmax(np.where(prior.null, -np.inf, log_joint), axis=1)
        mean = np.einsum("sc,sci->si", shares, means)
        apart = means - mean[:, None]
        second = posterior_roots @ posterior_roots.mT + apart[..., None] * apart[..., None, :]
        by_source = np.zeros((len(spreads), len(self.responses)))
        by_source[:, members] = np.einsum(
            "kr,skr->sk",
            self.sensitivities[members],
            precisions.reshape(len(spreads), len(group), -1),
        )
        return Pool(
            logsumexp(log_joint, axis=1),
            softmax(log_joint, axis=1) @ prior.null,
            mean,
            np.einsum("sc,scij->sij", shares, second),
            by_source,
        )

    def with_shapes(self, pool: Pool, group: Group, probabilities: Floats) -> Pool:
        """A curve's pool, joined by the other sources whose effect is a multiple c of its mean.

        Such a source tells the shape of μ, but not its size: P y = c P D μ + noise, where y is its
        response, D its design, and P projects D μ out. A c above one may be a wrong unit, which
        multiplies the noise too. `probabilities` are those of the spreads.
        """
        means = Mixture(pool.mean, pool.covariance, probabilities)
        mean, covariance = means.moments()
        variance = np.average(np.square(self.prior.constants.spreads), weights=probabilities)
        others = np.setdiff1d(range(len(self.responses)), group)
        whiten = (1 + variance * self.sensitivities[others]) ** -0.5
        # Others × rows × parameters, and others × rows × 1.
        designs = whiten[:, :, None] * self.designs[others]
        responses, expected = (whiten * self.responses[others])[:, :, None], designs @ mean[:, None]
        along = expected.mT / (expected.mT @ expected + 1e-300)  # P is I − expected · along
        factors = along @ responses
        noise = np.maximum(abs(factors), 1)
        designs = (designs - expected @ (along @ designs)) * factors / noise
        responses = (responses - expected * factors) / noise
        scatter = np.eye(responses.shape[1]) + designs @ covariance @ designs.mT
        misfits = (responses * np.linalg.solve(scatter, responses)).sum(axis=(1, 2))
        lends = chdtrc(np.count_nonzero(expected, axis=(1, 2)) - 1, misfits) > _SAME_SHAPE
        if not lends.any():
            return pool
        designs, information = designs[lends], pool.information.copy()
        information[:, others[lends]] = (designs @ self.prior.difference * designs).sum(axis=(1, 2))
        lent, response = designs.reshape(-1, len(mean)), responses[lends].ravel()
        means = means.posterior(Measurement.of(lent.T @ lent, lent.T @ response))
        return replace(
            pool, mean=means.means, covariance=means.covariances, information=information
        )

    def groupings(self) -> Iterator[list[Group]]:
        """Into one group, two and so on: the cuts of an average-linkage tree.

        The distance between two sources is the size of the difference between their estimates, over
        the size of its noise.
        """
        count = len(self.responses)
        groups: list[Group] = [(k,) for k in range(count)]
        merges = []
        if count > 1:
            # Ridge estimates, under a difference between centers of size one.
            gains = self.prior.difference @ self.designs.mT / (1 + self.sensitivities)[:, None, :]
            gains = root_of(self.prior.metric).T @ gains
            noise = (gains**2).sum(axis=(1, 2))
            first, second = np.triu_indices(count, 1)
            distances = pdist(np.einsum("kir,kr->ki", gains, self.responses))
            tree = linkage(distances / np.sqrt(noise[first] + noise[second] + 1e-12), "average")
            merges = tree[:, :2].astype(np.int64).tolist()
            for left, right in merges:
                groups.append(tuple(sorted(groups[left] + groups[right])))
        nodes = [len(groups) - 1]
        yield [groups[-1]]
        for halves in reversed(merges):
            nodes = [*sorted(nodes)[:-1], *halves]
            yield [groups[node] for node in nodes]
