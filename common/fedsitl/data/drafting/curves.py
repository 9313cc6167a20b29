"""Guessing which curves a table holds: its columns of times and values, and its tests."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fedsitl.data.drafting import roles
from fedsitl.data.drafting.roles import Section, located, term_name
from fedsitl.data.drafting.survey import Kind, Survey, is_number, titled, unit_in
from fedsitl.data.intake.calendar import day_number, readings
from fedsitl.data.intake.mixtures import Evidence, Series, names_tests, telling_apart
from fedsitl.data.intake.units import describing, holds_units, unit_of
from fedsitl.data.intake.values import read_numbers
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
_COUNTERS = r"^visit|^row|^seq|\bid$|_id$"
_FIRST_VISIT = r"baseline|enrol|inclusion|^bl$"


def curve_sections(survey: Survey) -> Iterator[tuple[str, Section]]:
    """A name, and the keys of [measurements.<name>], for each curve that the table may hold."""
    for pattern in roles.wide_patterns(survey):
        section = located(survey)
        remark = "the numbers in these titles must be times; else set time_unit"
        section.put("visits", pattern, remark)
        yield term_name(pattern.partition(TIME_FIELD)[0] or _stem(survey)), section
    texts = survey.columns("text", varying=True)
    interval = roles.interval_columns(survey)  # whose values are known from its start
    timed = survey.columns("date", "number", varying=True)
    time = interval[0] if interval else titled(timed, *_VISITS) or titled(texts, _VISIT_NAMES)
    if time is None:
        return
    values = [
        column
        for column in survey.columns("number", varying=True)
        if not (column in (time, *interval) or titled([column], _COUNTERS) or names_tests(column))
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
        for name, section in sections_by_test(survey, test, keys):
            yield name or term_name(_stem(survey) if value is generic else value.name), section


def sections_by_test(
    survey: Survey, test: Column | None, keys: dict[str, object]
) -> Iterator[tuple[str, Section]]:
    """One for each code of `test`, the commonest first, or one without a name for the table."""
    units = describing(survey.view, str(keys["value"]), list(filter(holds_units, survey.kinds)))
    labels = [column for column in survey.kinds if titled([column], _LABELS) and column is not test]
    texts, codes = test.distinct if test else ([""], np.zeros(len(survey.id), np.int64))
    for code in np.argsort(-np.bincount(codes), kind="stable").tolist():
        if test and survey.view.is_missing(texts[code]):
            continue
        section, rows = located(survey), codes == code
        label = test.label_of(texts[code]) if test else ""
        section.keys |= ({"where": {test.name: label}} if test else {}) | keys
        section.remarks["visit_times"] = "guessed from the names; add any visit that is not here"
        section.aliases = [name for c in labels if not is_number(name := _commonest(c, rows))]
        section.unit = next(filter(unit_of, (_commonest(column, rows) for column in units)), None)
        name = next(filter(None, section.aliases), f"test {label}") if is_number(label) else label
        yield term_name(name) if name else "", section


def _commonest(column: Column, rows: Flags) -> str:
    texts, codes = column.distinct
    return texts[np.bincount(codes[rows]).argmax()]


def _test_column(survey: Survey, time: Column, value: Column) -> Column | None:
    """The one that tells several tests apart, by the data."""
    values = read_numbers(survey.view, value, limits=True)[0]
    times = time.each(lambda text: _sortable(text, survey.kinds[time]), float)
    visits = Visits(survey.id.distinct[1], times, values)
    others = [c for c in survey.kinds if c not in (time, value) and not holds_units(c)]
    column, evidence = telling_apart(Series.of(visits, visits.complete, len(values)), others)
    return column if column and (evidence == Evidence.STRONG or names_tests(column)) else None


def _sortable(text: str, kind: Kind) -> float:
    """A time that is good enough to put a patient's visits in order."""
    if moments := readings(text):
        return day_number(next(iter(moments.values())))
    if number := re.search(r"-?\d+(\.\d+)?", text):
        return float(number[0])
    return 0.0 if kind == "text" else np.nan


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
    units = [named for _, named in found.values() if named]
    unit = min(units, key=DAYS_IN.__getitem__, default=None)
    times = {
        name: number * DAYS_IN[named] / DAYS_IN[unit] if named and unit else 0.0
        for name, (number, named) in found.items()
    }
    return {"visit_times": times} | ({"time_unit": unit} if unit else {})


def _stem(survey: Survey) -> str:
    return survey.sheet or Path(survey.file).name.partition(".")[0]
