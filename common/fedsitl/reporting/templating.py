"""Jinja, set up so that whatever another center wrote stays text."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from fedsitl.exchange.queries.ratios import Ratio
from fedsitl.reporting.wording import change_with_level, counted, out_of_line_in, when_predicted
from fedsitl.version import __version__


@cache
def templates(*packages: str) -> Environment:
    """Those of these packages, and the shared ones."""
    loader = ChoiceLoader([PackageLoader(name) for name in (*packages, "fedsitl.reporting")])
    environment = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": figure,
        "ratio": ratio,
        "with_interval": with_interval,
        "change_with_level": change_with_level,
        "out_of_line_in": out_of_line_in,
        "when_predicted": when_predicted,
        "sentence": lambda text: text[:1].upper() + text[1:],
        "quartiles": quartiles,
        "percent": percent,
        "probability": probability,
        "moment": moment,
        "ago": ago,
    }
    environment.globals["software_version"] = __version__
    return environment


def figure(number: float | None, digits: int = 3) -> str:
    """So many significant digits, with zeros kept, and a dash for no number."""
    if number is None or math.isnan(number):
        return "–"
    size = math.floor(math.log10(abs(number))) if number else 0
    text = f"{number:,.{max(digits - 1 - size, 0)}f}" if abs(size) < 7 else f"{number:.1e}"
    return text.replace("-", "−")


def ratio(number: float, row: Mapping[str, float]) -> str:
    """With the decimals that its row needs to show the interval's width, or the distance from 1."""
    if not 0.1 < number < 10:
        return figure(number)
    width = row["upper"] - row["lower"]
    scale = (width if width > 0 else abs(row["estimate"] - 1)) or 1
    return f"{number:.{min(max(1 - math.floor(math.log10(scale)), 2), 6)}f}"


def with_interval(time_ratio: Ratio) -> str:
    """As in "1.20 (1.05 to 1.37)", or the estimate alone if it has no interval."""
    row = time_ratio._asdict()
    estimate, lower, upper = (ratio(number, row) for number in time_ratio)
    return f"{estimate} ({lower} to {upper})" if time_ratio.upper > time_ratio.lower else estimate


def quartiles(values: Sequence[float]) -> str:
    """The median and its neighbours, without decimals if none of them has any."""
    whole = all(value == round(value) for value in values)
    low, median, high = (f"{v:,.0f}".replace("-", "−") if whole else figure(v) for v in values)
    return f"{median} ({low} to {high})"


def percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


def probability(share: float) -> str:
    """Never shown as certain."""
    if share > 0.99:
        return "over 99%"
    return "under 1%" if share < 0.01 else percent(share)


def moment(when: datetime | None) -> str:
    return "never" if when is None else f"{when:%Y-%m-%d %H:%M} UTC"


def ago(when: datetime | None, now: datetime) -> str:
    if when is None:
        return "never"
    for unit, seconds in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if (count := int((now - when).total_seconds() // seconds)) > 0:
            return f"{counted(count, unit)} ago"
    return "just now"
