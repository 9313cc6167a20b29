"""Noticing that a table holds several tests, and which of its columns tells them apart.

Many harmless columns go with the values: a flag cuts their range, a visit's name follows their
course, and a ward has sicker patients. A test's code is known by two signs that those lack.
The values of two codes have a valley between them, though they are taken over the same period.
Or a patient's series jumps wherever the code changes, far more than from visit to visit.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
import tomlkit

from fedsitl.data.codes import spelling
from fedsitl.data.intake.view import View
from fedsitl.data.records import Visits
from fedsitl.data.tables.table import Column, plain, quoted, words
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

_TEST = re.compile(
    r"^(lab|lb|vs)? ?(test|item|param(eter)?|component|assay|analy[st]e|marker|biomarker)"
    r" ?(s|cd|code|id|name|n|no|type|label)?$|loinc|^(measurement|observation) (source )?concept id"
)
_FLAG = re.compile(r"flag|abnorm|interpret|stage|grade|severity|nrind|toxgr")
_FLAGS = {"", "h", "l", "n", "a", "hh", "ll", "high", "low", "normal", "abnormal", "critical"}

_MOST_ROWS = 50_000  # whole patients are sampled from a larger table
_MOST_CODES = 30
_FEWEST_PATIENTS = 3
_FEWEST_JUMPS = 8
# A jump between codes, as a multiple of the step between visits: what makes doubt, and certainty.
# They count double where the codes share their times, or the title speaks of tests.
_DOUBTFUL_JUMP, _SURE_JUMP = 2.5, 5.0
_SPIKES = 0.1  # a flag on fewer rows than this may mark nothing but spikes
_LEAST_STEP = 0.3  # of the values' standard deviation; a stay in hospital has tiny steps
_FAR = np.log(8)


class Evidence(IntEnum):
    NONE = 0
    WEAK = 1
    STRONG = 2


@dataclass(frozen=True, eq=False)
class Series:
    """Measurements by patient and time. `level` is the value, on a log scale if it can be."""

    rows: Ints  # in the table
    patient: Ints
    time: Floats
    value: Floats
    level: Floats
    is_log: bool

    @classmethod
    def of(cls, visits: Visits, used: Flags, table_rows: int) -> Self:
        """`visits` may go through the table's rows several times, once for each column."""
        share = 1 + np.count_nonzero(used) // _MOST_ROWS
        sampled = np.arange(visits.patient.max(initial=0) + 1) % share == 0
        index = np.flatnonzero(used & sampled[visits.patient])
        index = index[np.lexsort((visits.time[index], visits.patient[index]))]
        value = visits.value[index]
        # Rounded values are spread over their last digit, or each digit would be a valley.
        digit = np.quantile(steps, 0.25) if len(steps := np.diff(np.unique(value))) else 1.0
        level = value + digit * np.random.default_rng(0).uniform(-0.5, 0.5, len(value))
        if is_log := bool((value >= 0).all()):
            level = np.log(level + digit)
        return cls(
            index % table_rows, visits.patient[index], visits.time[index], value, level, is_log
        )


def check_for_mixture(view: View, name: str, series: Series, others: Sequence[Column]) -> bool:
    """Reports the column that best tells tests apart, and returns whether there is one."""
    column, evidence = telling_apart(series, others)
    if column is None:
        return False
    key = tomlkit.key(column.name).as_string()
    remedy = (
        f"Under [measurements.{name}], choose one with where = {{ {key} = ... }}, "
        "or list there all the codes that are one test."
    )
    listed = [other for other in others if plain(other.name) in map(plain, view.spec.where)]
    if evidence == Evidence.STRONG and telling_apart(series, listed)[1] == Evidence.STRONG:
        view.findings.warnings.append(
            f"{column.subject} tells apart values that look like different tests, which `where` "
            f"puts together as {name}. See that they are one test, in one unit."
        )
    elif evidence == Evidence.STRONG:
        problem = "tells several tests apart, whose values would be mixed"
        message = f"{column.subject} {problem}. {remedy}"
        view.findings.add(DataError(message, quoted(column.take(series.rows).distinct[0], 12)))
    elif not any(len(set(map(spelling, other.distinct[0]))) > 1 for other in listed):
        view.findings.warnings.append(f"{column.subject} may tell several tests apart. {remedy}")
    return True


def warn_of_two_scales(view: View, name: str, series: Series) -> None:
    """Where no column explains it."""
    logs = np.sort(np.log(series.value[series.value > 0]))
    inner = logs[_FEWEST_JUMPS - 1 : 1 - _FEWEST_JUMPS]
    if len(np.unique(logs)) > _MOST_CODES and (np.diff(inner) > _FAR).any():
        view.findings.warnings.append(
            f"{view.table.file}: the values of {name} fall into two groups, far apart. See that "
            "they are of one test and in one unit."
        )


