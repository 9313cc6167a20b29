"""A hierarchical model of the centers, which gives the target's prior for one block.

The centers fall into groups, most often a single one, and `pooling` describes a group. All groups
have the same spread. A source that is unlike all others is a group by itself, however large it is.
The target is one more draw from one of the groups, or unlike them all.

This is a robust meta-analytic predictive prior. The groupings that are weighed are the cuts of one
tree of the sources.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammaln, softmax

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.transfer.adaptive.mixtures import Measurement, Mixture
from fedsitl.model.transfer.adaptive.pooling import Centers, Group, Pool
from fedsitl.model.transfer.adaptive.priors import BlockPrior

# No more groups are tried once the log posterior is this far below the best so far.
_HOPELESS = 8.0
# A group, or a spread within one, is left out if it has less probability than this.
_NEGLIGIBLE = 0.005
# A group stands apart if it is one source, or no more than this share of them.
_MINORITY = 0.25


@dataclass(frozen=True, eq=False)
class Groups:
    """The posterior of the groupings and the spread, by group. Each array is over the spreads."""

    pools: dict[Group, Pool]
    exists: dict[Group, Floats]  # the probability of this group, and this spread
    joined: dict[Group, Floats]  # that the target is in it too
    unlike: float  # that the target is in no group
    largest: Group  # of the likeliest grouping

    @classmethod
    def of(cls, centers: Centers) -> "Groups":
        """A grouping has the prior of a Chinese restaurant process: Π α (n − 1)! over its groups.

        The target joins a group of n with the odds n², so that a lone source is seldom followed.
        """
        constants, pool = centers.prior.constants, cache(centers.pool)
        groupings, log_posterior = [], []
        for grouping in centers.groupings():
            log_joint = np.log(centers.prior.spread_odds)
            for group in grouping:
                log_joint += np.log(constants.new_group) + gammaln(len(group))
                log_joint += pool(group).log_likelihood
            groupings.append(grouping)
            log_posterior.append(log_joint)
            if log_joint.max() < np.max(log_posterior) - _HOPELESS:
                break
        posterior = softmax(np.array(log_posterior))  # groupings × spreads
        exists: dict[Group, Floats] = {}
        joined: dict[Group, Floats] = {}
        unlike = 0.0
        for grouping, probabilities in zip(groupings, posterior, strict=True):
            total = sum(len(group) ** 2 for group in grouping) + constants.new_group
            unlike += probabilities.sum() * constants.new_group / total
            for group in grouping:
                exists[group] = exists.get(group, 0) + probabilities
                joined[group] = joined.get(group, 0) + probabilities * len(group) ** 2 / total
        largest = max(groupings[int(np.argmax(posterior.sum(axis=1)))], key=len)
        pools = {g: pool(g) for g in exists if exists[g].sum() >= _NEGLIGIBLE or g == largest}
        if centers.prior.is_curve:
            pools = {g: centers.with_shapes(pools[g], g, exists[g]) for g in pools}
        return cls(pools, exists, joined, unlike, largest)


@dataclass(frozen=True, eq=False)
class Predictive:
    """The target's prior for a block, and how each of its components rests on the sources."""

    block_prior: BlockPrior
    prior: Mixture
    shares: Floats  # components × sources: of the information, summing to one or to zero
    members: Floats  # components × sources: the probability of being in the target's group
    apart: Floats  # sources: the probability of being in a small minority of them
    pooled: tuple[Floats, Floats] | None  # the largest group's μ: its mean and covariance

    @classmethod
    def of(
        cls, prior: BlockPrior, measurements: Mapping[int, Measurement], uncorrected: Flags
    ) -> "Predictive":
        """`measurements` are by position among all sources.

        `uncorrected` says for each of those whether it took the block's curve as measured. How far
        that flattened its effect depends on visits that the target cannot see, and does not average
        out. So the target may differ by the share `flattening` of what rests on such sources.
        """
        nobody, apart = np.zeros(len(uncorrected)), np.zeros(len(uncorrected))
        if not measurements:
            return cls._joined(prior, [_Components(prior.alone, nobody, nobody)], apart, None)
        groups = Groups.of(Centers.of(prior, list(measurements.values())))
        positions = np.array(list(measurements))
        components = [_Components(prior.alone.times(groups.unlike), nobody, nobody)]
        absences = []
        for group, pool in groups.pools.items():
            joined, shares, members = groups.joined[group], nobody.copy(), nobody.copy()
            shares[positions] = joined @ (pool.information / pool.information.sum(axis=1)[:, None])
            shares /= joined.sum()
            members[positions[list(group)]] = 1
            if len(group) <= max(_MINORITY * len(positions), 1):
                apart += members * groups.exists[group].sum()
            # The group may have no effect at all, and then neither has the target.
            absences.append(
                _Components(prior.no_effect(float(joined @ pool.none)), shares, members)
            )
            draw = pool.new_center(prior, joined)
            if draw.probabilities.sum() < _NEGLIGIBLE * joined.sum():
                continue
            doubt = prior.constants.flattening * (shares @ uncorrected) * draw.moments()[0]
            draw = replace(draw, covariances=draw.covariances + np.outer(doubt, doubt))
            components.append(_Components(_as_a_member(prior, draw, len(group)), shares, members))
            if prior.is_curve and draw.probabilities.sum() > joined.sum() / 2:
                components.append(_Components(_with_its_shape(prior, draw), shares, nobody))
        if prior.block.is_effect:
            components.append(_Components.merged(absences))
        pool = groups.pools[groups.largest]
        pooled = Mixture(pool.mean, pool.covariance, groups.exists[groups.largest]).moments()
        return cls._joined(prior, components, apart, pooled)

    @classmethod
    def _joined(
        cls,
        prior: BlockPrior,
        components: list["_Components"],
        apart: Floats,
        pooled: tuple[Floats, Floats] | None,
    ) -> "Predictive":
        """With the components end to end, and ripples added to a curve's."""
        counts = [len(some.prior) for some in components]
        return cls(
            prior,
            prior.with_ripples(Mixture.joined([some.prior for some in components])),
            np.repeat([some.shares for some in components], counts, axis=0),
            np.repeat([some.members for some in components], counts, axis=0),
            apart,
            pooled,
        )


