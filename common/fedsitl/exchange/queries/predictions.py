"""Patients' quantiles and risks. The library, commands, routes and pages all ask here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fedsitl.data.patients import Histories, Patients, unknown_in
from fedsitl.errors import DataError
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.exchange.queries.answers import Answers, critical_value
from fedsitl.exchange.queries.doubts import by_patient, doubts, of_unseen_category, unlike_cohort
from fedsitl.exchange.queries.unknowns import completions, incomplete
from fedsitl.model.arrays import Flags, Floats, finite_floats
from fedsitl.model.design.coefficients import apply_rows
from fedsitl.model.design.sample import Predictors
from fedsitl.model.evaluation.losses import risk_by
from fedsitl.model.quantile.levels import from_log, rearranged

RiskStatus = Literal["identified", "extrapolated", "at least"]

# A horizon this many times the follow-up is more likely a wrong unit than a question. The time
# that stands in for an unknown follow-up can be much shorter than it was.
_FAR_PAST, _FAR_PAST_STAND_IN = 3, 10


@dataclass(frozen=True, eq=False)
class Predictions:
    """One result's answers for some patients, each from a time of their own."""

    result: ResultContent
    answers: Answers
    histories: Histories
    at_was_given: bool

    @classmethod
    def of(
        cls, result: ResultContent, patients: Patients | None = None, at: ArrayLike | None = None
    ) -> Self:
        """`at` is as for `Result.risk`. A study without predictors needs no patient."""
        if patients is None:
            patients = Patients.from_predictors(result.study)
        if not isinstance(patients, Patients):
            raise DataError(
                f"Expected Patients, not {type(patients).__name__}. Make them from tables with "
                "fedsitl.read_patients(result.study, ...), or with Patients.from_predictors."
            )
        patients.check_study(result.study)
        histories = patients.histories(at, result.study)
        histories.refuse_unknown_curves()
        return cls(result, Answers.of(result), histories, at is not None)

    def times(self, taus: Floats) -> Floats:
        """Patients × taus: the quantiles of the time from each one's `at`."""
        return self._times(self._log_quantiles(None)[0], taus)

    def quantiles(self, taus: Floats, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each patient and level: id, tau, estimate, lower, upper, status and doubts.

        The status says whether that patient's time is within reach.
        """
        reach, process = self.answers.reach, self.answers.process
        fitted, *margins = self._log_quantiles(critical_value(confidence))
        estimate, scale = self._times(fitted, taus), process.time_scale
        below, above = (reach.interpolate(margin, taus).T for margin in margins)
        centre = scale.inverse(np.log(estimate))
        lower = np.maximum(from_log(scale(centre - below)), np.exp(process.earliest))
        upper = from_log(scale(centre + above))
        status = np.tile(np.array([*map(reach.status, taus)], object), (len(estimate), 1))
        if self.result.follow_up is not None:
            within = self._followed(estimate) & ~self._of_unseen_category[:, None]
            of_time = np.where(within, "identified", "extrapolated")
            status = np.where(np.isnan(estimate), status, of_time)
            status[self._never(taus, estimate)] = "not reached"
        return self._table("tau", taus, estimate, lower, upper, status)

    def risks(self, times: ArrayLike, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each patient and horizon: id, time, estimate, lower, upper, status and doubts.

        A risk is the level at which the patient's quantiles pass the horizon.
        """
        reach, plateau, horizons = self.answers.reach, self.result.plateau, self._checked(times)
        ends = np.log(horizons.clip(max=plateau or np.inf))
        first, last = reach.grid[0], reach.grid[reach.solved - 1]

        def risks(log_quantiles: Floats) -> Floats:
            ordered = self.answers.process.time_scale(rearranged(log_quantiles, reach.supported))
            return np.column_stack([risk_by(ordered, reach.grid, end) for end in ends])

        fitted, *margins = self._log_quantiles(critical_value(confidence))
        fitted = rearranged(fitted, reach.supported)
        estimate, late = risks(fitted), ~self._followed(horizons[None])
        capped = (estimate >= last) | (horizons > (plateau or np.inf) * (1 + 1e-9))
        lower = upper = np.full(estimate.shape, np.nan)
        if self.answers.covariance:
            # The interval holds the levels whose own intervals hold the horizon. It is open where
            # it runs off the levels, and a level without a standard error is not ruled out.
            below, above = (np.nan_to_num(margin, nan=2e3) for margin in margins)
            lower, upper = risks(fitted + above), risks(fitted - below)
            lower = np.where(lower < first, 0, lower)
            upper = np.where(capped | (upper >= last), 1, upper.clip(first))
        if self.result.follow_up is None:
            late = estimate > np.append(0, reach.grid)[reach.supported]
        late = late | self._of_unseen_category[:, None]
        status = np.select([capped, late], ["at least", "extrapolated"], "identified")
        return self._table("time", horizons, estimate, lower, upper, status)

    def risk_curve(self) -> pd.DataFrame:
        """`risks` over the whole of `span`."""
        return self.risks(np.linspace(0, self.span, 201)[1:])

    @cached_property
    def span(self) -> float:
        """How far the result describes these patients: the longest follow-up after their `at`.

        If the follow-up is unknown, the average patient's last identified quantile stands in.
        """
        result, answers = self.result, self.answers
        if result.follow_up is not None:
            return max(float(self._follow_up.max()), result.follow_up / 10)
        average = result.profile.average_patient(result.study) if result.profile else None
        quantiles = answers.process.log_quantiles(average or self.histories.rows)
        return float(from_log(quantiles[: max(answers.reach.supported, 1)].max()))

    @cached_property
    def doubts(self) -> list[str]:
        """For each patient, what is missing, unlike the cohort, or unused. Mostly empty."""
        return doubts(self.result, self.histories, self.at_was_given)

    def unlike_cohort(self) -> dict[str, list[str]]:
        """By id, for the patients who lie outside the cohort: in what."""
        found = by_patient(unlike_cohort(self.result, self.histories))
        return {self.histories.patients.ids[row]: phrases for row, phrases in found.items()}

    def with_unlike(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the column `unlike`, the part of `doubts` on odd patients and early last visits."""
        histories, ids = self.histories, self.histories.patients.ids
        found = by_patient(unlike_cohort(self.result, histories), histories.early_last_visits())
        texts = {ids[row]: "; ".join(phrases) for row, phrases in found.items()}
        table = table.assign(unlike=[texts.get(who, "") for who in table["id"]])
        return table[sorted(table, key=lambda name: name == "doubts")]

    def cautions(self, table: pd.DataFrame) -> list[str]:
        """Sentences on a table of `quantiles` or `risks`: its patients, and then its statuses."""
        histories = self.histories
        return [
            *histories.patients.unused(),
            *histories.early_endings(),
            *histories.short_records(),
            *self.about_statuses(table),
            *self.about_doubts(),
        ]

    def about_doubts(self) -> list[str]:
        """A sentence if any patient has doubts. It quotes none, so it may go into a log."""
        if not (count := sum(map(bool, self.doubts))):
            return []
        who = (
            f"{count} of the {len(self.doubts)} patients" if len(self.doubts) > 1 else "the patient"
        )
        return [
            f"Something about {who} is missing, unlike the cohort, or unused: see `doubts` in the "
            "table of risks or predictions."
        ]

    def about_levels(self, taus: Floats, times: Floats) -> list[str]:
        """Of patients × taus, for the levels at which a time is missing or past the follow-up."""
        doubtful = taus[~self._followed(times).all(axis=0)]
        never = self._never(taus, times)
        return self.answers.reach.cautions(doubtful) + self._about_never(never)

    def about_statuses(self, table: pd.DataFrame) -> list[str]:
        """A sentence for each status other than identified in a table of `quantiles` or `risks`."""
        result, reach, count = self.result, self.answers.reach, len(self.histories.at)
        statuses = table["status"].to_numpy().reshape(count, -1)
        sentences, noun = [], "risks"
        if "tau" in table:
            taus, times = (table[own].to_numpy().reshape(count, -1) for own in ("tau", "estimate"))
            if result.follow_up is None:
                return reach.cautions(np.unique(taus))
            never, noun = self._never(taus[0], times), "times"
            sentences += reach.cautions(np.unique(taus[np.isnan(times) & ~never]))
        if (late := (statuses == "extrapolated").any(axis=1)).any():
            sentences.append(f"{_whose(late)} {noun} are extrapolated: {self._why_extrapolated}.")
        if (capped := (statuses == "at least").any(axis=1)).any():
            beyond = f"the highest level that has a value, {reach.grid[reach.solved - 1]:g}"
            if result.plateau:
                beyond += f", or past {result.study.duration(result.plateau)}, where the fit ends"
            sentences.append(
                f"{_whose(capped)} risks are only lower bounds: they lie past {beyond}."
            )
        return sentences + (self._about_never(never) if "tau" in table else [])

    def _log_quantiles(self, z: float | None) -> tuple[Floats, Floats, Floats]:
        """Levels × patients on the fitted time scale, and an interval's reach below and above.

        The interval is of `z` standard errors. Without `z`, or without resamples, it is NaN.
        """
        result, rows, reach = self.result, self.histories.rows, self.answers.reach
        fitted, below, above = np.full((3, reach.solved, len(rows)), np.nan)
        lacking = incomplete(unknown_in(result.study, rows), len(rows))
        if len(whole := np.flatnonzero(~lacking)):
            fitted[:, whole], errors = self._of_rows(rows.take(whole), z is not None)
            below[:, whole] = above[:, whole] = (z or 0) * errors
        if lacking.any():
            assert result.profile is not None
            for part in completions(result.profile, result.study, rows):
                each, errors = self._of_rows(part.rows, z is not None)
                centre = fitted[:, part.patients] = part.averaged(each, reach.grid[: reach.solved])
                lower, upper = part.bounds(np.sort(each, axis=0), errors, z or 0)
                below[:, part.patients] = np.maximum(centre - lower, 0)
                above[:, part.patients] = np.maximum(upper - centre, 0)
        return fitted, below, above

    def _of_rows(self, rows: Predictors, with_errors: bool) -> tuple[Floats, Floats]:
        """Levels × rows: the log quantiles, and their standard errors or else NaN.

        Those allow for the coefficients' uncertainty, and for that of each row's true curves.
        """
        process, covariance, reach = (
            self.answers.process,
            self.answers.covariance,
            self.answers.reach,
        )
        corrected = process.corrected(rows)
        fitted = apply_rows(process.gamma, process.layout.design(corrected))
        if covariance is None or not with_errors:
            return fitted, np.full(fitted.shape, np.nan)
        errors = covariance.standard_errors(covariance.layout.design(corrected))
        typical = covariance.at(np.eye(reach.solved)[reach.supported // 2])
        return fitted, np.hypot(errors, np.sqrt(process.curve_variance(rows, typical)))

    def _times(self, fitted: Floats, taus: Floats) -> Floats:
        """With a competing event, a level that is not reached in the follow-up may never be."""
        process = self.answers.process
        times = self.answers.reach.times(process.time_scale(fitted), taus)
        times = np.maximum(times, np.exp(process.earliest))
        if self.result.study.competing:
            return np.where(self._followed(times), times, np.nan)
        return times

    def _table(self, key: str, keys: Floats, *columns: Floats) -> pd.DataFrame:
        """`columns` are patients × keys: the estimate, its bounds and its status."""
        count, histories = len(keys), self.histories
        table = {"id": np.repeat(np.array(histories.patients.ids, object), count)}
        if self.result.study.landmarks:
            table["at"] = np.repeat(histories.at, count)
        table[key] = np.tile(keys, len(histories.at))
        table |= zip(("estimate", "lower", "upper", "status"), map(np.ravel, columns), strict=True)
        return pd.DataFrame(table | {"doubts": np.repeat(np.array(self.doubts, object), count)})

    @cached_property
    def _follow_up(self) -> Floats:
        """For each patient, the cohort's longest after their `at`."""
        elapsed = self.histories.at - self.result.study.first_landmark
        return (self.result.follow_up or 0) - elapsed

    def _followed(self, times: Floats) -> Flags:
        """Which times (patients × any) lie within what the fit has seen."""
        seen = self._follow_up.clip(max=self.result.plateau or np.inf)
        return times <= seen[:, None] * (1 + 1e-9)

    def _never(self, taus: Floats, times: Floats) -> Flags:
        """Which times (patients × taus) are missing although their level has a value."""
        return np.isnan(times) & np.array([*map(self.answers.reach.has_value, taus)])

    @cached_property
    def _of_unseen_category(self) -> Flags:
        return of_unseen_category(self.result, self.histories)

    @property
    def _why_extrapolated(self) -> str:
        result, study = self.result, self.result.study
        reason = "too few patients are followed that long to bear them out"
        if result.follow_up:
            longest = study.duration(result.follow_up)
            reason = f"they lie past the target's longest follow-up, {longest}"
            reason += study.after_first_landmark if study.landmarks else ""
        if result.unseen:
            reason += (
                f", or the patient's {' or '.join(result.unseen)} is one that no center tells of"
            )
        return reason

    def _about_never(self, never: Flags) -> list[str]:
        if not (who := np.count_nonzero(never, axis=1) > 0).any():
            return []
        study, seen = self.result.study, self.result.plateau or self.span
        return [
            f"{_whose(who)} levels are not reached: the risk stays below them for "
            f"{study.duration(seen)}, and with {study.competing} competing it may do so for life."
        ]

    def _checked(self, times: ArrayLike) -> Floats:
        result, study = self.result, self.result.study
        horizons = finite_floats(np.atleast_1d(times), "times", (None,))
        how = f"in {study.time_unit}" if study.time_unit else "in the study's unit"
        if study.landmarks:
            how += ", counted from the time of the prediction"
        elif study.landmark:
            how += f", counted from the landmark at {study.landmark:g}"
        if not len(horizons) or horizons.min() <= 0:
            raise DataError(f"A horizon must be above zero. Give at least one time, {how}.")
        known = result.follow_up
        if horizons.max() > (_FAR_PAST * known if known else _FAR_PAST_STAND_IN * self.span):
            raise DataError(
                f"The horizon {horizons.max():g} is far past the follow-up: this result describes "
                f"about {study.duration(self.span)}. Give a shorter time, {how}."
            )
        return horizons


def _whose(concerned: Flags) -> str:
    """The start of a sentence about some rows of the flagged patients."""
    if len(concerned) == 1:
        return "Some"
    return f"For {concerned.sum()} of {len(concerned)} patients, some"
