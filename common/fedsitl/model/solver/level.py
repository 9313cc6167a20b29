"""One level: solve on a working set, verify against everyone, and widen until both agree."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.pivots import OPTIMAL, STUCK, TOO_FAR, UNBOUNDED, descend
from fedsitl.model.solver.state import ABOVE, PHANTOM, Pace, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.solver.vertex import price, release_members, snap
from fedsitl.model.solver.working_set import (
    choose,
    copy_rows,
    find_radius,
    measure_gaps,
    settle_sides,
)

_MOST_ROUNDS = 100


@step
def restart(vertex: Vertex, patients: Patients) -> None:
    """Let go of the vertex, keeping its plane."""
    for k in range(len(vertex.members)):
        if vertex.members[k] != PHANTOM:
            patients.side[vertex.members[k]] = ABOVE
    release_members(vertex)


@step
def solve_level(
    problem: Problem,
    log_time: Floats,
    weights: Floats,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    tolerance: float,
    pace: Pace,
) -> tuple[int, Pace]:
    """Move to the optimal vertex. On OPTIMAL, residuals, sides and shares all belong to it."""
    wanted, radius, stride, size = pace
    usual = wanted
    for attempt in range(_MOST_ROUNDS):
        if price(vertex, weights, tolerance)[0] < 0:
            wanted = usual * (0.97 if attempt <= 1 else 1.2)
            return OPTIMAL, Pace(max(wanted, 32.0 + 4 * len(vertex.members)), radius, stride, size)
        bound = math.inf
        if 1.5 * wanted < problem.events:
            bound = find_radius(problem, patients, wanted, radius)
        if bound < math.inf or size < problem.events:
            size = choose(problem, patients, near, bound)
            copy_rows(problem, weights, near, size)
        if size == problem.events:
            bound = math.inf
        else:
            radius = bound
        measure_gaps(problem, patients, vertex, near, size, attempt)
        outcome, stride = descend(
            problem, weights, patients, vertex, near, size, bound, tolerance, stride
        )
        if outcome == STUCK:
            restart(vertex, patients)
        snap(vertex, problem.rows, log_time)
        settle_sides(problem, log_time, weights, vertex, patients)
        if outcome == UNBOUNDED:
            return UNBOUNDED, Pace(wanted, radius, stride, size)
        if outcome == TOO_FAR or attempt >= 2:
            wanted *= 2.0
    return STUCK, Pace(wanted, radius, stride, size)
