"""The vertex: pricing its members, exchanging one, and keeping its inverse accurate."""

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.algebra import add_scaled, dot, fill, invert, scale
from fedsitl.model.quantile.solver.compilation import step
from fedsitl.model.quantile.solver.state import ABOVE, PHANTOM, Patients, Vertex


@step
def release_members(vertex: Vertex, patients: Patients) -> None:
    """Hold the plane where it is by phantoms alone."""
    for k in range(len(vertex.members)):
        if vertex.members[k] != PHANTOM:
            patients.side[vertex.members[k]] = ABOVE
        vertex.members[k] = PHANTOM
        fill(vertex.inverse[k], 0.0)
        vertex.inverse[k, k] = 1.0
    fill(vertex.wear, 0.0)


@step
def price(vertex: Vertex, weights: Floats, tolerance: float) -> tuple[int, float]:
    """The member whose edge descends most steeply, and by how much its share is out of bounds.

    That amount is positive where the plane should rise at the member. Member −1 means optimal.
    """
    leaving, violation, steepest = -1, 0.0, tolerance * tolerance
    for k in range(len(vertex.members)):
        edge = vertex.inverse[k]
        share, length = dot(edge, vertex.excess), dot(edge, edge)
        vertex.shares[k], vertex.lengths[k] = share, length
        member = vertex.members[k]
        bound = 0.0 if member == PHANTOM else weights[member]
        outside = share - min(max(share, 0.0), bound)
        if outside * outside > steepest * length:
            leaving, violation, steepest = k, outside, outside * outside / length
    return leaving, violation


@step
def exchange(vertex: Vertex, leaving: int, entering: int, row: Floats) -> None:
    """Put patient `entering`, with this design row, in the place of member `leaving`."""
    edge = vertex.inverse[leaving]
    scale(edge, 1.0 / dot(edge, row))
    for k in range(len(vertex.members)):
        if k != leaving:
            add_scaled(vertex.inverse[k], -dot(vertex.inverse[k], row), edge)
    vertex.members[leaving] = entering
    vertex.wear[0] += 1


@step
def is_worn(vertex: Vertex) -> bool:
    """Whether rounding may have built up: over many updates, or through a nearly flat vertex."""
    longest = 0.0
    for k in range(len(vertex.members)):
        longest = max(longest, vertex.lengths[k])
    vertex.wear[1] = max(vertex.wear[1], longest)
    return vertex.wear[0] > 50 + 8 * len(vertex.members) or vertex.wear[1] > 1e6 * longest


@step
def refactor(vertex: Vertex, rows: Floats) -> bool:
    """Compute the inverse afresh. False if the members do not span the design."""
    p = len(vertex.members)
    for k in range(p):
        fill(vertex.scratch[k], 0.0)
    for k in range(p):
        member = vertex.members[k]
        for c in range(p):
            vertex.scratch[c, k] = (
                (1.0 if c == k else 0.0) if member == PHANTOM else rows[member, c]
            )
    fill(vertex.wear, 0.0)
    return invert(vertex.scratch, vertex.inverse)


@step
def snap(vertex: Vertex, rows: Floats, log_time: Floats, tie: float) -> None:
    """Put the plane exactly through the members. A long move leaves rounding for a second."""
    misses = vertex.scratch[0]
    for _ in range(2):
        worst = 0.0
        for k in range(len(vertex.members)):
            member = vertex.members[k]
            misses[k] = 0.0
            if member != PHANTOM:
                misses[k] = log_time[member] - dot(rows[member], vertex.gamma)
            worst = max(worst, abs(misses[k]))
        for k in range(len(vertex.members)):
            add_scaled(vertex.gamma, misses[k], vertex.inverse[k])
        if worst < 1e3 * tie:
            break
