"""Times since a patient's time zero, in the study's unit, from durations or from dates.

The order of day and month is proved by the cells, or else asked for.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fedsitl.data.intake.calendar import EPOCH, day_number, full_year, readings
from fedsitl.data.intake.placeholders import LAST_DAY, placeholders
from fedsitl.data.intake.values import read_numbers
from fedsitl.data.intake.view import View
from fedsitl.data.specs import DATE_ORDERS, DAY_NUMBERS, DAYS_IN, days_in
from fedsitl.data.tables.table import Column, quoted
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats

_YEAR = DAYS_IN["years"]
_SAMPLED = 200
# As Excel serials these are 1954 to 2091. No follow-up in days is so long, or so uniformly long.
_SERIALS = (20_000, 70_000)
_MOST_NAMES = 200
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True, eq=False)
class Clock:
    """`unit` is the study's. `starts` has the day of time zero for each row, if dates are used."""

    unit: str | None
    starts: Floats | None = None

    def read(self, view: View, column: Column, kin: Sequence[Column] = ()) -> tuple[Floats, Flags]:
        """The times, and which are missing. `kin` are the same table's other dates."""
        unit = column.unit or view.spec.time_unit
        written = holds_written_dates(view, column)
        if self.starts is not None and (written or (not unit and holds_dates(view, column))):
            return self.since_start(*read_dates(view, column, kin))
        # Only in long units is a number such as 44000 surely no duration.
        if written or (not unit and (days_in(self.unit) or 0) >= 1 and holds_dates(view, column)):
            raise DataError(
                f"{column.subject} seems to hold dates. Under [patients], set "
                "start to the column with the date of time zero. If they are durations, set "
                "time_unit for this table."
            )
        durations, missing = read_numbers(view, column)
        if self.starts is not None and not unit and _are_sas_dates(durations, self.starts):
            raise DataError(
                f"{column.subject} seems to hold days since 1960, as SAS and "
                'Stata count them. Set date_format = "sas" for this table, or time_unit if they '
                "are durations."
            )
        return self.converted(durations, unit), missing

    def since_start(self, days: Floats, missing: Flags) -> tuple[Floats, Flags]:
        """A date without a time of day counts from the start's day, not from its hour."""
        starts = np.asarray(self.starts)
        if not (days > np.floor(days)).any():
            starts = np.floor(starts)
        return self.converted(days - starts, "days"), missing

    def converted(self, durations: Floats, unit: str | None) -> Floats:
        if unit in (None, self.unit):
            return durations
        theirs, ours = days_in(unit), days_in(self.unit)
        if theirs is None or ours is None:
            raise DataError(f"Times in {unit} cannot be converted. Set the study's time_unit.")
        return durations / (ours / theirs)


def holds_dates(view: View, column: Column) -> bool:
    """Whether most of its cells are written dates, or the numbers that Excel keeps for them."""
    cells = _sample(view, column)
    written = sum(bool(readings(cell) or _by_pattern(view, cell)) for cell in cells)
    last = LAST_DAY if view.spec.shifted_dates else _SERIALS[1]
    serials = sum(_SERIALS[0] <= _whole(cell) < last for cell in cells)
    counted = view.spec.date_format in DAY_NUMBERS
    return 2 * written > len(cells) or counted or 2 * serials > len(cells)


def holds_written_dates(view: View, column: Column) -> bool:
    cells = _sample(view, column)
    return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)


def holds_names(view: View, column: Column) -> bool:
    """Whether most of its cells are a few words, such as month_3, and no dates."""
    cells = _sample(view, column) if column.is_text else []
    named = [c for c in cells if re.search(r"[^\W\deE]", c) and not readings(c)]
    few = len(cells) < _MOST_NAMES
    return few and 2 * sum(not _by_pattern(view, cell) for cell in named) > len(cells)


def read_dates(view: View, column: Column, kin: Sequence[Column] = ()) -> tuple[Floats, Flags]:
    """Days since 1900, and which are missing. `kin` are the same table's other dates."""
    cells = _sample(view, column)
    most = 10**11 if view.spec.date_format == "unix" else LAST_DAY
    if 2 * sum(0 < _whole(cell) < most for cell in cells) > len(cells):
        days, missing = _from_day_numbers(view, column)
    else:
        days, missing = _from_text(view, column, kin)
    stated = [day for code in view.spec.missing_values for day in readings(str(code)).values()]
    missing |= np.isin(np.floor(days), np.floor(list(map(day_number, stated))))
    days[missing] = np.nan
    days[placeholders(view, column, days)] = np.nan
    if not view.spec.shifted_dates:
        implausible = (days < 0) | (days > day_number(datetime.now()) + 1)
        remedy = (
            "Correct it. If it stands for no date, list it in missing_values. If the dates were "
            "moved to hide who the patients are, set shifted_dates = true under [patients]."
        )
        view.findings.refuse(column, implausible, "has a date before 1900 or in the future", remedy)
        days[implausible] = np.nan
    return days, missing


def _are_sas_dates(numbers: Floats, starts: Floats) -> bool:
    """Whether, counted from 1960, nearly all lie between a start long after that and today."""
    origin = day_number(datetime.fromisoformat(DAY_NUMBERS["sas"][0]))
    step = 1 + len(numbers) // (20 * _SAMPLED)
    known = step * np.flatnonzero(~np.isnan(numbers[::step] + starts[::step]))
    days, starts = numbers[known] + origin, starts[known]
    between = (days > starts - _YEAR) & (days < day_number(datetime.now()) + 1)
    return bool(len(days) >= 5 and between.mean() > 0.9 and starts.min() - origin > 15 * _YEAR)


