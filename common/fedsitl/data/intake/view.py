"""A table as one part of the site file sees it, and what turns up while it is read."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fedsitl.data.codes import MISSING, spelling
from fedsitl.data.specs import AS_WRITTEN, TableSpec
from fedsitl.data.tables.table import MOST_CODES, Column, Table, plain, quoted
from fedsitl.errors import DataError, raise_problems
from fedsitl.model.arrays import Flags, Floats, Ints


@dataclass
class Findings:
    """Notes say how something was read, and warnings what looks wrong. Neither quotes a cell."""

    problems: list[DataError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unused: dict[str, int] = field(default_factory=dict)  # measurements, by reason

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """An error ends the block and is kept, so that the next block can be tried."""
        try:
            yield
        except DataError as error:
            self.add(error)

    def add(self, problem: DataError) -> None:
        if str(problem) not in map(str, self.problems):
            self.problems.append(problem)

    def refuse(self, column: Column, wrong: Flags, problem: str, remedy: str) -> None:
        if wrong.any():
            self.add(column.error(wrong, problem, remedy))

    def warn(self, column: Column, odd: Flags, problem: str, remedy: str) -> None:
        if odd.any():
            self.warnings.append(column.describe(odd, problem, remedy))

    def note(self, column: Column, text: str) -> None:
        self.notes.append(f"{column.subject} {text}")

    def raise_any(self) -> None:
        raise_problems(self.problems)


@dataclass(frozen=True, eq=False)
class View:
    table: Table
    spec: TableSpec
    findings: Findings
    rows: Flags | None = None  # None is all

    @property
    def places(self) -> Ints:
        """Where its rows are in the table."""
        return np.arange(len(self.table)) if self.rows is None else np.flatnonzero(self.rows)

    def column(self, name: str) -> Column:
        column = self.table.column(name)
        return column if self.rows is None else column.take(self.rows)

    def others(self, *named: str) -> list[Column]:
        """The columns that may hold codes or the result as it was written, but for these."""
        skipped = set(map(plain, named))
        columns = (
            column if self.rows is None else column.take(self.rows)
            for column in self.table.loaded
            if plain(column.name) not in skipped
        )
        return [c for c in columns if AS_WRITTEN.fullmatch(plain(c.name)) or _may_hold_codes(c)]

    def selected(self) -> Self:
        """The rows that `where` asks for. There "" is an empty cell, however that is written."""
        rows = None
        for name, given in self.spec.where.items():
            column, codes = self.table.column(name), given if isinstance(given, tuple) else (given,)
            matching = holds(column, (*codes, *self.missing_codes) if "" in codes else codes)
            rows = matching if rows is None else rows & matching
            if not rows.any():
                raise DataError(
                    f'{column.file}: no row has {" or ".join(map(str, codes))} in column "{name}". '
                    "Correct `where` in the site file.",
                    quoted(column.distinct[0], 12),
                )
        return replace(self, rows=rows)

    def narrowed(self, kept: Flags) -> Self:
        """Those of its present rows that are flagged."""
        rows = np.ones(len(kept), bool) if self.rows is None else self.rows.copy()
        rows[np.flatnonzero(rows)] = kept
        return replace(self, rows=rows)

    @cached_property
    def missing_codes(self) -> frozenset[str]:
        return MISSING | set(map(spelling, self.spec.missing_values))

    def missing(self, column: Column) -> Flags:
        if not (column.is_text or self.spec.missing_values):
            return np.isnan(column.cells)
        return column.each(lambda text: spelling(text) in self.missing_codes)


def _may_hold_codes(column: Column) -> bool:
    head = column.take(np.arange(min(len(column), 2 * MOST_CODES)))
    return len(head.distinct[0]) <= MOST_CODES


def holds(column: Column, given: Iterable[object]) -> Flags:
    """Which cells are one of these codes, or have one as their label."""
    wanted = set(map(spelling, given))
    return column.each(
        lambda text: not wanted.isdisjoint(map(spelling, (text, column.label_of(text))))
    )


def looked_up(column: Column, numbers: Mapping[str, float]) -> Floats:
    """The number for each cell's code, or else for its label, or else NaN."""
    known = {spelling(code): number for code, number in numbers.items()}

    def number(text: str) -> float:
        return known.get(spelling(text), known.get(spelling(column.label_of(text)), np.nan))

    return column.each(number, float)
