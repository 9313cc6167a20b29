"""The estimators by name, on the whole cohort and on the parts that cross-validation takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.settings import FitSettings, chosen_bases
from fedsitl.data.study import Study
from fedsitl.errors import CollinearError, DataError, NotIdentifiedError, SolverError
from fedsitl.exchange.documents.release import Release, ReleaseContent
from fedsitl.fitting.units import doubts_about_units
from fedsitl.model.arrays import Flags
from fedsitl.model.design.coefficients import CoefficientProcess, Layout
from fedsitl.model.design.mixed_model import fit_curve_models
from fedsitl.model.design.sample import Sample
from fedsitl.model.design.splines import Shape, SplineBasis
from fedsitl.model.inference.resampling import Resampling, steady_levels
from fedsitl.model.quantile.local_fit import PathFit, default_size, fit_local, largest_basis
from fedsitl.model.quantile.path import check_independent
from fedsitl.model.transfer.adaptive.estimator import Adaptive
from fedsitl.model.transfer.estimate import Contribution, Estimate, Source, target_alone
from fedsitl.model.transfer.sitl import Kernel, Tuning, fit_sitl, loss_differences

Fit = TypeVar("Fit")

# A few resamples show whether a basis is too rich to be resampled.
_TRIAL_DRAWS = 20
# With this many events none is, so a path that is only there for comparison goes without them.
_MANY_EVENTS = 2000


def without_sources(method: str) -> str:
    """The estimator that tells whether borrowing helped."""
    return "adaptive_alone" if method == "adaptive" else "target"


def terms_without_events(cohort: Cohort) -> tuple[str, ...]:
    """Those that the cohort cannot estimate. The other fixed columns must not repeat each other."""
    lacking = {term for terms in cohort.eventless_categories().values() for term in terms}
    others = tuple(term for term in cohort.study.patient_terms if term not in lacking)
    check_independent(cohort.predictors.columns(others), others)
    return tuple(term for term in cohort.study.patient_terms if term in lacking)


def as_source(release: ReleaseContent, study: Study) -> Source:
    """With the terms of the target's study, in its order. One that the source lacks is left out."""
    own = dict(release.surface.layout.blocks)
    blocks = tuple(
        (c.name, own.get(c.name, SplineBasis.uniform(c.domain, 1))) for c in study.curves
    )
    process, recipe = release.surface.on(Layout(study.fixed_terms, blocks)), release.recipe
    lacking = dict.fromkeys(
        sorted(set(study.terms) - set(release.study.terms)), tuple[Shape, ...]()
    )
    return Source(
        process,
        release.patients,
        release.events,
        shapes=(recipe.shapes if recipe else {}) | lacking,
        uncorrected=frozenset(release.uncorrected),
        freedom=release.freedom,
        taus=release.taus,
    )


class Estimators:
    """`own` is the target's plain path. `adaptive` can do without it, and the others cannot."""

    def __init__(
        self,
        cohort: Cohort,
        releases: Sequence[Release],
        settings: FitSettings,
        plan: Resampling,
    ) -> None:
        study, self._cohort = cohort.study, cohort
        self._sample, self._taus, self._settings = cohort.sample, study.grid, settings
        self._without_draws = replace(plan, draws=0, progress=None)
        self._bases = chosen_bases(study, settings.basis)
        self._debias_bases = chosen_bases(study, settings.debias_basis)
        self._published = {release.name: as_source(release, study) for release in releases}
        self._sources = [source.at(self._taus) for source in self._published.values()]
        for layout in {source.process.layout for source in self._sources}:
            layout.design(self._sample.predictors)  # integrated once, and inherited by every part

    @cached_property
    def own(self) -> PathFit | None:
        return (
            _if_possible(self._own_fit) if self._settings.method == "adaptive" else self._own_fit()
        )

    def estimate(self, plan: Resampling) -> Estimate:
        """By the method that the settings name."""
        if (method := self._settings.method) != "adaptive" and (own := self.own):
            estimate = self._papers(method, self._sample, own, plan)
            if not estimate.process.levels:
                other = " The basis that is set may also be too rich." * bool(self._bases)
                raise NotIdentifiedError(
                    f"The target's {self._sample.events} events do not identify even level "
                    f'{self._taus[0]:g} by the method "{method}". Use "adaptive", which always can.'
                    + other
                )
            return estimate
        estimate = self._adaptive.estimate(plan)
        if not (self._sources and (own := self.own)):
            return estimate
        differences = loss_differences(self._sample, own, self._sources, self._taus, plan.seed)
        if differences is None:
            return estimate
        parts = zip(estimate.contributions, differences.tolist(), strict=True)
        return replace(
            estimate, contributions=tuple(replace(c, loss_difference=d) for c, d in parts)
        )

    def refit(self, patients: Flags) -> dict[str, CoefficientProcess | None]:
        """The chosen method and those it is compared with, on the flagged patients alone."""
        method, part = self._settings.method, self._sample.take(np.flatnonzero(patients))
        processes: dict[str, CoefficientProcess | None] = {}
        if method == "adaptive":
            processes[method], processes["adaptive_alone"] = self._adaptive.refit(patients)
        size = largest_basis(self.own) if self.own else 1
        if own := _if_possible(partial(fit_local, part, self._taus, size, self._bases)):
            for name in (method, "sitl", "target"):
                if name not in processes:
                    fit = _if_possible(partial(self._papers, name, part, own, self._without_draws))
                    processes[name] = fit.process if fit else None
        return processes

    def doubts_about_units(self) -> list[str]:
        if self._settings.method == "target" or not self._sources:
            return []
        return list(doubts_about_units(self._cohort.study, self._adaptive, self._published))

    def _own_fit(self) -> PathFit:
        """On the richest basis that the events can carry."""
        if self._settings.method == "adaptive" and self._sample.events >= _MANY_EVENTS:
            return fit_local(self._sample, self._taus, default_size(self._sample), self._bases)
        trial = replace(self._without_draws, draws=_TRIAL_DRAWS, stream=4)
        reach = partial(steady_levels, plan=trial)
        return fit_local(self._sample, self._taus, default_size(self._sample), self._bases, reach)

    @cached_property
    def _adaptive(self) -> Adaptive:
        sample, follow_up = self._cohort.tamed_sample, self._cohort.study.has_landmark
        terms_without_events(self._cohort)  # which refuses collinear scalars; a prior would not
        corrects = self._settings.correct_measurement_error
        models = (
            fit_curve_models(sample.predictors, self._without_draws.threads) if corrects else {}
        )
        sources = list(self._published.values())
        return Adaptive.set_up(sample, models, sources, self._taus, follow_up, self._bases)

    def _papers(self, method: str, sample: Sample, own: PathFit, plan: Resampling) -> Estimate:
        if method == "target" or not self._sources:
            unused = Contribution(0.0, None, 'the method "target" uses no source')
            return target_alone(own, plan, (unused,) * len(self._sources))
        kernel: Kernel = "gaussian" if method == "sitl" else "uniform"
        tuning = Tuning(kernel, self._settings.bandwidth, self._debias_bases)
        return fit_sitl(sample, own, self._sources, self._taus, tuning, plan)


def _if_possible(fit: Callable[[], Fit]) -> Fit | None:
    """None if the patients are too few for a plain path, or lack a rare category."""
    try:
        return fit()
    except (CollinearError, DataError, SolverError):
        return None
