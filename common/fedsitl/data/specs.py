"""How a site file describes its tables. See docs/data.md."""

import re
from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from fedsitl.data.codes import spelling
from fedsitl.data.schema import Schema
from fedsitl.data.tables.table import Wanted, plain

Code = bool | int | float | str
Codes = Annotated[tuple[Code, ...], Field(min_length=1)]
Factor = Annotated[float, Field(gt=0)]
LimitRule = Literal["limit", "half", "missing"]

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DATE_ORDERS = ("dmy", "mdy", "ymd")
# Dates as numbers: the day that they count from, and how many make a day.
DAY_NUMBERS = {
    "excel": ("1899-12-30", 1),
    "excel1904": ("1904-01-01", 1),
    "sas": ("1960-01-01", 1),
    "unix": ("1970-01-01", 86_400),
}
TIME_FIELD = "{time}"

# Plain titles of the time from which a patient is observed: entry_time, tstart, days_to_enrolment.
_FILLER = (
    r"(?:t|time|age|date|dt|days?|weeks?|months?|years?|yrs?|at|to|study|delayed|late|left|interval"
    r"|obs|fu|of|[\W_])*"
)
ENTRY = re.compile(
    rf"{_FILLER}(?:entry|enter(?:ed)?|start|begin|enroll?(?:ment)?|trunc(?:ation)?|t0|time0){_FILLER}"
)
# Plain titles of the result as the lab wrote it, such as <3.42, in SDTM, ADaM and OMOP.
AS_WRITTEN = re.compile(r"..stresc|avalc|value_source_value")


def days_in(unit: str | None) -> float | None:
    """None for a unit that cannot be converted."""
    return DAYS_IN.get(plain(unit or "").removesuffix("s") + "s")


def _is_date_pattern(text: str) -> bool:
    """Whether a date that is written by it can be read back."""
    day = datetime(2001, 12, 31, tzinfo=UTC)
    try:
        return datetime.strptime(day.strftime(text), text).date() == day.date()
    except (ValueError, re.error):
        return False


class OriginSpec(Schema):
    """Where a table is, and which of its rows are whose."""

    file: str = ""
    sheet: str | None = None
    encoding: str | None = None
    database: SecretStr | None = None
    query: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    query_seconds: float = Field(default=300, gt=0, le=86_400)
    where: dict[str, Code | Codes] = {}
    id: str = "id"

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        queried = {"database", "query", "password_env", "password_file", "query_seconds"}
        if self.file and (extra := queried & self.model_fields_set):
            raise ValueError(f"{min(extra)} is for a database, in place of file; keep one")
        if not (self.file or (self.database and self.query)):
            raise ValueError("give file, or database and query")
        if self.database and (self.sheet or self.encoding):
            raise ValueError("sheet and encoding are for a file; remove them")
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        return self


class JoinedSpec(OriginSpec):
    first: str | None = None


class TableSpec(OriginSpec):
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    shifted_dates: bool = False
    missing_values: tuple[Code, ...] = ()
    beyond_limit: LimitRule | None = None
    time: str = "time"
    time_unit: str | None = None

    @field_validator("date_format")
    @classmethod
    def _is_known(cls, text: str | None) -> str | None:
        if text is None or _is_date_pattern(text):
            return text
        if text.lower() not in (*DATE_ORDERS, *DAY_NUMBERS):
            known = ", ".join((*DATE_ORDERS, *DAY_NUMBERS))
            raise ValueError(f"give one of {known}, or a pattern such as %d/%m/%Y")
        return text.lower()


