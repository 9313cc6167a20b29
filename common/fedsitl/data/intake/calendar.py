"""One written date as a moment, in each order of day, month and year that it allows."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache

from fedsitl.data.specs import DATE_ORDERS

EPOCH = datetime(1900, 1, 1)

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
# A zone is dropped: dates are the local clock's.
_ZONE = (
    r"(?: ?(?:z|utc|[a-z]{2,4}t|msk|[-+]\d\d?(?::?\d\d)?"
    r"|\[?[a-z]+(?:/[-+\w]+){1,2}\]?|\([a-z ]+\))){0,3}"
)
_DATE = re.compile(
    rf"{_WEEKDAY}(?:(\d{{4}})(\d\d)(\d\d)"
    r"|(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/., ]+|(?<=\d)(?=[a-z]))"
    r"(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/., ]+|(?<=[a-z]))(\d{1,4}))"
    # Oracle and DB2 put points in a time, and SQL Server a colon before its milliseconds.
    r"(?:[ t:,_-]+(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,:](\d{1,12}))?)? ?(?:([ap])\.?m\.?)?"
    rf"{_ZONE})?"
)
_PACKED = re.compile(r"(\d{8})[t ]?(\d\d)(\d\d)(\d\d)?(?!\d)(.*)")  # as in HL7: 20240301130530
_YEAR_LAST = re.compile(rf"({_WEEKDAY}[a-z]{{3}} +\d\d?) (\d\d:[\d:.]+){_ZONE} (\d{{4}}){_ZONE}")


def readings(text: str) -> dict[str, datetime]:
    """By order. A spelling that leaves no doubt, such as 2024-02-01, has the same under all."""
    text = " ".join(text.lower().split())
    if packed := _PACKED.fullmatch(text):
        text = f"{packed[1]} {packed[2]}:{packed[3]}:{packed[4] or '00'}{packed[5]}"
    elif late := _YEAR_LAST.fullmatch(text):  # as C, Java and PostgreSQL's own style have it
        text = f"{late[1]} {late[3]} {late[2]}"
    found = _DATE.fullmatch(text)
    clock = _clock(*found.groups()[6:]) if found else None
    if found is None or clock is None:
        return {}
    days = _days(tuple(filter(None, found.groups()[:6])))
    with suppress(OverflowError):  # 24:00 on the calendar's last day
        return {order: day + clock for order, day in days.items()}
    return {}


@lru_cache(2**15)
def _days(parts: tuple[str, ...]) -> dict[str, datetime]:
    days = {
        order: day for order in DATE_ORDERS if (day := _day(dict(zip(order, parts, strict=True))))
    }
    if len(parts[0]) == 4 or (not "".join(parts).isdigit() and days):
        # With a month's name the year comes last, as in 01-FEB-24, unless it is written in full.
        days = dict.fromkeys(DATE_ORDERS, next(iter(days.values()))) if days else {}
    return days


def _day(parts: dict[str, str]) -> datetime | None:
    year, month, day = parts["y"], parts["m"], parts["d"]
    if not (year.isdigit() and len(year) in (2, 4) and day.isdigit() and len(day) <= 2):
        return None
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    number = int(month) if month.isdigit() and len(month) <= 2 else next(named, 0)
    with suppress(ValueError):
        return datetime(full_year(int(year)) if len(year) == 2 else int(year), number, int(day))
    return None


def full_year(year: int) -> int:
    """The latest year that ends so and is not in the future."""
    present = date.today().year
    return present - (present - year) % 100


def _clock(
    hour: str | None, minute: str, second: str | None, fraction: str | None, half: str | None
) -> timedelta | None:
    if hour is None:
        return timedelta()
    hours, minutes, seconds = int(hour), int(minute), float(f"{second or 0}.{fraction or 0}")
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def day_number(moment: datetime) -> float:
    """Days since 1900."""
    return (moment - EPOCH) / timedelta(days=1)