def telling_apart(series: Series, others: Sequence[Column]) -> tuple[Column | None, Evidence]:
    """Of columns with equal evidence, one whose title speaks of tests comes first."""
    weighed = {column: (_weigh(series, column), names_tests(column)) for column in others}
    best = max(weighed, key=weighed.__getitem__, default=None)
    return (best, weighed[best][0]) if best and weighed[best][0] else (None, Evidence.NONE)


def names_tests(column: Column) -> bool:
    return bool(_TEST.search(" ".join(words(column.name))))


def _weigh(series: Series, column: Column) -> Evidence:
    texts, codes = column.take(series.rows).distinct
    names, merged = np.unique(list(map(spelling, texts)), return_inverse=True)
    if len(names) < 2 or set(names) <= _FLAGS or _FLAG.search(plain(column.name)):
        return Evidence.NONE
    codes, is_titled = merged[codes], names_tests(column)
    owners = np.bincount(np.unique(series.patient * len(names) + codes) % len(names))
    common = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_CODES]
    common = common[owners[common] >= _FEWEST_PATIENTS]
    if len(common) < 2 or (len(names) > len(codes) / 4 and not is_titled):
        return Evidence.NONE
    if _is_a_quantity(names.tolist()) and not is_titled:
        return Evidence.NONE
    cuts = _cuts_the_range(series.level, codes)
    pairs = (_compare(series, codes, common[0], code, is_titled, cuts) for code in common[1:])
    return max(*pairs, _weak_if(is_titled and len(names) <= _MOST_CODES))


def _compare(
    series: Series, codes: Ints, usual: int, other: int, is_titled: bool, cuts: bool
) -> Evidence:
    """`cuts`: the codes go with the values, as a flag's do."""
    rows = (codes == usual) | (codes == other)
    patient, level, second = series.patient[rows], series.level[rows], codes[rows] == other
    sides = level[second], level[~second]
    # Nearly one value is a limit, or stands for none.
    varies = all(len(np.unique(series.value[rows][side])) > 2 for side in (second, ~second))
    changes = (np.diff(patient) == 0) & np.diff(second)
    at_once = np.count_nonzero(changes & (np.diff(series.time[rows]) == 0))
    together = 2 * at_once >= min(second.sum(), (~second).sum())
    with_both = len(np.unique(patient[1:][changes]))
    alternate = with_both >= _FEWEST_PATIENTS and (together or changes.sum() >= 1.5 * with_both)
    if _have_a_valley(*sides, level if together else series.level):
        if alternate or is_titled:
            return Evidence.STRONG if varies else Evidence.WEAK
        return _weak_if(series.is_log and abs(np.median(sides[0]) - np.median(sides[1])) > _FAR)
    if not (alternate and varies) or changes.sum() < _FEWEST_JUMPS:
        return Evidence.NONE
    steps = [np.diff(level[side])[np.diff(patient[side]) == 0] for side in (second, ~second)]
    deviation = np.mean([side.std() for side in sides])
    step = np.median(abs(np.concatenate(steps))) if any(map(len, steps)) else deviation
    jumps = abs(np.diff(level)[changes]) / max(step, _LEAST_STEP * deviation)
    if together or is_titled:
        jumps *= 2
    elif cuts and second.mean() < _SPIKES:
        return Evidence.NONE
    # Many values cross a flag's threshold by a small step, though some do so by a great one.
    if np.quantile(jumps, 0.2 if cuts else 0.5) > _SURE_JUMP:
        return Evidence.STRONG
    return _weak_if(np.median(jumps) > _DOUBTFUL_JUMP * (1.5 if cuts else 1))


def _weak_if(sign: bool | np.bool_) -> Evidence:
    return Evidence.WEAK if sign else Evidence.NONE


def _have_a_valley(one: Floats, other: Floats, everything: Floats) -> bool:
    """Whether they lie apart, and values are much rarer somewhere between than at either."""
    lower, medians, upper = np.transpose([np.quantile(s, [0.25, 0.5, 0.75]) for s in (one, other)])
    if (distance := np.ptp(medians)) <= (upper - lower).sum():
        return False
    span = medians.min() - distance / 12, medians.max() + distance / 12
    counts = np.histogram(everything, 7, span)[0]
    peak, valley = min(counts[0], counts[-1]), counts[1:-1].min()
    return bool(4 * valley < peak and peak - valley > 3 * np.sqrt(peak + valley))


def _cuts_the_range(level: Floats, codes: Ints) -> bool:
    """Whether neighbouring values nearly always share their code."""
    by_chance = 1 - ((np.bincount(codes) / len(codes)) ** 2).sum()
    return bool(np.mean(np.diff(codes[np.argsort(level)]) != 0) < by_chance / 3)


def _is_a_quantity(names: list[str]) -> bool:
    """Another measurement rather than a code: fractions, or a long run of whole numbers."""
    numbers = [name for name in names if re.fullmatch(r"-?\d{1,15}([.,]\d+)?", name)]
    if len(numbers) < len(names) - 1:
        return False
    whole = [int(name) for name in numbers if name.lstrip("-").isdecimal()]
    return len(whole) < len(numbers) or 12 < len(whole) > (max(whole) - min(whole)) / 5