def _from_day_numbers(view: View, column: Column) -> tuple[Floats, Flags]:
    numbers, missing = read_numbers(view, column)
    system = view.spec.date_format or ""
    if system not in DAY_NUMBERS:
        system = "excel"
        view.findings.note(column, "is read as Excel's serial dates, counted from 1900.")
        small = numbers < _SERIALS[0]
        remedy = 'Correct it, or set date_format to "sas" for days since 1960, or to "excel".'
        view.findings.refuse(column, small, "is too small a number for a date in Excel", remedy)
        numbers[small] = np.nan
    origin, in_a_day = DAY_NUMBERS[system]
    return numbers / in_a_day + day_number(datetime.fromisoformat(origin)), missing


def _from_text(view: View, column: Column, kin: Sequence[Column]) -> tuple[Floats, Flags]:
    texts, codes = column.distinct
    missing = view.missing(column)
    options = _options(view, texts)
    _check_for_swaps(column, options)
    order = view.spec.date_format if view.spec.date_format in DATE_ORDERS else None
    order = order or _proved_order(view, column, options, kin)
    days = np.where(missing, np.nan, options[:, DATE_ORDERS.index(order)].take(codes))
    remedy = "Write it like the column's other dates, or as 2024-12-31, or set date_format."
    view.findings.refuse(column, np.isnan(days) & ~missing, "is not a date", remedy)
    return days, missing


def _options(view: View, texts: Sequence[str]) -> Floats:
    """Texts × orders: the day that each would be, or NaN."""
    options = np.full((len(texts), len(DATE_ORDERS)), np.nan)
    for index, text in enumerate(texts):
        if moment := _by_pattern(view, text):
            options[index] = day_number(moment)
        elif found := readings(text):
            options[index] = [day_number(found[o]) if o in found else np.nan for o in DATE_ORDERS]
            if "%" in (view.spec.date_format or "") and not _certain(options[index]):
                options[index] = np.nan
    return options


def _proved_order(view: View, column: Column, options: Floats, kin: Sequence[Column]) -> str:
    """The order that makes most cells dates, unless one that does as well reads them apart."""
    if _certain(options[~np.isnan(options).all(axis=1)]).all():
        return DATE_ORDERS[0]
    pooled = np.vstack([options, *(_options(view, other.distinct[0]) for other in kin)])
    valid = np.isfinite(pooled).sum(axis=0)
    # Nearly any short date can be read year first, so a few typing errors must not prove that.
    if 2 * valid[:-1].max() > valid[-1]:
        valid[-1] = min(valid[-1], valid[:-1].max())
    first, *rivals = np.flatnonzero(valid == valid.max())
    for rival in rivals:
        if not np.array_equal(options[:, first], options[:, rival], equal_nan=True):
            one, other = DATE_ORDERS[first], DATE_ORDERS[rival]
            raise DataError(
                f'{column.file}: the dates in column "{column.name}" could have the '
                f"{_ORDER_NAMES[one]} or the {_ORDER_NAMES[other]}. "
                f'Set date_format = "{one}" or "{other}" for this table in the site file.',
                quoted(column.distinct[0], 3),
            )
    view.findings.note(column, f"has its dates {_ORDER_NAMES[DATE_ORDERS[first]]}.")
    return DATE_ORDERS[first]


def _check_for_swaps(column: Column, options: Floats) -> None:
    """A spreadsheet of another country takes 03/04 for March and leaves 23/04 as text."""
    certain = _certain(options)
    left_as_text = ~certain & ~np.isnan(options).all(axis=1)
    read_both_ways = np.isfinite(options[left_as_text, :2]).all(axis=1)
    if certain.sum() < 3 or not left_as_text.any() or read_both_ways.any():
        return
    if all((EPOCH + timedelta(days)).day <= 12 for days in options[certain, 0].tolist()):
        raise DataError(
            f"{column.subject} mixes real dates, none past the 12th of its "
            "month, with text. A spreadsheet has probably swapped their days and months. "
            "Export it again, without opening it in between."
        )


def _certain(options: Floats) -> Flags:
    return np.asarray((options == options[..., :1]).all(axis=-1))


def _by_pattern(view: View, text: str) -> datetime | None:
    pattern = view.spec.date_format or ""
    with suppress(ValueError):
        if "%" in pattern:
            moment = datetime.strptime(text, pattern).replace(tzinfo=None)
            return moment.replace(year=full_year(moment.year % 100)) if "%y" in pattern else moment
    return None


def _sample(view: View, column: Column) -> list[str]:
    """Some of its cells that are not missing, from all over it."""
    column = column.take(np.arange(0, len(column), 1 + len(column) // (500 * _SAMPLED)))
    filled = np.flatnonzero(column.filled)
    part = column.take(filled[:: 1 + len(filled) // (20 * _SAMPLED)])
    return part.take(~view.missing(part)).distinct[0][:_SAMPLED]


def _whole(text: str) -> int:
    """The whole part of a plain number, or −1."""
    whole, _, fraction = text.replace(",", ".").partition(".")
    return int(whole) if (whole + fraction).isdecimal() and 0 < len(whole) < 12 else -1
