"""A result as its user meets it: the stored document, with the questions that it answers."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from fedsitl.data.patients import Patients
from fedsitl.errors import EarlyLastVisitWarning, LevelWarning
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.exchange.queries.answers import Answers
from fedsitl.exchange.queries.risks import Risks
from fedsitl.model.arrays import Floats
from fedsitl.reporting.summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultContent):
    """A fitted model of the target's patients. See docs/documents.md."""

    @property
    def answers(self) -> Answers:
        """The queries below, without their warnings."""
        return Answers.of(self)

    @property
    def answers_alone(self) -> Answers | None:
        """Those of `target_only`, which have no intervals."""
        return Answers.alone(self)

    def coefficients(
        self,
        term: str | None = None,
        tau: ArrayLike | None = None,
        s: ArrayLike | None = None,
        *,
        confidence: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Effects on log survival time, with columns term, s, tau, estimate, se, lower, upper.

        Args:
            term: a curve, a scalar or "intercept"; by default all. `s` is NaN for all but curves.
            tau: one level or several; by default all of the study's. A level that is not
                identified keeps its rows, with NaN, and raises a `LevelWarning`.
            s: points of a curve's domain; by default 51, equally spaced.
            confidence: of the interval. Without resamples the interval is NaN.
            simultaneous: give each curve a band that holds over its whole domain at once.
        """
        answers = self.answers
        levels = answers.reach.requested(tau)
        table = answers.coefficients(term, levels, s, confidence, simultaneous)
        answers.reach.warn(levels)
        return table

    def time_ratios(self, tau: float | None = None, *, confidence: float = 0.95) -> pd.DataFrame:
        """What each predictor multiplies survival time by at one level, by default `central_level`.

        A curve's row is for one unit more over its whole domain, or if it is logged, for twice the
        value. Columns: term, meaning, estimate, lower, upper.
        """
        answers, level = self.answers, self.central_level if tau is None else tau
        answers.reach.warn(answers.reach.requested(level))
        return answers.time_ratios(level, confidence)

    def predict(self, patients: Patients, taus: ArrayLike | None = None) -> Floats:
        """Patients × taus: the time after the landmark by which that share have had the event.

        Quantiles never cross. A level that is not identified, or that a patient does not reach
        because of a competing event, gives NaN and a `LevelWarning`. An extrapolated one warns
        too, unless all these patients' times lie within the follow-up.
        `prediction_table` tells for each patient and level whether that is so.
        """
        answers = self.answers
        levels = answers.reach.requested(taus)
        times = answers.quantiles(patients, levels)
        _warn(patients, answers.level_cautions(levels, times))
        return times

    def predict_intervals(
        self, patients: Patients, taus: ArrayLike | None = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """As `predict`, with a confidence interval: columns id, tau, estimate, lower, upper.

        Where curves are corrected, the interval allows for not knowing the patient's true ones.
        """
        answers = self.answers
        levels = answers.reach.requested(taus)
        table = answers.quantile_table(patients, levels, confidence)
        times = table["estimate"].to_numpy().reshape(-1, len(levels))
        _warn(patients, answers.level_cautions(levels, times))
        return table

    def prediction_table(self, patients: Patients, taus: ArrayLike | None = None) -> pd.DataFrame:
        """As `predict_intervals`, but with its warnings in two more columns: status and unlike."""
        return self.with_flags(
            patients, self.answers.predictions(patients, self.reach.requested(taus))
        )

    def risk(
        self, patients: Patients, times: ArrayLike, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Each patient's probability of the event by each time, if they reach the landmark.

        With a competing event this is the cumulative incidence. It never falls with time.

        Args:
            patients: new ones, or a cohort.
            times: one horizon or several, after the landmark and in the study's unit.
            confidence: of the interval, which allows for not knowing the patient's true curves.
                Without resamples it is NaN.

        Returns:
            A row for each patient and time, with columns id, time, estimate, lower, upper and
            status. The status is "identified"; "extrapolated" past the follow-up; or "at least"
            where the risk is past the last level in reach, and the estimate only a lower bound.

        Raises:
            DataError: a time is zero or less, or far past the follow-up.
        """
        table = Risks(self).table(patients, times, confidence)
        _warn(patients, [])
        return table

    def with_flags(self, patients: Patients, table: pd.DataFrame) -> pd.DataFrame:
        """A table of these patients with a column `unlike`: why a prediction is doubtful."""
        unlike, early = self.unlike_cohort(patients), patients.early_last_visits()
        flags = {who: "; ".join(unlike.get(who, []) + early.get(who, [])) for who in unlike | early}
        return table.assign(unlike=[flags.get(who, "") for who in table["id"]])

    def unlike_cohort(self, patients: Patients) -> dict[str, list[str]]:
        """By id, the patients whose predictions are extrapolations, and in what they differ."""
        patients.check_study(self.study)
        return self.profile.differences(self.study, patients) if self.profile else {}

    def summary(self, tau: float | None = None) -> str:
        """The sources, the effects at one level, whether borrowing helped, and the warnings."""
        return summary(self, self.central_level if tau is None else tau)

    def plot(self, tau: float | None = None, path: str | Path | None = None) -> "Figure":
        """Each curve's effect at one level beside the target-only one, and over all levels.

        Args:
            tau: by default `central_level`.
            path: where to save the figure too, as its suffix says.
        """
        from fedsitl.reporting.figures.effects import overview

        level = self.central_level if tau is None else tau
        self.reach.warn(self.reach.requested(level))
        figure = overview(self, level)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure


def _warn(patients: Patients, about_levels: list[str]) -> None:
    for caution in about_levels:
        warnings.warn(caution, LevelWarning, stacklevel=3)
    for caution in patients.early_endings():
        warnings.warn(caution, EarlyLastVisitWarning, stacklevel=3)
