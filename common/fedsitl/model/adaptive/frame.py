"""One rich basis on which the target's and all sources' coefficients are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.basis import SplineBasis
from fedsitl.model.sample import INTERCEPT, Predictors
from fedsitl.model.surface import Layout, Surface

_LEAST_FUNCTIONS, _SPARE_FUNCTIONS, _RICHEST_SOURCE = 16, 4, 28
_POINTS: Floats = (np.arange(256) + 0.5) / 256


@dataclass(frozen=True)
class Term:
    """One fixed column or one curve: its place in the frame."""

    name: str
    place: slice
    is_curve: bool

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start


@dataclass(frozen=True, eq=False)
class Frame:
    """Coefficients in the frame are centred: the intercept is the target's average patient's."""

    layout: Layout
    terms: tuple[Term, ...]
    uncentre: Floats  # turns the frame's coefficients into the layout's

    @classmethod
    def covering(cls, predictors: Predictors, own: Layout, sources: Sequence[Layout]) -> "Frame":
        """A little richer than the target's bases and, up to a limit, than the sources'."""
        sizes = [(name, basis.size) for name, basis in own.blocks]
        sizes += [(name, min(b.size, _RICHEST_SOURCE)) for s in sources for name, b in s.blocks]
        terms = [
            Term(name, slice(k, k + 1), False) for k, name in enumerate(predictors.fixed_names)
        ]
        bases, start = {}, len(terms)
        for name, curve in predictors.curves.items():
            richest = max((size for other, size in sizes if other == name), default=1)
            size = max(richest + _SPARE_FUNCTIONS, _LEAST_FUNCTIONS)
            bases[name] = SplineBasis.uniform(curve.domain, size)
            terms.append(Term(name, slice(start, start + size), True))
            start += size
        layout = Layout.of(predictors, bases)
        uncentre = np.eye(layout.width)
        if INTERCEPT in layout.fixed:
            uncentre[0, 1:] = -layout.design(predictors).mean(axis=0)[1:]
        return cls(layout, tuple(terms), uncentre)

    def design(self, predictors: Predictors) -> Floats:
        return self.layout.design(predictors) @ self.uncentre

    def span(self, layout: Layout) -> Floats:
        """Frame × layout: each of the layout's functions, as nearly as the frame can draw it."""
        columns = np.zeros((self.layout.width, layout.width))
        fixed = len(layout.fixed)
        columns[:fixed, :fixed] = np.eye(fixed)
        places, start = {term.name: term for term in self.terms}, fixed
        for name, basis in layout.blocks:
            term = places[name]
            columns[term.place, start : start + basis.size] = redraw(basis, term.size)
            start += basis.size
        return columns

    def embed(self, surface: Surface) -> Floats:
        """Levels × frame."""
        centre = 2 * np.eye(self.layout.width) - self.uncentre
        return surface.gamma @ (centre @ self.span(surface.layout)).T

    def surface(self, coefficients: Floats) -> Surface:
        return Surface(self.layout, coefficients @ self.uncentre.T)


@lru_cache
def projector(size: int) -> tuple[Floats, Floats]:
    """Points across a domain scaled to 0 to 1, and the map from values there to coefficients."""
    values = SplineBasis.uniform((0, 1), size).evaluate(_POINTS)
    return _POINTS, np.asarray(np.linalg.pinv(values), np.float64)


@lru_cache(maxsize=1024)
def redraw(basis: SplineBasis, size: int) -> Floats:
    """Size × basis.size: the least-squares image of each function on the frame's basis."""
    start, end = basis.domain
    points, project = projector(size)
    return project @ basis.evaluate(start + points * (end - start))
