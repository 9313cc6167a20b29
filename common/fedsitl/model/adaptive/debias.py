"""The debias step, and what it says about coefficients beyond its own small basis."""

from dataclasses import dataclass

import numpy as np

from fedsitl.model.adaptive.modes import Modes
from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.path import PathProblem, carried_on, solved_levels

_TIE = 1e-9
_LEAST_INFORMATION = 0.02


@dataclass(frozen=True, eq=False)
class Target:
    """The target's patients on the frame. `span` (frame × own) is the basis of its debias step."""

    design: Floats
    log_time: Floats
    event: Flags
    span: Floats

    def take(self, patients: Flags) -> "Target":
        return Target(
            self.design[patients], self.log_time[patients], self.event[patients], self.span
        )


@dataclass(frozen=True, eq=False)
class Debiased:
    """An exact path on the columns of `span`, on top of coefficients `base` (levels × frame)."""

    base: Floats
    span: Floats
    problem: PathProblem
    correction: Floats  # levels × own; past `solved`, its last row
    solved: int

    @classmethod
    def fit(cls, target: Target, base: Floats, span: Floats, taus: Floats) -> "Debiased":
        changing = base if (base != base[0]).any() else base[:1]
        response = target.log_time - changing @ target.design.T
        columns = target.design @ span
        problem = PathProblem.prepare(columns, response, target.event, taus, "fractional")
        path = problem.solve()
        return cls(
            base, span, problem, carried_on(path, np.zeros(span.shape[1])), solved_levels(path)
        )

    @property
    def coefficients(self) -> Floats:
        return self.base + self.correction @ self.span.T


@dataclass(frozen=True, eq=False)
class Linearised:
    """The target's loss near a debiased path, as least squares, for each mode.

    A mode's loss at coefficients θ is ½ |(fitted − design θ) / noise + surprise|².
    On the debias basis its minimum is the exact path. `surprise` holds the patients' quantile
    scores in all other directions, so coefficients that the path cannot draw are judged too.
    """

    design: Floats  # patients × frame, each row scaled by the root of its information
    span: Floats  # frame × own
    own: Floats  # patients × own, scaled likewise
    fitted: Floats  # modes × patients
    surprise: Floats  # modes × patients

    @classmethod
    def around(cls, target: Target, path: Debiased, modes: Modes) -> "Linearised":
        coefficients = path.coefficients[: modes.core]
        residual = target.log_time - coefficients @ target.design.T
        above = (residual > _TIE) + 0.5 * (abs(residual) <= _TIE)
        # Censoring below a patient's quantiles hides most of what they would have told.
        information = np.where(target.event, 1.0, modes.weights @ above).clip(_LEAST_INFORMATION)
        root = np.sqrt(information)
        design = target.design * root[:, None]
        own = design @ path.span
        scores = modes.summary / modes.density @ _scores(above, target.event, modes) / root
        surprise = scores - explained(own, scores.T).T
        free = max(len(root) - own.shape[1], 1) * information.mean()
        size = np.sqrt((surprise**2 @ information) / free)
        fitted = modes.summary @ coefficients @ design.T
        return cls(design, path.span, own, fitted, surprise / size.clip(1e-9)[:, None])

    def noise(self, moves: Floats) -> Floats:
        """Each mode's noise for one patient, from resampled corrections (draws × modes × own)."""
        energy = np.einsum("djp,pq,djq->j", moves, self.own.T @ self.own, moves)
        return np.sqrt(energy / (len(moves) * self.own.shape[1])).clip(1e-6)


def explained(columns: Floats, values: Floats) -> Floats:
    """The part of `values` that `columns` explain."""
    basis = np.linalg.qr(columns)[0]
    return basis @ (basis.T @ values)


def _scores(above: Floats, event: Flags, modes: Modes) -> Floats:
    """τ less the chance of having failed by the τ-quantile: levels × patients, with mean zero.

    A patient censored at level c has failed by a higher level τ with chance (τ − c) / (1 − c).
    """
    taus = modes.taus[: modes.core, None]
    censored_at = np.diff(taus, axis=0, prepend=0.0).T @ above
    return taus - np.where(event, 1 - above, (taus - censored_at).clip(0) / (1 - censored_at))
