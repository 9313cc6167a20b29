"""A result in a few paragraphs and tables."""

import numpy as np
import pandas as pd

from fedsitl.data.display import Part
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.exchange.queries.answers import Answers

_POINTS = 5


def summary(result: ResultContent, tau: float) -> list[Part]:
    highest = f"levels up to {result.highest_level:g}" if result.highest_level else "no level"
    study = result.study
    competing = f"{result.competing_events} with {study.competing} first, " * bool(study.competing)
    heading = (
        f"{study.name}, by the method {result.method}: {result.patients} patients, "
        f"{result.events} events, {competing}{highest} identified"
    )
    if study.competing:
        heading += (
            f"\nLevels are those of the cumulative incidence, with {study.competing} competing."
        )
    parts: list[Part] = [heading]
    if result.sources:
        columns = ["source", "patients", "levels up to", "weight", "left out because"]
        rows = [(s.name, s.patients, s.highest_level, s.weight, s.left_out) for s in result.sources]
        parts.append(pd.DataFrame(rows, columns=columns).dropna(axis=1, how="all"))
    parts += _effects(Answers.of(result), tau)
    if result.inclusion:
        table = pd.DataFrame(result.inclusion.items(), columns=["term", "probability of an effect"])
        parts.append(table.round(2))
    if validation := result.validation:
        losses = [(r.method, r.loss, r.se, r.concordance, r.brier) for r in validation.losses]
        columns = ["method", "cross-validated loss", "se", "Uno's C", "Brier score"]
        parts.append(pd.DataFrame(losses, columns=columns).dropna(axis=1, how="all"))
        lines = []
        if validation.horizon:
            when = study.duration(validation.horizon)
            lines.append(f"Uno's C and the Brier score are for events within {when}.")
        parts.append("\n".join([*lines, validation.verdict]))
    cautions = [*result.reach.cautions(np.array([tau])), *result.warnings]
    return [*parts, "\n".join(f"Warning: {text}" for text in cautions)]


def _effects(answers: Answers, tau: float) -> list[Part]:
    study, level = answers.study, answers.reach.requested(tau)
    tables = [answers.coefficients(term, level) for term in study.fixed_terms]
    for curve in study.curves:
        tables.append(answers.coefficients(curve.name, level, np.linspace(*curve.domain, _POINTS)))
    table = pd.concat(tables).drop(columns="tau").dropna(axis=1, how="all")
    parts: list[Part] = [f"Effects on log {study.outcome} at level {tau:g}:", table]
    if study.scalars or study.curves:
        ratios = answers.time_ratios(tau).drop(columns="term").dropna(axis=1, how="all")
        parts += [f"As ratios of {study.outcome}:", ratios]
    return parts
