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
from fedsitl.model.arrays import Flags, Floats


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

    def doubt(self, column: Column, text: str) -> None:
        """A warning about the column as a whole."""
        self.warnings.append(f"{column.subject} {text}")

    def note(self, column: Column, text: str) -> None:
        self.notes.append(f"{column.subject} {text}")

    def raise_any(self) -> None:
        raise_problems(self.problems)


@dataclass(frozen=True, eq=False)
class View:
    table: Table
    spec: TableSpec
    findings: Findings
    whole: Table | None = None  # the table as it was read, if this one has only some of its rows

    def column(self, name: str) -> Column:
        return self.table.column(name)

    def others(self, *named: str) -> list[Column]:
        """The columns that may hold codes or the result as it was written, but for these."""
        skipped = set(map(plain, named))
        columns = (column for column in self.table.loaded if plain(column.name) not in skipped)
        return [c for c in columns if AS_WRITTEN.fullmatch(plain(c.name)) or _may_hold_codes(c)]

    def where(self) -> Flags:
        """The rows that `where` asks for. There "" is an empty cell, however that is written."""
        rows = np.ones(len(self.table), bool)
        for name, given in self.spec.where.items():
            column, codes = self.column(name), given if isinstance(given, tuple) else (given,)
            rows = holds(column, (*codes, *self.missing_codes) if "" in codes else codes) & rows
            if not rows.any():
                raise DataError(
                    f'{column.file}: no row has {" or ".join(map(str, codes))} in column "{name}". '
                    "Correct `where` in the site file.",
                    quoted(column.distinct[0], 12),
                )
        return rows

    def selected(self) -> Self:
        return self.narrowed(self.where())

    def narrowed(self, kept: Flags) -> Self:
        """Those of its rows that are flagged. Without a copy if all are."""
        if kept.all():
            return self
        table = self.table.with_each(lambda column: column.take(kept))
        return replace(self, table=table, whole=self.whole or self.table)

    @cached_property
    def missing_codes(self) -> frozenset[str]:
        return MISSING | set(map(spelling, self.spec.missing_values))

    def missing(self, column: Column) -> Flags:
        if not (column.is_text or self.spec.missing_values):
            return np.isnan(column.cells)
        return column.each(self.is_missing)

    def is_missing(self, text: str) -> bool:
        return spelling(text) in self.missing_codes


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
