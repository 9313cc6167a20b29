"""Turning a design into orthogonal columns of equal length, so that its scaling cannot matter."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import add_scaled, dot, fill, scale
from fedsitl.model.solver.compilation import entry

COLLINEAR = 1e-9


@entry
def whiten(columns: Floats, recipes: Floats, novelty: Floats) -> None:
    """Modified Gram-Schmidt on `columns` (p × n), in place, to a mean square of one.

    Row k of `recipes` (p × p) gives new column k in terms of the old ones. `novelty[k]` is the
    part of column k's length that the columns before it do not explain. Every patient's row goes
    through the same arithmetic, so duplicate rows stay duplicates.
    """
    p, n = columns.shape
    for k in range(p):
        column, recipe = columns[k], recipes[k]
        fill(recipe, 0.0)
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
