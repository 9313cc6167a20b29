"""Cross-validation on the target: each estimator's loss, and the calibration of one of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.model.design.sample import Sample
from fedsitl.model.evaluation.losses import Outcomes, accumulated_hazard, risk_by
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.quantile.levels import rearranged
from fedsitl.model.threads import map_in_order

FOLDS = 5

# With fewer patients a refit is mostly Python, and threads lose time by passing the GIL around.
_WORTH_THREADS = 3000

# Patients are grouped by their risk so that a group has about this many events by the horizon.
_EVENTS_PER_GROUP, _MOST_GROUPS = 8, 10

# From the flagged patients to each estimator's fit, or None where it has none.
Refit = Callable[[Flags], Mapping[str, CoefficientProcess | None]]


@dataclass(frozen=True)
class RiskGroup:
    """Patients with like predicted risks, and Kaplan–Meier's among them with its 95% interval."""

    patients: int
    events: int
    predicted: float
    observed: float
    lower: float
    upper: float

    @classmethod
    def of(cls, risk: Floats, outcomes: Outcomes, horizon: float) -> "RiskGroup":
        """The interval is Wilson's, as if there were only those whose fate by then is known."""
        seen = outcomes.risk(horizon)
        events = np.count_nonzero(outcomes.event & (outcomes.log_time <= horizon))
        known, z = events + np.count_nonzero(outcomes.log_time > horizon), 1.96
        centre, margin = known * seen + z**2 / 2, z * np.sqrt(known * seen * (1 - seen) + z**2 / 4)
        bounds = (np.array([centre - margin, centre + margin]) / (known + z**2)).clip(0, 1)
        return cls(len(risk), int(events), float(risk.mean()), float(seen), *bounds.tolist())


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each estimator's log quantiles (levels × patients) for patients whom it had not seen."""

    sample: Sample
    taus: Floats
    identified: int  # the leading levels, at which loss and calibration are taken
    quantiles: Mapping[str, Floats]
    scored: Flags  # the patients of the folds that could be fitted

    @cached_property
    def outcomes(self) -> Outcomes:
        """Of the scored patients, with weights from all."""
        log_time, event = self.sample.log_time, self.sample.event
        everyone = Outcomes.of(log_time, event)
        return replace(everyone, log_time=log_time[self.scored], event=event[self.scored])

    @cached_property
    def horizon(self) -> float:
        """A round time by which Kaplan–Meier's risk is two thirds of the most that is scored."""
        outcomes = self.outcomes
        risks = outcomes.failed[outcomes.times <= outcomes.limit]
        wanted = 2 / 3 * min(risks[-1], self.taus[-1])
        time = np.exp(outcomes.times[np.searchsorted(risks, wanted)] if wanted else outcomes.limit)
        return float(f"{time:.2g}")

    def loss(self, name: str) -> Floats:
        """Each scored patient's check loss, averaged over the identified levels."""
        fitted = self.quantiles[name][: self.identified, self.scored]
        return self.outcomes.check_loss(fitted, self.taus, self.outcomes.limit).mean(axis=0)

    def risk(self, name: str) -> Floats:
        """Each scored patient's, by the horizon."""
        return risk_by(self.quantiles[name][:, self.scored], self.taus, np.log(self.horizon))

    def brier(self, name: str) -> float:
        return float(self.outcomes.brier(self.risk(name), np.log(self.horizon)).mean())

    def risk_groups(self, name: str) -> list[RiskGroup]:
        """Of equal size, from low risk to high. One, if only their folds tell patients apart."""
        risk, outcomes, horizon = self.risk(name), self.outcomes, np.log(self.horizon)
        events = np.count_nonzero(outcomes.event & (outcomes.log_time <= horizon))
        count = min(max(int(events) // _EVENTS_PER_GROUP, 3), _MOST_GROUPS)
        if not (
            self.sample.predictors.curves or np.ptp(self.sample.predictors.fixed, axis=0).any()
        ):
            count = 1
        # The sample is sorted by time, so ties in risk must not be broken by position.
        order = np.lexsort((np.random.default_rng(0).random(len(risk)), risk.round(12)))
        return [
            RiskGroup.of(
                risk[own], Outcomes.of(outcomes.log_time[own], outcomes.event[own]), horizon
            )
            for own in np.array_split(order, min(count, len(order)))
        ]

    def concordance(self, name: str) -> float | None:
        """Patients are ranked by their mean log quantile, which unlike a risk has no ceiling."""
        score = -self.quantiles[name][: self.identified, self.scored].mean(axis=0)
        return self.outcomes.concordance(score, np.log(self.horizon))

    def calibration(self, name: str) -> tuple[Floats, Floats]:
        """At each level, the share who failed by their predicted quantile, and its standard error.

        O events are seen by then where the predictions expect E, so the hazard is O / E times the
        predicted one. That needs no model of the censoring.
        """
        residual = (self.sample.log_time - self.quantiles[name])[: self.identified, self.scored]
        taus = self.taus[: self.identified]
        expected = accumulated_hazard(residual, taus).sum(axis=1)
        seen = (self.sample.event[self.scored] & (residual <= 0)).sum(axis=1)
        hazard = -np.log1p(-taus)
        return -np.expm1(-hazard * seen / expected), (1 - taus) * hazard / np.sqrt(expected)


def cross_validate(
    sample: Sample, taus: Floats, identified: int, refit: Refit, needed: set[str], plan: Resampling
) -> HeldOut | None:
    """Over the folds that the `needed` estimators can fit; None if there is none.

    Any other estimator is reported only if it can fit all of those. A fit that ends before the last
    of `taus` is scored with its highest quantile from there on.
    """
    fold = stratified_folds(sample.event, FOLDS, np.random.default_rng([plan.seed, 3]))

    def predict(held: Flags) -> dict[str, Floats]:
        if not (held.any() and sample.event[~held].any()):
            return {}
        patients, fitted = sample.predictors.take(np.flatnonzero(held)), {}
        for name, process in refit(~held).items():
            if process and process.levels:
                known = rearranged(process.log_quantiles(patients), identified)
                fitted[name] = np.pad(known, ((0, len(taus) - len(known)), (0, 0)), mode="edge")
        return fitted if needed <= fitted.keys() else {}

    folds = [fold == index for index in range(FOLDS)]
    threads = plan.threads if len(sample) >= _WORTH_THREADS else 1
    quantiles: dict[str, Floats] = {}
    scored = np.zeros(len(sample), bool)
    for index, fitted in enumerate(map_in_order(predict, folds, threads)):
        scored[folds[index]] = bool(fitted)
        for name, values in fitted.items():
            own = quantiles.setdefault(name, np.full((len(taus), len(sample)), np.nan))
            own[:, folds[index]] = values
        if plan.progress:
            plan.progress((index + 1) / FOLDS)
    whole = {name: own for name, own in quantiles.items() if np.isfinite(own[:, scored]).all()}
    return HeldOut(sample, taus, identified, whole, scored) if scored.sum() > 1 else None


def stratified_folds(event: Flags, folds: int, rng: np.random.Generator) -> Ints:
    """Each patient's fold. Folds get equal numbers of patients, and of events, to within one."""
    shuffled = rng.permutation(len(event))
    fold = np.empty(len(event), np.int64)
    fold[shuffled[np.argsort(~event[shuffled], kind="stable")]] = np.arange(len(event)) % folds
    return fold
