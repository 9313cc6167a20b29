"""Reading a CSV file as text, and its columns as numbers, without guessing."""

import codecs
import csv
import difflib
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, count, islice
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np
from numpy.dtypes import StringDType

from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

Texts = np.ndarray[Any, Any]

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "."})

_SHOWN = 5
_ROWS_AT_ONCE = 500  # few enough to be freed before the garbage collector looks at them
_SEPARATORS = ",;\t|"


@dataclass(frozen=True, eq=False)
class Column:
    """A column's trimmed cells, and the row of the file, as a spreadsheet counts, of each."""

    file: str
    name: str
    cells: Texts
    lines: Ints

    @cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        """The different texts, and each cell's index among them."""
        seen: dict[str, int] = {}
        indices = (seen.setdefault(cell, len(seen)) for cell in self.cells)
        codes = np.fromiter(indices, np.int64, len(self.cells))
        return list(seen), codes

    def missing(self) -> Flags:
        return _missing(self.cells)

    def numbers(self) -> Floats:
        """The cells as numbers, with NaN where one is marked as missing."""
        parts = np.array_split(self.cells, 1 + len(self.cells) // _ROWS_AT_ONCE)
        values = np.concatenate([_numbers(part) for part in parts])
        unread = ~np.isfinite(values)
        unread[unread] = ~_missing(self.cells[unread])
        remedy = "Write numbers with a decimal point and nothing else, or leave the cell empty."
        self.refuse(unread, "is not a number", remedy)
        return values

    def refuse(self, wrong: Flags, problem: str, remedy: str) -> None:
        """Raise an error that names the `wrong` rows, if there are any."""
        if wrong.any():
            cells = dict.fromkeys(cell[:40] for cell in self.cells[wrong][:100])
            found = ", ".join(f'"{text}"' for text in islice(cells, _SHOWN) if text)
            where = describe_lines(self.lines[wrong])
            raise DataError(
                f'{self.file}: column "{self.name}" {problem} in {where}. {remedy}', found
            )


def describe_lines(lines: Ints) -> str:
    shown = ", ".join(map(str, lines[:_SHOWN]))
    more = f" and {len(lines) - _SHOWN} more" if len(lines) > _SHOWN else ""
    return f"{'rows' if len(lines) > 1 else 'row'} {shown}{more}"


def read_columns(
    stream: BinaryIO, file: str, names: Sequence[str], encoding: str | None = None
) -> dict[str, Column]:
    """The named columns of a CSV file. Headers match whatever their case or outer spaces."""
    try:
        encoding = _encoding(stream, encoding)
        text = io.TextIOWrapper(stream, encoding, newline="")
    except LookupError:
        raise DataError(f'{file}: "{encoding}" is no known encoding. Try "cp1252".') from None
    try:
        return _read(text, file, list(dict.fromkeys(names)))
    except UnicodeError:
        raise DataError(
            f"{file} is not {encoding.removesuffix('-sig')} text. Save it as CSV in UTF-8, or "
            'name its code page in the site file, such as encoding = "cp1252".'
        ) from None
    finally:
        text.detach()


def _encoding(stream: BinaryIO, declared: str | None) -> str:
    mark = stream.read(3)
    stream.seek(0)
    if mark[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    return "utf-8-sig" if mark == codecs.BOM_UTF8 else declared or "utf-8-sig"


def _read(text: io.TextIOWrapper, file: str, names: list[str]) -> dict[str, Column]:
    first = next((line for line in text if line.strip()), "")
    text.seek(0)
    header: list[str] = []
    parts: dict[str, list[Texts]] = {name: [] for name in names}
    numbers = []
    for lines, rows in _filled_rows(text, file, max(_SEPARATORS, key=first.count)):
        if not header:
            header, rows, lines = rows[0], rows[1:], lines[1:]
            places = {name: itemgetter(_place(file, header, name)) for name in names}
        _check_lengths(file, header, rows, lines)
        for name, cell in places.items():
            parts[name].append(np.array(list(map(str.strip, map(cell, rows))), StringDType()))
        numbers.append(lines)
    if not sum(map(len, numbers)):
        problem = "has a header but no rows" if header else "is empty"
        raise DataError(f"{file} {problem}. Export it again.")
    lines = np.concatenate(numbers)
    return {name: Column(file, name, np.concatenate(parts.pop(name)), lines) for name in names}


def _filled_rows(
    text: io.TextIOWrapper, file: str, separator: str
) -> Iterator[tuple[Ints, list[list[str]]]]:
    """The rows that hold anything, with their numbers, some at a time."""
    reader = csv.reader(text, delimiter=separator, strict=True, skipinitialspace=True)
    try:
        for start in count(1, _ROWS_AT_ONCE):
            if not (rows := list(islice(reader, _ROWS_AT_ONCE))):
                return
            if any(filled := list(map(any, rows))):
                yield start + np.flatnonzero(filled), list(compress(rows, filled))
    except csv.Error:
        raise DataError(
            f"{file}: row {reader.line_num} is not valid CSV. Look for a quotation mark that is "
            "not closed, there or above."
        ) from None


def _check_lengths(file: str, header: list[str], rows: list[list[str]], lines: Ints) -> None:
    ragged = np.fromiter(map(len, rows), np.int64, len(rows)) != len(header)
    if ragged.any():
        raise DataError(
            f"{file}: the header has {len(header)} columns, unlike {describe_lines(lines[ragged])}."
            " Quote any cell that holds the separator, and check that the file is complete."
        )


def _missing(cells: Texts) -> Flags:
    return np.array([cell.casefold() in MISSING for cell in cells], bool)


def _place(file: str, header: list[str], name: str) -> int:
    titles = [title.strip() for title in header]
    places = [k for k, title in enumerate(titles) if title == name] or [
        k for k, title in enumerate(titles) if title.casefold() == name.strip().casefold()
    ]
    if len(places) == 1:
        return places[0]
    if places:
        raise DataError(f'{file} has {len(places)} columns called "{name}". Keep one of them.')
    # Without a header the first row is a patient's, so its cells count as private.
    nearest = difflib.get_close_matches(name, titles, n=12, cutoff=0)
    raise DataError(
        f'{file} has no column "{name}". Check that the first row is the header, and give the '
        "column's name in the site file.",
        ", ".join(f'"{title[:40]}"' for title in nearest),
    )


def _numbers(cells: Texts) -> Floats:
    """All at once if every cell is a plain number, else one by one."""
    texts = cells.tolist()
    with suppress(ValueError):
        if "_" not in "".join(texts):  # Python would read 1_0 as ten
            return np.array(list(map(float, texts)))
    return np.array(list(map(_number, texts)))


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
