"""Guessing which table holds the patients, and which part each of its columns plays."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedsitl.data.codes import NO, YES, spelling
from fedsitl.data.drafting.survey import Kind, Survey, is_number, titled, unit_in
from fedsitl.data.intake.events import says_no_event
from fedsitl.data.specs import ENTRY, TIME_FIELD
from fedsitl.data.tables.table import Column, plain, words
from fedsitl.errors import DataError

_EVENTS = (r"event|status", r"fail|death|dead|died|loss|outcome|cnsr|cens|alive")
_FOLLOW_UP = (
    r"^fu|follow|surv|^los$",
    r"time",
    r"^t?_?(stop|exit)$",
    r"^(?!age).*(year|month|day)",
)
_STARTS = (r"transplant|^tx|index|surgery", r"start|baseline|admi", r"entry|enrol")
_STOPS = r"stop|exit|(?<![a-z])t?end|^t_?1?$|^time$"
_ENDS = (r"last|contact|end|follow|censor|seen", r"^(time|date)$")
_CENTERS = r"hospital|cent(er|re)|^site"
_MOST_LEVELS, _FEWEST_OF_A_LEVEL = 6, 5


@dataclass
class Part:
    """One table of a TOML file: its keys, and a remark for those that someone must look at."""

    keys: dict[str, object] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    unused: str | None = None  # why the whole of it is written as a comment
    # Of a curve, to find it by: what else its table calls the test, and the unit that it gives.
    aliases: list[str] = field(default_factory=list)
    unit: str | None = None
    categories: dict[str, str] = field(default_factory=dict)  # of a scalar: its codes' levels
    joined: dict[str, dict[str, object]] = field(default_factory=dict)  # tables that it may need

    @property
    def where(self) -> dict[str, object]:
        where = self.keys.get("where")
        return where if isinstance(where, dict) else {}


def patients_table(surveys: Sequence[Survey]) -> Survey:
    def likelihood(survey: Survey) -> tuple[bool, bool, bool]:
        outcome = titled(survey.columns("number", "text", "date"), *_EVENTS)
        has_outcome = bool(outcome or interval_columns(survey))
        return has_outcome, not survey.repeats, "patient" in plain(survey.sheet or survey.file)

    return max(surveys, key=likelihood)


def patients_part(survey: Survey) -> Part:
    part = located(survey)
    dates = survey.columns("date")
    event, start = status_column(survey), titled(dates, *_STARTS)
    end = titled([column for column in dates if column is not start], *_ENDS)
    event_date = titled([column for column in dates if column not in (start, end)], *_EVENTS)
    durations = [column for column in survey.columns("number") if column is not event]
    entry = _entry(
        [column for column in (*durations, *dates) if column is not start],
        survey,
        ("number", "date") if start else ("number",),
    )
    durations = [column for column in durations if not ENTRY.fullmatch(plain(column.name))]
    event_time = None if start and end else _time_of_event(survey, durations, event)
    time = (start and end) or titled([c for c in durations if c is not event_time], *_FOLLOW_UP)
    if interval := interval_columns(survey):
        (entry, time, event), event_time, event_date = interval, None, None
    if time is None or not (event or event_time or (start and event_date)):
        raise DataError(
            f"{survey.file}: no column's title shows the {'event' if time else 'follow-up time'}. "
            'Give the table of patients with --patients, or call those columns "time" and "event".'
        )
    if start:
        part.keys["start"] = start.name
        part.remarks["start"] = "the date of time zero"
    if entry:
        part.keys["entry"] = entry.name
        part.remarks["entry"] = (
            "when observation begins; whoever enters after the landmark is left out"
        )
    part.keys["time"] = time.name
    part.remarks["time"] = "follow-up until the event or last contact"
    if time is not end and (unit := unit_in(time.name)):
        part.keys["time_unit"] = unit
    if start and event_date:
        part.keys["event_date"] = event_date.name
    if event_time:
        part.keys["event_time"] = event_time.name
        part.remarks["event_time"] = "ends follow-up instead, in the same unit; empty if no event"
        if absent := [
            c for own in (time, event_time) for c in survey.codes(own) if not is_number(c)
        ]:
            part.keys["missing_values"] = sorted(set(absent))
    if event:
        add_status(part, survey, event)
        if event_time and not _is_yes_or_no(survey, event):
            # No guess: these are the codes of the patients who have a time of the event.
            part.keys["event_values"] = survey.codes(event.take(event_time.each(is_number)))
            part.remarks["event"] = f"its codes for those with a value in {event_time.name} follow"
    return part


def _entry(columns: Sequence[Column], survey: Survey, kinds: Container[Kind]) -> Column | None:
    """An age is a predictor, though it be the age at entry."""
    fitting = [c for c in columns if survey.kinds[c] in kinds and "age" not in words(c.name)]
    return titled(fitting, rf"^{ENTRY.pattern}$")


def interval_columns(survey: Survey) -> tuple[Column, ...]:
    """The start, stop and status of a table of (start, stop] intervals, or nothing."""
    if len(survey.id) == len(survey.id.distinct[0]):
        return ()
    start = _entry(list(survey.kinds), survey, ("number", "date"))
    alike = [
        c
        for c in survey.kinds
        if start and c is not start and survey.kinds[c] == survey.kinds[start]
    ]
    stop, status = titled(alike, _STOPS), status_column(survey, list(survey.kinds))
    if not (start and stop and status):
        return ()
    patient = survey.id.distinct[1]
    starts, stops = (
        set(zip(patient, c.each(spelling, object), strict=True)) for c in (start, stop)
    )
    # All of a patient's intervals but the first start where another stops.
    return (
        (start, stop, status) if 2 * len(starts & stops) > len(patient) - patient.max() - 1 else ()
    )


def status_column(survey: Survey, columns: Sequence[Column] = ()) -> Column | None:
    coded = [
        c
        for c in columns or survey.columns("number", "text")
        if len(survey.codes(c)) <= _MOST_LEVELS
    ]
    return titled([c for c in coded if not unit_in(c.name)], *_EVENTS) or titled(coded, *_EVENTS)


def add_status(part: Part, survey: Survey, event: Column) -> None:
    codes = sorted(set(map(spelling, survey.codes(event))))
    part.keys["event"] = event.name
    part.remarks["event"] = "1, true or yes must mean the event"
    if not _is_yes_or_no(survey, event):
        part.remarks["event"] = f"add event_values = [...], from its codes {', '.join(codes)}"
        if len(codes) > 2:
            part.remarks["event"] += "; a competing death needs competing_values"


def _is_yes_or_no(survey: Survey, event: Column) -> bool:
    return not says_no_event(event.name) and set(map(spelling, survey.codes(event))) <= YES | NO


def _time_of_event(
    survey: Survey, durations: Sequence[Column], event: Column | None
) -> Column | None:
    """One beside the time of last contact, which only the patients with some statuses have."""
    timed = [column for column in durations if titled([column], *_FOLLOW_UP)]
    partial = []
    for column in timed if len(timed) > 1 else ():
        filled, status = column.each(is_number), event.distinct[1] if event else None
        if not filled.all() and (
            status is None or not np.isin(status[filled], status[~filled]).any()
        ):
            partial.append(column)
    at_event = [column for column in partial if not says_no_event(column.name)]
    return titled(at_event, r"fail|loss|event", r"death|dead|died")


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


def located(survey: Survey) -> Part:
    sheet = {"sheet": survey.sheet} if survey.sheet else {}
    return Part({"file": survey.file, **sheet, "id": survey.id.name})
