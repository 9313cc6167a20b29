"""The parameters of the location–scale model, and the coefficient process that they make.

The τ-quantile of log time is x·β + (r + x·γ) q(τ). The *baseline* q is shared by all patients, and
r is one, or without an intercept the combination of columns that comes nearest to one. So the
coefficients at τ are β + (c + γ) q(τ), where c gives r: a linear quantile regression.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.design.coefficients import Layout
from fedsitl.model.design.sample import INTERCEPT, Sample
from fedsitl.model.design.splines import Shape

BASELINE_PARAMETERS = 3


@dataclass(frozen=True)
class Block:
    """The parameters that share a prior: a term's β, a term's γ, or the baseline's."""

    term: str
    role: Literal["location", "scale", "baseline"]
    place: slice = field(compare=False)

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def is_effect(self) -> bool:
        return self.term != INTERCEPT

    @property
    def is_location_effect(self) -> bool:
        return self.is_effect and self.role == "location"


@dataclass(frozen=True, eq=False)
class Design:
    """Patients and the map from parameters (all β, all γ, then the baseline's) to coefficients.

    Columns are centred on the patients with an event, which leaves the blocks nearly uncorrelated,
    and each term is scaled to a spread of one.
    """

    layout: Layout
    columns: Floats  # patients × coefficients, in the study's units
    constant: Floats  # coefficients: c
    centre: Floats  # coefficients: the average event's row, for r = 1
    spans: Mapping[str, Floats]  # for each term, its coefficients × its parameters
    varying: bool  # whether there is any γ

    @classmethod
    def of(
        cls,
        sample: Sample,
        layout: Layout,
        shapes: Mapping[str, tuple[Shape, ...]] | None = None,
        varying: bool = True,
    ) -> "Design":
        """`shapes` are those of `Layout.spans`."""
        columns = layout.design(sample.predictors)
        constant = _nearest_constant(layout, columns)
        events = columns[sample.event].mean(axis=0)
        # Where no combination is nearly constant, the centre shrinks to zero.
        centre = events * (events @ constant) / max((events @ constant) ** 2, 0.25)
        spans = layout.spans(shapes or {})
        for term, place in layout.places.items():
            values = columns[:, place] @ spans[term]
            spread, size = np.sqrt(values.var(axis=0).sum()), abs(values).max(initial=0)
            spans[term] = spans[term] / (spread if spread > 1e-12 * size else size or 1)
        return cls(layout, columns, constant, centre, spans, varying)

    def take(self, patients: Ints) -> "Design":
        return replace(self, columns=self.columns[patients])

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.layout.fixed

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        sizes = {term: span.shape[1] for term, span in self.spans.items() if span.size}
        parts = [Block(term, "location", slice(0, size)) for term, size in sizes.items()]
        parts += [replace(b, role="scale") for b in parts if self.varying and b.term != INTERCEPT]
        parts.append(Block(INTERCEPT, "baseline", slice(0, BASELINE_PARAMETERS)))
        ends = np.cumsum([block.size for block in parts]).tolist()
        return tuple(
            replace(block, place=slice(end - block.size, end))
            for block, end in zip(parts, ends, strict=True)
        )

    @cached_property
    def location_map(self) -> Floats:
        """Coefficients × β's parameters."""
        span = block_diag(*self.spans.values())
        if self.has_intercept:
            span[0, 1:] -= self.centre @ span[:, 1:]
        return span

    @cached_property
    def scale_map(self) -> Floats:
        """Coefficients × γ's parameters."""
        span = block_diag(*self.spans.values())[:, self.has_intercept :]
        return (span - np.outer(self.constant, self.centre @ span))[
            :, : None if self.varying else 0
        ]

    @cached_property
    def location(self) -> Floats:
        return self.columns @ self.location_map

    @cached_property
    def scale(self) -> Floats:
        return self.columns @ self.scale_map

    @cached_property
    def reference(self) -> Floats:
        """Each patient's r."""
        return self.columns @ self.constant

    def split(self, parameters: Floats) -> list[Floats]:
        """Into β's, γ's and the baseline's."""
        return np.split(parameters, [self.location_map.shape[1], -BASELINE_PARAMETERS])

    def slope(self, parameters: Floats) -> Floats:
        """c + γ, as coefficients."""
        return self.constant + self.scale_map @ self.split(parameters)[1]

    def coefficients(self, parameters: Floats, baseline: Floats) -> Floats:
        """Levels × coefficients, given q at those levels."""
        location = self.location_map @ self.split(parameters)[0]
        return location + np.outer(baseline, self.slope(parameters))

    def parameters(self, location: Floats, slope: Floats, baseline: Floats) -> Floats:
        """Those that give the coefficients `location` + `slope` × q, where every term is free."""
        scale = np.linalg.solve(block_diag(*self.spans.values()), slope - self.constant)
        own = np.linalg.solve(self.location_map, location)
        return np.concatenate([own, scale[self.has_intercept :], baseline])

    def jacobians(self, parameters: Floats) -> Floats:
        """4 × coefficients × parameters: the parts of a level's Jacobian.

        They are multiplied by 1 and by q's derivatives, the first of which is q itself.
        """
        parts = np.zeros((1 + BASELINE_PARAMETERS, self.layout.width, len(parameters)))
        count = self.location_map.shape[1]
        parts[0, :, :count] = self.location_map
        parts[1, :, count:-BASELINE_PARAMETERS] = self.scale_map
        for k in range(BASELINE_PARAMETERS):
            parts[1 + k, :, k - BASELINE_PARAMETERS] = self.slope(parameters)
        return parts


def _nearest_constant(layout: Layout, columns: Floats) -> Floats:
    """From the fixed columns and each curve's mean, which are few enough not to overfit."""
    if INTERCEPT in layout.fixed:
        return np.eye(layout.width)[0]
    means = block_diag(*(np.ones((p.stop - p.start, 1)) for p in layout.places.values()))
    sizes = np.linalg.norm(columns @ means, axis=0) + 1e-300
    return means @ (np.linalg.lstsq(columns @ means / sizes, np.ones(len(columns)))[0] / sizes)
