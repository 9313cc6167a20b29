"""Columns beside the values that mark some of them as only a limit, such as an operator."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from fedsitl.data.codes import spelling
from fedsitl.data.intake.values import BOUND, limit_in, treat_limits
from fedsitl.data.intake.view import View
from fedsitl.data.tables.table import Column, words
from fedsitl.model.arrays import Flags, Floats, Ints

# Below, and above. The numbers are OMOP's concepts for <, <=, > and >=.
_SIGNS = (r"(<|≤|&lt;)=?|=<|4171756|4171754", r"(>|≥|&gt;)=?|=>|4172704|4171755")
_WORDS = (
    r"l[te]q?|<=? ?[a-z][^>]*|(less|lower|below|under)\b.*|b(lo?[dq]|ql|dl)|l?lo[dq]|n\.?d\.?"
    r"|(not |un)detect.*",
    r"g[te]q?|>=? ?[a-z].*|(greater|more|higher|above|over)\b.*|alo?q|ulo[dq]",
)
_TITLE = re.compile(
    r"operator|comparator|qualifier|modifier|prefix|limit|detect|cens|lo[dq]|b[lq]{2}"
)
_OF_THE_NORMAL_RANGE = {"ref", "reference", "range", "normal", "norm"}
_MOST_MARKS = 6
_MANY_VALUES = 20
_AGREEING = 0.99  # the share of rows in which a result as written must be the value itself
_MARKS = "marks a value as only a limit"


def fill_written_limits(
    view: View, column: Column, values: Floats, wanted: Flags, others: Sequence[Column]
) -> list[str]:
    """Fills empty `values` from a column that has the result as a limit, and returns its name.

    So SDTM writes <3.42 in LBSTRESC, and nothing in LBSTRESN. `wanted` are the rows in the domain.
    """
    if not (np.isnan(values) & wanted).any():
        return []
    empty, found = wanted & view.missing(column), []
    for other in others:
        for sides, numbers in _readings(other):
            if sides[empty].any():
                found.append((_agreement(values, sides, numbers), other, sides, numbers))
    if not found:
        return []
    agreement, other, sides, numbers = max(found, key=lambda option: option[0])
    sides = np.where(empty, sides, 0).astype(np.int64)
    if agreement >= _AGREEING:
        values[sides != 0] = numbers[sides != 0]
        problem = f'has a limit where "{column.name}" is empty'
        values[treat_limits(view, other, values, sides, problem)] = np.nan
        return [other.name]
    if agreement > 0.5 or "orres" in other.name.lower():
        remedy = f'Write it in "{column.name}", as <5 or >60, or else the row is unused.'
        view.findings.warn(other, sides != 0, "has a limit, perhaps in another unit,", remedy)
    return []


def _readings(column: Column) -> list[Floats]:
    """If any cell is a limit: for each decimal mark, every row's side and number, as 2 × rows."""
    if not any(map(BOUND.match, column.distinct[0])):
        return []
    return [column.each(partial(limit_in, mark=mark), float).T for mark in ".,"]


def _agreement(values: Floats, sides: Floats, numbers: Floats) -> float:
    """How often another column repeats the values, unlike a normal range or another test."""
    measured, both = (sides == 0) & ~np.isnan(numbers), ~np.isnan(numbers + values)
    if not both.any():  # it is filled only where the result is no number
        return float(not measured.any())
    compared = both & measured if (both & measured).any() else both
    return float(np.isclose(numbers, values, rtol=0.01)[compared].mean())


def treat_marked_limits(
    view: View, column: Column, values: Floats, used: Flags, others: Sequence[Column]
) -> list[str]:
    """Applies `beyond_limit` to `values` in place. Returns the names of the columns that marked."""
    names, untreated = [], used.copy()
    if column.is_text and others:  # a cell such as <5 has been treated already
        untreated &= ~column.each(lambda text: bool(BOUND.match(text)))
    for other in others:
        side, is_sure = _marked(other, values, used)
        if side.any():
            names.append(other.name)
        side[~untreated] = 0
        if is_sure:
            values[treat_limits(view, other, values, side, _MARKS)] = np.nan
            untreated &= side == 0
        else:
            remedy = f'If so, write those in "{column.name}" as <5 or >60, and set beyond_limit.'
            view.findings.warn(other, side != 0, "may mark a value as only a limit", remedy)
    return names


def _marked(other: Column, values: Floats, used: Flags) -> tuple[Ints, bool]:
    """For each row −1, 0 or 1, and whether the evidence is strong."""
    title = words(other.name)
    if _OF_THE_NORMAL_RANGE.isdisjoint(title) and used.any():
        side = _sides(other, _SIGNS, used)
        if side.any():
            return side, not _cuts_a_range(side[used], values[used])
        if (side := _as_written(other, values, used)).any():
            return side, True
        side = _sides(other, _WORDS, used)
        if side.any() and _is_piled(values[side != 0]) and (side != 0).sum() < used.sum():
            return side, True
        if 1 < len(other.distinct[0]) <= _MOST_MARKS:
            is_titled = bool(_TITLE.search("".join(title)))
            return _piled_at_an_end(other, values, used, is_titled), is_titled
    return np.zeros(len(used), np.int64), False


def _sides(other: Column, patterns: tuple[str, str], used: Flags) -> Ints:
    def side(text: str) -> int:
        code = spelling(other.label_of(text))
        below, above = (bool(re.fullmatch(pattern, code)) for pattern in patterns)
        return above - below

    return np.where(used, other.each(side, np.int8), 0)


def _as_written(other: Column, values: Floats, used: Flags) -> Ints:
    """From the result as the lab wrote it, such as >60 beside the number 60."""
    side = np.zeros(len(used), np.int64)
    for sides, limits in _readings(other):
        bounded = used & (sides != 0)
        if bounded.any() and np.mean(limits[bounded] == values[bounded]) > 0.9:
            side = np.where(bounded, sides, side).astype(np.int64)
    return side


def _is_piled(values: Floats) -> bool:
    """An assay has one limit or a few, so its marked values repeat."""
    return len(np.unique(values)) <= max(1, len(values) // 5)


def _cuts_a_range(side: Ints, values: Floats) -> bool:
    """Some labs write < and > for a result outside the normal range, which is a measured one."""
    inside = values[side == 0]
    if not len(inside):
        return not _is_piled(values)
    outside = np.where(side < 0, values < inside.min(), values > inside.max())[side != 0]
    return bool(outside.all()) and len(np.unique(values[side != 0])) > _MOST_MARKS


def _piled_at_an_end(other: Column, values: Floats, used: Flags, is_titled: bool) -> Ints:
    """A code that we do not know shows itself by its values: all alike, and beyond the others."""
    texts, codes = other.distinct
    side = np.zeros(len(used), np.int64)
    for code in range(len(texts)):
        coded = used & (codes == code)
        marked = values[np.flatnonzero(coded)[:1000]]
        if not len(marked) or not _is_piled(marked) or not len(rest := values[used & ~coded]):
            continue
        if is_titled:
            low, high = np.quantile(rest, [0.05, 0.95])
        elif len(marked) >= 10 and not np.ptp(marked) and len(np.unique(rest)) > _MANY_VALUES:
            low, high = rest.min(), rest.max()
        else:
            continue
        if len(np.unique(marked)) <= min(_MOST_MARKS, len(np.unique(rest)) - 1):
            side[coded] = int(marked.min() >= high) - int(marked.max() <= low)
    return side
