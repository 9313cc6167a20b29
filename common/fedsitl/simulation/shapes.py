"""Simulated networks whose effects change with the level, in shapes that no one scale can draw.

With U uniform, log T = q(U) + a(U) ∫ 2 s x(s) ds + b(U) z. The predictors are bounded, and q is
steep enough to keep that increasing in U. So its τ-quantile has the effects 2 s a(τ) and b(τ).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fedsitl.data.records import Visits
from fedsitl.data.study import Curve, Scalar, Study
from fedsitl.model.arrays import Floats
from fedsitl.simulation.network import Center, Network

Shape = Callable[[Floats], Floats]

STUDY = Study(
    name="simulated-shapes",
    curves=(Curve(name="marker", domain=(0, 1)),),
    scalars=(Scalar(name="score"),),
)
_VISITS: Floats = np.linspace(0, 1, 21)
# A marker is a sum of cosines, whose coefficients are uniform within these bounds.
_AMPLITUDES: Floats = 0.7 / np.arange(1, 13) ** 0.5
_LONGEST_LOG_FOLLOW_UP = 6.0


def early(tau: Floats) -> Floats:
    """Only for the earliest 30% of the failures."""
    return -(1 - tau / 0.3).clip(0)


def late(tau: Floats) -> Floats:
    """Only after the median."""
    return ((tau - 0.5) / 0.3).clip(0, 1)


def peaked(tau: Floats) -> Floats:
    """Largest in the middle."""
    return 0.6 * np.exp(-(((tau - 0.45) / 0.18) ** 2))


def reversing(tau: Floats) -> Floats:
    """Of one sign for early failures, and of the other for late ones."""
    return 0.5 * np.tanh((tau - 0.4) / 0.15)


def _baseline(tau: Floats) -> Floats:
    return 4 * (tau - 0.5) + 0.5 * ndtri(tau)


@dataclass(frozen=True)
class Shapes:
    """A target and its twins, with these shapes for the marker's and the score's effect."""

    marker: Shape
    score: Shape
    patients: int = 200
    sources: Sequence[int] = (5000, 5000, 5000)

    def __call__(self, rng: np.random.Generator) -> Network:
        target = self.center(rng, "target", self.patients)
        twins = (self.center(rng, f"source-{k + 1}", n) for k, n in enumerate(self.sources))
        return Network(target, tuple(twins), self._truth)

    def center(self, rng: np.random.Generator, name: str, patients: int) -> Center:
        score, orders = rng.uniform(-1, 1, patients), np.arange(len(_AMPLITUDES))
        cosines = np.cos(np.pi * np.outer(orders, _VISITS))
        marker = rng.uniform(-_AMPLITUDES, _AMPLITUDES, (patients, len(orders))) @ cosines
        exposure = np.trapezoid(2 * _VISITS * marker, _VISITS)

        def log_quantiles(tau: Floats | float) -> Floats:
            taus = np.broadcast_to(tau, patients)
            return _baseline(taus) + self.marker(taus) * exposure + self.score(taus) * score

        failure = log_quantiles(rng.uniform(1e-9, 1, patients))
        censoring = rng.uniform(0, _LONGEST_LOG_FOLLOW_UP, patients)
        return Center(
            name,
            "the same effects as the target",
            STUDY,
            np.exp(np.minimum(failure, censoring)),
            failure <= censoring,
            {"score": score},
            {"marker": Visits.on_grid(_VISITS, marker)},
            log_quantiles,
        )

    def _truth(self, term: str, s: Floats, tau: float) -> Floats:
        level = np.full(len(s), tau)
        if term == "marker":
            return 2 * s * self.marker(level)
        return self.score(level) if term == "score" else _baseline(level)
