"""The whole path, level after level, for each of several sets of case weights."""

import math

import numpy as np

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.solver.algebra import add_scaled, dot, fill, scale
from fedsitl.model.solver.compilation import entry, step
from fedsitl.model.solver.level import solve_level
from fedsitl.model.solver.pivots import OPTIMAL, UNBOUNDED
from fedsitl.model.solver.risk_set import accumulate_hazard, update_risk_set
from fedsitl.model.solver.state import ABOVE, Pace, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.solver.vertex import release_members, snap
from fedsitl.model.solver.working_set import settle_sides

FAILED = -1


@step
def begin(problem: Problem, weights: Floats, patients: Patients, vertex: Vertex) -> None:
    """Start with everyone at risk, from the least-squares plane, which follows a change of unit."""
    n, p = problem.rows.shape
    release_members(vertex)
    fill(vertex.excess, 0.0)
    for k in range(p):
        column = problem.columns[k * n :]
        patients.risk_total[k] = dot(weights, column)
        vertex.gamma[k] = dot(problem.log_time[0], column) / n
    for i in range(n):
        patients.at_risk[i] = 1
    for i in range(problem.events):
        patients.side[i] = ABOVE


@step
def set_nudge(nudge: Floats, risk_total: Floats, size: float) -> None:
    """A minute cut in the hazard. Of equal optima it picks the lowest, as Kaplan–Meier does."""
    length = math.sqrt(dot(risk_total, risk_total)) + 1e-300
    for k in range(len(nudge)):
        irregular = 0.03 * math.cos(1.0 + 2.4 * k) / math.sqrt(len(nudge))
        nudge[k] = size * (risk_total[k] / length + irregular)


@step
def walk(
    problem: Problem,
    weights: Floats,
    patients: Patients,
    vertex: Vertex,
    near: WorkingSet,
    nudge: Floats,
    path: Floats,
) -> int:
    """Fill `path` up to the first level without a solution; return the levels solved, or FAILED."""
    n, p = problem.rows.shape
    tolerance = 1e-11 * (1.0 + n / 1000)
    begin(problem, weights, patients, vertex)
    set_nudge(nudge, patients.risk_total, min(1e3 * tolerance, 1e-3 * n * problem.increments[0]))
    add_scaled(vertex.excess, -1.0, nudge)
    crossing = n * problem.increments[0]
    pace = Pace(32.0 + 4 * p + 2.0 * crossing + 8.0 * math.sqrt(p * crossing), 1.0, 1.0 / n, 0)
    for level in range(len(path)):
        accumulate_hazard(problem, patients, vertex, problem.increments[level])
        log_time = problem.log_time[min(level, len(problem.log_time) - 1)]
        if level < len(problem.log_time):
            snap(vertex, problem.rows, log_time)
            settle_sides(problem, log_time, weights, vertex, patients)
        outcome = UNBOUNDED
        for _ in range(2):
            outcome, pace = solve_level(
                problem, log_time, weights, patients, vertex, near, tolerance, pace
            )
            if outcome != UNBOUNDED:
                break
            # A level on the very edge of having a solution may owe its lack of one to the nudge.
            add_scaled(vertex.excess, 1.0, nudge)
            scale(nudge, 0.0)
        if outcome != OPTIMAL:
            return level if outcome == UNBOUNDED else FAILED
        for k in range(p):
            path[level, k] = dot(problem.unwhiten[k], vertex.gamma)
        update_risk_set(problem, weights, patients)
    return len(path)


@entry
def walk_each(problem: Problem, weights: Floats, paths: Floats, solved: Ints) -> None:
    """Solve one path for each row of `weights` (draws × n, mean one) into `paths` and `solved`."""
    n, p = problem.rows.shape
    e = problem.events
    patients = Patients(np.empty(n), np.empty(e, np.int8), np.empty(n, np.int8), np.empty(p))
    vertex = Vertex(
        np.empty(p, np.int64),
        np.empty((p, p)),
        np.empty(p),
        np.empty(p),
        np.empty(p),
        np.empty(p),
        np.empty(2),
        np.empty((p, p)),
    )
    near = WorkingSet(
        np.empty(e + 1, np.int64),
        np.empty(p * e),
        np.empty(e),
        np.empty(e),
        np.empty(e),
        np.empty(e),
        np.empty(p, np.int64),
        np.empty(p),
        np.empty(e + 1, np.int64),
        np.empty(e),
    )
    nudge = np.empty(p)
    for draw in range(len(weights)):
        solved[draw] = walk(problem, weights[draw], patients, vertex, near, nudge, paths[draw])
