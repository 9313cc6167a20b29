"""The arrays that the solver works on: n patients, of whom e had an event, and p coefficients."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedsitl.model.arrays import Floats, Ints

Sides = NDArray[np.int8]

ABOVE, ON, BELOW = 1, 0, -1
PHANTOM = -1


class Problem(NamedTuple):
    """The whitened design, events first. Read-only, so threads share it."""

    rows: Floats  # n × p
    columns: Floats  # p × n, flat: the same numbers
    nearness: Floats  # e: the inverse length of a row; long rows feel a tilt from further away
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

    members: Ints  # p
    inverse: Floats  # p × p: row k is the edge that raises member k by one and holds the others
    gamma: Floats  # p
    excess: Floats  # p
    shares: Floats  # p
    lengths: Floats  # p: squared length of each edge
    wear: Floats  # 2: updates, and the greatest squared edge length, since `inverse` was fresh
    scratch: Floats  # p × p


class Patients(NamedTuple):
    """Where each patient stands against the plane."""

    residual: Floats  # n
    side: Sides  # e
    at_risk: Sides  # n: 1 or 0
    risk_total: Floats  # p: Σ w x over those at risk


class WorkingSet(NamedTuple):
    """Copies of the events near the plane, each in a slot. Only these can cross it."""

    patient: Ints  # e + 1: who is in each slot
    columns: Floats  # p × e, flat, packed to the number of slots in use
    weight: Floats  # e
    side: Floats  # e
    gap: Floats  # e: distance from the plane, never negative
    rate: Floats  # e: how fast the gap closes along the current edge
    slots: Ints  # p: the slot of each member of the vertex
    moved: Floats  # p: how far the plane has gone since the set was gathered
    crossing: Ints  # e + 1: slots that a line search may pass
    distance: Floats  # e: how far along the edge each of those lies


class Pace(NamedTuple):
    """What one level learns for the next. It changes the time taken, never the optimum."""

    wanted: float  # events in a working set
    radius: float  # the distance from the plane that held that many
    stride: float  # the length of a step per unit of slope
    size: int  # slots in use
