"""Working through a large cohort in parts, or on a part of it."""

from collections.abc import Callable

import numpy as np

from fedsitl.model.arrays import Floats, Ints

# An array of levels × rows that is never held whole: it gives the part for some of the rows.
ByRows = Callable[[slice], Floats]

# So many rows are enough for a starting point, a covariance or a rough check.
ENOUGH_ROWS = 10_000


def batches(count: int, size: int = 4000) -> list[slice]:
    """Consecutive parts of `count` rows. Arrays of so many stay in the processor's cache."""
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def evenly_spaced(count: int) -> Ints:
    """All of so many rows, or `ENOUGH_ROWS`. A sample is sorted by time, so these span it."""
    return np.linspace(0, count - 1, min(count, ENOUGH_ROWS)).round().astype(np.int64)
