"""What the target's patients look like, so that a result can tell when a new one is unlike them."""

from typing import Self

import numpy as np
from pydantic import Field

from fedsitl.data.patients import Patients
from fedsitl.data.schema import Schema
from fedsitl.data.study import Study
from fedsitl.exchange.documents.document import Matrix, Vector
from fedsitl.model.arrays import Floats
from fedsitl.model.design.sample import Predictors
from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.design.trajectories import Trajectories

THIRDS = ("first", "middle", "last")


class Profile(Schema):
    """Its traits are each scalar's terms, then each curve's average in each third of its domain."""

    mean: Vector
    precision: Matrix = Field(description="The inverse of the traits' covariance")
    ranges: Matrix = Field(description="Each trait's lowest and highest, rounded outwards")
    farthest: float = Field(description="The largest Mahalanobis distance in the cohort")

    @classmethod
    def of(cls, study: Study, cohort: Predictors) -> Self | None:
        """None for a study without predictors."""
        traits = _traits(study, cohort)
        if not traits.size:
            return None
        spread = np.where(np.ptp(traits, axis=0) > 0, traits.std(axis=0), 1.0)
        mean, step = traits.mean(axis=0), 10 ** np.floor(np.log10(spread / 2))
        scaled = (traits - mean) / spread
        # The ridge keeps a direction in which the cohort hardly varies from raising every alarm.
        inverse = np.linalg.inv(scaled.T @ scaled / len(scaled) + 0.01 * np.eye(len(mean)))
        precision = inverse / np.outer(spread, spread)
        ends = np.floor(traits.min(axis=0) / step), np.ceil(traits.max(axis=0) / step)
        return cls(
            mean=mean,
            precision=precision,
            ranges=np.column_stack(ends) * step[:, None],
            farthest=float(np.ceil(10 * _distances(traits - mean, precision).max()) / 10),
        )

    def differences(self, study: Study, patients: Patients) -> dict[str, list[str]]:
        """By id, for those who are unlike the cohort: in what."""
        traits, names = _traits(study, patients.predictors), trait_names(study)
        slack = 1e-9 * np.ptp(self.ranges, axis=1)
        below, above = traits < self.ranges[:, 0] - slack, traits > self.ranges[:, 1] + slack
        far = _distances(traits - self.mean, self.precision) > self.farthest
        found = {}
        for row in np.flatnonzero((below | above).any(axis=1) | far):
            found[patients.ids[row]] = [
                f"{names[trait]} is {'below' if below[row, trait] else 'above'} the cohort's range"
                for trait in np.flatnonzero(below[row] | above[row])
            ] or ["no patient of the cohort has such a combination of values"]
        return found

    def average_patient(self, study: Study) -> Predictors:
        """With each curve's averages as visits in the middle of their thirds."""
        scalars, parts = len(_scalar_terms(study)), len(THIRDS)
        fixed = np.append([1.0] * study.intercept, self.mean[:scalars])
        curves, shares = {}, (np.arange(parts) + 0.5) / parts
        for curve, values in zip(study.curves, self.mean[scalars:].reshape(-1, parts), strict=True):
            times = np.interp(shares, [0, 1], curve.domain)
            curves[curve.name] = Trajectories(curve.domain, np.array([0, parts]), times, values)
        return Predictors(study.fixed_terms, fixed[None], curves)

    def curve_ranges(self, study: Study, name: str) -> Floats:
        """Thirds × (low, high), in the unit of measurement."""
        place = [curve.name for curve in study.curves].index(name)
        start = len(_scalar_terms(study)) + len(THIRDS) * place
        ranges = self.ranges[start : start + len(THIRDS)]
        return np.exp(ranges) if study.curves[place].transform == "log" else ranges


def trait_names(study: Study) -> list[str]:
    averages = (
        f"{c.name} in the {part} third of its period" for c in study.curves for part in THIRDS
    )
    return [*_scalar_terms(study), *averages]


def _scalar_terms(study: Study) -> tuple[str, ...]:
    return tuple(term for scalar in study.scalars for term in scalar.terms)


def _traits(study: Study, predictors: Predictors) -> Floats:
    """In the order of `study`, which the patients' own study file need not share."""
    parts = [predictors.columns(_scalar_terms(study))]
    for curve in study.curves:
        basis = SplineBasis.uniform(curve.domain, len(THIRDS), order=1)
        integrals = predictors.curves[curve.name].integrate(basis)
        parts.append(integrals / np.diff(basis.knots))
    return np.hstack(parts)


def _distances(centred: Floats, precision: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,jk,ik->i", centred, precision, centred).clip(0))
