"""How far to go along an edge: a weighted selection among the events that the plane would pass."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import panel_product
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.lanes import (
    WIDTH,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    magnitude,
    spread,
    store,
    total,
)
from fedsitl.model.solver.state import WorkingSet

# Relative to the edge's length, a smaller rate is the rounding of a row parallel to the edge.
_LEAST_RATE = 1e-10
_ANY_REACH = 1e200


@step
def set_rates(near: WorkingSet, size: int, edge: Floats, direction: float, length: float) -> None:
    for i in range(0, size, WIDTH):
        rate = direction * load(near.side, i) * panel_product(near.panels, i, edge)
        store(near.rate, i, if_greater(magnitude(rate), _LEAST_RATE * length, rate))


@step
def resistance(near: WorkingSet, size: int, reach: float) -> float:
    """How much the objective's slope rises within `reach` along the edge."""
    rise = spread(0.0)
    for i in range(0, size, WIDTH):
        rate = load(near.rate, i)
        rise += if_greater(rate * reach, load(near.gap, i), rate * load(near.weight, i))
    return total(rise)


@step
def bracket(near: WorkingSet, size: int, descent: float, guess: float) -> float:
    """A reach within which the slope turns upwards, or infinity if it never does."""
    reach = guess
    for attempt in range(8):
        met = resistance(near, size, reach)
        if met >= descent:
            return reach
        reach = reach * min(3.0, 1.5 * descent / met) if attempt < 6 else _ANY_REACH
    return math.inf


@step
def collect(near: WorkingSet, size: int, reach: float) -> int:
    """List the slots within reach, with their distances, and count them."""
    count = 0
    for start in range(0, size, 64):  # one word of flags at a time spares most branches
        bits = 0
        for i in range(start, min(start + 64, size), WIDTH):
            bits |= greater_bits(load(near.rate, i) * reach, load(near.gap, i)) << (i - start)
        while bits:
            slot = start + lowest_bit(bits)
            bits &= bits - 1
            near.crossing[count] = slot
            near.distance[count] = near.gap[slot] / near.rate[slot]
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
        swap(near, (low + high) >> 1, high)
        pivot, split, passed = near.distance[high], low, 0.0
        for i in range(low, high):  # without a branch, which would be guessed wrong half the time
            slot, nearer = near.crossing[i], near.distance[i] < pivot
            passed += nearer * near.weight[slot] * near.rate[slot]
            swap(near, i, split)
            split += nearer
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
