"""The last step: moving each level's plane up or down to where the target's patients put it.

Three modes cannot draw every distribution of survival times. This restores what they miss.
"""

from dataclasses import dataclass

import numpy as np

from fedsitl.model.adaptive.debias import Debiased, Target
from fedsitl.model.arrays import Floats
from fedsitl.model.path import carried_on
from fedsitl.model.resampling import Resampling, drawn_paths

# A shift is compared with its noise over about this range of levels.
_NEIGHBOURHOOD = 0.05
# The part of a level's variance that three modes leave over, for normal errors.
_BEYOND_MODES = 0.3


@dataclass(frozen=True, eq=False)
class Recentring:
    """A location of the target's own takes the whole shift, a borrowed one only its clear part."""

    path: Debiased
    variance: Floats  # levels: of the shift
    borrowed: float  # the share of the location that rests on sources
    clear: Floats  # levels: the part of the shift that stands out from its noise

    @classmethod
    def fit(
        cls,
        target: Target,
        smooth: Floats,
        borrowed: float,
        taus: Floats,
        noise: Resampling | Floats,
    ) -> "Recentring":
        """The shift is the intercept, or without one what comes nearest to a constant."""
        nearest = np.linalg.lstsq(target.design @ target.span, np.ones(len(target.event)))[0]
        if not (target.design @ target.span @ nearest).any():  # every column has mean zero
            nearest[0] = 1.0
        path = Debiased.fit(target, smooth, (target.span @ nearest)[:, None], taus)
        if isinstance(noise, Resampling):
            draws = np.concatenate([*drawn_paths(path.problem, noise, len(taus), lambda p: p)])
            noise = carried_on(draws, path.correction[0])[:, :, 0].var(axis=0)
        near = np.exp(-0.5 * (np.subtract.outer(taus, taus) / _NEIGHBOURHOOD) ** 2)
        standing_out = near @ (path.correction[:, 0] ** 2 / (noise + 1e-18)) / near.sum(axis=1)
        return cls(path, noise, borrowed, 1 - 1 / standing_out.clip(1))

    @property
    def coefficients(self) -> Floats:
        kept = 1 - self.borrowed * (1 - self.clear)
        return self.path.base + (kept[:, None] * self.path.correction) @ self.path.span.T

    @property
    def added_variance(self) -> Floats:
        return self.variance * (_BEYOND_MODES + (1 - _BEYOND_MODES) * self.borrowed * self.clear)
