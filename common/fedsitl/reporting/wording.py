"""Findings in plain words, alike in a summary, on a page and in a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedsitl.data.study import Study
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.model.design.sample import INTERCEPT

# Odds of 9 to 1 for a change, as a study tests many predictors; and of 3 to 1 against.
_CHANGES, _STEADY = 0.9, 0.25
_ROUNDING = 1e-9


@dataclass(frozen=True)
class OwnShare:
    """What the sources' weights lack of one. `share` is None where they lack nothing."""

    share: float | None
    meaning: str


def own_share(result: ResultContent) -> OwnShare:
    rest = 1 - sum(result.weights.values())
    if rest > 1 - _ROUNDING:
        return OwnShare(1.0, "No source has any weight: all rests on this center's own patients.")
    if rest < _ROUNDING:
        return OwnShare(
            None,
            "The sources' weights sum to 100%. This center's own patients decide them, and "
            "correct the weighted estimate.",
        )
    if result.format_version < 3:
        return OwnShare(
            rest,
            f"The {rest:.0%} of the weight that no source has is the probability that this "
            "center stands alone, with effects unlike those of any source.",
        )
    return OwnShare(
        rest,
        "A source's weight is its share of the information behind the estimate, as in a "
        f"random-effects meta-analysis. The {rest:.0%} that no source has rests on this center's "
        "own patients.",
    )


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
