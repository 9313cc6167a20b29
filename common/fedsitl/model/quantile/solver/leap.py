"""Starting a level where the path is heading, rather than where it was.

With many patients the next optimum shares no member with the last, and lies past a great many
events. From the extrapolated plane, far fewer have to be looked at.
"""

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.algebra import add_scaled, panel_product
from fedsitl.model.quantile.solver.compilation import step
from fedsitl.model.quantile.solver.lanes import WIDTH, broadcast, if_greater, load, store, total
from fedsitl.model.quantile.solver.level import correct_sides
from fedsitl.model.quantile.solver.state import Patients, Problem, Trend, Vertex
from fedsitl.model.quantile.solver.vertex import release_members


@step
def start_low(problem: Problem, patients: Patients, vertex: Vertex) -> None:
    """Lower the starting plane, by bisection, until about the first level's share lies below it."""
    n = len(problem.order)
    low = high = 0.0
    for i in range(0, problem.events, WIDTH):
        fitted = panel_product(problem.panels, i, vertex.gamma)
        store(patients.residual, i, (load(problem.log_time, i) - fitted) * load(patients.side, i))
    for i in range(problem.events):
        low = min(low, patients.residual[i])
    for _ in range(12):
        middle, below = 0.5 * (low + high), broadcast(0.0)
        for i in range(0, problem.events, WIDTH):
            below += if_greater(middle, load(patients.residual, i), 1.0)
        low, high = (low, middle) if total(below) > n * problem.increments[0] else (middle, high)
    add_scaled(vertex.gamma, high / n, patients.risk_total)


@step
def extrapolate(now: Floats, last: Floats, velocity: Floats, fresh: float, ahead: float) -> None:
    """Give the latest change the share `fresh` in `velocity`, and go `ahead` of those on."""
    for i in range(0, len(now), WIDTH):
        here = load(now, i)
        speed = (1.0 - fresh) * load(velocity, i) + fresh * (here - load(last, i))
        store(last, i, here)
        store(velocity, i, speed)
        store(now, i, here + ahead * speed)


@step
def leap(problem: Problem, patients: Patients, vertex: Vertex, trend: Trend, level: int) -> None:
    """Move the plane on. Residuals are linear in it, so they move alike, without the design."""
    fresh = 0.0 if level == 1 else 1.0 if level <= 3 else 0.4
    ahead = 0.6 if level == 2 else 1.0 if level > 2 else 0.0
    extrapolate(vertex.gamma, trend.gamma, trend.gamma_velocity, fresh, ahead)
    extrapolate(patients.residual, trend.residual, trend.residual_velocity, fresh, ahead)
    release_members(vertex, patients)
    for first in range(0, problem.events, WIDTH):
        correct_sides(problem, patients, vertex, first)
