"""Who is still at risk at the plane, and the hazard that they add to the next level."""

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import add_scaled
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.state import BELOW, PHANTOM, Patients, Problem, Vertex


@step
def update_risk_set(problem: Problem, weights: Floats, patients: Patients) -> None:
    """Patients on or above the plane are at risk; under the fractional rule, events go by side."""
    residual, at_risk = patients.residual, patients.at_risk
    by_side = problem.events if problem.fractional else 0
    for i in range(len(residual)):
        now = patients.side[i] != BELOW if i < by_side else residual[i] >= -problem.tie
        if now != at_risk[i]:
            at_risk[i] = now
            add_scaled(patients.risk_total, weights[i] if now else -weights[i], problem.rows[i])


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
