"""One patient's measurements, as they are pasted into a form or uploaded with it."""

import math
import re
from collections.abc import Sequence
from typing import BinaryIO

from fedsitl.data.tables.formats import read_table
from fedsitl.data.tables.table import Column, Request, Wanted, plain
from fedsitl.errors import DataError

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_UNPACKED_MIB = 8


def read_number(text: str, what: str) -> float:
    """With a decimal point or comma, but not 1,234, which could be either."""
    text = text.strip()
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.inf
    if _THOUSANDS.fullmatch(text) or math.isinf(number):
        raise DataError(
            f"{what} is not a plain number. Write it like 41.5, with no unit or sign of < or >."
        )
    return number


def read_lines(text: str, curve: str) -> tuple[list[float], list[float]]:
    """A time and a value on each line. The first line may be their titles."""
    lines = [
        (number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()
    ]
    if lines and not any(_NUMBER.fullmatch(cell) for cell in re.split(r"[\s,;]+", lines[0][1])):
        lines = lines[1:]
    if not lines:
        raise DataError(f"There is no measurement of {curve}. Paste or upload at least one.")
    times, values = [], []
    for number, line in lines:
        cells = re.split(r"\s*;\s*|,?\s+", line) if re.search(r"[\s;]", line) else line.split(",")
        if len(cells) != 2:
            raise DataError(f"Line {number} of {curve} must hold a time and a value, and no more.")
        times.append(read_number(cells[0], f"The time on line {number} of {curve}"))
        values.append(read_number(cells[1], f"The value on line {number} of {curve}"))
    return times, values


def file_as_lines(stream: BinaryIO, curve: str) -> str:
    """Its two columns, or those titled time and value, as if they had been pasted."""
    table = read_table(stream, Request(f"The file for {curve}", Wanted(), most_mib=_UNPACKED_MIB))
    by_title = {plain(column.name): column for column in table.columns.values()}
    if (ids := by_title.pop("id", None)) and len(ids.distinct[0]) > 1:
        raise DataError(f"The file for {curve} has several patients. Upload one patient's rows.")
    value = by_title.get("value") or by_title.get(plain(curve))
    columns = [column for column in table.columns.values() if column is not ids]
    if value and (time := by_title.get("time") or _only_other(columns, value)):
        columns = [time, value]
    if len(columns) != 2:
        raise DataError(
            f'The file for {curve} needs two columns, or ones titled "time" and "value".'
        )
    cells = (
        [column.name, *(column.distinct[0][k] for k in column.distinct[1])] for column in columns
    )
    return "\n".join(f"{time}\t{value}" for time, value in zip(*cells, strict=True))


def _only_other(columns: Sequence[Column], value: Column) -> Column | None:
    others = [column for column in columns if column is not value]
    return others[0] if len(others) == 1 else None
