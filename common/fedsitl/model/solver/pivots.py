"""Pivoting within a working set until its optimum is reached."""

import math

from fedsitl.model.solver.algebra import add_scaled, dot
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.lanes import WIDTH, load, magnitude, store
from fedsitl.model.solver.line_search import bracket, collect, select, set_rates
from fedsitl.model.solver.state import BELOW, ON, PHANTOM, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.solver.vertex import exchange, is_worn, price, refactor

OPTIMAL, UNBOUNDED, TOO_FAR, STUCK, UNDER_WAY = range(5)


@step
def place(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, slot: int, side: float
) -> None:
    """Give an event a new side, keeping the excess in step."""
    i = near.patient[slot]
    change = (near.side[slot] == BELOW) * 1.0 - (side == BELOW) * 1.0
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
