"""The adaptive estimator from start to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import logit

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.design.coefficients import CoefficientProcess, Layout
from fedsitl.model.design.mixed_model import CurveModel, smoothed
from fedsitl.model.design.sample import INTERCEPT, Sample
from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.evaluation.losses import Outcomes
from fedsitl.model.inference.covariance import Covariance
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.quantile.levels import supported_levels
from fedsitl.model.quantile.local_fit import Bases, fit_layout
from fedsitl.model.transfer.adaptive.averaging import Averaging
from fedsitl.model.transfer.adaptive.constants import DEFAULTS, Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, Mode
from fedsitl.model.transfer.adaptive.parameters import Design
from fedsitl.model.transfer.adaptive.penalised_fit import fit_smooth
from fedsitl.model.transfer.adaptive.recalibration import Recalibration, recalibrated_times
from fedsitl.model.transfer.adaptive.source_estimates import SourceEstimate
from fedsitl.model.transfer.estimate import Contribution, Estimate, Source, target_alone

# A source is reported as left out below this part of an equal share.
_LEFT_OUT = 0.01
# The part of an exact path's variance that the smooth baseline's does not hold already.
_ROUGH_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Adaptive:
    """The target's patients and the sources' releases, set up for fitting."""

    sample: Sample
    taus: Floats
    models: Mapping[str, CurveModel]
    start: Mode
    estimates: Sequence[SourceEstimate]
    as_measured: Floats  # the design's columns from uncorrected curves
    follow_up: bool  # whether the curves' axis is time before a landmark
    constants: Constants

    @classmethod
    def set_up(
        cls,
        sample: Sample,
        models: Mapping[str, CurveModel],
        sources: Sequence[Source],
        taus: Floats,
        follow_up: bool,
        chosen: Bases | None = None,
        constants: Constants = DEFAULTS,
    ) -> "Adaptive":
        """Smooth the curves, fit the target by itself, and put each source in the same terms."""
        corrected = replace(sample, predictors=smoothed(sample.predictors, models))
        design = Design.of(corrected, _common_layout(sample, chosen or {}, constants))
        likelihood = Likelihood.of(corrected, design, constants.least_scale)
        start = fit_smooth(likelihood, constants).reanchored()
        anchor = start.likelihood.anchor
        estimates = [
            SourceEstimate.of(source, design, anchor, taus, constants) for source in sources
        ]
        effects = max(len(design.spans) - design.has_intercept, 1)
        inclusion = min(constants.inclusion, constants.expected_effects / effects)
        as_measured = design.layout.design(sample.predictors)
        constants = replace(constants, inclusion=inclusion)
        return cls(sample, taus, models, start, estimates, as_measured, follow_up, constants)

    def estimate(self, plan: Resampling) -> Estimate:
        """Average over the prior's components, recalibrate, and draw the intervals."""
        fit = self._average(self.estimates, self.constants.chains)
        weights, factors = fit.source_weights()
        contributions = tuple(self._contribution(k, weights, factors) for k in self._sources)
        borrowing = {term: float(own.sum()) for term, own in weights.items()}
        if not any(borrowing.values()) and (exact := self._kaplan_meier(plan, contributions)):
            return exact
        process, recalibration = self._process(fit)
        quantiles = process.time_scale(process.gamma @ fit.likelihood.design.columns.T)
        levels = self._levels(quantiles, contributions)
        return Estimate(
            process.head(levels),
            supported_levels(quantiles[:levels], fit.likelihood.log_time),
            levels if any(borrowing.values()) else 0,
            self._covariance(fit, recalibration, levels, plan) if plan.draws else None,
            contributions,
            borrowing=borrowing,
            inclusion=fit.inclusion(),
            plateau=self.sample.plateau,
        )

    def refit(self, patients: Flags) -> tuple[CoefficientProcess, CoefficientProcess]:
        """With and without the sources, on some of the patients.

        The curve models and the design's centring are kept. Neither has seen a survival time.
        """
        rows = np.flatnonzero(patients)
        start = fit_smooth(self.start.likelihood.take(rows), self.constants)
        part = replace(self, start=start, as_measured=self.as_measured[rows])
        alone = part._process(part._average([], self.constants.chains // 8))[0]
        if not self.estimates:
            return alone, alone
        return part._process(part._average(self.estimates, self.constants.chains // 8))[0], alone

    @property
    def _sources(self) -> range:
        return range(len(self.estimates))

    def _average(self, estimates: Sequence[SourceEstimate], chains: int) -> Averaging:
        settings = self.as_measured, self.follow_up, self.constants
        return Averaging.of(self.start, estimates, *settings, chains)

    def _process(self, fit: Averaging) -> tuple[CoefficientProcess, Recalibration]:
        design, mean = fit.likelihood.design, fit.posterior.mean
        recalibration = Recalibration.of(fit.likelihood, mean, self.taus, self.constants.misfit)
        gamma = design.coefficients(mean, recalibration.baseline)
        process = CoefficientProcess(design.layout, gamma, self.models)
        if self.sample.competing:
            time_scale = recalibrated_times(fit.likelihood, mean, self.constants)
            process = replace(process, time_scale=time_scale)
        return process, recalibration

    def _kaplan_meier(self, plan: Resampling, unused: tuple[Contribution, ...]) -> Estimate | None:
        """With no predictor and no source there is nothing for a model to share."""
        layout = self.start.likelihood.design.layout
        if tuple(layout.places) != (INTERCEPT,):
            return None
        outcomes = Outcomes.of(self.sample.log_time, self.sample.event)
        steps = np.searchsorted(outcomes.failed, self.taus - 1e-12)
        gamma = outcomes.times[steps[steps < len(outcomes.times)], None]
        # A path overlooks any censoring between two levels, so it gives only the intervals.
        path = fit_layout(self.sample, layout, self.taus, risk="fractional")
        exact = replace(path, process=CoefficientProcess(layout, gamma), supported=len(gamma))
        return target_alone(exact, plan, unused) if len(gamma) else None

    def _levels(self, quantiles: Floats, contributions: tuple[Contribution, ...]) -> int:
        """Those that some patient reaches within the follow-up, here or at a source in use."""
        own = np.count_nonzero(quantiles.min(axis=1) <= self.start.likelihood.log_time.max())
        used = (r for r, c in zip(self.estimates, contributions, strict=True) if not c.left_out)
        return max(
            [1, int(own), *(estimate.source.at(self.taus).process.levels for estimate in used)]
        )

    def _contribution(
        self, source: int, weights: dict[str, Floats], factors: dict[str, Floats]
    ) -> Contribution:
        """A source's weight is its mean over the curves, or over all terms if there is no curve."""
        terms = list(self.sample.predictors.curves or weights)
        weight = float(np.mean([weights[term][source] for term in terms]))
        used = [term for term, own in weights.items() if own[source] * len(own) >= _LEFT_OUT]
        if not used:
            reason = "the target's patients are predicted better without it"
            return Contribution(weight, None, reason)
        scales = {term: float(factors[term][source]) for term in used}
        return Contribution(weight, scales={t: f for t, f in scales.items() if abs(f - 1) > 0.05})

    def _covariance(
        self, fit: Averaging, recalibration: Recalibration, levels: int, plan: Resampling
    ) -> Covariance:
        """The parameters' covariance, carried to each level's coefficients by the delta method."""
        design, mean = fit.likelihood.design, fit.posterior.mean
        covariance, jacobians = fit.error_covariance(plan), design.jacobians(mean)
        derivatives = fit.likelihood.baseline(mean).derivatives(self.taus)
        amounts = np.column_stack([np.ones(len(self.taus)), derivatives])[:levels]
        parts = [np.outer(design.slope(mean), design.slope(mean))]
        mixing = [_ROUGH_SHARE * recalibration.weight**2 * recalibration.variance[:levels]]
        if self.sample.competing:
            baseline, v = fit.likelihood.baseline(mean), logit(self.taus[:levels])
            error = self.constants.competing_error * np.hypot(1, v - logit(baseline.anchor))
            mixing[0] += (error * baseline.slope_at(v)) ** 2
        for j, k in combinations_with_replacement(range(len(jacobians)), 2):
            part = jacobians[j] @ covariance @ jacobians[k].T
            parts.append(part + part.T if j != k else part)
            mixing.append(amounts[:, j] * amounts[:, k])
        draws = np.full(levels, plan.draws)
        return Covariance(design.layout, np.array(parts), draws, np.array(mixing).T)


def _common_layout(sample: Sample, chosen: Bases, constants: Constants) -> Layout:
    """Equally spaced cubic B-splines, no fewer than a setting asks for."""
    bases = {
        name: SplineBasis.uniform(
            curve.domain, max(constants.functions, chosen[name].size if name in chosen else 0)
        )
        for name, curve in sample.predictors.curves.items()
    }
    return Layout.of(sample.predictors, bases)
