"""From a caller's design to the solver's: events first, orthogonal columns, padded."""

import math
from typing import Any

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.quantile.solver.algebra import add_scaled, dot, put_in_panel, scale
from fedsitl.model.quantile.solver.compilation import entry, step
from fedsitl.model.quantile.solver.lanes import WIDTH
from fedsitl.model.quantile.solver.state import Problem

COLLINEAR = 1e-9


@step
def events_first(event: Flags, order: Ints) -> int:
    """Fill `order` with the patients who had an event, then the others. Returns the events."""
    placed = events = 0
    for wanted in (True, False):
        events = placed
        for i in range(len(event)):
            if event[i] == wanted:
                order[placed] = i
                placed += 1
    return events


@step
def whiten(columns: Floats, n: int, recipes: Floats, novelty: Floats) -> None:
    """Modified Gram-Schmidt on `columns` (p × n), in place, to a mean square of one.

    Row k of `recipes` gives new column k in terms of the old ones. `novelty[k]` is the part of
    column k's length that the columns before it do not explain. Every patient's row goes through
    the same arithmetic, so duplicate rows stay duplicates.
    """
    for k in range(len(columns)):
        column, recipe = columns[k], recipes[k]
        largest = 1e-300
        for i in range(n):
            largest = max(largest, abs(column[i]))
        recipe[k] = 1.0 / largest
        scale(column, recipe[k])
        before = dot(column, column)
        for earlier in range(k):
            if novelty[earlier] > COLLINEAR:
                overlap = dot(column, columns[earlier]) / n
                add_scaled(column, -overlap, columns[earlier])
                add_scaled(recipe, -overlap, recipes[earlier])
        after = dot(column, column)
        novelty[k] = math.sqrt(after / before) if before > 0.0 else 0.0
        if novelty[k] > COLLINEAR:
            scale(column, math.sqrt(n / after))
            scale(recipe, math.sqrt(n / after))


@entry
def arrange(
    design: Floats, log_time: Floats, event: Flags, columns: Floats, fields: tuple[Any, ...]
) -> tuple[int, float, Floats]:
    """Fill in a `Problem`'s leading `fields`. Returns its events and tie, and each novelty."""
    order, rows, panels, nearness, times, unwhiten = fields
    n, p = design.shape
    events, longest, least = events_first(event, order), 0.0, 1.0
    for i in range(n):
        for k in range(p):
            columns[k, i] = design[order[i], k]
        times[0, i] = log_time[order[i]]
        longest = max(longest, abs(times[0, i]))
    recipes, novelty = np.zeros(unwhiten.shape), np.zeros(p)
    whiten(columns, n, recipes, novelty)
    for i in range(n):
        for k in range(p):
            rows[i, k] = columns[k, i]
        put_in_panel(panels, i, rows[i])
        nearness[i] = 1.0 / (math.sqrt(dot(rows[i], rows[i]) / p) + 1e-9)
    for k in range(p):
        least = min(least, novelty[k])
        for c in range(p):
            unwhiten[c, k] = recipes[k, c]
    # Whitening magnifies the design's rounding by 1 / novelty, and ties must survive that.
    return events, max(2e-11, 2e-15 / least) * (longest if longest > 0.0 else 1.0), novelty


def prepare(
    design: Floats, log_time: Floats, event: Flags, increments: Floats, fractional: bool
) -> tuple[Problem, Floats]:
    """The problem, and each column's novelty: at most COLLINEAR if earlier columns explain it."""
    n, p = design.shape
    height, width = n + -n % WIDTH, p + -p % WIDTH
    # NumPy, unlike numba, asks for huge pages, which large designs stream through much faster.
    fields = (
        np.empty(n, np.int64),
        np.zeros((n, width)),
        np.zeros((height // WIDTH, p + p % 2, WIDTH)),
        np.zeros(height),
        np.zeros((1, height)),
        np.zeros((p, width)),
    )
    given = _plain(design), _plain(log_time), _plain(event)
    events, tie, novelty = arrange(*given, np.zeros((p, height)), fields)
    return Problem(*fields, increments, events, fractional, tie), novelty


def _plain(array: Any) -> Any:
    """Contiguous and writable, since each other kind of array would be compiled anew."""
    return array if array.flags.carray else array.copy()
