"""How far to go along an edge: a weighted selection among the events that the plane would pass."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import fill, subtract_product
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.state import WorkingSet

# Relative to the edge's length, a smaller rate is the rounding of a row parallel to the edge.
_LEAST_RATE = 1e-10


@step
def set_rates(near: WorkingSet, size: int, edge: Floats, direction: float, length: float) -> None:
    rate, side = near.rate[:size], near.side
    fill(rate, 0.0)
    subtract_product(rate, near.columns, edge)
    least = _LEAST_RATE * length
    for i in range(size):
        closing = -direction * side[i] * rate[i]
        rate[i] = closing if abs(closing) > least else 0.0


@step
def resistance(near: WorkingSet, size: int, reach: float) -> float:
    """How much the objective's slope rises within `reach` along the edge."""
    rate, gap, weight = near.rate, near.gap, near.weight
    total = 0.0
    for i in range(size):
        push = weight[i] * rate[i]
        total += push if rate[i] * reach > gap[i] else 0.0
    return total


@step
def bracket(near: WorkingSet, size: int, descent: float, guess: float) -> float:
    """A reach within which the slope turns upwards, or infinity if it never does."""
    reach = guess
    for _ in range(6):
        met = resistance(near, size, reach)
        if met >= descent:
            return reach
        reach *= 3.0 if 3.0 * met < descent else 1.5 * descent / met
    return 1e200 if resistance(near, size, 1e200) >= descent else math.inf


@step
def collect(near: WorkingSet, size: int, reach: float) -> int:
    """List the slots within reach, with their distances, and count them."""
    rate, gap, crossing = near.rate, near.gap, near.crossing
    count = 0
    for i in range(size):
        if rate[i] * reach > gap[i]:
            crossing[count] = i
            near.distance[count] = gap[i] / rate[i]
            count += 1
    return count


@step
def swap(near: WorkingSet, a: int, b: int) -> None:
    near.crossing[a], near.crossing[b] = near.crossing[b], near.crossing[a]
    near.distance[a], near.distance[b] = near.distance[b], near.distance[a]


@step
def select(near: WorkingSet, count: int, descent: float) -> int:
    """The place of the event that ends the descent, with those passed moved in front of it."""
    low, high = 0, count - 1
    while low < high:
        swap(near, (low + high) // 2, high)
        pivot, split, passed = near.distance[high], low, 0.0
        for i in range(low, high):
            if near.distance[i] < pivot:
                slot = near.crossing[i]
                passed += near.weight[slot] * near.rate[slot]
                swap(near, i, split)
                split += 1
        swap(near, split, high)
        slot = near.crossing[split]
        own = near.weight[slot] * near.rate[slot]
        if passed >= descent:
            high = split - 1
        elif passed + own >= descent or split == high:
            return split
        else:
            descent -= passed + own
            low = split + 1
    return low
