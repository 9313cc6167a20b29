"""Choosing the events near the plane, and checking afterwards that no other crossed it."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import add_scaled, fill, subtract_product
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.state import Patients, Problem, Vertex, WorkingSet


@step
def find_radius(problem: Problem, patients: Patients, wanted: float, guess: float) -> float:
    """A distance from the plane within which about `wanted` events lie."""
    residual, nearness = patients.residual, problem.nearness
    radius = guess
    for attempt in range(60):
        count = 0
        for i in range(problem.events):
            count += abs(residual[i]) * nearness[i] <= radius
        # Tied events come in blocks, so the count may never get close from above.
        if count >= 0.8 * wanted and (count <= 1.3 * wanted or attempt >= 4):
            return radius
        radius *= min(wanted / (count + 1.0), 4.0)
    return math.inf


@step
def choose(problem: Problem, patients: Patients, near: WorkingSet, radius: float) -> int:
    """List the events within `radius`, and the vertex's members wherever rounding put them."""
    residual, nearness, side = patients.residual, problem.nearness, patients.side
    size = 0
    for i in range(problem.events):
        near.patient[size] = i
        size += abs(residual[i] * side[i]) * nearness[i] <= radius
    return size


@step
def copy_rows(problem: Problem, weights: Floats, near: WorkingSet, size: int) -> None:
    for slot in range(size):
        i = near.patient[slot]
        near.weight[slot] = weights[i]
        for k in range(problem.rows.shape[1]):
            near.columns[k * size + slot] = problem.rows[i, k]


@step
def measure_gaps(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, size: int, salt: int
) -> None:
    """Start a search from the current plane.

    Each gap is widened by its own amount, far below the tolerance for ties. No two events then
    meet the plane at once, so every pivot lowers the objective and the search cannot cycle.
    """
    for slot in range(size):
        i = near.patient[slot]
        side = patients.side[i]
        gap = side * patients.residual[i]
        scramble = ((i + salt) * (i + 7919) % 1_000_003) * 2654435761 % 1048576
        near.gap[slot] = (gap if gap > problem.tie else 0.0) + (
            problem.tie * 1e-3 * (1.0 + scramble / 1048576)
        )
        near.side[slot] = side
        if side == 0:
            for k in range(len(vertex.members)):
                if vertex.members[k] == i:
                    near.slots[k] = slot
    fill(near.moved, 0.0)


@step
def settle_sides(
    problem: Problem, log_time: Floats, weights: Floats, vertex: Vertex, patients: Patients
) -> int:
    """Recompute every residual, move events that are on the wrong side, and count those."""
    residual, side = patients.residual, patients.side
    for i in range(len(residual)):
        residual[i] = log_time[i]
    subtract_product(residual, problem.columns, vertex.gamma)
    wrong = 0
    for i in range(problem.events):
        wrong += side[i] * residual[i] < -problem.tie
    if wrong:
        for i in range(problem.events):
            if side[i] * residual[i] < -problem.tie:
                side[i] = -side[i]
                add_scaled(vertex.excess, side[i] * weights[i], problem.rows[i])
    return wrong
