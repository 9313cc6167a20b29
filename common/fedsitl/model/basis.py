"""B-spline bases on a curve's domain."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from fedsitl.model.arrays import Floats


@dataclass(frozen=True, order=True)
class SplineBasis:
    """B-splines of a given order (degree + 1). `knots` increase and include the domain's ends."""

    knots: tuple[float, ...]
    order: int

    @classmethod
    def uniform(
        cls, domain: tuple[float, float], size: int, order: int | None = None
    ) -> "SplineBasis":
        """`size` functions on equally spaced knots: cubic from seven up, else at most quadratic."""
        order = order or (4 if size >= 7 else min(size, 3))
        return cls(tuple(np.linspace(*domain, size - order + 2).tolist()), order)

    @property
    def size(self) -> int:
        return len(self.knots) + self.order - 2

    @property
    def domain(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    def splines(self) -> BSpline:
        """All the functions at once: called on m points, it returns m × size."""
        padded = np.pad(self.knots, self.order - 1, mode="edge")
        return BSpline(padded, np.eye(self.size), self.order - 1)

    def evaluate(self, s: Floats) -> Floats:
        return self.splines()(s)
