"""Tables of coefficients and predictions, worked out from a result's arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fedsitl.data.patients import Patients
from fedsitl.data.study import Study
from fedsitl.errors import DataError
from fedsitl.exchange.levels import Reach
from fedsitl.exchange.prediction import check_same_study, survival_times
from fedsitl.model.arrays import Floats, finite_floats
from fedsitl.model.spread import Spread, largest_deviation
from fedsitl.model.surface import Surface

DEFAULT_POINTS = 51


@dataclass(frozen=True, eq=False)
class Answers:
    study: Study
    reach: Reach
    surface: Surface
    spread: Spread | None

    def coefficients(
        self,
        term: str | None,
        taus: Floats,
        s: ArrayLike | None = None,
        confidence: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        tables = [
            self._term_table(
                name,
                taus,
                self._points(name, s),
                self._critical_values(name, taus, confidence, simultaneous),
            )
            for name in self._terms(term)
        ]
        return pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]

    def rows(self, term: str | None, taus: Floats, s: ArrayLike | None) -> int:
        """The length that the table of `coefficients` would have."""
        return len(taus) * sum(len(self._points(name, s)) for name in self._terms(term))

    def quantiles(self, patients: Patients, taus: Floats) -> Floats:
        check_same_study(self.study, patients)
        return survival_times(self.surface.log_quantiles(patients.predictors), self.reach, taus)

    def quantile_table(self, patients: Patients, taus: Floats, confidence: float) -> pd.DataFrame:
        estimate = self.quantiles(patients, taus)
        margin = np.full(estimate.shape, np.nan)
        if self.spread:
            errors = self.spread.standard_errors(self.spread.layout.design(patients.predictors))
            margin = self.reach.interpolate(errors, taus).T
        margin *= _critical_value(confidence)
        lower, upper = (np.exp(np.minimum(np.log(estimate) + m, 700)) for m in (-margin, margin))
        return pd.DataFrame(
            {
                "id": np.repeat(patients.ids, len(taus)),
                "tau": np.tile(taus, len(patients)),
                "estimate": estimate.ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
            }
        )

    def _term_table(self, term: str, taus: Floats, s: Floats, critical: Floats) -> pd.DataFrame:
        critical = np.repeat(critical, len(s))
        estimate = self.reach.interpolate(self.surface.values(term, s), taus).ravel()
        se = np.full(len(estimate), np.nan)
        if self.spread:
            errors = self.spread.standard_errors(self.spread.layout.reader(term, s))
            se = self.reach.interpolate(errors, taus).ravel()
        return pd.DataFrame(
            {
                "term": term,
                "s": np.tile(s, len(taus)),
                "tau": np.repeat(taus, len(s)),
                "estimate": estimate,
                "se": se,
                "lower": estimate - critical * se,
                "upper": estimate + critical * se,
            }
        )

    def _critical_values(
        self, term: str, taus: Floats, confidence: float, simultaneous: bool
    ) -> Floats:
        """For each level, how many standard errors an interval reaches."""
        critical = np.full(len(taus), _critical_value(confidence))
        if simultaneous and self.spread and term not in self.study.fixed_terms:
            rows = self.spread.layout.reader(term, self._points(term, None))
            for index, shares in enumerate(self.reach.interpolate(np.eye(self.reach.solved), taus)):
                if np.isfinite(shares).all():
                    widest = largest_deviation(rows @ self.spread.at(shares) @ rows.T, confidence)
                    critical[index] = max(critical[index], widest)
        return critical

    def _terms(self, term: str | None) -> tuple[str, ...]:
        if term is None:
            return self.study.terms
        groups = {scalar.name: scalar.terms for scalar in self.study.scalars}
        if term not in groups and term not in self.study.terms:
            raise DataError(
                f'The study has no term "{term}". Ask for one of: {", ".join(self.study.terms)}.'
            )
        return groups.get(term, (term,))

    def _points(self, term: str, s: ArrayLike | None) -> Floats:
        domains = {curve.name: curve.domain for curve in self.study.curves}
        if term not in domains:
            return np.array([np.nan])
        start, end = domains[term]
        if s is None:
            return np.linspace(start, end, DEFAULT_POINTS).round(12).clip(start, end)
        points = finite_floats(np.atleast_1d(s), "s", (None,))
        slack = 1e-9 * (end - start)
        if ((points < start - slack) | (points > end + slack)).any():
            raise DataError(f'"{term}" is known from {start:g} to {end:g}. Keep s within that.')
        return points


def _critical_value(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise DataError(f"confidence is {confidence}. Give a share between 0 and 1, such as 0.95.")
    return float(ndtri((1 + confidence) / 2))
