"""One level: solve on a working set, verify against everyone, and widen until both agree."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import dot, fill
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.pivots import OPTIMAL, STUCK, TOO_FAR, UNBOUNDED, UNDER_WAY, descend
from fedsitl.model.solver.state import Pace, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.solver.vertex import price, release_members, snap
from fedsitl.model.solver.working_set import (
    find_radius,
    gather,
    measure_gaps,
    narrow,
    settle_sides,
)

_MOST_ROUNDS = 100
# After this many rounds a set only grows, so that the last round has every event.
_BOLD_ROUNDS = 10
# A narrowed set reaches this many times as far as the last burst of pivots went.
_MARGIN = 1.5
# Gathering a working set pays only if it leaves out most of many events.
_WORTH_CHOOSING, _FEW_EVENTS = 2.5, 400


@step
def close_in(
    problem: Problem,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    size: int,
    radius: float,
    tolerance: float,
    stride: float,
    narrowing: bool,
) -> tuple[int, float, int]:
    """Solve the working set in bursts of pivots. As the bursts move less, a large set narrows."""
    p = len(vertex.members)
    burst = p + 4
    for _ in range(200 + (1000 + 5 * size) // burst):
        outcome, stride = descend(
            problem, patients, vertex, near, size, radius, tolerance, stride, burst
        )
        if outcome != UNDER_WAY:
            return outcome, stride, size
        if narrowing and size > _FEW_EVENTS + 16 * p:
            closer = _MARGIN * math.sqrt(dot(near.moved, near.moved))
            kept = narrow(problem, patients, vertex, near, size, closer)
            radius, size = closer if kept < size else radius, kept
            fill(near.moved, 0.0)
    return STUCK, stride, size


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
            wanted = max(
                pace.wanted * (0.97 if attempt <= 1 else 1.2), 4.0 * len(vertex.members) + 32
            )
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
        outcome, stride, size = close_in(
            problem, patients, vertex, near, size, bound, tolerance, stride, attempt < _BOLD_ROUNDS
        )
        if outcome == STUCK:
            release_members(vertex, patients)
        if outcome == TOO_FAR or attempt >= 2:
            wanted *= 2.0
    return STUCK, Pace(wanted, radius, stride, size)
