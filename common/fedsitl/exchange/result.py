"""The result: a target's estimate, its uncertainty, and where it came from."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from fedsitl.data.flow import Flow
from fedsitl.data.patients import Patients
from fedsitl.data.schema import CenterName, Digest, Schema
from fedsitl.data.settings import FitSettings
from fedsitl.data.study import Study
from fedsitl.exchange.answers import Answers
from fedsitl.exchange.curves import MixedModel
from fedsitl.exchange.document import CurveBasis, Document, Matrices, Matrix, since_format_2
from fedsitl.exchange.levels import Reach, Status
from fedsitl.exchange.prediction import check_same_study, warn_about
from fedsitl.exchange.profile import Profile, trait_names
from fedsitl.exchange.summary import summary
from fedsitl.exchange.validation import Validation
from fedsitl.model.arrays import Floats
from fedsitl.model.spread import Spread
from fedsitl.model.surface import Layout, Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUND_LEVELS = (0.5, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05)


class Level(Schema):
    tau: float
    status: Status
    borrowed: bool = Field(description="Whether sources count at this level")


class Coefficients(Schema):
    """Rows are the levels that have a value. Columns: fixed terms, then each basis in turn."""

    bases: tuple[CurveBasis, ...]
    gamma: Matrix


class Uncertainty(Schema):
    """The covariance of coefficients on `bases`, and at each level the resamples behind it."""

    bases: tuple[CurveBasis, ...]
    covariance: Matrices
    mixing: Matrix | None = Field(
        description="A level's covariance is its row times the matrices; if null, each has its own"
    )
    resamples: tuple[int, ...]


class SourceUse(Schema):
    name: CenterName
    release_version: int
    release_digest: Digest
    patients: int
    events: int
    highest_level: float
    loss_difference: float | None = Field(description="Its held-out loss less the target's own")
    weight: float = Field(description="Its share in the estimate; see docs/documents.md")
    scales: dict[str, float] = Field(description="The factor on each curve that enters rescaled")
    left_out: str | None = Field(description="Why it was not used, if it was not")


class Provenance(Schema):
    cohort_digest: Digest
    release_digests: dict[str, Digest]
    settings: FitSettings
    software_version: str
    trigger: str


class Result(Document):
    """A fitted model of the target's patients. See docs/documents.md."""

    kind: ClassVar[str] = "result"

    version: int | None = Field(description="Its number at a target node")
    study: Study
    patients: int
    events: int
    flow: Flow
    warnings: tuple[str, ...]
    sources: tuple[SourceUse, ...]
    borrowing: dict[str, float] = Field(description="The share of each term that rests on sources")
    bandwidth: float | None
    validation: Validation | None
    provenance: Provenance
    levels: tuple[Level, ...]
    estimate: Coefficients
    uncertainty: Uncertainty | None
    target_only: Coefficients | None = Field(
        description="The method `target`, at the levels that it identifies; null if this is that"
    )
    profile: Profile | None = Field(description="Null for a study without predictors")
    follow_up: float | None = since_format_2("The longest: a prediction past it is extrapolated")
    curve_models: dict[str, MixedModel] | None = since_format_2("Of the curves that are corrected")
    inclusion: dict[str, float] | None = since_format_2(
        "By `adaptive`: each predictor's probability of having any effect, from even prior odds"
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name, model in (self.curve_models or {}).items():
            if name not in self._layout(self.estimate.bases).places or not set(model.shifts) <= set(
                self.study.fixed_terms
            ):
                raise ValueError("its curve_models do not match its study")
        answers = self.answers
        if [level.tau for level in self.levels] != self.study.grid.tolist():
            raise ValueError("its levels are not those of its study")
        if self.estimate.gamma.shape != (answers.reach.solved, answers.surface.layout.width):
            raise ValueError("the shape of gamma does not match its levels and bases")
        if spread := answers.spread:
            levels, parts = (
                (len(spread.draws),) * 2 if spread.mixing is None else spread.mixing.shape
            )
            shape = (parts, spread.layout.width, spread.layout.width)
            if spread.covariance.shape != shape or {levels, len(spread.draws)} != {
                answers.reach.solved
            }:
                raise ValueError("the shape of covariance does not match its levels and bases")
        if (own := self.target_only) and own.gamma.shape[1] != self._layout(own.bases).width:
            raise ValueError("the shape of target_only does not match its bases")
        if profile := self.profile:
            traits = len(trait_names(self.study))
            shapes = (profile.mean.shape, profile.precision.shape, profile.ranges.shape)
            if shapes != ((traits,), (traits, traits), (traits, 2)):
                raise ValueError("its profile does not match its study")
        return self

    @property
    def method(self) -> str:
        return self.provenance.settings.method

    @property
    def weights(self) -> dict[str, float]:
        return {source.name: source.weight for source in self.sources}

    @property
    def highest_level(self) -> float | None:
        """The highest level that is identified without extrapolation."""
        return max((lv.tau for lv in self.levels if lv.status == "identified"), default=None)

    @property
    def central_level(self) -> float:
        """A round level well inside those that are identified: the one shown unless asked."""
        grid, highest = self.study.grid, self.highest_level or 0
        alone = len(self.target_only.gamma) if self.target_only else len(grid)
        # Where it can, it stays within the target-only curve, so that the two can be compared.
        limit = min(0.8 * highest, max(grid[alone - 1], 0.25 * highest))
        inside = grid[grid <= limit + 1e-9].tolist() or [float(grid[0])]
        return next((tau for tau in _ROUND_LEVELS if tau in inside), inside[-1])

    @property
    def answers_alone(self) -> Answers | None:
        """Those of `target_only`, which have no intervals."""
        if (own := self.target_only) is None:
            return None
        reach = Reach(self.study.grid, len(own.gamma), len(own.gamma))
        return Answers(self.study, reach, Surface(self._layout(own.bases), own.gamma), None)

    @property
    def answers(self) -> Answers:
        """The queries below, without their warnings."""
        statuses = [level.status for level in self.levels]
        solved = len(statuses) - statuses.count("not identified")
        spread = None
        if stored := self.uncertainty:
            layout = self._layout(stored.bases)
            spread = Spread(layout, stored.covariance, np.array(stored.resamples), stored.mixing)
        models = {name: stored.model for name, stored in (self.curve_models or {}).items()}
        return Answers(
            self.study,
            Reach(self.study.grid, solved, statuses.count("identified")),
            Surface(self._layout(self.estimate.bases), self.estimate.gamma, models),
            spread,
            self.follow_up,
        )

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
        warn_about(answers.reach, levels)
        return table

    def time_ratios(self, tau: float | None = None, *, confidence: float = 0.95) -> pd.DataFrame:
        """What each predictor multiplies survival time by at one level, by default `central_level`.

        A curve's row is for one unit more over its whole domain, or if it is logged, for twice the
        value. Columns: term, meaning, estimate, lower, upper.
        """
        answers, level = self.answers, self.central_level if tau is None else tau
        warn_about(answers.reach, answers.reach.requested(level))
        return answers.time_ratios(level, confidence)

    def predict(self, patients: Patients, taus: ArrayLike | None = None) -> Floats:
        """Patients × taus: the time after the landmark by which that share have had the event.

        Quantiles never cross. A level that is not identified gives NaN and a `LevelWarning`. An
        extrapolated one warns too, unless all these patients' times lie within the follow-up.
        `prediction_table` tells for each patient and level whether that is so.
        """
        answers = self.answers
        levels = answers.reach.requested(taus)
        times = answers.quantiles(patients, levels)
        warn_about(answers.reach, self._out_of_reach(levels, times))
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
        warn_about(answers.reach, self._out_of_reach(levels, table["estimate"].to_numpy()))
        return table

    def prediction_table(self, patients: Patients, taus: ArrayLike | None = None) -> pd.DataFrame:
        """As `predict_intervals`, but with its warnings in two more columns: status and unlike."""
        answers = self.answers
        table = answers.predictions(patients, answers.reach.requested(taus))
        unlike = {who: "; ".join(how) for who, how in self.unlike_cohort(patients).items()}
        return table.assign(unlike=[unlike.get(who, "") for who in table["id"]])

    def unlike_cohort(self, patients: Patients) -> dict[str, list[str]]:
        """By id, the patients whose predictions are extrapolations, and in what they differ."""
        check_same_study(self.study, patients)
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
        from fedsitl.exchange.overview import overview

        level = self.central_level if tau is None else tau
        warn_about(self.answers.reach, self.answers.reach.requested(level))
        figure = overview(self.answers, self.answers_alone, level)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def _out_of_reach(self, levels: Floats, times: Floats) -> Floats:
        """The levels at which some patient's time is missing or past the follow-up."""
        within = times.reshape(-1, len(levels)) <= (self.follow_up or 0) * (1 + 1e-9)
        return levels[~within.all(axis=0)]

    def _layout(self, bases: tuple[CurveBasis, ...]) -> Layout:
        return Layout(self.study.fixed_terms, tuple(basis.block for basis in bases))
