"""Guessing which curves a table holds: its columns of times and values, and its tests."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedsitl.data.codes import spelling
from fedsitl.data.drafting.roles import Part, interval_columns, located, term_name, wide_patterns
from fedsitl.data.drafting.survey import Survey, is_number, titled, unit_in
from fedsitl.data.intake.calendar import day_number, readings
from fedsitl.data.intake.mixtures import Evidence, Series, names_tests, telling_apart
from fedsitl.data.intake.units import describing, holds_units, unit_of
from fedsitl.data.intake.values import read_numbers
from fedsitl.data.intake.view import Findings
from fedsitl.data.records import Visits
from fedsitl.data.specs import DAYS_IN, TIME_FIELD
from fedsitl.data.tables.table import Column, words
from fedsitl.model.arrays import Flags

_VISITS = (r"date", r"time|year|month|week|day|hour", r"visit")
_TESTS = r"test|analyte|param|lab|name|code|measure"
_GENERIC = r"value|result|aval|measurement"
_LABELS = (
    r"^(label|param|(lb|vs)test|measurement_source_value)$|(test|item|lab|concept).?(name|label)"
)
_VISIT_NAMES = r"event_name|visit|time.?point"
_FIRST_VISIT = r"baseline|enrol|inclusion|^bl$"


def curve_parts(survey: Survey) -> Iterator[tuple[str, Part]]:
    """A name, and the keys of [measurements.<name>], for each curve that the table may hold."""
    for pattern in wide_patterns(survey):
        part = located(survey)
        part.keys["visits"] = pattern
        part.remarks["visits"] = "the numbers in these titles must be times; else set time_unit"
        yield term_name(pattern.partition(TIME_FIELD)[0] or _stem(survey)), part
    texts = survey.columns("text", varying=True)
    interval = interval_columns(survey)  # whose values are known from its start
    time = (
        interval[0]
        if interval
        else titled(survey.columns("date", "number", varying=True), *_VISITS)
    )
    time = time or titled(texts, _VISIT_NAMES)
    if time is None:
        return
    numbers = [
        column
        for column in survey.columns("number", varying=True)
        if column not in (time, *interval)
    ]
    values = [
        c for c in numbers if not (titled([c], r"^visit|^row|^seq|\bid$|_id$") or names_tests(c))
    ]
    generic = titled(values, rf"({_GENERIC}).*num", _GENERIC)
    test = titled([column for column in texts if column is not time], _TESTS)
    if values and (generic or len(values) == 1):
        test = _test_column(survey, time, generic or values[0]) or test
    if values and (test or generic):
        values = [generic or values[0]]
    for value in values:
        keys: dict[str, object] = {"time": time.name, "value": value.name}
        if survey.kinds[time] == "number" and (unit := unit_in(time.name)):
            keys["time_unit"] = unit
        if survey.kinds[time] == "text":
            keys |= _visit_times(survey.codes(time))
        for name, part in parts_by_test(survey, test, keys):
            yield name or term_name(_stem(survey) if value is generic else value.name), part


def parts_by_test(
    survey: Survey, test: Column | None, keys: dict[str, object]
) -> Iterator[tuple[str, Part]]:
    """One for each code of `test`, the commonest first, or one without a name for the table."""
    units = describing(survey.view, str(keys["value"]), list(filter(holds_units, survey.kinds)))
    labels = [column for column in survey.kinds if titled([column], _LABELS) and column is not test]
    texts, codes = test.distinct if test else ([""], np.zeros(len(survey.id), np.int64))
    for code in np.argsort(-np.bincount(codes), kind="stable").tolist():
        if test and spelling(texts[code]) in survey.view.missing_codes:
            continue
        part, rows = located(survey), codes == code
        own = test.label_of(texts[code]) if test else ""
        part.keys |= ({"where": {test.name: own}} if test else {}) | keys
        part.remarks["visit_times"] = "guessed from the names; add any visit that is not here"
        part.aliases = [name for c in labels if not is_number(name := _commonest(c, rows))]
        part.unit = next(filter(unit_of, (_commonest(column, rows) for column in units)), None)
        name = next(filter(None, part.aliases), f"test {own}") if is_number(own) else own
        yield name and term_name(name), part


def _commonest(column: Column, rows: Flags) -> str:
    texts, codes = column.distinct
    return texts[np.bincount(codes[rows]).argmax()]


def _test_column(survey: Survey, time: Column, value: Column) -> Column | None:
    """The one that tells several tests apart, by the data."""
    values = read_numbers(replace(survey.view, findings=Findings()), value, limits=True)[0]
    times = time.each(lambda text: _sortable(text, survey.kinds[time]), float)
    visits = Visits(survey.id.distinct[1], times, values)
    others = [c for c in survey.kinds if c not in (time, value) and not holds_units(c)]
    column, evidence = telling_apart(Series.of(visits, visits.complete, len(values)), others)
    return column if column and (evidence == Evidence.STRONG or names_tests(column)) else None


def _sortable(text: str, kind: str) -> float:
    """A time that is good enough to put a patient's visits in order."""
    if moments := readings(text):
        return day_number(next(iter(moments.values())))
    number = re.search(r"-?\d+(\.\d+)?", text)
    return float(number[0]) if number else 0.0 if kind == "text" else np.nan


def _visit_times(names: Sequence[str]) -> dict[str, object]:
    """From names such as month_3_arm_1, in their own unit if they share one."""
    found: dict[str, tuple[float, str | None]] = {}
    for name in names:
        text = re.sub(r" arm \d+$", "", " ".join(words(name)))
        unit, numbers = unit_in(re.sub(r"\d", "", text)), re.findall(r"\d+", text)
        if unit and len(numbers) == 1:
            found[name] = float(numbers[0]), unit
        elif re.search(_FIRST_VISIT, text):
            found[name] = 0.0, None
    unit = min((own for _, own in found.values() if own), key=DAYS_IN.__getitem__, default=None)
    times = {
        name: number * DAYS_IN[own] / DAYS_IN[unit] if own and unit else 0.0
        for name, (number, own) in found.items()
    }
    return {"visit_times": times} | ({"time_unit": unit} if unit else {})


def _stem(survey: Survey) -> str:
    return survey.sheet or Path(survey.file).name.partition(".")[0]
