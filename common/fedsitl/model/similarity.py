"""The paper's similarity weights: each source against the target's own fit, on held-out data."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fedsitl.errors import CollinearError, DataError
from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.basis import Shape
from fedsitl.model.local import PathFit, fit_layout, fit_local, largest_basis
from fedsitl.model.loss import martingale_loss
from fedsitl.model.sample import Sample
from fedsitl.model.surface import Surface

Kernel = Literal["gaussian", "uniform"]

_SPLITS_TRIED = 20


@dataclass(frozen=True, eq=False)
class Source:
    """What the model knows of a source center."""

    surface: Surface
    patients: int
    events: int
    shapes: Mapping[str, tuple[Shape, ...]] = field(default_factory=dict)  # as in `Layout.spans`
    uncorrected: frozenset[str] = frozenset()  # the curves that were taken as measured
    varying: bool = True  # whether effects could change with the level
    exact_path: bool = True  # whether the grid is made of paths, or by the location–scale model

    @property
    def model(self) -> Hashable:
        """Equal for sources that fitted the same model."""
        return self.surface.layout, tuple(self.shapes.items()), self.uncorrected, self.varying


def stratified_folds(event: Flags, folds: int, rng: np.random.Generator) -> Ints:
    """Each patient's fold. Folds get equal numbers of patients, and of events, to within one."""
    shuffled = rng.permutation(len(event))
    fold = np.empty(len(event), np.int64)
    fold[shuffled[np.argsort(~event[shuffled], kind="stable")]] = np.arange(len(event)) % folds
    return fold


def loss_differences(
    sample: Sample, own: PathFit, sources: Sequence[Source], taus: Floats, seed: int
) -> Floats | None:
    """Each source's loss on one half less that of a fit to the other, averaged over shared levels.

    A split whose half cannot be fitted is drawn again. None means that no split could be.
    """
    rng = np.random.default_rng([seed, 0])
    for _ in range(_SPLITS_TRIED):
        fold = stratified_folds(sample.event, 2, rng)
        half = _fit_half(sample.take(np.flatnonzero(fold == 0)), own, taus)
        if half is not None:
            break
    else:
        return None
    held_out = sample.take(np.flatnonzero(fold == 1))

    def loss(surface: Surface) -> Floats:
        fitted = surface.head(half.levels).log_quantiles(held_out.predictors)
        return martingale_loss(fitted, held_out.log_time, held_out.event, taus).sum(axis=1)

    baseline = loss(half)
    return np.array(
        [np.mean(loss(source.surface) - baseline[: source.surface.levels]) for source in sources]
    )


def default_bandwidth(patients: int) -> float:
    return 2 * math.log(5 * patients)


def level_weights(
    sources: Sequence[Source], differences: Floats, bandwidth: float, kernel: Kernel
) -> Floats:
    """Sources × levels: n_k ω_k over its sum among the sources that identified the level.

    The levels end where no source with any weight is left. The kernel is taken in logarithms, as
    it underflows at differences that are quite ordinary.
    """
    scaled = np.clip(differences / bandwidth, -1e100, 1e100)
    log_kernel = (
        -0.5 * scaled**2 if kernel == "gaussian" else np.where(abs(scaled) <= 1, 0, -np.inf)
    )
    reach = np.array([source.surface.levels for source in sources]) * np.isfinite(log_kernel)
    log_weight = np.log([source.patients for source in sources]) + log_kernel
    by_level = np.where(np.arange(reach.max()) < reach[:, None], log_weight[:, None], -np.inf)
    weights = np.exp(by_level - by_level.max(axis=0))
    return weights / weights.sum(axis=0)


def _fit_half(half: Sample, own: PathFit, taus: Floats) -> Surface | None:
    """On the whole cohort's bases if that keeps half of its levels, else on smaller ones."""
    fit = None
    for smaller in (None, max(largest_basis(own) - 1, 1), 1):
        try:
            if smaller is None:
                fit = fit_layout(half, own.surface.layout, taus)
            else:
                fit = fit_local(half, taus, smaller, {})
        except (CollinearError, DataError):
            continue
        if smaller is not None or 2 * fit.supported >= max(own.supported, 1):
            break
    return fit.surface.head(fit.supported) if fit and fit.supported else None
