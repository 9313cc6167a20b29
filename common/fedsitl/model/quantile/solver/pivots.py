"""Pivoting within a working set, with a line search along each edge, until it is optimal."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.algebra import add_scaled, dot, panel_product
from fedsitl.model.quantile.solver.compilation import step
from fedsitl.model.quantile.solver.lanes import (
    WIDTH,
    broadcast,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    magnitude,
    store,
    total,
)
from fedsitl.model.quantile.solver.state import (
    BELOW,
    ON,
    PHANTOM,
    Patients,
    Problem,
    Vertex,
    WorkingSet,
)
from fedsitl.model.quantile.solver.vertex import exchange, is_worn, price, refactor

OPTIMAL, UNBOUNDED, TOO_FAR, STUCK, UNDER_WAY = range(5)

# Relative to the edge's length, a smaller rate is the rounding of a row parallel to the edge.
_LEAST_RATE = 1e-10
_ANY_REACH = 1e200


@step
def place(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, slot: int, side: float
) -> None:
    """Give an event a new side, keeping the excess in step."""
    i = near.patient[slot]
    change = (1.0 if near.side[slot] == BELOW else 0.0) - (1.0 if side == BELOW else 0.0)
    add_scaled(vertex.excess, change * near.weight[slot], problem.rows[i])
    patients.side[i] = side
    near.side[slot] = side


@step
def pivot(
    problem: Problem,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    size: int,
    leaving: int,
    direction: float,
    stop: int,
) -> None:
    """Move the plane along an edge to the event at place `stop` of the line search."""
    distance, entering = near.distance[stop], near.crossing[stop]
    for i in range(0, size, WIDTH):
        store(near.gap, i, magnitude(load(near.gap, i) - distance * load(near.rate, i)))
    for passed in range(stop):
        slot = near.crossing[passed]
        place(problem, patients, vertex, near, slot, -near.side[slot])
    if vertex.members[leaving] != PHANTOM:
        place(problem, patients, vertex, near, near.slots[leaving], -direction)
        near.gap[near.slots[leaving]] = distance
    place(problem, patients, vertex, near, entering, ON)
    near.slots[leaving] = entering
    add_scaled(vertex.gamma, direction * distance, vertex.inverse[leaving])
    exchange(vertex, leaving, near.patient[entering], problem.rows[near.patient[entering]])


@step
def descend(
    problem: Problem,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    size: int,
    radius: float,
    tolerance: float,
    stride: float,
    pivots: int,
) -> tuple[int, float]:
    """Pivot until the working set is optimal, the plane would leave `radius`, or `pivots` are made.

    `stride`, the usual length of a step per unit of slope, seeds each line search and is returned
    updated with the outcome.
    """
    for _ in range(pivots):
        leaving, violation = price(vertex, patients.weight, tolerance)
        if is_worn(vertex):
            if not refactor(vertex, problem.rows):
                return STUCK, stride
            continue
        if leaving < 0:
            return OPTIMAL, stride
        direction = math.copysign(1.0, violation)
        edge, length = vertex.inverse[leaving], math.sqrt(vertex.lengths[leaving])
        descent = abs(violation) - 0.5 * tolerance * length
        set_rates(near, size, edge, direction, length)
        slope = descent / length + 0.5
        reach = bracket(near, size, descent, 2.0 * stride * slope / length)
        count = collect(near, size, reach) if reach < math.inf else 0
        if count == 0:
            return (UNBOUNDED if radius == math.inf else TOO_FAR), stride
        stop = select(near, count, descent)
        distance = near.distance[stop]
        add_scaled(near.moved, direction * distance, edge)
        if dot(near.moved, near.moved) > radius * radius:
            return TOO_FAR, stride
        stride = 0.8 * stride + 0.2 * min(distance * length / slope, 20.0 * stride) + problem.tie
        pivot(problem, patients, vertex, near, size, leaving, direction, stop)
    return UNDER_WAY, stride


@step
def set_rates(near: WorkingSet, size: int, edge: Floats, direction: float, length: float) -> None:
    """For each slot, how fast its gap closes along the edge: direction × side × x·edge."""
    for i in range(0, size, WIDTH):
        rate = direction * load(near.side, i) * panel_product(near.panels, i, edge)
        store(near.rate, i, if_greater(magnitude(rate), _LEAST_RATE * length, rate))


@step
def resistance(near: WorkingSet, size: int, reach: float) -> float:
    """Σ weight × rate over the slots within `reach`: how much the objective's slope rises."""
    rise = broadcast(0.0)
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
    """Exchange two places of the line search."""
    near.crossing[a], near.crossing[b] = near.crossing[b], near.crossing[a]
    near.distance[a], near.distance[b] = near.distance[b], near.distance[a]


@step
def select(near: WorkingSet, count: int, descent: float) -> int:
    """The place of the event that ends the descent, with those passed moved in front of it.

    That is a weighted quickselect: the nearest event at which Σ weight × rate reaches `descent`.
    """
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
        rise = near.weight[slot] * near.rate[slot]
        if passed >= descent:
            high = split - 1
        elif passed + rise >= descent or split == high:
            return split
        else:
            descent -= passed + rise
            low = split + 1
    return low
