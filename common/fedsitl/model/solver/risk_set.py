"""Who is still at risk at the plane, and the hazard that they add to the next level."""

from fedsitl.model.solver.algebra import add_scaled
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.lanes import (
    WIDTH,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    magnitude,
)
from fedsitl.model.solver.state import PHANTOM, Patients, Problem, Vertex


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
