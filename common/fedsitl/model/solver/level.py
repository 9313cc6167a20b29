"""One level: solve on a working set, verify against everyone, and widen until both agree."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.pivots import OPTIMAL, STUCK, TOO_FAR, UNBOUNDED, descend
from fedsitl.model.solver.state import ABOVE, PHANTOM, Pace, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.solver.vertex import price, release_members, snap
from fedsitl.model.solver.working_set import (
    find_radius,
    gather,
    measure_gaps,
    settle_sides,
)

_MOST_ROUNDS = 100
# Gathering a working set pays only if it leaves out most of many events.
_WORTH_CHOOSING, _FEW_EVENTS = 2.5, 400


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
    moved: bool,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    tolerance: float,
    pace: Pace,
) -> tuple[int, Pace]:
    """Go to the optimal vertex. On OPTIMAL, residuals, sides and shares all belong to it.

    `moved` says that the residuals are not those of this level's `log_time`.
    """
    wanted, radius, stride, size = pace
    outcome = OPTIMAL
    for attempt in range(_MOST_ROUNDS):
        if moved or attempt:
            snap(vertex, problem.rows, log_time, problem.tie)
            settle_sides(problem, log_time, patients, vertex)
        if outcome == UNBOUNDED:
            return UNBOUNDED, Pace(wanted, radius, stride, size)
        if price(vertex, patients.weight, tolerance)[0] < 0:
            wanted = max(pace.wanted * (0.97 if attempt <= 1 else 1.2), 4.0 * len(vertex.members) + 32)
            return OPTIMAL, Pace(wanted, radius, stride, size)
        bound = math.inf
        if problem.events > max(_WORTH_CHOOSING * wanted, _FEW_EVENTS):
            bound = find_radius(problem, patients, wanted, radius)
        if bound == math.inf and size == problem.events:  # each event is still in its own slot
            measure_gaps(problem, patients.side, patients.residual, near, size)
        else:
            size = gather(problem, patients, vertex, near, bound)
            measure_gaps(problem, near.side, near.gap, near, size)
        if size == problem.events:
            bound = math.inf
        else:
            radius = bound
        outcome, stride = descend(problem, patients, vertex, near, size, bound, tolerance, stride)
        if outcome == STUCK:
            restart(vertex, patients)
        if outcome == TOO_FAR or attempt >= 2:
            wanted *= 2.0
    return STUCK, Pace(wanted, radius, stride, size)
