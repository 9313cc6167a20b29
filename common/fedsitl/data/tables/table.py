"""A table as it was stored, with the row that each cell came from, and how to ask for one."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from itertools import count
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.dtypes import StringDType

from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Ints

Cells = np.ndarray[Any, Any]

MOST_ROWS = 20_000_000

_SHOWN = 5
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

DEFAULT_MIB = 256


def plain(text: str) -> str:
    """Text as it is compared: whatever its case, spacing, or way of writing an accent."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())


def number_text(number: float) -> str:
    """As it would be typed: 7 rather than 7.0, and nothing for NaN."""
    return "" if number != number else repr(number).removesuffix(".0")


def texts(cells: Sequence[str]) -> Cells:
    return np.array(cells, StringDType())


@dataclass(frozen=True)
class Wanted:
    """The columns to load, by title or by pattern. Without either, all are."""

    names: tuple[str, ...] = ()
    patterns: tuple[re.Pattern[str], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.names or self.patterns)

    def __or__(self, other: "Wanted") -> "Wanted":
        return Wanted(self.names + other.names, self.patterns + other.patterns)

    def places(self, titles: Sequence[str]) -> list[int]:
        names = set(map(plain, self.names))
        return [
            place
            for place, title in enumerate(map(plain, titles))
            if (title in names or any(p.fullmatch(title) for p in self.patterns) if self else title)
        ]


@dataclass(frozen=True, eq=False)
class Column:
    """`stored` holds trimmed text, or floats where the file's format knows numbers from text."""

    file: str
    name: str
    stored: Cells
    lines: Ints
    labels: Mapping[str, str] = field(default_factory=dict)  # of SPSS's or Stata's codes
    unit: str | None = None  # of a duration whose type gives one
    row_word: str = "row"
    has_numbers: bool = False  # some of the texts were numbers, and so have a decimal point

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_text(self) -> bool:
        return bool(self.stored.dtype != np.float64)

    @cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        """The different texts, and each cell's index among them."""
        if not self.is_text:
            numbers, codes = np.unique(self.stored, return_inverse=True)
            return list(map(number_text, numbers.tolist())), codes
        seen: defaultdict[str, int] = defaultdict(count().__next__)
        codes = np.fromiter(map(seen.__getitem__, self.stored), np.int64, len(self))
        return list(seen), codes

    def take(self, rows: Flags | Ints) -> Self:
        return replace(self, stored=self.stored[rows], lines=self.lines[rows])

    def error(self, wrong: Flags, problem: str, remedy: str) -> DataError:
        """Names the `wrong` rows. Their cells are quoted only for the center's own eyes."""
        found = quoted(self.take(np.flatnonzero(wrong)[:100]).distinct[0])
        where = describe_rows(self.lines[wrong], self.row_word)
        return DataError(f'{self.file}: column "{self.name}" {problem} in {where}. {remedy}', found)


@dataclass(frozen=True, eq=False)
class Table:
    file: str
    titles: Sequence[str]
    columns: Mapping[int, Column]  # those that were wanted, by their place among the titles
    separator: str | None = None  # of a text file
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    def column(self, name: str) -> Column:
        """Titles match whatever their case or spacing, but an exact one comes first."""
        loaded = self.columns.values()
        found = [column for column in loaded if column.name == name] or [
            column for column in loaded if plain(column.name) == plain(name)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(f'{self.file} has {len(found)} columns called "{name}". Keep one.')
        # Without a header the first row is a patient's, so its cells count as private.
        raise DataError(
            f'{self.file} has no column "{name}". Check that it has a header row, and give the '
            "column's name in the site file.",
            quoted(difflib.get_close_matches(name, self.titles, n=12, cutoff=0), 12),
        )


def quoted(cells: Sequence[str], most: int = _SHOWN) -> str:
    shown = ["".join(c if c.isprintable() else "?" for c in cell[:40]) for cell in cells if cell]
    return ", ".join(f'"{cell}"' for cell in shown[:most])


def describe_rows(lines: Ints, word: str = "row") -> str:
    shown = ", ".join(map(str, lines[:_SHOWN]))
    more = f" and {len(lines) - _SHOWN} more" if len(lines) > _SHOWN else ""
    return f"{word}{'s' if len(lines) > 1 else ''} {shown}{more}"


def check_rows(file: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise DataError(f"{file} has over {MOST_ROWS:,} rows. Export only the study's patients.")


@dataclass(frozen=True)
class Request:
    file: str  # as messages call it
    wanted: Wanted
    encoding: str | None = None
    sheet: str | None = None
    most_mib: int = DEFAULT_MIB

    def check_size(self, size: int, when: str = "") -> None:
        if size > self.most_mib * 2**20:
            raise DataError(
                f"{self.file} is over {self.most_mib} MiB{when}. Export only the rows and columns "
                "that the study needs, or raise max_table_mib at the top of the site file."
            )

    def library(self, name: str) -> ModuleType:
        try:
            return import_module(name)
        except ImportError:
            raise DataError(
                f"Reading {self.file} needs {name.partition('.')[0]}. Install fedsitl with its "
                "extra `formats`, or save the table as CSV."
            ) from None
