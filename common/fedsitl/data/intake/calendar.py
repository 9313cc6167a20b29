"""One written date as a moment, in each order of day, month and year that it allows."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta

from fedsitl.data.specs import DATE_ORDERS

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
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(\d{4})(\d\d)(\d\d)"
    r"|(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/., ]+|(?<=\d)(?=[a-z]))"
    r"(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[-/., ]+|(?<=[a-z]))(\d{1,4}))"
    r"(?:[ t:,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?)?"  # a zone is dropped: dates are the local clock's
)


def readings(text: str) -> dict[str, datetime]:
    """By order. A spelling that leaves no doubt, such as 2024-02-01, has the same under all."""
    found = _DATE.fullmatch(text.lower())
    if not found:
        return {}
    parts = [part for part in found.groups()[:6] if part]
    clock = _clock(*found.groups()[6:])
    if clock is None:
        return {}
    days = {
        order: day for order in DATE_ORDERS if (day := _day(dict(zip(order, parts, strict=True))))
    }
    if len(parts[0]) == 4 or (not "".join(parts).isdigit() and days):
        # With a month's name the year comes last, as in 01-FEB-24, unless it is written in full.
        days = dict.fromkeys(DATE_ORDERS, next(iter(days.values()))) if days else {}
    return {order: day + clock for order, day in days.items()}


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


def _clock(hour: str | None, minute: str, second: str | None, half: str | None) -> timedelta | None:
    if hour is None:
        return timedelta()
    hours, minutes, seconds = int(hour), int(minute), float(second or 0)
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    hours = hours % 12 + 12 * (half == "pm") if half else hours
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)
