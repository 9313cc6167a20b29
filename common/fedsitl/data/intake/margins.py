"""Rows that a spreadsheet has beside its records: units under the header, and totals at the end."""

import re

import numpy as np

from fedsitl.data.intake.view import View
from fedsitl.data.tables.table import Column, describe_rows, plain
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags

_TOTAL = re.compile(
    r"((grand|sub|overall) ?)?(total[es]?|totaal|sum|summe|somme|suma|gesamt\w*|mean|average|median"
    r"|count|min(imum)?|max(imum)?|sd|all( patients)?|overall)\W*(\(.*\))?"
)
_LAST_ROWS = 8
_FEWEST_ROWS = 5
_NUMERIC = re.compile(
    r"[<>≤≥=\s+-]*[\d.,]*\d([eE][-+]?\d+)?|\d{1,4}[-/. ]?\w{1,9}[-/. ]?\d{2,4}([ T:].*)?"
)


def without_margins(view: View, is_tolerated: bool) -> View:
    """Such rows are an error, unless the site file lets rows go that are no patient's."""
    for find, kind in ((_units, "units or a second line of titles"), (_totals, "totals")):
        ids = view.column(view.spec.id)
        if len(ids) >= _FEWEST_ROWS and (found := find(view, ids)).any():
            rows = f"{ids.file}: {describe_rows(ids.lines[found], ids.row_word)}"
            what = f"{rows} {'hold' if found.sum() > 1 else 'holds'} {kind}, not a patient's data"
            if is_tolerated:
                view.findings.warnings.append(f"{what}, and is passed over.")
            else:
                view.findings.add(DataError(f"{what}. Remove that from the export."))
            view = view.narrowed(~found)
    return view


def _units(view: View, ids: Column) -> Flags:
    """The first row, if it has no patient's id, and words where the others have numbers."""
    found = np.zeros(len(ids), bool)
    first, *later = map(ids.text_at, range(_FEWEST_ROWS))
    has_digit = [any(map(str.isdigit, text)) for text in (first, *later)]
    if view.is_missing(first) or (not has_digit[0] and all(has_digit[1:])):
        for column in view.table.columns:
            top, *below = map(column.text_at, range(_FEWEST_ROWS))
            if _NUMERIC.fullmatch(top):
                return np.zeros(len(ids), bool)
            is_word = top == "-" or not view.is_missing(top)  # a dash is for "no unit"
            found[0] |= is_word and any(map(_NUMERIC.fullmatch, below))
    return found


def _totals(view: View, ids: Column) -> Flags:
    """The last rows, as far as they say so, or have no id and add up a column."""
    found = np.zeros(len(ids), bool)
    for row in range(len(ids) - 1, max(len(ids) - 1 - _LAST_ROWS, 1), -1):
        label = ids.text_at(row)
        if view.is_missing(label):
            found[row] = any(
                _TOTAL.fullmatch(plain(column.text_at(row))) or _adds_up(column, row)
                for column in view.table.loaded
            )
        else:  # among names or initials, Max is a patient
            found[row] = bool(_TOTAL.fullmatch(plain(label))) and (
                len(label) > 4 or any(map(str.isdigit, ids.text_at(0)))
            )
        if not found[row]:
            break
    return found


def _adds_up(column: Column, row: int) -> bool:
    """Whether the cell in this row is the sum of those above it."""

    def number(text: str) -> float:
        return float(text.replace(",", ".")) if re.fullmatch(r"-?\d{1,15}([.,]\d+)?", text) else 0

    numbers = column.each(number, float)[: row + 1]
    return bool(np.count_nonzero(numbers) > 2 and np.isclose(numbers[:-1].sum(), numbers[-1]))
