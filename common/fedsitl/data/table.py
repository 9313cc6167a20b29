"""Reading a CSV file as text, and its columns as numbers, without guessing."""

import codecs
import csv
import difflib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import BinaryIO

import numpy as np

from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "."})

_SHOWN = 5
_ROWS_AT_ONCE = 50_000
_SEPARATORS = ",;\t|"


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, each as an index into its distinct trimmed texts."""

    file: str
    name: str
    texts: Sequence[str]
    codes: Ints
    lines: Ints  # where each row stands in the file

    def among(self, spellings: frozenset[str]) -> Flags:
        """Which cells are one of these lower-case spellings."""
        return np.array([text.casefold() in spellings for text in self.texts], bool)[self.codes]

    def numbers(self) -> Floats:
        """The cells as numbers, with NaN where one is marked as missing."""
        values = np.fromiter(map(_number, self.texts), np.float64, len(self.texts))[self.codes]
        unread = ~np.isfinite(values)
        if unread.any():
            self.refuse(
                unread & ~self.among(MISSING),
                "is not a number",
                "Write numbers with a decimal point and nothing else, or leave the cell empty.",
            )
        return values

    def refuse(self, wrong: Flags, problem: str, remedy: str) -> None:
        """Raise an error that names the `wrong` rows, if there are any."""
        if wrong.any():
            cells = dict.fromkeys(self.texts[code][:40] for code in self.codes[wrong][:100])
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
    rows = _rows(text, file, max(_SEPARATORS, key=first.count))
    header = next(rows, (0, []))[1]
    places = [_place(file, header, name) for name in names]
    known: list[dict[str, int]] = [{} for _ in names]
    codes: list[list[Ints]] = [[] for _ in names]
    lines = []
    while chunk := list(islice(rows, _ROWS_AT_ONCE)):
        lines.append(np.array([line for line, _ in chunk]))
        ragged = [line for line, row in chunk if len(row) != len(header)]
        if ragged:
            raise DataError(
                f"{file}: the header has {len(header)} columns, unlike "
                f"{describe_lines(np.array(ragged))}. Quote any cell that holds the separator, "
                "and check that the file is complete."
            )
        for place, seen, column in zip(places, known, codes, strict=True):
            cells = (seen.setdefault(row[place].strip(), len(seen)) for _, row in chunk)
            column.append(np.fromiter(cells, np.int64, len(chunk)))
    if not lines:
        raise DataError(f"{file} has a header but no rows. Export it again.")
    all_lines = np.concatenate(lines)
    return {
        name: Column(file, name, list(seen), np.concatenate(column), all_lines)
        for name, seen, column in zip(names, known, codes, strict=True)
    }


def _rows(text: io.TextIOWrapper, file: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with its line number."""
    reader = csv.reader(text, delimiter=separator, strict=True, skipinitialspace=True)
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield reader.line_num, row
    except csv.Error:
        raise DataError(
            f"{file}: row {reader.line_num} is not valid CSV. Look for a quotation mark that is "
            "not closed, there or above."
        ) from None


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


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
