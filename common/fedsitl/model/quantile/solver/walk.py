"""The whole path, level after level, for each of several sets of case weights."""

import math
from typing import Any

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.algebra import add_scaled, dot, fill, padded
from fedsitl.model.quantile.solver.compilation import entry, step
from fedsitl.model.quantile.solver.lanes import (
    WIDTH,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    magnitude,
)
from fedsitl.model.quantile.solver.leap import leap, start_low
from fedsitl.model.quantile.solver.level import solve_level
from fedsitl.model.quantile.solver.pivots import OPTIMAL, STUCK, UNBOUNDED
from fedsitl.model.quantile.solver.state import (
    ABOVE,
    ON,
    PHANTOM,
    Pace,
    Patients,
    Problem,
    Trend,
    Vertex,
    WorkingSet,
)
from fedsitl.model.quantile.solver.vertex import release_members

# Leaping pays once a level passes this many events for each coefficient.
_LEAP_FROM = 3


@step
def begin(problem: Problem, weights: Floats, patients: Patients, vertex: Vertex) -> None:
    """Start with everyone at risk, from the least-squares plane, which follows a change of unit."""
    n, weight_sum = len(weights), 0.0
    for i in range(n):
        weight_sum += weights[i]
    release_members(vertex, patients)
    for vector in (vertex.excess, vertex.gamma, patients.risk_total):
        fill(vector, 0.0)
    fill(patients.at_risk, 1.0)
    for i in range(n):
        patients.weight[i] = weights[problem.order[i]] * (n / weight_sum)
        patients.side[i] = ABOVE if i < problem.events else ON
        add_scaled(patients.risk_total, patients.weight[i], problem.rows[i])
        add_scaled(vertex.gamma, problem.log_time[0, i] / n, problem.rows[i])


@step
def set_nudge(nudge: Floats, p: int, risk_total: Floats, size: float) -> None:
    """A minute cut in the hazard. Of equal optima it picks the lowest, as Kaplan–Meier does."""
    length = math.sqrt(dot(risk_total, risk_total)) + 1e-300
    for k in range(p):
        nudge[k] = size * (risk_total[k] / length + 0.03 * math.cos(1.0 + 2.4 * k) / math.sqrt(p))


@step
def walk(
    problem: Problem,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    trend: Trend,
    nudge: Floats,
    path: Floats,
) -> bool:
    """Fill `path` up to the first level without a solution. False if the search got stuck."""
    n, p = len(problem.order), len(vertex.members)
    tolerance, crossing = 1e-11 * (1.0 + n / 1000), n * problem.increments[0]
    set_nudge(nudge, p, patients.risk_total, min(1e3 * tolerance, 1e-3 * crossing))
    add_scaled(vertex.excess, -1.0, nudge)
    leaps = crossing > _LEAP_FROM * p and len(problem.log_time) == 1
    wanted = 32.0 + 4 * p + (0.0 if leaps else 2.0 * crossing) + 10.0 * math.sqrt(p * crossing)
    pace = Pace(wanted, 1.0, 1.0 / n, 0)
    if leaps:
        start_low(problem, patients, vertex)
    for level in range(len(path)):
        accumulate_hazard(problem, patients, vertex, problem.increments[level])
        moved = level < len(problem.log_time)
        log_time = problem.log_time[level if moved else 0]
        if leaps and level:
            leap(problem, patients, vertex, trend, level)
        while True:
            outcome, pace = solve_level(
                problem, log_time, moved, patients, vertex, near, tolerance, pace
            )
            if outcome != UNBOUNDED or dot(nudge, nudge) == 0.0:
                break
            # A level on the very edge of having a solution may owe its lack of one to the nudge.
            add_scaled(vertex.excess, 1.0, nudge)
            fill(nudge, 0.0)
        if outcome != OPTIMAL:
            return outcome != STUCK
        for k in range(p):
            path[level, k] = dot(problem.unwhiten[k], vertex.gamma)
        update_risk_set(problem, patients)
    return True


@entry
def walk_each(fields: tuple[Any, ...], weights: Floats, paths: Floats) -> bool:
    """Solve into `paths` for each row of `weights` (draws × n). False if a search got stuck.

    The `Problem` comes as a plain tuple, which numba takes from Python much faster.
    """
    problem = Problem(*fields)
    p, width = problem.unwhiten.shape
    n, e = len(problem.nearness), padded(problem.events)
    patients = Patients(np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(width))
    trend = Trend(np.zeros(width), np.zeros(width), np.zeros(n), np.zeros(n))
    vertex = Vertex(
        np.zeros(p, np.int64),
        np.zeros((p, width)),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width),
        np.zeros(WIDTH),
        np.zeros((p, width)),
    )
    near = WorkingSet(
        np.empty(e, np.int64),
        np.zeros((e // WIDTH, problem.panels.shape[1], WIDTH)),
        np.zeros(e),
        np.zeros(e),
        np.zeros(e),
        np.zeros(e),
        np.zeros(e),
        np.empty(p, np.int64),
        np.zeros(width),
        np.empty(e, np.int64),
        np.zeros(e),
    )
    state = 1
    for slot in range(e):  # Park and Miller's generator: any irregular sequence will do
        state = state * 48271 % 2147483647
        near.widening[slot] = 1e-3 * problem.tie * (1.0 + state / 2147483647)
    nudge = np.zeros(width)
    for draw in range(len(weights)):
        begin(problem, weights[draw], patients, vertex)
        if not walk(problem, patients, vertex, near, trend, nudge, paths[draw]):
            return False
    return True


@step
def update_risk_set(problem: Problem, patients: Patients) -> None:
    """Patients on or above the plane are at risk; under the fractional rule, events go by side."""
    push = 4.0 * problem.tie if problem.fractional else 0.0  # clears a tie to the event's own side
    count = len(patients.residual)
    for start in range(0, count, 64):
        changed = 0
        for i in range(start, min(start + 64, count), WIDTH):
            height = load(patients.residual, i) + push * load(patients.side, i)
            change = if_greater(height, -problem.tie, 1.0) - load(patients.at_risk, i)
            changed |= greater_bits(magnitude(change), 0.0) << (i - start)
        while changed:
            i = start + lowest_bit(changed)
            changed &= changed - 1
            step_up = 1.0 - 2.0 * patients.at_risk[i]
            patients.at_risk[i] += step_up
            add_scaled(patients.risk_total, step_up * patients.weight[i], problem.rows[i])


@step
def accumulate_hazard(
    problem: Problem, patients: Patients, vertex: Vertex, increment: float
) -> None:
    """Add one level's hazard. Under the fractional rule a member's share has already failed."""
    add_scaled(vertex.excess, increment, patients.risk_total)
    if problem.fractional:
        for k in range(len(vertex.members)):
            member = vertex.members[k]
            if member != PHANTOM:
                add_scaled(vertex.excess, -increment * vertex.shares[k], problem.rows[member])
