"""One level: solve on a working set, verify against everyone, and widen until both agree."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.quantile.solver.algebra import (
    add_scaled,
    dot,
    fill,
    padded,
    panel_product,
    put_in_panel,
)
from fedsitl.model.quantile.solver.compilation import step
from fedsitl.model.quantile.solver.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    prefetch,
    store,
    total,
)
from fedsitl.model.quantile.solver.pivots import (
    OPTIMAL,
    STUCK,
    TOO_FAR,
    UNBOUNDED,
    UNDER_WAY,
    descend,
)
from fedsitl.model.quantile.solver.state import ON, Pace, Patients, Problem, Vertex, WorkingSet
from fedsitl.model.quantile.solver.vertex import price, release_members, snap

_MOST_ROUNDS = 100
# After this many rounds a set only grows, so that the last round has every event.
_BOLD_ROUNDS = 10
# A narrowed set reaches this many times as far as the last burst of pivots went.
_MARGIN = 1.5
# Gathering a working set pays only if it leaves out most of many events.
_WORTH_CHOOSING, _FEW_EVENTS = 2.5, 400

# Beyond this many patients the design streams from memory, and is asked for this far ahead.
_CACHED_PATIENTS, _AHEAD = 4096, 512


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


@step
def remoteness(problem: Problem, patients: Patients, first: int) -> Lanes:
    """How far events are from the plane; exactly zero for the vertex's members."""
    return (
        load(patients.side, first) * load(patients.residual, first) * load(problem.nearness, first)
    )


@step
def find_radius(problem: Problem, patients: Patients, wanted: float, guess: float) -> float:
    """A distance from the plane within which about `wanted` events lie."""
    radius = guess
    for attempt in range(60):
        within = broadcast(0.0)
        for i in range(0, problem.events, WIDTH):
            within += if_greater(radius, remoteness(problem, patients, i), 1.0)
        count = total(within)
        # Tied events come in blocks, so the count may never get close from above.
        if count >= 0.8 * wanted and (count <= 1.3 * wanted or attempt >= 4):
            return radius
        radius *= min(wanted / (count + 1.0), 4.0)
    return math.inf


@step
def gather(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, radius: float
) -> int:
    """Copy the events within `radius` into the working set, and count them."""
    size = 0
    for start in range(0, problem.events, 64):
        bits = 0
        for i in range(start, min(start + 64, problem.events), WIDTH):
            bits |= greater_bits(radius, remoteness(problem, patients, i)) << (i - start)
        while bits and start + lowest_bit(bits) < problem.events:
            near.patient[size] = start + lowest_bit(bits)
            bits &= bits - 1
            size += 1
    for slot in range(size):
        near.gap[slot] = patients.residual[near.patient[slot]]
    fill_slots(problem, patients, vertex, near, size)
    return size


@step
def narrow(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, size: int, radius: float
) -> int:
    """Keep only the slots within `radius` if that is under half of them. Returns the new size."""
    kept = 0
    for slot in range(size):
        near.crossing[kept] = slot
        kept += (
            abs(near.side[slot]) * near.gap[slot] * problem.nearness[near.patient[slot]] < radius
        )
    if 2 * kept > size or kept < 8 * len(vertex.members):
        return size
    for slot in range(kept):
        earlier = near.crossing[slot]
        near.patient[slot], near.gap[slot] = near.patient[earlier], near.gap[earlier]
    fill_slots(problem, patients, vertex, near, kept)
    return kept


@step
def fill_slots(
    problem: Problem, patients: Patients, vertex: Vertex, near: WorkingSet, size: int
) -> None:
    """Copy the row, weight and side of each slot's patient into the working set."""
    for slot in range(size):
        soon = near.patient[min(slot + 8, size - 1)]
        for k in range(0, problem.rows.shape[1], WIDTH):
            prefetch(problem.rows, soon * problem.rows.shape[1] + k)
        prefetch(patients.weight, soon)
        i = near.patient[slot]
        put_in_panel(near.panels, slot, problem.rows[i])
        near.weight[slot], near.side[slot] = patients.weight[i], patients.side[i]
        if patients.side[i] == ON:
            for k in range(len(vertex.members)):
                if vertex.members[k] == i:
                    near.slots[k] = slot
    for slot in range(size, padded(size)):
        near.side[slot] = ON


@step
def measure_gaps(
    problem: Problem, side: Floats, residual: Floats, near: WorkingSet, size: int
) -> None:
    """Start a search from the current plane, given each slot's side and residual.

    Each gap is widened by its own sliver, far below the tolerance for ties. No two events then
    meet the plane at once, so every pivot lowers the objective and the search cannot cycle.
    """
    for i in range(0, size, WIDTH):
        gap = load(side, i) * load(residual, i)
        store(near.side, i, load(side, i))
        store(near.gap, i, if_greater(gap, problem.tie, gap) + load(near.widening, i))
    fill(near.moved, 0.0)


@step
def correct_sides(problem: Problem, patients: Patients, vertex: Vertex, first: int) -> None:
    """Move those of the patients from `first` on whose residual puts them on the other side."""
    wrong = greater_bits(-problem.tie, load(patients.side, first) * load(patients.residual, first))
    while wrong:
        i = first + lowest_bit(wrong)
        wrong &= wrong - 1
        patients.side[i] = -patients.side[i]
        add_scaled(vertex.excess, patients.side[i] * patients.weight[i], problem.rows[i])


@step
def settle_sides(problem: Problem, log_time: Floats, patients: Patients, vertex: Vertex) -> None:
    """Recompute every residual, and move the events that turn out to be on the wrong side."""
    p = problem.panels.shape[1]
    for first in range(0, len(patients.residual), WIDTH):
        if len(patients.residual) > _CACHED_PATIENTS:
            for k in range(p):
                prefetch(problem.panels, first * p + k * WIDTH + _AHEAD)
        fitted = panel_product(problem.panels, first, vertex.gamma)
        store(patients.residual, first, load(log_time, first) - fitted)
        correct_sides(problem, patients, vertex, first)
