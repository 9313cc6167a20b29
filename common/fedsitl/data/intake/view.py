"""A table as one part of the site file sees it: its rows, and its conventions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fedsitl.data.coding import MISSING, spelling
from fedsitl.data.intake.findings import Findings
from fedsitl.data.specs import TableSpec
from fedsitl.data.tables.table import Column, Table, quoted
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags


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
