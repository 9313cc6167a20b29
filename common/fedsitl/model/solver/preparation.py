"""From a caller's design to the solver's: events first, orthogonal columns, padded."""

import math

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.solver.algebra import add_scaled, dot, padded, put_in_panel, scale
from fedsitl.model.solver.compilation import entry, step
from fedsitl.model.solver.lanes import WIDTH

COLLINEAR = 1e-9


@step
def events_first(event: Flags, order: Ints) -> None:
    placed = 0
    for wanted in (True, False):
        for i in range(len(event)):
            if event[i] == wanted:
                order[placed] = i
                placed += 1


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
def prepare(
    design: Floats, log_time: Floats, event: Flags
) -> tuple[tuple[Ints, Floats, Floats, Floats, Floats, Floats], Floats, float]:
    """The leading fields of a `Problem`, each column's novelty, and the tolerance for ties."""
    n, p = design.shape
    order = np.empty(n, np.int64)
    events_first(event, order)
    columns, times = np.zeros((p, padded(n))), np.zeros((len(log_time), padded(n)))
    longest = 0.0
    for i in range(n):
        for k in range(p):
            columns[k, i] = design[order[i], k]
    for level in range(len(log_time)):
        for i in range(n):
            times[level, i] = log_time[level, order[i]]
            longest = max(longest, abs(times[level, i]))
    recipes, unwhiten, novelty = np.zeros((p, padded(p))), np.zeros((p, padded(p))), np.zeros(p)
    whiten(columns, n, recipes, novelty)
    rows, nearness = np.zeros((n, padded(p))), np.zeros(padded(n))
    panels = np.zeros((padded(n) // WIDTH, p + p % 2, WIDTH))
    for i in range(n):
        for k in range(p):
            rows[i, k] = columns[k, i]
        put_in_panel(panels, i, rows[i])
        nearness[i] = 1.0 / (math.sqrt(dot(rows[i], rows[i]) / p) + 1e-9)
    least = 1.0
    for k in range(p):
        least = min(least, novelty[k])
        for c in range(p):
            unwhiten[c, k] = recipes[k, c]
    # Whitening magnifies the design's rounding by 1 / novelty, and ties must survive that.
    tie = max(2e-11, 2e-15 / least) * (longest if longest > 0.0 else 1.0)
    return (order, rows, panels, nearness, times, unwhiten), novelty, tie