class PatientsSpec(TableSpec):
    start: str | None = None
    entry: str | Literal[False] | None = None
    first: str | None = None
    late_events: Literal["censor", "count"] | None = None
    event: str = "event"
    event_date: str | None = None
    event_time: str | None = None
    event_values: Codes | None = None
    censored_values: Codes | None = None
    competing: str | None = None
    competing_date: str | None = None
    competing_time: str | None = None
    competing_values: tuple[Code, ...] | None = None
    columns: dict[str, str] = {}
    categories: dict[str, dict[str, Code]] = {}
    factors: dict[str, Factor] = {}
    exclude_incomplete: bool = False
    joined: dict[str, JoinedSpec] = {}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        for end in ("event", "competing"):
            if getattr(self, f"{end}_date") and getattr(self, f"{end}_time"):
                raise ValueError(f"give {end}_date or {end}_time, not both")
            if getattr(self, f"{end}_date") and not self.start:
                raise ValueError(
                    f"{end}_date needs start, the column with the date of time zero; "
                    f"a duration goes in {end}_time"
                )
        if self.censored_values and not self.event_values:
            raise ValueError("censored_values needs event_values; give both")
        if self.competing_codes and not self.event_values:
            raise ValueError("competing_values needs event_values; give both")
        others = (*(self.event_values or ()), *(self.censored_values or ()))
        if shared := set(map(spelling, self.competing_codes)) & set(map(spelling, others)):
            raise ValueError(
                f"the code {min(shared)} is in competing_values and in event_values or "
                "censored_values; list it once"
            )
        return self

    @property
    def event_at(self) -> str | None:
        """The column that says when the event was, and is empty for those without it."""
        return self.event_date or self.event_time

    @property
    def competing_at(self) -> str | None:
        return self.competing_date or self.competing_time

    @property
    def status(self) -> str | None:
        """The column that says who had the event, unless `event_at` alone says it."""
        named = self.model_fields_set & {"event", "event_values"}
        return self.event if named or not self.event_at else None

    @property
    def competing_column(self) -> str | None:
        """The column that says who had the competing event, if that is not the event's."""
        return None if self.competing == self.status else self.competing

    @property
    def competing_codes(self) -> tuple[Code, ...]:
        """Those of the competing event in the event's own column."""
        return () if self.competing_column else self.competing_values or ()

    @property
    def tells_competing(self) -> bool:
        return bool(self.competing_column or self.competing_at) or self.competing_values is not None

    def wanted(self, scalars: list[str], outcomes: bool) -> Wanted:
        names = [self.id, self.start, self.first, *self.where]
        if outcomes:
            names += [self.time, self.status, self.event_at, self.entry or None]
            names += [self.competing_column, self.competing_at]
        names += [self.columns.get(name, name) for name in scalars]
        titles, patterns = tuple(filter(None, names)), (ENTRY,) if outcomes else ()
        return Wanted(titles, patterns, outcomes, (self.id,), self.decimal or ".,")


class MeasurementsSpec(TableSpec):
    value: str = "value"
    visits: str | dict[str, float | str] | None = None
    visit_times: dict[str, float] | None = None
    unit_column: str | None = None
    factor: Factor | dict[str, Factor] = 1.0
    ignore_unknown_patients: bool = False

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if bool(self.unit_column) != isinstance(self.factor, dict):
            raise ValueError(
                'unit_column and a factor for each unit go together, as in unit_column = "unit" '
                'and factor = { "mg/dL" = 1, "umol/L" = 0.01131 }'
            )
        if self.visits is None:
            return self
        if self.model_fields_set & {"time", "value", "visit_times"}:
            raise ValueError("visits is for a column a visit, time and value for a row; keep one")
        if not self.visits or (isinstance(self.visits, str) and self.visits.count(TIME_FIELD) != 1):
            raise ValueError('write visits as "gfr_{time}", or as { gfr_0 = 0, gfr_6m = 0.5 }')
        return self

    @property
    def visit_pattern(self) -> re.Pattern[str] | None:
        """Matches the plain title of a visit's column, and captures its time."""
        if not isinstance(self.visits, str):
            return None
        before, after = map(re.escape, plain(self.visits).split(TIME_FIELD))
        return re.compile(rf"{before}(-?\d+(?:[.,]\d+)?){after}")

    def wanted(self) -> Wanted:
        names = [self.id, *self.where, *filter(None, [self.unit_column])]
        if self.visits is None:
            names += [self.time, self.value]
        elif isinstance(self.visits, dict):
            names += [*self.visits, *(t for t in self.visits.values() if isinstance(t, str))]
        patterns = (self.visit_pattern or AS_WRITTEN,)
        return Wanted(tuple(names), patterns, True, (self.id,), self.decimal or ".,")
