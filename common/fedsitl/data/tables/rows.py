"""From rows of text, as CSV files and sheets have them, to a table under the right header."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, count, islice
from operator import itemgetter

import numpy as np

from fedsitl.data.tables.table import (
    MOST_CODES,
    Cells,
    Column,
    Request,
    Table,
    Wanted,
    check_rows,
    describe_rows,
)
from fedsitl.errors import DataError
from fedsitl.model.arrays import Ints

Row = list[str]

SEARCHED_ROWS = 100

_ROWS_AT_ONCE = 500  # few enough to be freed before the garbage collector looks at them
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")


class EmptyTableError(DataError):
    """A file or sheet has no row under a header."""


class TextColumns:
    """Gathers rows a batch at a time, and keeps each different text of a column once."""

    def __init__(self, request: Request, titles: Row) -> None:
        self._request, self._titles = request, titles
        self._wanted = request.wanted.places(titles)
        self._others = request.wanted.other_places(titles)
        places = self._wanted + self._others
        self._seen = {place: defaultdict[str, int](count().__next__) for place in places}
        self._cells: dict[int, list[Cells]] = {place: [np.empty(0, np.int32)] for place in places}
        self._lines: list[Ints] = [np.empty(0, np.int64)]

    def __len__(self) -> int:
        return sum(map(len, self._lines))

    def add(self, lines: Ints, rows: Sequence[Row]) -> None:
        self._lines.append(lines)
        for place, seen in self._seen.items():
            texts = map(str.strip, map(itemgetter(place), rows))
            self._cells[place].append(np.fromiter(map(seen.__getitem__, texts), np.int32))
        for place in [place for place in self._others if len(self._seen[place]) > MOST_CODES]:
            self._others.remove(place)
            del self._seen[place], self._cells[place]

    def table(self, separator: str | None, notes: tuple[str, ...] = ()) -> Table:
        file, lines = self._request.file, np.concatenate(self._lines)

        def column(place: int) -> Column:
            cells, texts = np.concatenate(self._cells.pop(place)), list(self._seen[place])
            return Column(file, self._titles[place], cells, lines, texts, has_numbers=not separator)

        others = list(map(column, self._others))
        return Table(file, self._titles, list(map(column, self._wanted)), separator, notes, others)


def find_header(rows: Sequence[Row], wanted: Wanted) -> tuple[int, int]:
    """The header's place among the first rows, and how many wanted titles it has."""
    named = Wanted(wanted.names)  # a pattern for visits, such as a bare number, fits data too
    matches = [len(named.places(row)) if wanted.names else 0 for row in rows]
    if any(matches):
        return int(np.argmax(matches)), max(matches)
    filled = list(map(_filled, rows))
    widest = max(filled, default=0)
    # One title may be blank, as above R's row names. A title line may have a comma in it.
    full = [place for place, cells in enumerate(filled) if cells >= max(widest - 1, min(widest, 2))]
    first, *later = full or [0]
    if later and filled[later[0]] > filled[first] and not _numbers(rows[later[0]]):
        return later[0], 0
    return first, 0


def table_under_header(
    request: Request, top: Sequence[Row], rest: Iterable[Row], separator: str | None = None
) -> Table:
    """`top` ends with the header. Rows count as in a spreadsheet, from 1 and with empty ones."""
    if not top or not _filled(top[-1]):
        raise EmptyTableError(f"{request.file} is empty. Export it again.")
    titles = [title.strip() for title in top[-1]]
    notes = _about_skipped(request.file, top)
    columns = TextColumns(request, titles)
    for lines, rows in _batches(request.file, rest, len(top) + 1):
        _fit_to_header(request.file, titles, rows, lines, is_text=separator is not None)
        columns.add(lines, rows)
    if request.wanted.needs_rows and not columns:
        raise EmptyTableError(f"{request.file} has a header but no rows. Export it again.")
    return columns.table(separator, notes)


def _about_skipped(file: str, top: Sequence[Row]) -> tuple[str, ...]:
    skipped = [row for row in top[:-1] if _filled(row)]
    if any(_filled(row) >= _filled(top[-1]) - 1 and _numbers(row) > 1 for row in skipped):
        raise DataError(
            f"{file}: the header is row {len(top)}, and rows above it look like data. "
            "Move the header to the top, or remove those rows."
        )
    note = f"{file}: the header is row {len(top)}; the titles above it are skipped."
    return (note,) if skipped else ()


def _batches(file: str, rows: Iterable[Row], first: int) -> Iterator[tuple[Ints, list[Row]]]:
    """The rows that hold anything, with their numbers."""
    remaining = iter(rows)
    for start in count(first, _ROWS_AT_ONCE):
        if not (batch := list(islice(remaining, _ROWS_AT_ONCE))):
            return
        check_rows(file, start + len(batch) - first)
        if any(filled := list(map(str.strip, map("".join, batch)))):
            yield start + np.flatnonzero(list(map(bool, filled))), list(compress(batch, filled))


def _fit_to_header(file: str, titles: Row, rows: list[Row], lines: Ints, is_text: bool) -> None:
    """Pads short rows. In a text file a row of another length has had its cells shifted."""
    width = max(place for place, title in enumerate(titles) if title) + 1
    ragged = np.zeros(len(rows), bool)
    for index in np.flatnonzero(np.fromiter(map(len, rows), np.int64, len(rows)) != width):
        row = rows[index]
        # Under a blank title a remark is harmless, but digits may be a decimal comma's.
        spilt = _filled(row[len(titles) :]) or any(cell.strip().isdigit() for cell in row[width:])
        ragged[index] = is_text and (len(row) < width or spilt)
        row.extend([""] * (width - len(row)))
    if ragged.any():
        raise DataError(
            f"{file}: the header has {width} columns, unlike {describe_rows(lines[ragged])}. Quote "
            "any cell that holds the separator, remove any footer, and see that the file is whole."
        )


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _numbers(row: Row) -> int:
    return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row)
