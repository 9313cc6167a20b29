"""A table as it was stored, with the row that each cell came from, and how to ask for one."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numpy as np

from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Ints

Cells = np.ndarray[Any, Any]

MOST_ROWS = 20_000_000
# A column that was not asked for is kept only if it has few enough different cells to be a code.
MOST_CODES = 10_000

_SHOWN = 5
_ANY_TITLE = re.compile(".+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

DEFAULT_MIB = 256


def plain(text: str) -> str:
    """Text as it is compared: whatever its case, spacing, or way of writing an accent."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.casefold().split())


def number_text(number: float) -> str:
    """As it would be typed: 7 rather than 7.0, and nothing for NaN."""
    return "" if number != number else repr(number).removesuffix(".0")


def words(title: str) -> list[str]:
    """Those of a title such as OS_CNSR, isCensored or gfr3."""
    return re.findall(r"[^\W\d_]+|\d+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)))


@dataclass(frozen=True)
class Wanted:
    """The columns to load, by title or by pattern. Without either, all are."""

    names: tuple[str, ...] = ()
    patterns: tuple[re.Pattern[str], ...] = ()
    others: bool = False  # also the rest, as far as they may be codes and there is room
    ids: tuple[str, ...] = ()  # those of `names` that must stay text
    decimals: str = ".,"  # the decimal marks that the site file allows
    needs_rows: bool = True  # whether titles without any row under them are an error

    def __or__(self, other: "Wanted") -> "Wanted":
        names, patterns = self.names + other.names, self.patterns + other.patterns
        decimals = "".join(mark for mark in self.decimals if mark in other.decimals)
        others, needs_rows = self.others or other.others, self.needs_rows or other.needs_rows
        return Wanted(names, patterns, others, self.ids + other.ids, decimals, needs_rows)

    def places(self, titles: Sequence[str]) -> list[int]:
        names = set(map(plain, self.names))
        patterns = self.patterns if names or self.patterns else (_ANY_TITLE,)
        return [
            place
            for place, title in enumerate(map(plain, titles))
            if title in names or any(pattern.fullmatch(title) for pattern in patterns)
        ]

    def other_places(self, titles: Sequence[str]) -> list[int]:
        taken = set(self.places(titles))
        return [p for p, title in enumerate(titles) if self.others and title and p not in taken]


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` are floats where the format knows numbers from text, else indices into `texts`."""

    file: str
    name: str
    cells: Cells
    lines: Ints
    texts: Sequence[str] | None = None  # trimmed, each once, in order of appearance
    labels: Mapping[str, str] = field(default_factory=dict)  # of SPSS's or Stata's codes
    unit: str | None = None  # of a duration whose type gives one
    row_word: str = "row"
    has_numbers: bool = False  # some of the texts were numbers, and so have a decimal point
    caption: str = ""  # the variable's label in SAS, Stata or SPSS

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_text(self) -> bool:
        return self.texts is not None

    @property
    def filled(self) -> Flags:
        if self.texts is None:
            return ~np.isnan(self.cells)
        return self.cells != (self.texts.index("") if "" in self.texts else -1)

    @cached_property
    def distinct(self) -> tuple[list[str], Ints]:
        """The different texts, and each cell's index among them."""
        if self.texts is None:
            numbers, codes = np.unique(self.cells, return_inverse=True)
            return list(map(number_text, numbers.tolist())), codes
        present = np.zeros(len(self.texts), bool)
        present[self.cells] = True
        if present.all():
            return list(self.texts), self.cells
        texts = [self.texts[index] for index in np.flatnonzero(present).tolist()]
        return texts, (np.cumsum(present) - 1)[self.cells]

    def each(self, function: Callable[[str], Any], kind: type = bool) -> Cells:
        """A function of each row's text, which is called once for each different one."""
        texts, codes = self.distinct
        outcomes: Cells = np.array(list(map(function, texts)), kind)
        if not outcomes.any():  # as for most checks, which then need not visit each row
            return np.zeros((len(codes), *outcomes.shape[1:]), kind)
        return outcomes.take(codes, axis=0)

    def label_of(self, text: str) -> str:
        return self.labels.get(text, text)

    @property
    def subject(self) -> str:
        """How a message about it begins."""
        return f'{self.file}: column "{self.name}"'

    def text_at(self, row: int) -> str:
        cell = self.cells[row].item()
        return number_text(cell) if self.texts is None else self.texts[cell]

    def take(self, rows: Flags | Ints) -> Self:
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def describe(self, rows: Flags, problem: str, remedy: str) -> str:
        """Names the rows, and no cell."""
        where = describe_rows(self.lines[rows], self.row_word)
        return f"{self.subject} {problem} in {where}. {remedy}"

    def error(self, wrong: Flags, problem: str, remedy: str) -> DataError:
        """Names the `wrong` rows. Their cells are quoted only for the center's own eyes."""
        found = dict.fromkeys(map(self.text_at, np.flatnonzero(wrong)[:100].tolist()))
        return DataError(self.describe(wrong, problem, remedy), quoted(list(found)))


@dataclass(frozen=True, eq=False)
class Table:
    file: str
    titles: Sequence[str]
    columns: Sequence[Column]  # those that were wanted
    separator: str | None = None  # of a text file
    notes: tuple[str, ...] = ()
    others: Sequence[Column] = ()  # see `Wanted.others`
    decimal: str | None = None  # the mark of a text file's columns that came as floats

    def __len__(self) -> int:
        return max(map(len, self.columns), default=0)

    @property
    def loaded(self) -> list[Column]:
        return [*self.columns, *self.others]

    def with_each(self, change: Callable[[Column], Column]) -> Self:
        columns, others = list(map(change, self.columns)), list(map(change, self.others))
        return replace(self, columns=columns, others=others)

    def column(self, name: str) -> Column:
        """Titles match whatever their case or spacing, but an exact one comes first."""
        alike = [column for column in self.columns if plain(column.name) == plain(name)]
        found = [column for column in alike if column.name == name] or alike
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


def describe_rows(lines: Ints | Sequence[object], word: str = "row") -> str:
    shown = ", ".join(map(str, lines[:_SHOWN]))
    more = f" and {len(lines) - _SHOWN} more" if len(lines) > _SHOWN else ""
    return f"{word}{'s' if len(lines) > 1 else ''} {shown}{more}"


class NotATableError(DataError):
    """A file is of another kind, or too large to be opened."""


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
            raise NotATableError(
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
