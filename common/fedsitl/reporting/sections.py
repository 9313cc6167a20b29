"""The figures and tables of one result at one level."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fedsitl.data.study import Curve
from fedsitl.exchange.answers import Answers
from fedsitl.exchange.overview import draw_curve, draw_levels
from fedsitl.exchange.result import Result
from fedsitl.figures.patients import draw_calibration, draw_survival
from fedsitl.figures.style import image

METHOD_NAMES = {
    "adaptive": "Adaptive borrowing",
    "adaptive_alone": "Adaptive, without sources",
    "sitl": "SITL, as published",
    "trans_ht": "Hard-threshold transfer",
    "target": "Target only",
}


@dataclass(frozen=True)
class CurveSection:
    curve: Curve
    reading: str
    effect: str | None  # None at a level that is not identified
    surface: str


@dataclass(frozen=True)
class Sections:
    result: Result
    tau: float
    caution: str | None
    alone: str  # what to say of the target-only curve
    curves: list[CurveSection]
    ratios: list[dict[Any, Any]]
    survival: str | None  # for a study without predictors
    calibration: str | None
    method_names = METHOD_NAMES


def sections_of(result: Result, tau: float | None = None) -> Sections:
    answers, study = result.answers, result.study
    level = result.central_level if tau is None else tau
    cautions = answers.reach.cautions(answers.reach.requested(level))
    bare = not (study.curves or study.scalars)
    survival = (
        partial(draw_survival, study=study, quantiles=answers.everyones_quantiles())
        if bare
        else None
    )
    return Sections(
        result,
        level,
        cautions[0] if cautions else None,
        _about_alone(result.answers_alone, level),
        [_curve_section(result, curve, level) for curve in study.curves],
        answers.time_ratios(level).to_dict("records"),
        image(survival) if survival else None,
        _calibration(result),
    )


def _about_alone(alone: Answers | None, tau: float) -> str:
    if alone is None:
        return ""
    if alone.reach.status(tau) == "not identified":
        return "By themselves, this center's patients do not identify this level."
    return "The dashed line is a plain fit to this center's patients alone."


def _curve_section(result: Result, curve: Curve, tau: float) -> CurveSection:
    answers = result.answers
    surface = image(partial(draw_levels, answers=answers, curve=curve))
    if answers.reach.status(tau) == "not identified":
        return CurveSection(curve, "There is no estimate at this level.", None, surface)
    effect = partial(draw_curve, answers=answers, alone=result.answers_alone, curve=curve, tau=tau)
    return CurveSection(curve, _reading(answers, curve, tau), image(effect), surface)


def _reading(answers: Answers, curve: Curve, tau: float) -> str:
    """Where the band leaves zero, in words. It also stands in for the figure."""
    table = answers.coefficients(curve.name, np.array([tau]), simultaneous=True)
    if table["se"].isna().all():
        return "This fit has no intervals, so it cannot say which parts of the curve are sure."
    unit = (
        f" {answers.study.time_unit}" if answers.study.landmark and answers.study.time_unit else ""
    )
    s, sentences = table["s"].to_numpy(), []
    for word, clear in (("longer", table["lower"] > 0), ("shorter", table["upper"] < 0)):
        ends = np.flatnonzero(np.diff(clear.to_numpy(), prepend=False, append=False)).reshape(-1, 2)
        if spans := [_span(s[start], s[stop - 1]) for start, stop in ends]:
            sentences.append(
                f"Higher {curve.name} {' and '.join(spans)}{unit} goes with {word} survival."
            )
    if not sentences:
        return (
            f"The band includes zero throughout, so the data cannot say when {curve.name} "
            "matters. Its time ratio above tells whether it does over the whole period."
        )
    everywhere = ((table["lower"] > 0) | (table["upper"] < 0)).all()
    return " ".join(sentences + ["Elsewhere the band includes zero."] * (not everywhere))


def _span(start: float, end: float) -> str:
    return f"at {start:.3g}" if start == end else f"from {start:.3g} to {end:.3g}"


def _calibration(result: Result) -> str | None:
    if not (result.validation and result.validation.calibration):
        return None
    taus, observed, errors = np.array(
        [(c.tau, c.observed, c.se) for c in result.validation.calibration]
    ).T
    return image(partial(draw_calibration, taus=taus, observed=observed, errors=errors))
