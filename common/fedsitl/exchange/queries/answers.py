"""Tables of coefficients and predictions, worked out from a result's arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from fedsitl.data.patients import Patients
from fedsitl.data.study import Study, per_one
from fedsitl.errors import DataError
from fedsitl.exchange.documents.document import layout_of
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.model.arrays import Flags, Floats, finite_floats
from fedsitl.model.design.coefficients import CoefficientProcess, Layout, TimeScale, apply_rows
from fedsitl.model.design.sample import INTERCEPT
from fedsitl.model.inference.covariance import Covariance, largest_deviation
from fedsitl.model.quantile.levels import Reach, from_log

DEFAULT_POINTS = 51

_MIDPOINTS = (np.arange(400) + 0.5) / 400


@dataclass(frozen=True, eq=False)
class Answers:
    study: Study
    reach: Reach
    surface: CoefficientProcess
    spread: Covariance | None
    follow_up: float | None = None  # the target's longest; a result of format 1 does not say
    plateau: float | None = None
    # By scalar, the categories of which no center tells.
    unseen: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, result: ResultContent) -> Self:
        study, estimate, covariance = result.study, result.estimate, None
        if stored := result.uncertainty:
            draws = np.array(stored.resamples)
            covariance = Covariance(
                layout_of(study, stored.bases), stored.covariance, draws, stored.mixing
            )
        models = {name: stored.model for name, stored in (result.curve_models or {}).items()}
        scale = TimeScale() if result.time_scale is None else TimeScale(*result.time_scale.T)
        earliest = np.log(result.earliest) if result.earliest else -np.inf
        process = CoefficientProcess(
            layout_of(study, estimate.bases), estimate.gamma, models, scale, earliest
        )
        follow_up, unseen = result.follow_up, result.unseen or {}
        return cls(study, result.reach, process, covariance, follow_up, result.plateau, unseen)

    @classmethod
    def alone(cls, result: ResultContent) -> Self | None:
        """Those of the result's `target_only`, which have no intervals."""
        if (own := result.target_only) is None:
            return None
        study, levels = result.study, len(own.gamma)
        process = CoefficientProcess(layout_of(study, own.bases), own.gamma)
        return cls(study, study.reach(levels, levels), process, None)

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

    def band(self, curve: str, tau: float) -> pd.DataFrame:
        """A curve's coefficients at one level, with their simultaneous band."""
        return self.coefficients(curve, self.reach.requested(tau), simultaneous=True)

    def rows(self, term: str | None, taus: Floats, s: ArrayLike | None) -> int:
        """The length that the table of `coefficients` would have."""
        return len(taus) * sum(len(self._points(name, s)) for name in self._terms(term))

    def quantiles(self, patients: Patients, taus: Floats) -> Floats:
        patients.check_study(self.study)
        return self._reached(
            self.reach.times(self.surface.log_quantiles(patients.predictors), taus)
        )

    def log_quantiles(self, patients: Patients) -> tuple[Floats, Floats | None]:
        """Levels × patients on the fitted time scale, and their standard errors.

        Those allow for the coefficients' uncertainty, and for that of each patient's curves.
        """
        patients.check_study(self.study)
        corrected = self.surface.corrected(patients.predictors)
        fitted = apply_rows(self.surface.gamma, self.surface.layout.design(corrected))
        if self.spread is None:
            return fitted, None
        errors = self.spread.standard_errors(self.spread.layout.design(corrected))
        typical = self.spread.at(np.eye(self.reach.solved)[self.reach.supported // 2])
        unseen = self.surface.curve_variance(patients.predictors, typical)
        return fitted, np.hypot(errors, np.sqrt(unseen))

    def quantile_table(self, patients: Patients, taus: Floats, confidence: float) -> pd.DataFrame:
        fitted, errors = self.log_quantiles(patients)
        scale, margin = self.surface.time_scale, np.full((len(patients), len(taus)), np.nan)
        estimate = self._reached(self.reach.times(scale(fitted), taus))
        if errors is not None:
            margin = self.reach.interpolate(errors, taus).T
        margin *= critical_value(confidence)
        centre = scale.inverse(np.log(estimate))
        lower, upper = (from_log(scale(centre + m)) for m in (-margin, margin))
        estimate, lower, upper = np.maximum([estimate, lower, upper], np.exp(self.surface.earliest))
        return pd.DataFrame(
            {
                "id": np.repeat(patients.ids, len(taus)),
                "tau": np.tile(taus, len(patients)),
                "estimate": estimate.ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
            }
        )

    def time_ratios(self, tau: float, confidence: float = 0.95) -> pd.DataFrame:
        """What each predictor multiplies survival time by: term, meaning, estimate and bounds.

        A curve is raised over its whole domain, whose effect is often far surer than its parts.
        """
        level, changes = self.reach.requested(tau), list(_changes(self.study))

        def rows(layout: Layout) -> Floats:
            totals = [step * layout.reader(term, s).mean(axis=0) for term, _, s, step in changes]
            return np.reshape(totals, (len(changes), layout.width))

        effects = apply_rows(self.surface.gamma, rows(self.surface.layout))
        estimate, margin = self.reach.interpolate(effects, level)[0], np.full(len(changes), np.nan)
        estimate[[term in self._unidentified for term, *_ in changes]] = np.nan
        if self.spread:
            errors = self.spread.standard_errors(rows(self.spread.layout))
            margin = self.reach.interpolate(errors, level)[0] * critical_value(confidence)
        return pd.DataFrame(
            {
                "term": [term for term, *_ in changes],
                "meaning": [meaning for _, meaning, *_ in changes],
                "estimate": from_log(estimate),
                "lower": from_log(estimate - margin),
                "upper": from_log(estimate + margin),
            }
        )

    def predictions(
        self, patients: Patients, taus: Floats, confidence: float = 0.95
    ) -> pd.DataFrame:
        """`quantile_table` with each row's status: whether that patient's time is within reach."""
        table = self.with_statuses(self.quantile_table(patients, taus, confidence))
        if self.follow_up is not None:
            known = np.repeat(~self.of_unseen_category(patients), len(taus))
            known &= self.followed(table["estimate"])
            within = np.where(known, "identified", "extrapolated")
            table["status"] = table["status"].where(table["estimate"].isna(), within)
            table.loc[self._never(table["tau"], table["estimate"]), "status"] = "not reached"
        return table

    def level_cautions(self, taus: Floats, times: Floats) -> list[str]:
        """Of patients × taus, for the levels at which a time is missing or past the follow-up."""
        doubtful = taus[~self.followed(times).all(axis=0)]
        never = self._never(np.tile(taus, len(times)), times.ravel()).reshape(times.shape)
        return self.reach.cautions(doubtful) + self._about_never(never.sum(axis=1) > 0)

    def prediction_cautions(self, table: pd.DataFrame) -> list[str]:
        """A sentence for each kind of row in `predictions` that is not plainly identified."""
        if self.follow_up is None:
            return self.reach.cautions(np.unique(table["tau"]))
        never = pd.Series(self._never(table["tau"], table["estimate"]), table.index)
        sentences = self.reach.cautions(np.unique(table["tau"][table["estimate"].isna() & ~never]))
        if (late := (table["status"] == "extrapolated").groupby(table["id"]).any()).any():
            sentences.append(
                f"{whose(late.to_numpy())} times are extrapolated: they lie past the target's "
                f"longest follow-up, {self.study.duration(self.follow_up)}{self.or_unseen}."
            )
        return sentences + self._about_never(never.groupby(table["id"]).any().to_numpy())

    def with_statuses(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the status of each row's level, unless its term is not identified at any."""
        statuses = {tau: self.reach.status(tau) for tau in table["tau"].unique()}
        table = table.assign(status=table["tau"].map(statuses))
        if "term" in table:
            table.loc[table["term"].isin(self._unidentified), "status"] = "not identified"
        return table

    def of_unseen_category(self, patients: Patients) -> Flags:
        """Which patients have a category that only the prior tells of."""
        flags = np.zeros(len(patients), bool)
        for name, levels in self.unseen.items():
            for level in levels:
                flags |= patients.categories(name)[level]
        return flags

    @property
    def or_unseen(self) -> str:
        """The end of a sentence on why some predictions are extrapolated."""
        if not self.unseen:
            return ""
        return f", or the patient's {' or '.join(self.unseen)} is one that no center tells of"

    @property
    def _unidentified(self) -> set[str]:
        """The terms of the unseen categories. An unseen reference takes the intercept with it."""
        terms = set[str]()
        for scalar in self.study.scalars:
            for level in self.unseen.get(scalar.name, ()):
                terms.update(scalar.terms_of(level))
                if scalar.levels and level == scalar.levels[0]:
                    terms.add(INTERCEPT)
        return terms

    def followed(self, times: ArrayLike) -> Flags:
        """Which times lie within what the fit has seen."""
        return np.asarray(times) <= (self.plateau or self.follow_up or 0) * (1 + 1e-9)

    def _reached(self, times: Floats) -> Floats:
        """With a competing event, a level that is not reached in the follow-up may never be."""
        return np.where(self.followed(times), times, np.nan) if self.study.competing else times

    def _never(self, taus: ArrayLike, times: ArrayLike) -> Flags:
        """Which times are missing although their level has a value for other patients."""
        levels, place = np.unique(taus, return_inverse=True)
        return np.isnan(np.asarray(times)) & np.array([*map(self.reach.has_value, levels)])[place]

    def _about_never(self, who: Flags) -> list[str]:
        if not who.any():
            return []
        return [
            f"{whose(who)} levels are not reached: the risk stays below them for "
            f"{self.study.duration(self.plateau or self.follow_up or 0)}, and with "
            f"{self.study.competing} competing it may do so for life."
        ]

    def _term_table(self, term: str, taus: Floats, s: Floats, critical: Floats) -> pd.DataFrame:
        critical = np.repeat(critical, len(s))
        estimate = self.reach.interpolate(self.surface.values(term, s), taus).ravel()
        se = np.full(len(estimate), np.nan)
        if term in self._unidentified:
            estimate = se
        elif self.spread:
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
        critical = np.full(len(taus), critical_value(confidence))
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
        curve = next((curve for curve in self.study.curves if curve.name == term), None)
        if curve is None:
            return np.array([np.nan])
        start, end = curve.domain
        if s is None:
            return np.linspace(start, end, DEFAULT_POINTS).round(12).clip(start, end)
        points = finite_floats(np.atleast_1d(s), "s", (None,))
        if not curve.covers(points).all():
            raise DataError(f'"{term}" is known from {start:g} to {end:g}. Keep s within that.')
        return points


def ratio_step(study: Study, term: str) -> float:
    """The rise in a term that its time ratio is for: one unit, or a doubling of a logged curve."""
    logged = any(curve.name == term and curve.transform == "log" for curve in study.curves)
    return float(np.log(2)) if logged else 1.0


def _changes(study: Study) -> Iterator[tuple[str, str, Floats, float]]:
    """For each ratio: its term, its meaning, the points to average its effect on, and a factor."""
    for curve in study.curves:
        start, end = curve.domain
        step, words = ratio_step(study, curve.name), f"per {per_one(curve.unit) or 'unit'} higher"
        if curve.transform == "log":
            words = "twice as high"
        points = start + (end - start) * _MIDPOINTS
        yield curve.name, f"{curve.name}: {words} throughout", points, step * (end - start)
    for scalar in study.scalars:
        reference, *others = scalar.levels or ("",)
        meanings = [f"{level} against {reference}" for level in others]
        meanings = meanings or [f"per {per_one(scalar.unit) or 'unit'}"]
        for term, meaning in zip(scalar.terms, meanings, strict=True):
            yield term, f"{scalar.name}: {meaning}", np.zeros(1), 1.0


def whose(concerned: Flags) -> str:
    """The start of a sentence about some rows of the flagged patients."""
    return (
        f"For {concerned.sum()} of {len(concerned)} patients, some"
        if len(concerned) > 1
        else "Some"
    )


def critical_value(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise DataError(f"confidence is {confidence}. Give a share between 0 and 1, such as 0.95.")
    return float(ndtri((1 + confidence) / 2))
