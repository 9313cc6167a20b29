"""Guessing which table and column plays which part."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fedsitl.data.codes import NO, YES, spelling
from fedsitl.data.drafting.survey import Survey, titled, unit_in
from fedsitl.data.specs import TIME_FIELD
from fedsitl.data.tables.table import Column, plain
from fedsitl.errors import DataError

_EVENTS = (r"event|status", r"fail|death|dead|died|loss|outcome|cnsr|cens")
_FOLLOW_UP = (r"^fu|follow|surv|^los$", r"time", r"^(?!age).*(year|month|day)")
_STARTS = (r"transplant|^tx|start|baseline|index|entry|admi|surgery|enrol",)
_ENDS = (r"last|contact|end|follow|censor|seen", r"^(time|date)$")
_VISITS = (r"date", r"time|year|month|week|day|hour", r"visit")
_TESTS = r"test|analyte|param|lab|name|code|measure"
_GENERIC = r"value|result|aval|measurement"
_CENTERS = r"hospital|cent(er|re)|^site"
_MOST_LEVELS, _MOST_TESTS, _FEWEST_OF_A_LEVEL = 6, 20, 5


@dataclass
class Part:
    """One table of a TOML file: its keys, and a remark for those that someone must look at."""

    keys: dict[str, object] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    unused: str | None = None  # why the whole of it is written as a comment


def patients_table(surveys: Sequence[Survey]) -> Survey:
    def likelihood(survey: Survey) -> tuple[bool, bool, bool]:
        has_outcome = titled(survey.columns("number", "text", "date"), *_EVENTS) is not None
        return has_outcome, not survey.repeats, "patient" in plain(survey.sheet or survey.file)

    return max(surveys, key=likelihood)


def patients_part(survey: Survey) -> Part:
    part = _located(survey)
    coded = [c for c in survey.columns("number", "text") if len(survey.codes(c)) <= _MOST_LEVELS]
    dates = survey.columns("date")
    event, start = titled(coded, *_EVENTS), titled(dates, *_STARTS)
    end = titled([column for column in dates if column is not start], *_ENDS)
    event_date = titled([column for column in dates if column not in (start, end)], *_EVENTS)
    durations = [column for column in survey.columns("number") if column is not event]
    time = (start and end) or titled(durations, *_FOLLOW_UP)
    if time is None or not (event or (start and event_date)):
        raise DataError(
            f"{survey.file}: no column's title shows the {'event' if time else 'follow-up time'}. "
            'Give the table of patients with --patients, or call those columns "time" and "event".'
        )
    if start:
        part.keys["start"] = start.name
        part.remarks["start"] = "the date of time zero"
    part.keys["time"] = time.name
    part.remarks["time"] = "follow-up until the event or last contact"
    if time is not end and (unit := unit_in(time.name)):
        part.keys["time_unit"] = unit
    if start and event_date:
        part.keys["event_date"] = event_date.name
    if event:
        part.keys["event"] = event.name
        codes = sorted(set(map(spelling, survey.codes(event))))
        part.remarks["event"] = "1, true or yes must mean the event"
        if not set(codes) <= YES | NO:
            part.remarks["event"] = f"add event_values = [...], from its codes {', '.join(codes)}"
            part.remarks["event"] += "; a competing death needs competing_values" * (len(codes) > 2)
    return part


def curve_parts(survey: Survey) -> Iterator[tuple[str, Part]]:
    """A name, and the keys of [measurements.<name>], for each curve that the table may hold."""
    for pattern in wide_patterns(survey):
        part = _located(survey)
        part.keys["visits"] = pattern
        part.remarks["visits"] = "the numbers in these titles must be times; else set time_unit"
        yield term_name(pattern.partition(TIME_FIELD)[0] or _stem(survey)), part
    time = titled(survey.columns("date", "number", varying=True), *_VISITS)
    if time is None:
        return
    test = titled(survey.columns("text", varying=True), _TESTS)
    values = [column for column in survey.columns("number", varying=True) if column is not time]
    if test and values:
        values = [titled(values, _GENERIC) or values[0]]
    for value in values:
        if titled([value], r"^visit|^row|^seq"):
            continue
        own = _stem(survey) if titled([value], _GENERIC) else value.name
        for code in survey.codes(test)[:_MOST_TESTS] if test else [own]:
            part = _located(survey)
            part.keys |= {"where": {test.name: code}} if test else {}
            part.keys |= {"time": time.name, "value": value.name}
            if survey.kinds[time] == "number" and (unit := unit_in(time.name)):
                part.keys["time_unit"] = unit
            yield term_name(code), part


def scalar_parts(survey: Survey, taken: Sequence[object]) -> Iterator[tuple[Column, Part]]:
    """The keys of [[scalars]] for each column of the patients' table that is still free."""
    visits = {column for columns in wide_patterns(survey).values() for column in columns}
    for column in survey.columns("number", "text"):
        levels = sorted({plain(code): code for code in survey.codes(column)}.values())
        is_text = survey.kinds[column] == "text"
        if column.name in taken or column in visits or (is_text and len(levels) > _MOST_LEVELS):
            continue
        part = Part({"name": term_name(column.name)})
        patient, codes = survey.id.distinct[1], column.distinct[1]
        filled = ~survey.view.missing(column)
        if is_text:
            pairs = np.unique(np.column_stack([codes, patient])[filled], axis=0)
            if np.unique(pairs[:, 0], return_counts=True)[1].min() < _FEWEST_OF_A_LEVEL:
                # The study goes to other centers, and so must not name what one patient has.
                part.unused = "some of its categories have very few patients"
            else:
                part.keys["levels"] = levels
        if len(levels) < 2:
            part.unused = "it is constant"
        elif len(np.unique(patient[filled])) < len(survey.id.distinct[0]):
            part.unused = "some patients have no value; see exclude_incomplete"
        elif titled([column], _CENTERS):
            part.unused = f"to take one center, set where = {{ {column.name} = ... }} for patients"
        elif titled([column], *_EVENTS, r"^fu|follow|surv"):
            part.unused = "it may be known only after the landmark"
        yield column, part


def wide_patterns(survey: Survey) -> dict[str, list[Column]]:
    """Runs of titles that differ in a number only, such as gfr_0, gfr_1 and gfr_2."""
    runs = defaultdict(list)
    for column in survey.columns("number"):
        if found := re.fullmatch(r"(\D*?)\d+(?:[.,]\d+)?(\D*)", column.name):
            runs[f"{found[1]}{TIME_FIELD}{found[2]}"].append(column)
    return {pattern: columns for pattern, columns in runs.items() if len(columns) >= 3}


def term_name(title: str) -> str:
    return re.sub(r"\W+", "_", plain(title)).strip("_")[:100] or "unnamed"


def _located(survey: Survey) -> Part:
    sheet = {"sheet": survey.sheet} if survey.sheet else {}
    return Part({"file": survey.file, **sheet, "id": survey.id.name})


def _stem(survey: Survey) -> str:
    return survey.sheet or Path(survey.file).name.partition(".")[0]
