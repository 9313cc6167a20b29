"""One patient's measurements, as they are pasted into a form or uploaded with it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import BinaryIO, Self

from fedsitl.data.intake.calendar import readings
from fedsitl.data.specs import days_in
from fedsitl.data.tables.formats import read_table
from fedsitl.data.tables.table import Column, Request, Wanted, plain
from fedsitl.errors import DataError

UNKNOWN = "unknown"

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_UNPACKED_MIB = 8


@dataclass(frozen=True)
class Calendar:
    """Reads a time that is written as a number or as a date."""

    unit: str | None
    start: datetime | None  # the date of time zero, if it was given
    orders: frozenset[str]  # of day, month and year: those that all the form's dates allow

    @classmethod
    def of(cls, unit: str | None, start: str, texts: Sequence[str]) -> Self:
        """`texts` are all the form's times. One such as 23/04/2020 settles the order for all."""
        dates = [found for text in (start, *texts) if (found := _as_dates(text))]
        orders = frozenset({"dmy", "mdy"}).intersection(*dates)
        calendar = cls(unit, None, orders)
        if not start.strip():
            return calendar
        if not _as_dates(start):
            raise DataError("The date of time zero is not a date. Write it like 2021-12-31.")
        return cls(unit, calendar._date(start, "The date of time zero"), orders)

    def time(self, text: str, what: str) -> float:
        """In the study's unit, from time zero."""
        if not _as_dates(text):
            return read_number(text, what)
        if (days := days_in(self.unit)) is None:
            raise DataError(f"{what} is a date, but the study has no unit of time. Give a number.")
        if self.start is None:
            raise DataError(f"{what} is a date. Give the date of time zero too, to count from.")
        return (self._date(text, what) - self.start) / timedelta(days=days)

    def date_of(self, time: float) -> date | None:
        """None without a date of time zero."""
        days = days_in(self.unit)
        if self.start is None or days is None:
            return None
        return (self.start + timedelta(days=time * days, minutes=1)).date()

    def _date(self, text: str, what: str) -> datetime:
        options = {when for order, when in _as_dates(text).items() if order in self.orders}
        if len(options) != 1:
            raise DataError(
                f"{what} could have the day or the month first. Write dates like 2021-12-31."
            )
        if (when := options.pop()) > datetime.now() + timedelta(days=1):
            raise DataError(f"{what} lies in the future. Correct it.")
        return when


def _as_dates(text: str) -> dict[str, datetime]:
    return {} if _NUMBER.fullmatch(text.strip()) else readings(text)


def is_unknown(text: str) -> bool:
    return plain(text) == UNKNOWN


def read_number(text: str, what: str) -> float:
    """With a decimal point or comma, but not 1,234, which could be either."""
    text = text.strip()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.inf
    if _THOUSANDS.fullmatch(text) or math.isinf(number):
        raise DataError(
            f"{what} is not a plain number. Write it like 41.5, with no unit or sign of < or >."
        )
    return number


def split_lines(text: str, curve: str) -> list[tuple[int, str, str]]:
    """Each line's number, time and value. The first may be their titles. None if it is unknown."""
    if is_unknown(text):
        return []
    lines = [
        (number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()
    ]
    if lines and not re.search(r"(^|[\s,;])[-+.]?\d", lines[0][1]):
        lines = lines[1:]
    if not lines:
        raise DataError(
            f'There is no measurement of {curve}. Paste or upload at least one, or type "unknown".'
        )
    visits = []
    for number, line in lines:
        cells = re.split(r"\s*;\s*|,?\s+", line) if re.search(r"[\s;]", line) else line.split(",")
        written = " ".join(cells[:-1])  # as in "4 March 2021", or with a time of day
        if re.search(r"[^\W\d]|:", written) and _as_dates(written):
            cells = [written, cells[-1]]
        if len(cells) != 2:
            raise DataError(
                f"Line {number} of {curve} must hold a time or date and a value, and no more."
            )
        visits.append((number, cells[0], cells[1]))
    return visits


def read_visits(
    lines: Sequence[tuple[int, str, str]], curve: str, calendar: Calendar
) -> tuple[list[float], list[float]]:
    """The times and values of `split_lines`. A value that is unknown is NaN."""
    times, values = [], []
    for number, time, value in lines:
        place = f"on line {number} of {curve}"
        times.append(calendar.time(time, f"The time {place}"))
        values.append(math.nan if is_unknown(value) else read_number(value, f"The value {place}"))
    return times, values


def file_as_lines(stream: BinaryIO, curve: str) -> str:
    """Its two columns, or those titled time and value, as if they had been pasted."""
    table = read_table(stream, Request(f"The file for {curve}", Wanted(), most_mib=_UNPACKED_MIB))
    by_title = {plain(column.name): column for column in table.columns}
    if (ids := by_title.pop("id", None)) and len(ids.distinct[0]) > 1:
        raise DataError(f"The file for {curve} has several patients. Upload one patient's rows.")
    value = by_title.get("value") or by_title.get(plain(curve))
    columns = [column for column in table.columns if column is not ids]
    if value and (
        time := by_title.get("time") or by_title.get("date") or _only_other(columns, value)
    ):
        columns = [time, value]
    if len(columns) != 2:
        raise DataError(
            f'The file for {curve} needs two columns, or ones titled "time" or "date", and "value".'
        )
    cells = (
        [column.name, *(column.distinct[0][k] for k in column.distinct[1])] for column in columns
    )
    return "\n".join(f"{time}\t{value}" for time, value in zip(*cells, strict=True))


def _only_other(columns: Sequence[Column], value: Column) -> Column | None:
    others = [column for column in columns if column is not value]
    return others[0] if len(others) == 1 else None
