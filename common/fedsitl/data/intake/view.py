"""A table as one part of the site file sees it, and what turns up while it is read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fedsitl.data.codes import MISSING, spelling
from fedsitl.data.specs import TableSpec
from fedsitl.data.tables.table import Column, Table, quoted
from fedsitl.errors import DataError, raise_problems
from fedsitl.model.arrays import Flags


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

    def note(self, column: Column, text: str) -> None:
        self.notes.append(f'{column.file}: column "{column.name}" {text}')

    def raise_any(self) -> None:
        raise_problems(self.problems)


@dataclass(frozen=True, eq=False)
class View:
    table: Table
    spec: TableSpec
    findings: Findings
    rows: Flags | None = None  # None is all

    def column(self, name: str) -> Column:
        column = self.table.column(name)
        return column if self.rows is None else column.take(self.rows)

    def selected(self) -> Self:
        """The rows that `where` asks for."""
        rows = None
        for name, given in self.spec.where.items():
            column, codes = self.table.column(name), given if isinstance(given, tuple) else (given,)
            matching = holds(column, codes)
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
        texts, codes = column.distinct
        return np.array([spelling(text) in self.missing_codes for text in texts], bool)[codes]


def holds(column: Column, given: Iterable[object]) -> Flags:
    """Which cells are one of these codes, or have one as their label."""
    wanted = set(map(spelling, given))
    texts, codes = column.distinct
    names = ({spelling(text), spelling(column.labels.get(text, text))} for text in texts)
    return np.array([bool(own & wanted) for own in names], bool)[codes]
