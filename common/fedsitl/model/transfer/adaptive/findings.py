"""What a posterior tells beside its coefficients: of each source, and of each predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.transfer.adaptive.hierarchy import Predictive
from fedsitl.model.transfer.adaptive.mixtures import Measurement
from fedsitl.model.transfer.adaptive.parameters import Block, Design
from fedsitl.model.transfer.adaptive.posterior import Posterior
from fedsitl.model.transfer.adaptive.source_estimates import SourceEstimate, fitted_functions
from fedsitl.model.transfer.estimate import CenterEffects, Contribution, WholeEffect

# A term uses no source if the target is less likely than this to belong with any, so that a result
# can say so. A source is left out where it has less than the second of an equal share.
_NEGLIGIBLE, _LEFT_OUT = 0.05, 0.01
# A source is out of line if it is this likely to stand apart from the other sources, and the target
# more likely not to belong with it. Unless most sources agree, the target must be as sure.
_OUT_OF_LINE = 0.75


@dataclass(frozen=True, eq=False)
class Use:
    """How one term's β rests on the sources. Each array has a number for each source."""

    weights: Floats  # its share of the information
    rescaled: Floats  # the part of that weight for which it gives only the shape
    out_of_line: Flags

    @classmethod
    def of(cls, predictive: Predictive, fit: Posterior, block: Block) -> "Use":
        """Under a component of the prior, the sources have the share 1 − tr(M V) / tr(M V₀).

        V is its posterior covariance, V₀ that without sources, and M the metric. For one number and
        a flat prior that is their share of the precision, as in a meta-analysis.
        """
        prior, probabilities = predictive.block_prior, fit.probabilities(block)
        likelihood = fit.given_the_rest(block)
        alone = prior.alone.take(~prior.alone.null).posterior(likelihood).moments()[1]
        covariances = predictive.prior.posterior(likelihood).covariances
        left = np.einsum("cij,ij->c", covariances, prior.metric) / np.sum(alone * prior.metric)
        weights = (probabilities * (1 - left).clip(0))[:, None] * predictive.shares
        if probabilities @ predictive.shares.sum(axis=1) < _NEGLIGIBLE:
            weights = np.zeros_like(weights)
        belongs = probabilities @ predictive.members
        apart = predictive.apart > _OUT_OF_LINE
        most_agree = 2 * apart.sum() < len(apart)
        out_of_line = apart & (belongs < (0.5 if most_agree else 1 - _OUT_OF_LINE))
        rescaled = (weights * (predictive.members == 0)).sum(axis=0)
        return cls(weights.sum(axis=0), rescaled, out_of_line)


def contribution(
    source: int,
    estimate: SourceEstimate,
    uses: Mapping[Block, Use],
    predictives: Mapping[Block, Predictive],
    mean: Floats,
) -> Contribution:
    """A source's weight is its mean over the curves, or over all terms if there is no curve.

    Where it gives mostly the shape of an effect, its factor is the regression of the target's
    effect (in `mean`) on the source's, in the block's metric.
    """
    curves = [block for block in uses if block.term not in estimate.design.layout.fixed]
    weight = float(np.mean([uses[block].weights[source] for block in curves or uses]))
    out_of_line = tuple(block.term for block, use in uses.items() if use.out_of_line[source])
    used = [b for b, use in uses.items() if use.weights[source] * len(use.weights) >= _LEFT_OUT]
    if not used:
        reason = "the target's patients are predicted better without it"
        return Contribution(weight, None, reason, out_of_line=out_of_line)
    scales = {}
    for block in used:
        if uses[block].rescaled[source] > uses[block].weights[source] / 2:
            theirs = estimate.parameters[block.place]
            weighted = predictives[block].block_prior.metric @ theirs
            scales[block.term] = float(weighted @ mean[block.place] / (weighted @ theirs))
    return Contribution(weight, scales=scales, out_of_line=out_of_line)


def probabilities_of_effects(fit: Posterior) -> tuple[dict[str, float], dict[str, float]]:
    """By predictor: that it has any effect, and that this changes with the level.

    Both are converted to even prior odds. The second is a half where the model has no changes.
    """
    constants, blocks = fit.constants, fit.likelihood.design.blocks
    change = constants.change_inclusion if fit.likelihood.design.changes else 0.0
    # The prior probabilities of neither β nor γ, of β alone, and of γ with or without β.
    neither = (1 - constants.inclusion) * (1 - change)
    steady = constants.inclusion * (1 - change)
    changing = change * (constants.inclusion + (1 - constants.inclusion) * constants.lone_change)
    any_effect = {b.term: p for b, p in zip(blocks, fit.moments.inclusion, strict=True)}
    inclusion = {
        block.term: _at_even_odds(any_effect[block.term], (steady + changing) / neither)
        for block in blocks
        if block.is_location_effect
    }
    changes = dict.fromkeys(inclusion, 0.5)
    for block, prior, found in zip(blocks, fit.priors, fit.moments.probabilities, strict=True):
        if block.role == "change":
            share = float(found @ ~prior.null)
            changes[block.term] = _at_even_odds(share, changing / (neither + steady))
    return inclusion, changes


def center_effects(
    block: Block,
    estimates: Sequence[SourceEstimate],
    measurements: Mapping[int, Measurement],
    predictive: Predictive,
    fits: tuple[Posterior, Posterior],
) -> CenterEffects:
    """A term's whole effect at every center. `fits` are the target's, without and with sources.

    A source's estimate has the covariance F (Fᵀ Dᵀ D F)⁻¹ Fᵀ, where D is the design of its
    measurement, and F holds the functions that it fitted.
    """
    design = fits[1].likelihood.design
    total = _whole_effect(design, block)

    def whole(mean: Floats, covariance: Floats) -> WholeEffect:
        return WholeEffect(float(total @ mean), max(float(total @ covariance @ total), 0) ** 0.5)

    sources, by_model = {}, {}
    for k, measurement in measurements.items():
        if (model := estimates[k].source.model) not in by_model:
            by_model[model] = fitted_functions(estimates[k].source, design, block)
        functions = by_model[model]
        root = functions @ np.linalg.pinv(measurement.design @ functions, 1e-6)
        sources[k] = whole(estimates[k].parameters[block.place], root @ root.T)
    alone, target = (
        whole(fit.moments.mean[block.place], fit.moments.covariance[block.place, block.place])
        for fit in fits
    )
    pooled = whole(*predictive.pooled) if predictive.pooled else None
    return CenterEffects(sources, pooled, alone, target)


def _whole_effect(design: Design, block: Block) -> Floats:
    """The row that turns the parameters of a term's β into its effect: for a curve, ∫ α(s) ds."""
    basis = dict(design.layout.bases).get(block.term)
    integrals = basis.areas if basis else np.ones(1)
    return np.asarray(integrals @ design.spans[block.term], np.float64)


def _at_even_odds(probability: float, prior_odds: float) -> float:
    """BF / (1 + BF), where the Bayes factor BF is the posterior odds over the prior's."""
    probability = float(np.clip(probability, 0, 1))
    return probability / (probability + (1 - probability) * prior_odds)
