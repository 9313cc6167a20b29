"""The arrays that the solver works on: n patients, of whom e had an event, and p coefficients.

Every axis that is read in `Lanes` is padded with zeros to a whole number of them. *Panels* hold
design rows eight patients at a time (groups × p × 8, with p made even), for products with a plane.
"""

from typing import NamedTuple

from fedsitl.model.arrays import Floats, Ints

ABOVE, ON, BELOW = 1.0, 0.0, -1.0
PHANTOM = -1


class Problem(NamedTuple):
    """The whitened design, events first. Read-only, so threads share it."""

    order: Ints  # n, unpadded: the caller's index of each patient
    rows: Floats  # n × p
    panels: Floats
    nearness: Floats  # n: the inverse length of a row; long rows feel a tilt from further away
    log_time: Floats  # 1 × n, or levels × n under an offset that changes with the level
    unwhiten: Floats  # p × p: turns whitened coefficients into the caller's
    increments: Floats  # levels: the growth of the cumulative hazard
    events: int
    fractional: bool
    tie: float  # a residual this small counts as zero


class Vertex(NamedTuple):
    """The plane, and the events that pin it.

    A member may be a PHANTOM: a weightless constraint that holds one coefficient where it is.
    Phantoms let the search start from any plane, and never return once they have left.
    """

    members: Ints  # p, unpadded
    inverse: Floats  # p × p: row k is the edge that raises member k by one and holds the others
    gamma: Floats  # p
    excess: Floats  # p
    shares: Floats  # p
    lengths: Floats  # p: squared length of each edge
    wear: Floats  # updates, and the greatest squared edge length, since `inverse` was fresh
    scratch: Floats  # p × p


class Patients(NamedTuple):
    """Where each patient stands against the plane."""

    weight: Floats  # n, with mean one
    residual: Floats  # n
    side: Floats  # n: ON also for those who are censored
    at_risk: Floats  # n: 1 or 0
    risk_total: Floats  # p: Σ w x over those at risk


class WorkingSet(NamedTuple):
    """Copies of the events near the plane, each in a slot. Only these can cross it."""

    patient: Ints  # e: who is in each slot
    panels: Floats
    weight: Floats  # e
    side: Floats  # e
    gap: Floats  # e: distance from the plane, never negative
    rate: Floats  # e: how fast the gap closes along the current edge
    widening: Floats  # e: a different sliver for each slot, added to its gap
    slots: Ints  # p: the slot of each member of the vertex
    moved: Floats  # p: how far the plane has gone since the set was gathered
    crossing: Ints  # e: slots that a line search may pass
    distance: Floats  # e: how far along the edge each of those lies


class Trend(NamedTuple):
    """The last level's plane and residuals, and how much a level tends to change them."""

    gamma: Floats  # p
    gamma_velocity: Floats  # p
    residual: Floats  # n
    residual_velocity: Floats  # n


class Pace(NamedTuple):
    """What one level learns for the next. It changes the time taken, never the optimum."""

    wanted: float  # events in a working set
    radius: float  # the distance from the plane that held that many
    stride: float  # the length of a step per unit of slope
    size: int  # slots in use
