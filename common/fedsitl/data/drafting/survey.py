"""What kinds of column a table has, and which of them its titles suggest for each role."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from fedsitl.data.intake.margins import without_margins
from fedsitl.data.intake.times import holds_written_dates
from fedsitl.data.intake.view import Findings, View
from fedsitl.data.specs import DAYS_IN, TableSpec
from fedsitl.data.tables.formats import read_table
from fedsitl.data.tables.rows import EmptyTableError
from fedsitl.data.tables.table import Column, Request, Table, Wanted, plain, words
from fedsitl.data.tables.workbook import SeveralSheetsError

Kind = Literal["date", "number", "text"]

_NUMBER = re.compile(r"[<>≤≥]?=? ?[-+]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
_UNIT = "(hour|day|week|month|year)"
_SPAN = re.compile(
    rf"(\d+|\b(one|two|three|four|five|six|ten|twelve)) {_UNIT}|{_UNIT} \d+|{_UNIT}ly|birthday"
)
_IDS = (
    r"^(usubjid|person_id|subject_id)$",
    r"^(id|subjid|mrn|pid|record_id)$",
    r"^(pat|subj|person|recipient)",
    r"id$",
)


@dataclass(frozen=True, eq=False)
class Survey:
    file: str
    sheet: str | None
    table: Table

    @cached_property
    def view(self) -> View:
        return View(self.table, TableSpec(file=self.file), Findings())

    @cached_property
    def id(self) -> Column:
        return titled(self.table.columns, *_IDS) or self.table.columns[0]

    def find(self, *titles: str) -> Column | None:
        """The first of these that it has, and that is not empty."""
        by_title = {plain(column.name): column for column in (self.id, *self.kinds)}
        return next((by_title[title] for title in titles if title in by_title), None)

    def trimmed(self) -> "Survey":
        """Without rows of units or totals, which would mislead the guesses."""
        view = replace(self.view, spec=TableSpec(file=self.file, id=self.id.name))
        return replace(self, table=without_margins(view, is_tolerated=True).table)

    @property
    def repeats(self) -> bool:
        """Whether patients have several rows, rather than a few being entered twice."""
        return len(self.id) > 1.2 * len(self.id.distinct[0])

    @cached_property
    def kinds(self) -> dict[Column, Kind]:
        """Of every column but the id, and those that are empty."""
        columns = (column for column in self.table.columns if column is not self.id)
        return {column: self._kind(column) for column in columns if self.codes(column)}

    def columns(self, *kinds: Kind, varying: bool = False) -> list[Column]:
        """Those that differ between the rows of one patient, or those that do not."""
        return [
            column
            for column, kind in self.kinds.items()
            if kind in kinds and (self.repeats and self._varies(column)) == varying
        ]

    def codes(self, column: Column) -> list[str]:
        """Its different values that are not missing, under their labels."""
        texts = column.take(~self.view.missing(column)).distinct[0]
        return [column.label_of(text) for text in texts]

    def _kind(self, column: Column) -> Kind:
        codes = self.codes(column)[:2000]
        numeric = sum(map(is_number, codes)) >= 0.9 * len(codes)
        serials = numeric and "date" in plain(column.name)
        if serials or holds_written_dates(self.view, column):
            return "date"
        return "number" if numeric else "text"

    def _varies(self, column: Column) -> bool:
        filled = ~self.view.missing(column)
        patient, (texts, codes) = self.id.distinct[1][filled], column.distinct
        return len(np.unique(patient * len(texts) + codes[filled])) > 1.1 * len(np.unique(patient))


def survey_file(path: Path, file: str) -> Iterator[Survey]:
    """One for each sheet that has anything in it. `file` is the path as the site file gives it."""
    try:
        yield Survey(file, None, read_table(path, Request(file, Wanted()))).trimmed()
    except SeveralSheetsError as several:
        for sheet in several.sheets:
            with suppress(EmptyTableError):  # such as a sheet with one line of remarks
                table = read_table(path, Request(file, Wanted(), sheet=sheet))
                yield Survey(file, sheet, table).trimmed()


def titled(columns: Iterable[Column], *patterns: str) -> Column | None:
    """The first whose title has the first pattern that any has."""
    titles = {column: plain(column.name) for column in columns}
    matches = (column for p in patterns for column, title in titles.items() if re.search(p, title))
    return next(matches, None)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def unit_in(title: str) -> str | None:
    """The unit of time that a title such as fuyears names. In 12_week_pfs that is a span."""
    text = _SPAN.sub(" ", " ".join(words(title)))
    return next((unit for unit in DAYS_IN if unit.removesuffix("s") in text), None)
