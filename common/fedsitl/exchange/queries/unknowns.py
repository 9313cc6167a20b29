"""Predicting where a predictor is unknown, by averaging over the values that are likely.

The cohort's traits (see `Profile`) are taken to be jointly normal, which gives the distribution of
the unknown ones given the others. A patient is completed in several ways, each with a weight: every
combination of the unknown categories, and within each, the same quadrature of the unknown numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod

import numpy as np
from scipy.special import expit, logit, ndtri

from fedsitl.data.study import Study
from fedsitl.exchange.documents.profile import Profile, trait_places, traits_of, with_traits
from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.design.sample import Predictors

_LEAST_NODES, _MOST_COMBINATIONS = 16, 32
_ROWS_AT_ONCE = 4000
# No category that the cohort has is ruled out, whatever the other traits say.
_LEAST_PROBABILITY = 0.01
# An interval spans all combinations but the least likely ones, which together have this chance.
_UNLIKELY = 0.025


@dataclass(frozen=True, eq=False)
class Completions:
    """Some patients who lack the same predictors, each completed in the same number of ways."""

    patients: Ints  # their positions
    rows: Predictors  # patients × combinations × nodes, flattened
    probabilities: Floats  # patients × combinations; the nodes are equally likely

    def averaged(self, log_quantiles: Floats, taus: Floats) -> Floats:
        """From levels × rows to levels × patients: the quantiles of each one's mixture."""
        by_patient = np.sort(log_quantiles, axis=0).reshape(len(taus), len(self.patients), -1)
        nodes = by_patient.shape[2] // self.probabilities.shape[1]
        weights = np.repeat(self.probabilities, nodes, axis=1) / nodes
        mixed = [_mixture(by_patient[:, k].T, chances, taus) for k, chances in enumerate(weights)]
        return np.column_stack(mixed)

    def bounds(self, log_quantiles: Floats, errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Levels × patients: an interval for each one's quantiles, whatever their true values.

        Within a combination it is mean ± z √(mean error² + variance over the nodes), as by Rubin's
        rules. A category can lie many standard deviations from the mean, so the interval then spans
        those of all the likely combinations.
        """
        shape = (len(log_quantiles), *self.probabilities.shape, -1)
        fitted, squares = log_quantiles.reshape(shape), errors.reshape(shape) ** 2
        mean, margin = fitted.mean(axis=3), z * np.sqrt(squares.mean(axis=3) + fitted.var(axis=3))
        chances = self.probabilities
        # A combination is likely if it and all that are as rare have some chance together.
        as_rare = chances[:, None, :] <= chances[:, :, None]
        likely = np.where(as_rare, chances[:, None, :], 0).sum(axis=2) > _UNLIKELY
        lower = np.where(likely, mean - margin, np.inf).min(axis=2)
        return lower, np.where(likely, mean + margin, -np.inf).max(axis=2)


def completions(profile: Profile, study: Study, rows: Predictors) -> Iterator[Completions]:
    """For the rows that lack a predictor, in batches."""
    traits, places = traits_of(study, rows), trait_places(study)
    patterns, pattern = np.unique(np.isnan(traits), axis=0, return_inverse=True)
    for index, unknown in enumerate(patterns):
        if not unknown.any():
            continue
        members = np.flatnonzero(pattern == index)
        categories = [places[s.name] for s in study.scalars if s.levels]
        categories = [place for place in categories if unknown[place].any()]
        numbers = unknown.copy()
        for place in categories:
            numbers[place] = False
        nodes = _nodes(int(numbers.sum()))
        combinations = min(prod(p.stop - p.start + 1 for p in categories), _MOST_COMBINATIONS)
        batches = 1 + len(members) * combinations * len(nodes) // _ROWS_AT_ONCE
        for batch in np.array_split(members, batches):
            filled, probabilities = _with_categories(profile, traits[batch], categories)
            expected, covariance = profile.given(filled.reshape(-1, traits.shape[1]))
            drawn = np.repeat(expected[:, None], len(nodes), axis=1)
            drawn[:, :, numbers] += nodes @ np.linalg.cholesky(covariance).T
            owners = np.repeat(batch, filled.shape[1] * len(nodes))
            completed = with_traits(study, rows.take(owners), drawn.reshape(len(owners), -1))
            yield Completions(batch, completed, probabilities)


def _with_categories(
    profile: Profile, traits: Floats, categories: list[slice]
) -> tuple[Floats, Floats]:
    """Patients × combinations × traits, and patients × combinations: the chance of each.

    A category's chance is the expected value of its indicator. Where there are many combinations,
    those that are commonest in the cohort are kept.
    """
    expected = profile.given(traits)[0]
    filled, probabilities, shares = traits[:, None], np.ones((len(traits), 1)), np.ones(1)
    for place in categories:
        in_cohort = _with_reference(profile.mean[place])  # each level's share
        chances = _with_reference(expected[:, place]).clip(_LEAST_PROBABILITY)
        chances[:, in_cohort <= 1e-9] = 0
        # Every combination so far, with every level of this category.
        earlier, level = np.array([*product(range(len(shares)), range(len(in_cohort)))]).T
        kept = np.argsort(-shares[earlier] * in_cohort[level], kind="stable")[:_MOST_COMBINATIONS]
        earlier, level = earlier[kept], level[kept]
        shares, filled = shares[earlier] * in_cohort[level], filled[:, earlier]
        filled[:, :, place] = np.eye(len(in_cohort))[level, 1:]
        probabilities = probabilities[:, earlier] * chances[:, level]
    return filled, probabilities / probabilities.sum(axis=1, keepdims=True)


def _with_reference(indicators: Floats) -> Floats:
    """From … × (levels − 1) to … × levels: the reference has what the others lack of one."""
    return np.concatenate([1 - indicators.sum(axis=-1, keepdims=True), indicators], axis=-1)


@cache
def _nodes(dimensions: int) -> Floats:
    """Nodes × dimensions: a Latin hypercube of normal scores, with mean 0 and covariance I."""
    if not dimensions:
        return np.zeros((1, 0))
    count = max(_LEAST_NODES, 4 * dimensions)
    scores = np.tile(ndtri((np.arange(count) + 0.5) / count), (dimensions, 1))
    points = np.random.default_rng(0).permuted(scores, axis=1)
    return np.linalg.solve(np.linalg.cholesky(points @ points.T / count), points).T


def _mixture(components: Floats, weights: Floats, taus: Floats) -> Floats:
    """The quantiles at `taus` of F = Σ w F_j, given each F_j's (components × levels, sorted).

    F_j is linear in logit τ between its levels. Past them it goes on with its slope over the outer
    quarter, since one completion may be at a level that the mixture as a whole has not reached.
    """
    if len(taus) < 2:
        return weights @ components
    v, quarter, far = logit(taus), max(len(taus) // 4, 1), 30.0
    low = (components[:, quarter] - components[:, 0]) / (v[quarter] - v[0])
    high = (components[:, -1] - components[:, -1 - quarter]) / (v[-1] - v[-1 - quarter])
    ends = components[:, 0] - far * low, components[:, -1] + far * high
    extended, v = np.column_stack([ends[0], components, ends[1]]), [v[0] - far, *v, v[-1] + far]
    times = np.unique(components)
    risk = weights @ expit([np.interp(times, component, v) for component in extended])
    return np.interp(logit(taus), logit(risk.clip(1e-15, 1 - 1e-15)), times)
