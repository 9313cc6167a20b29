"""The adaptive estimator from start to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.batches import batches, evenly_spaced
from fedsitl.model.design.coefficients import CoefficientProcess, Layout, TimeScale
from fedsitl.model.design.landmarks import LANDMARK_TERMS
from fedsitl.model.design.mixed_model import CurveModel, smoothed
from fedsitl.model.design.sample import INTERCEPT, Sample
from fedsitl.model.design.splines import SplineBasis
from fedsitl.model.evaluation.losses import Outcomes
from fedsitl.model.inference.covariance import Covariance
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.quantile.levels import supported_levels
from fedsitl.model.quantile.local_fit import Bases, fit_layout
from fedsitl.model.transfer.adaptive.baseline import Waves
from fedsitl.model.transfer.adaptive.constants import DEFAULTS, Constants
from fedsitl.model.transfer.adaptive.debiasing import Debiasing
from fedsitl.model.transfer.adaptive.findings import (
    Use,
    center_effects,
    contribution,
    probabilities_of_effects,
)
from fedsitl.model.transfer.adaptive.hierarchy import Predictive
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, Mode
from fedsitl.model.transfer.adaptive.mixtures import Measurement
from fedsitl.model.transfer.adaptive.parameters import Block, Design
from fedsitl.model.transfer.adaptive.penalised_fit import (
    carried_over,
    fit_smooth,
    freed,
    freedom_for,
    levels_reached,
)
from fedsitl.model.transfer.adaptive.posterior import Posterior
from fedsitl.model.transfer.adaptive.priors import BlockPrior
from fedsitl.model.transfer.adaptive.recalibration import recalibrated_levels, recalibrated_times
from fedsitl.model.transfer.adaptive.source_estimates import (
    CaseMix,
    SourceEstimate,
    beside_the_first,
    measure,
)
from fedsitl.model.transfer.estimate import Estimate, Source, target_alone

# In choosing how free the model is, an event at the target counts as this many at a source.
_TARGET_FREEDOM = 5


@dataclass(frozen=True, eq=False)
class Adaptive:
    """The target's patients and the sources' releases. A step is worked out when it is needed."""

    sample: Sample
    taus: Floats
    models: Mapping[str, CurveModel]
    sources: Sequence[Source]
    pilot: Mode  # the target by itself, with effects that are the same at every level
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
        """Smooth the curves by their `models`, and fit the target by itself.

        `chosen` holds the bases that the settings ask for, which can only enlarge the common basis.
        """
        corrected = replace(sample, predictors=smoothed(sample.predictors, models))
        design = Design.of(corrected, _common_layout(sample, chosen or {}, constants))
        pilot = fit_smooth(Likelihood.of(corrected, design), constants)
        effects = max(len(design.spans.keys() - {INTERCEPT, *LANDMARK_TERMS}), 1)
        inclusion = min(constants.inclusion, constants.expected_effects / effects)
        constants = replace(constants, inclusion=inclusion)
        return cls(sample, taus, models, sources, pilot, follow_up, constants)

    @cached_property
    def alone(self) -> "Adaptive":
        """Without the sources."""
        return replace(self, sources=()) if self.sources else self

    @property
    def events(self) -> int:
        """Of all centers."""
        return self.pilot.likelihood.events + sum(source.events for source in self.sources)

    @cached_property
    def start(self) -> tuple[Likelihood, Floats]:
        """The model that the events of all centers carry, and the pilot fit as its parameters."""
        patients = self.sample.patients + sum(source.patients for source in self.sources)
        levels = max(levels_reached(self.pilot, self.taus), self._levels_of(self.sources), 1)
        waves = Waves(0, float(self.taus[levels - 1]), self.events / patients)
        design = self.pilot.likelihood.design
        # Unlike a source, the target shrinks changes away, so it can afford more, and always one.
        events = self.events + (_TARGET_FREEDOM - 1) * self.pilot.likelihood.events
        freedom = freedom_for(design, events, waves, self.constants)
        freedom = replace(freedom, changes=max(freedom.changes, 1))
        return carried_over(self.pilot, freed(self.pilot, freedom, waves))

    @property
    def design(self) -> Design:
        """Of that model."""
        return self.start[0].design

    @cached_property
    def estimates(self) -> list[SourceEstimate]:
        """Each release, as parameters of that model."""
        return [SourceEstimate.of(s, self.design, self.taus, self.constants) for s in self.sources]

    @cached_property
    def _case_mix(self) -> CaseMix:
        """Under the pilot fit. A large cohort is thinned."""
        (likelihood, point), rows = self.start, evenly_spaced(len(self.sample))
        as_measured = self.design.layout.design(self.sample.predictors.take(rows))
        return CaseMix.of(likelihood.take(rows), point, as_measured)

    @cached_property
    def measurements(self) -> dict[Block, dict[int, Measurement]]:
        """For each block, what each source says of it, by the source's position."""
        baseline = self.design.baseline(self.start[1])
        return measure(self.estimates, self._case_mix, baseline)

    @cached_property
    def block_priors(self) -> dict[Block, BlockPrior]:
        """Each block's prior before any center's data, in the units of the pilot fit."""
        design, point, priors = self.design, self.start[1], {}
        of_effects, of_baseline = design.baseline(point).information(design.waves.event_rate)
        over_levels = {
            "location": of_effects[:1, :1],
            "change": beside_the_first(of_effects)[: design.changes, : design.changes],
            "baseline": beside_the_first(of_baseline),
        }
        for block in design.blocks:
            category, covariance = block.term in design.categories, np.eye(1)
            if category:
                covariance = design.spans[block.term] ** 2 / 4
            elif block.is_effect:
                covariance = self._case_mix.covariance(block)
                covariance = covariance + 1e-9 * np.eye(len(covariance))
            priors[block] = BlockPrior(
                block,
                over_levels[block.role],
                covariance,
                point[block.place],
                self.follow_up,
                self.events,
                category,
                self.constants,
            )
        return priors

    @cached_property
    def predictives(self) -> dict[Block, Predictive]:
        """Each block's prior, given the sources."""
        found = {}
        for block, prior in self.block_priors.items():
            uncorrected = np.array([block.term in s.uncorrected for s in self.sources], bool)
            found[block] = Predictive.of(prior, self.measurements[block], uncorrected)
        return found

    @cached_property
    def posterior(self) -> Posterior:
        """Given the sources, and then the target's patients."""
        priors = [predictive.prior for predictive in self.predictives.values()]
        return Posterior.of(*self.start, priors, self.constants)

    def estimate(self, plan: Resampling) -> Estimate:
        """The posterior mean, recalibrated, with its intervals and what it tells of the sources."""
        fit, locations = self.posterior, [b for b in self.design.blocks if b.role == "location"]
        uses = {block: Use.of(self.predictives[block], fit, block) for block in locations}
        contributions = tuple(
            contribution(k, estimate, uses, self.predictives, fit.moments.mean)
            for k, estimate in enumerate(self.estimates)
        )
        borrowing = {block.term: float(use.weights.sum()) for block, use in uses.items()}
        used = [s for s, c in zip(self.sources, contributions, strict=True) if not c.left_out]
        chosen = self if used else self.alone
        by_center = {
            block.term: center_effects(
                block,
                self.estimates,
                self.measurements[block],
                self.predictives[block],
                (self.alone.posterior, chosen.posterior),
            )
            for block in locations
            if block.is_effect
        }
        return replace(
            chosen._estimate(used, plan),
            contributions=contributions,
            borrowing=borrowing if used else dict.fromkeys(borrowing, 0.0),
            by_center=by_center or None,
        )

    def refit(self, patients: Flags) -> CoefficientProcess:
        """On the flagged patients alone.

        The curve models, the design and the priors are kept. The other patients' outcomes count
        only in the pilot fit, which sets the priors' units, and in the point of linearisation.
        """
        fit = self.posterior.on(np.flatnonzero(patients))
        return self._process(fit, self.constants.fold_paths)[0]

    def _estimate(self, used: Sequence[Source], plan: Resampling) -> Estimate:
        """At the levels that some patient reaches, here or at a source that is `used`."""
        if not used and (exact := self._kaplan_meier(plan)):
            return exact
        fit = self.posterior
        process, model_levels, debiasing = self._process(fit, self.constants.paths)
        columns, log_time = self.design.columns, fit.likelihood.log_time

        def quantiles(rows: slice) -> Floats:
            return process.time_scale(process.gamma @ columns[rows].T)

        lowest = np.min([quantiles(rows).min(axis=1) for rows in batches(len(columns))], axis=0)
        levels = max(1, int(np.count_nonzero(lowest <= log_time.max())), self._levels_of(used))
        inclusion, changing = probabilities_of_effects(fit)
        return Estimate(
            process.head(levels),
            min(supported_levels(quantiles, log_time), levels),
            levels if used else 0,
            self._covariance(model_levels[:levels], debiasing, plan) if plan.draws else None,
            (),
            inclusion=inclusion,
            changing=changing,
            debiased=debiasing.share if debiasing else None,
            plateau=self.sample.plateau,
        )

    def _process(
        self, fit: Posterior, draws: int
    ) -> tuple[CoefficientProcess, Floats, Debiasing | None]:
        """The coefficients, the model's levels that they were taken at, and any debias step."""
        likelihood, mean, constants = fit.likelihood, fit.moments.mean, self.constants
        levels = recalibrated_levels(likelihood, mean, self.taus, constants.misfit)
        gamma, time_scale = likelihood.design.coefficients(mean, levels), TimeScale()
        plan = Resampling(draws, 0, threads=1)
        limit = constants.path_misfit * (2 if self.sources else 1)
        if debiasing := Debiasing.if_needed(likelihood, mean, gamma, self.taus, plan, limit):
            gamma = gamma + debiasing.shift
        elif self.sample.competing:
            time_scale = recalibrated_times(likelihood, mean, constants)
        layout, earliest = likelihood.design.layout, self.sample.log_earliest
        process = CoefficientProcess(layout, gamma, self.models, time_scale, earliest)
        return process, levels, debiasing

    def _kaplan_meier(self, plan: Resampling) -> Estimate | None:
        """With no predictor and no source there is nothing for a model to share."""
        layout = self.design.layout
        if tuple(layout.places) != (INTERCEPT,):
            return None
        outcomes = Outcomes.of(self.sample.log_time, self.sample.event)
        steps = np.searchsorted(outcomes.failed, self.taus - 1e-12)
        gamma = outcomes.times[steps[steps < len(outcomes.times)], None]
        # A path overlooks any censoring between two levels, so it gives only the intervals.
        path = fit_layout(self.sample, layout, self.taus, risk="fractional")
        exact = replace(path, process=CoefficientProcess(layout, gamma), supported=len(gamma))
        return target_alone(exact, plan, ()) if len(gamma) else None

    def _levels_of(self, sources: Sequence[Source]) -> int:
        """How many of the target's levels the furthest of these sources reaches."""
        return max((source.at(self.taus).process.levels for source in sources), default=0)

    def _covariance(
        self, levels: Floats, debiasing: Debiasing | None, plan: Resampling
    ) -> Covariance:
        """Of the coefficients at each of the model's `levels`: J V Jᵀ, by the delta method.

        V is the parameters' covariance, and J holds the `Design.jacobians`. A debias step adds its
        variance. A competing event adds an error in logit τ, which moves the coefficients by that
        error × q′(τ) (c + γ₁).
        """
        design, mean = self.design, self.posterior.moments.mean
        jacobians = design.jacobians(mean, levels)
        by_level = jacobians @ self.posterior.error_covariance(plan) @ jacobians.mT
        if debiasing:
            by_level += debiasing.covariance[: len(levels)]
        if self.sample.competing:
            log_odds = self.constants.competing_error * np.hypot(
                1, logit(levels) - logit(design.anchor)
            )
            errors = np.outer(
                log_odds * design.baseline(mean).slope_at(levels), design.multipliers(mean)[1]
            )
            by_level += errors[:, :, None] * errors[:, None, :]
        return Covariance.compressed(design.layout, by_level, plan.draws)


def _common_layout(sample: Sample, chosen: Bases, constants: Constants) -> Layout:
    """Equally spaced cubic B-splines, no fewer than a setting asks for."""
    bases = {
        name: SplineBasis.uniform(
            curve.domain, max(constants.functions, chosen[name].size if name in chosen else 0)
        )
        for name, curve in sample.predictors.curves.items()
    }
    return Layout.of(sample.predictors, bases)
