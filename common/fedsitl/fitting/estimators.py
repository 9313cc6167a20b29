"""The estimators by name, on the whole cohort and on the parts that cross-validation takes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.settings import FitSettings, chosen_bases
from fedsitl.exchange.release import Release
from fedsitl.model.adaptive.estimator import Adaptive
from fedsitl.model.arrays import Flags
from fedsitl.model.estimate import Contribution, Estimate, target_alone
from fedsitl.model.local import PathFit, default_size, fit_local, largest_basis
from fedsitl.model.resampling import STEADY_SHARE, Resampling, steady_levels
from fedsitl.model.sample import Sample
from fedsitl.model.similarity import Kernel, Source, loss_differences
from fedsitl.model.sitl import Tuning, fit_sitl
from fedsitl.model.surface import Surface

# A few resamples show whether a basis is too rich to be resampled.
_TRIAL_DRAWS = 20


def own_fit(cohort: Cohort, settings: FitSettings, threads: int | None) -> PathFit:
    """The target's path without any source, on the richest basis that its events can carry."""
    trial = Resampling(_TRIAL_DRAWS, settings.seed, threads, stream=4)
    reach = partial(steady_levels, plan=trial, share=STEADY_SHARE)
    bases = chosen_bases(cohort.study, settings.basis)
    return fit_local(cohort.sample, cohort.study.grid, default_size(cohort.sample), bases, reach)


class Estimators:
    def __init__(
        self, cohort: Cohort, releases: Sequence[Release], settings: FitSettings, plan: Resampling
    ) -> None:
        study = cohort.study
        self._sample, self._taus, self._settings = cohort.sample, study.grid, settings
        self._without_draws = replace(plan, draws=0, progress=None)
        self._bases = chosen_bases(study, settings.basis)
        self._debias_bases = chosen_bases(study, settings.debias_basis)
        self._sources = [
            Source(
                release.surface.with_fixed_order(study.fixed_terms),
                release.patients,
                release.events,
            )
            for release in releases
        ]
        for source in self._sources:  # integrated once here, and inherited by every part
            source.surface.layout.design(self._sample.predictors)
        self.own = own_fit(cohort, settings, plan.threads)

    def estimate(self, plan: Resampling) -> Estimate:
        """By the method that the settings name."""
        if self._settings.method != "adaptive":
            return self._papers(self._settings.method, self._sample, self.own, plan)
        estimate = self._adaptive.estimate(plan)
        if not self._sources:
            return estimate
        differences = loss_differences(self._sample, self.own, self._sources, self._taus, plan.seed)
        if differences is None:
            return estimate
        parts = zip(estimate.contributions, differences.tolist(), strict=True)
        return replace(
            estimate, contributions=tuple(replace(c, loss_difference=d) for c, d in parts)
        )

    def refit(self, patients: Flags) -> dict[str, Surface]:
        """The chosen method and those it is compared with, on the flagged patients alone."""
        method, part = self._settings.method, self._sample.take(np.flatnonzero(patients))
        own = fit_local(part, self._taus, largest_basis(self.own), self._bases)
        surfaces: dict[str, Surface] = {}
        if method == "adaptive":
            surfaces[method] = self._adaptive.refit(patients)
            alone = self._adaptive.without_sources().refit(patients) if self._sources else None
            surfaces["adaptive_alone"] = alone or surfaces[method]
        for name in (method, "sitl", "target"):
            if name not in surfaces:
                surfaces[name] = self._papers(name, part, own, self._without_draws).surface
        return surfaces

    @cached_property
    def _adaptive(self) -> Adaptive:
        return Adaptive.fit(self._sample, self.own, self._sources, self._taus, self._without_draws)

    def _papers(self, method: str, sample: Sample, own: PathFit, plan: Resampling) -> Estimate:
        if method == "target" or not self._sources:
            unused = Contribution(0.0, None, 'the method "target" uses no source')
            return target_alone(own, plan, (unused,) * len(self._sources))
        kernel: Kernel = "gaussian" if method == "sitl" else "uniform"
        tuning = Tuning(kernel, self._settings.bandwidth, self._debias_bases)
        return fit_sitl(sample, own, self._sources, self._taus, tuning, plan)
