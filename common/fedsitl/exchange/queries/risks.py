"""A patient's risk by a horizon: their quantiles, read the other way round."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fedsitl.data.patients import Patients
from fedsitl.errors import DataError
from fedsitl.exchange.documents.result import ResultContent
from fedsitl.exchange.queries.answers import Answers, critical_value, whose
from fedsitl.model.arrays import Floats, finite_floats
from fedsitl.model.evaluation.losses import risk_by
from fedsitl.model.quantile.levels import from_log, rearranged

RiskStatus = Literal["identified", "extrapolated", "at least"]

# A horizon this many times the follow-up is more likely a wrong unit than a question. The time
# that stands in for the follow-up in format 1 can be much shorter than it was.
_FAR_PAST, _FAR_PAST_FORMAT_1 = 3, 10


@dataclass(frozen=True, eq=False)
class Risks:
    result: ResultContent

    @cached_property
    def _answers(self) -> Answers:
        return Answers.of(self.result)

    @cached_property
    def span(self) -> float:
        """The longest follow-up. For format 1, the average patient's last identified quantile."""
        result, answers = self.result, self._answers
        if result.follow_up is not None:
            return result.follow_up
        if result.profile:
            average = result.profile.average_patient(result.study)
        else:
            average = Patients.from_predictors(result.study).predictors
        quantiles = answers.surface.log_quantiles(average)[: max(answers.reach.supported, 1)]
        return float(from_log(quantiles.max()))

    def table(self, patients: Patients, times: ArrayLike, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each patient and time: id, time, estimate, lower, upper, status."""
        answers, horizons, z = self._answers, self._checked(times), critical_value(confidence)
        reach, ends = answers.reach, np.log(horizons.clip(max=answers.plateau or np.inf))
        first, last = reach.grid[0], reach.grid[reach.solved - 1]

        def risks(log_quantiles: Floats) -> Floats:
            ordered = answers.surface.time_scale(rearranged(log_quantiles, reach.supported))
            return np.column_stack([risk_by(ordered, reach.grid, end) for end in ends])

        fitted, errors = answers.log_quantiles(patients)
        fitted = rearranged(fitted, reach.supported)
        estimate, late = risks(fitted), ~answers.followed(horizons)
        capped = (estimate >= last) | (late & (answers.plateau is not None))
        lower = upper = np.full(estimate.shape, np.nan)
        if errors is not None:
            # The interval holds the levels whose own intervals hold the horizon. It is open where
            # it runs off the levels, and a level without a standard error is not ruled out.
            margin = z * np.nan_to_num(errors, nan=1e3)
            lower, upper = risks(fitted + margin), risks(fitted - margin)
            lower = np.where(lower < first, 0, lower)
            upper = np.where(capped | (upper >= last), 1, upper.clip(first))
        if answers.follow_up is None:
            late = estimate > np.append(0, reach.grid)[reach.supported]
        status = np.where(capped, 2, late | answers.of_unseen_category(patients)[:, None])
        return pd.DataFrame(
            {
                "id": np.repeat(np.array(patients.ids, object), len(horizons)),
                "time": np.tile(horizons, len(patients)),
                "estimate": estimate.ravel(),
                "lower": lower.ravel(),
                "upper": upper.ravel(),
                "status": np.array(["identified", "extrapolated", "at least"], object)[
                    status.ravel()
                ],
            }
        )

    def curve(self, patient: Patients | None = None) -> pd.DataFrame:
        """One patient's `table` over the whole span. A study without predictors needs none."""
        patient = patient or Patients.from_predictors(self.result.study)
        return self.table(patient, np.linspace(0, self.span, 201)[1:])

    def cautions(self, table: pd.DataFrame) -> list[str]:
        """A sentence for each status in a `table` other than identified."""
        result, reach = self.result, self._answers.reach
        beyond = f"the highest level that has a value, {reach.grid[reach.solved - 1]:g}"
        if result.plateau:
            beyond += f", or past {result.study.duration(result.plateau)}, where the fit ends"
        late = "too few patients are followed that long to bear them out"
        if result.follow_up:
            late = f"they are past the longest follow-up, {result.study.duration(result.follow_up)}"
        reasons = {
            "extrapolated": f"risks are extrapolated: {late}{self._answers.or_unseen}.",
            "at least": f"risks are only lower bounds: they lie past {beyond}.",
        }
        flagged = {s: (table["status"] == s).groupby(table["id"]).any().to_numpy() for s in reasons}
        return [
            f"{whose(flagged[s])} {reason}" for s, reason in reasons.items() if flagged[s].any()
        ]

    def _checked(self, times: ArrayLike) -> Floats:
        result, study = self.result, self.result.study
        horizons = finite_floats(np.atleast_1d(times), "times", (None,))
        how = f"in {study.time_unit}" if study.time_unit else "in the study's unit"
        how += f", counted from the landmark at {study.landmark:g}" if study.landmark else ""
        if not len(horizons) or horizons.min() <= 0:
            raise DataError(f"A horizon must be above zero. Give at least one time, {how}.")
        if horizons.max() > self.span * (_FAR_PAST if result.follow_up else _FAR_PAST_FORMAT_1):
            raise DataError(
                f"The horizon {horizons.max():g} is far past the follow-up: this result describes "
                f"about {study.duration(self.span)}. Give a shorter time, {how}."
            )
        return horizons
