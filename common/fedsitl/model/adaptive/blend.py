"""One pass of borrowing: weigh each term's candidates, then correct and average them together."""

from dataclasses import dataclass

import numpy as np

from fedsitl.model.adaptive.candidates import Candidates, Evidence
from fedsitl.model.adaptive.debias import Debiased, Linearised, explained
from fedsitl.model.adaptive.frame import Frame, Term
from fedsitl.model.adaptive.ladder import Ladder, Offers, climb
from fedsitl.model.adaptive.pools import Pool, pools
from fedsitl.model.adaptive.sources import SourceModes
from fedsitl.model.arrays import Floats

_TRUST = 2 / 3  # the chance, before the target is seen, that some pool of sources is of use
_NEGLIGIBLE = 0.05  # below this chance afterwards, a term uses no source at all
_COMBINATIONS = 64


@dataclass(frozen=True, eq=False)
class Blend:
    coefficients: Floats  # modes × frame
    within: Floats  # modes × frame × frame: the covariance if the right candidates were known
    between: Floats  # the same shape: what not knowing them adds
    weights: Floats  # terms × sources; what a term's weights lack of one is the target's alone
    scales: Floats  # terms × sources: the mean factor on a source where it is used


@dataclass(frozen=True, eq=False)
class Pass:
    """A debias step, the loss around it, each mode's noise, and the blend made of them."""

    path: Debiased
    loss: Linearised
    noise: Floats
    blend: Blend


def blend(
    frame: Frame, loss: Linearised, noise: Floats, guess: Floats, sources: SourceModes, events: int
) -> Blend:
    """`guess`, a mean over levels, stands in for the other terms while one is being weighed."""
    responses = loss.fitted / noise[:, None] + loss.surprise
    evidence = [_by_term(term, loss, noise, responses, guess) for term in frame.terms]
    overall = sum(
        by_mode[0].loss(sources.coefficients[0][:, term.place])
        for term, by_mode in zip(frame.terms, evidence, strict=True)
    )
    climbed = []
    for term, by_mode, sizes in zip(frame.terms, evidence, sources.sizes, strict=True):
        offers = [
            Offers(coefficients[:, term.place], events * variance, sizes)
            for coefficients, variance in zip(sources.coefficients, sources.noise, strict=True)
        ]
        climbed.append(_term_ladders(term, by_mode, offers, np.asarray(overall)))
    ladders, weights, scales = zip(*climbed, strict=True)
    averages = [
        _combinations(frame, [by_term[mode].candidates for by_term in ladders])
        .update(Evidence.of(loss.design / noise[mode], responses[mode]))
        .average()
        for mode in range(len(noise))
    ]
    means, within, between = map(np.array, zip(*averages, strict=True))
    return Blend(means, within, between, np.array(weights), np.array(scales))


def _by_term(
    term: Term, loss: Linearised, noise: Floats, responses: Floats, guess: Floats
) -> list[Evidence]:
    """The evidence on one term in each mode, with the other terms free on the debias basis."""
    columns, free = loss.design[:, term.place], loss.own[:, ~loss.span[term.place].any(axis=0)]
    basis, triangle = np.linalg.qr(columns - explained(free, columns))
    left = responses.copy()
    left[0] -= (loss.design @ guess - columns @ guess[term.place]) / noise[0]
    left -= explained(free, left.T).T
    return [Evidence(triangle / scale, row @ basis) for scale, row in zip(noise, left, strict=True)]


def _term_ladders(
    term: Term, evidence: list[Evidence], offers: list[Offers], overall: Floats
) -> tuple[list[Ladder], Floats, Floats]:
    """The mean over levels chooses the sources; the other modes may then follow the same ones."""
    tried = (
        pools(evidence[0], offers[0].coefficients, offers[0].noise, overall) if len(overall) else []
    )
    first = climb(term, 0, evidence[0], offers[0], tried, _TRUST)
    if tried and first.shares.sum() < _NEGLIGIBLE:
        tried, first = [], climb(term, 0, evidence[0], offers[0], [], _TRUST)
    weights, scaled = np.zeros((2, len(overall)))
    for share, pool in zip(first.shares, tried, strict=True):
        weights += share * pool.weights
        scaled += share * pool.weights * pool.scales
    ladders, scales = [first], scaled / weights.clip(1e-300)
    for mode in range(1, len(evidence)):
        able = weights * np.isfinite(offers[mode].noise)
        followed = []
        if able.sum() >= _NEGLIGIBLE:
            followed = [Pool(able / able.sum(), scales, np.zeros(term.size), 0, 1.0)]
        ladders.append(
            climb(term, mode, evidence[mode], offers[mode], followed, _TRUST * able.sum())
        )
    return ladders, weights, scales


def _combinations(frame: Frame, by_term: list[Candidates]) -> Candidates:
    """Candidates for all terms at once. Each term's appear as often as their chances say."""
    width, rng = frame.layout.width, np.random.default_rng(0)  # a fixed pairing, not a random step
    marks = (np.arange(_COMBINATIONS) + 0.5) / _COMBINATIONS
    picks = [rng.permutation(np.searchsorted(np.cumsum(c.chances), marks)) for c in by_term]
    distinct, counts = np.unique(picks, axis=1, return_counts=True)
    means, covariances = np.zeros((len(counts), width)), np.zeros((len(counts), width, width))
    for term, candidates, picked in zip(frame.terms, by_term, distinct, strict=True):
        means[:, term.place] = candidates.means[picked]
        covariances[:, term.place, term.place] = candidates.covariances[picked]
    return Candidates(means, covariances, counts / _COMBINATIONS)