@dataclass(frozen=True, eq=False)
class _Components:
    """Components of a `Predictive` that rest on the sources alike."""

    prior: Mixture
    shares: Floats
    members: Floats

    @classmethod
    def merged(cls, singles: list["_Components"]) -> "_Components":
        """Of single components that differ only in their sources, so no data can tell which."""
        odds = np.array([single.prior.probabilities[0] for single in singles]) + 1e-300
        return cls(
            replace(singles[0].prior, probabilities=odds.sum(keepdims=True)),
            np.average([single.shares for single in singles], axis=0, weights=odds),
            np.average([single.members for single in singles], axis=0, weights=odds),
        )


def _as_a_member(prior: BlockPrior, draw: Mixture, sources: int) -> Mixture:
    """The target as one more `draw` from a group, whose sources may all share an error.

    They cannot show such an error, but the more of them agree, the less of it is plausible. With n
    sources it has the probability 8 / (n + 1)², at most a half, and the standard deviation
    `shared_error` / (n + 1): as a share of an effect, and otherwise as a size. Neighbouring spreads
    are merged into one component.
    """
    pairs = (draw.take(np.arange(len(draw)) // 2 == k) for k in range(len(draw) // 2))
    least = _NEGLIGIBLE * draw.probabilities.sum()
    member = Mixture.joined([pair.merged() for pair in pairs if pair.probabilities.sum() >= least])
    mean = draw.moments()[0]
    error = np.outer(mean, mean) if prior.block.is_effect else prior.difference
    error = (prior.constants.shared_error / (sources + 1)) ** 2 * error
    off = replace(member, covariances=member.covariances + error)
    chance = min(8 / (sources + 1) ** 2, 0.5)
    return Mixture.joined([member.times(1 - chance), off.times(chance)])


def _with_its_shape(prior: BlockPrior, draw: Mixture) -> Mixture:
    """The target with the shape of a group's curve effect, at any size and of either sign.

    With m and V the moments of the `draw`, a component is N(0, size² m mᵀ / (m·M·m) + V).
    """
    mean, covariance = draw.moments()
    odds = prior.constants.rescaling * draw.probabilities.sum(keepdims=True)
    shapes = prior.at_every_size(np.outer(mean, mean)[None], odds)
    return replace(shapes, covariances=shapes.covariances + covariance)
