"""Choosing the events near the plane, and checking afterwards that no other crossed it."""

import math

from fedsitl.model.arrays import Floats
from fedsitl.model.solver.algebra import add_scaled, fill, padded, panel_product, put_in_panel
from fedsitl.model.solver.compilation import step
from fedsitl.model.solver.lanes import (
    WIDTH,
    Lanes,
    greater_bits,
    if_greater,
    load,
    lowest_bit,
    prefetch,
    spread,
    store,
    total,
)
from fedsitl.model.solver.state import ON, Patients, Problem, Vertex, WorkingSet

# Beyond this many patients the design streams from memory, and is asked for this far ahead.
_CACHED_PATIENTS, _AHEAD = 4096, 512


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
        within = spread(0.0)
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
