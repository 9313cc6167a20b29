"""Findings in plain words, alike in a summary, on a page and in a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedsitl.data.study import Study
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.model.design.sample import INTERCEPT
from fedsitl.model.transfer.methods import METHODS, SITL

# Odds of 9 to 1 for a change, as a study tests many predictors; and of 3 to 1 against.
_CHANGES, _STEADY = 0.9, 0.25
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Phrases:
    """What is said of the estimator that made a result. The defaults are for the present ones."""

    combining: str | None  # the sentence on how it uses sources; None if it uses none
    alone: str = "Estimates rest on these patients alone."
    likelihood: str = (
        "with a likelihood in which the baseline and the effects were smooth functions of the "
        "quantile level, with more freedom for more events,"
    )
    draws: str = "chains of posterior draws"
    remainder: str = (  # of the share that the sources' weights lack of one
        "A source's weight is its share of the information behind the estimate, as in a "
        "random-effects meta-analysis. The {:.0%} that no source has rests on this center's own "
        "patients."
    )


_STANDS_ALONE = (
    "The {:.0%} of the weight that no source has is the probability that this center stands "
    "alone, with effects unlike those of any source."
)
# By format. The name "adaptive" stood for another estimator in each.
_EARLIER_ADAPTIVE = {
    1: Phrases(
        f"Estimates were combined by an adaptive extension of {SITL}: for each term, candidates "
        "ranging from the pooled sources to the target alone were averaged by their marginal "
        "likelihood on the target cohort, and smoothed across quantile levels.",
        alone="Estimates rest on these patients alone, shrunk and smoothed across levels.",
        remainder=_STANDS_ALONE,
    ),
    2: Phrases(
        "For each term, the sources' estimates were weighted by their precision and by their "
        f"similarity to the target, extending {SITL}. The weighted averages, each with a random "
        "correction, entered the prior as further components.",
        likelihood="in a location–scale form with a flexible baseline,",
        draws="chains of posterior draws under a wider prior",
        remainder=_STANDS_ALONE,
    ),
}


def phrases_for(result: ResultContent) -> Phrases:
    method = METHODS[result.method]
    earlier = _EARLIER_ADAPTIVE.get(result.format_version)
    return earlier if earlier and method.is_smooth else Phrases(method.sentence)


def has_borrowed(result: ResultContent) -> bool:
    """The weights cannot tell: they are for the curves, and a source may lend only other terms."""
    return any(result.borrowing.values())


@dataclass(frozen=True)
class TargetShare:
    """What the sources' weights lack of one. `share` is None where they lack nothing."""

    share: float | None
    meaning: str


def target_share(result: ResultContent) -> TargetShare:
    if not has_borrowed(result):
        return TargetShare(1, "No source has any weight: all rests on this center's own patients.")
    rest = 1 - sum(result.weights.values())
    if rest < _ROUNDING:
        return TargetShare(
            None,
            "The sources' weights sum to 100%. This center's own patients decide them, and "
            "correct the weighted estimate.",
        )
    meaning = phrases_for(result).remainder.format(rest)
    curves = listed([curve.name for curve in result.study.curves])
    if curves and (others := [result.borrowing.get(t, 0) for t in result.study.patient_terms]):
        if rest > 1 - _ROUNDING:
            meaning = f"The estimate for {curves} rests on this center's own patients."
        shares = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(others), max(others))))
        meaning += f" The weights are for {curves}. Of the other terms, {shares} rests on sources."
    return TargetShare(rest, meaning)


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def change_with_level(probability: float) -> str:
    """From the probability that an effect changes with the level."""
    if probability >= _CHANGES:
        return "changes"
    return "no sign of change" if probability <= _STEADY else "cannot tell"


def when_predicted(study: Study) -> str | None:
    """The landmark, or their range."""
    if not study.has_landmark:
        return None
    first, last = study.first_landmark, max(study.landmarks or [study.first_landmark])
    return f"{first:g} to {study.duration(last)}" if first < last else study.duration(last)


def out_of_line_in(terms: Sequence[str]) -> str:
    """What follows "out of line in"."""
    effects = [term for term in terms if term != INTERCEPT]
    phrases = ["its survival times as a whole"] if INTERCEPT in terms else []
    if effects:
        noun = "effect" if len(effects) == 1 else "effects"
        phrases.append(f"its {noun} of {', '.join(effects)}")
    return " and ".join(phrases)
