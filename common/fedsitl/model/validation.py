"""Cross-validation on the target: each estimator's loss, and the calibration of one of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fedsitl.errors import CollinearError, DataError, SolverError
from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.loss import accumulated_hazard, censored_check_loss
from fedsitl.model.resampling import Resampling
from fedsitl.model.sample import Sample
from fedsitl.model.similarity import stratified_folds
from fedsitl.model.surface import Surface
from fedsitl.model.threads import map_in_order

FOLDS = 5

Refit = Callable[[Flags], Mapping[str, Surface]]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each estimator's log quantiles (levels × patients) for patients whom it had not seen."""

    sample: Sample
    taus: Floats
    quantiles: Mapping[str, Floats]
    scored: Flags  # the patients of folds that every estimator could fit

    def losses(self) -> dict[str, Floats]:
        """For each estimator, each scored patient's loss, averaged over the levels."""
        outcome = self.sample.log_time, self.sample.event
        return {
            name: censored_check_loss(fitted, *outcome, self.taus).mean(axis=0)[self.scored]
            for name, fitted in self.quantiles.items()
        }

    def calibration(self, name: str) -> tuple[Floats, Floats]:
        """At each level, the share who failed by their predicted quantile, and its standard error.

        O events are seen by then where the predictions expect E, so the hazard is O / E times the
        predicted one. That needs no model of the censoring.
        """
        residual = (self.sample.log_time - self.quantiles[name])[:, self.scored]
        expected = accumulated_hazard(residual, self.taus).sum(axis=1)
        seen = (self.sample.event[self.scored] & (residual <= 0)).sum(axis=1)
        hazard = -np.log1p(-self.taus)
        return -np.expm1(-hazard * seen / expected), (1 - self.taus) * hazard / np.sqrt(expected)


def cross_validate(sample: Sample, taus: Floats, refit: Refit, plan: Resampling) -> HeldOut | None:
    """`refit` fits every estimator to the flagged patients. None if no fold can be fitted.

    A fit that ends before the last of `taus` is scored with its highest quantile from there on.
    """
    fold = stratified_folds(sample.event, FOLDS, np.random.default_rng([plan.seed, 3]))

    def predict(held: Flags) -> dict[str, Floats]:
        if not (held.any() and sample.event[~held].any()):
            return {}
        patients, fitted = sample.predictors.take(np.flatnonzero(held)), {}
        for name, surface in _attempt(refit, ~held).items():
            known = np.sort(surface.head(len(taus)).log_quantiles(patients), axis=0)
            fitted[name] = np.pad(known, ((0, len(taus) - len(known)), (0, 0)), mode="edge")
        return fitted

    folds = [fold == index for index in range(FOLDS)]
    quantiles: dict[str, Floats] = {}
    scored = np.zeros(len(sample), bool)
    for index, fitted in enumerate(map_in_order(predict, folds, plan.threads)):
        scored[folds[index]] = bool(fitted)
        for name, values in fitted.items():
            quantiles.setdefault(name, np.zeros((len(taus), len(sample))))[:, folds[index]] = values
        if plan.progress:
            plan.progress((index + 1) / FOLDS)
    return HeldOut(sample, taus, quantiles, scored) if scored.sum() > 1 else None


def _attempt(refit: Refit, patients: Flags) -> Mapping[str, Surface]:
    """Nothing if these patients are too few, or lack a rare category."""
    try:
        surfaces = refit(patients)
    except (CollinearError, DataError, SolverError):
        return {}
    return surfaces if all(surface.levels for surface in surfaces.values()) else {}
