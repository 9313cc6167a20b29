"""Simulated registries: a few noisy visits, a few dozen events, and centers that differ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit, ndtr, ndtri

from fedsitl.data.records import Visits
from fedsitl.data.study import Curve, Levels, Scalar, Study
from fedsitl.model.arrays import Floats
from fedsitl.simulation.network import Center, Network

LANDMARK = 5.0
GFR_UNIT, LEAST_GFR = "mL/min/1.73m2", 3.0
_GRID: Floats = np.linspace(0, LANDMARK, 201)
_TRAPEZOID: Floats = np.convolve(np.diff(_GRID), [0.5, 0.5])
_TYPICAL_VALUE, _TYPICAL_AGE, _AGE_EFFECT = 50.0, 50.0, -0.012
_LOG_TIME_SD = 0.7  # among like patients
_FAILING = 0.7  # the share whose graft fails before they die, in a "mixture"
_SCORES: Floats = np.linspace(-12, 12, 2401)

Effect = Callable[[Floats], Floats]


def _with_total(total: float, shape: Effect) -> Effect:
    """The effect of this shape that adds `total` to log time for one unit more throughout."""
    return lambda s: total * shape(s) / (shape(_GRID) @ _TRAPEZOID)


RECENT = _with_total(0.035, lambda s: np.exp((s - LANDMARK) / 0.7))
CUMULATIVE = _with_total(0.04, np.ones_like)
EARLY = _with_total(0.04, lambda s: np.exp(-((s / 1.5) ** 2)))
MOSTLY_RECENT = _with_total(0.055, lambda s: RECENT(s) + CUMULATIVE(s) / 2)
ABSENT = _with_total(0.0, np.ones_like)
# The value at the landmark, as nearly as an integral can take it.
LAST = _with_total(0.035, lambda s: np.exp((s - LANDMARK) / 0.02))


def lognormal(tau: Floats, predictor: Floats) -> Floats:
    """The quantile of log time in an accelerated failure time model."""
    return predictor + _LOG_TIME_SD * ndtri(tau)


def weibull(tau: Floats, predictor: Floats) -> Floats:
    """Proportional hazards that are also linear in every quantile of log time."""
    return predictor + 0.7 * np.log(np.log1p(-tau) / np.log(0.5))


def gompertz(tau: Floats, predictor: Floats) -> Floats:
    """Proportional hazards with a baseline that doubles in seven years. No quantile is linear."""
    hazard = np.log1p(-tau) / np.log(0.5) * np.exp((predictor - np.log(14)) / 0.7)
    return np.log(10 * np.log1p(np.expm1(1.4) * hazard))


def _living_effect(score: Floats) -> Floats:
    """On log time, at a level's normal score: a living donor delays only early failures."""
    return 1.8 * expit(-(score + 0.8) / 0.8) - 0.6


def _years_to_death(age: Floats, last_value: Floats) -> Floats:
    """The mean, which is shorter for the old and for those with low values."""
    return 20 * np.exp(-0.04 * (age - _TYPICAL_AGE) + 0.015 * (last_value - _TYPICAL_VALUE))


@dataclass(frozen=True)
class Clinic:
    """A center's size, and how it measures."""

    name: str
    patients: int
    visits: tuple[int, int]  # the fewest and the most that are planned
    noise: float  # the assay's standard deviation
    regular: bool = False  # whether visits are evenly spaced, from zero to the landmark
    strength: float = 1.0  # of the curves' effects, as a multiple of the registry's
    years: float = 14.0  # median survival of a typical patient after the landmark
    unit: float = 1.0  # that it reports in, as a multiple of the study's
    story: str = ""  # what sets it apart, where its visits do not say it all


CLINICS = (
    Clinic("target", 80, (3, 8), 8),
    Clinic("north", 300, (6, 6), 10, regular=True),
    Clinic("east", 400, (3, 5), 6),
    Clinic("west", 200, (5, 8), 12),
)


@dataclass(frozen=True)
class Registry:
    """What the centers of a network share. The first of `clinics` is the target."""

    effects: Mapping[str, Effect] = field(default_factory=lambda: {"gfr": RECENT})
    quantile: Callable[[Floats, Floats], Floats] = lognormal
    clinics: Sequence[Clinic] = CLINICS
    recall: bool = False  # whether a low value brings the patient back for a further visit
    # Death as a competing event, under `lognormal`. In a "mixture", a fixed share of the patients
    # would fail first, so quantiles are linear. In a "race" the earlier of two times counts, so the
    # lifetime incidence depends on the predictors, and no quantile is linear.
    death: Literal["mixture", "race"] | None = None
    donor: bool = False  # whether the kind of donor is a second scalar, in a "mixture"
    as_gfr: bool = False  # whether the curves have GFR's unit and floor, or are just numbers

    @property
    def study(self) -> Study:
        unit = GFR_UNIT if self.as_gfr else None
        scalars = [Scalar(name="age", unit="years")]
        if self.donor:
            scalars.append(Scalar(name="donor", levels=("deceased", "living")))
        return Study(
            name="simulated-registry",
            time_unit="years",
            landmark=LANDMARK,
            competing="death" if self.death else None,
            taus=Levels(max=0.9),
            curves=tuple(Curve(name=lab, unit=unit, domain=(0, LANDMARK)) for lab in self.effects),
            scalars=scalars,
        )

    def __call__(self, rng: np.random.Generator) -> Network:
        target, *sources = (self.center(rng, clinic) for clinic in self.clinics)
        return Network(target, tuple(sources), self._truth)

    def center(self, rng: np.random.Generator, clinic: Clinic) -> Center:
        n = clinic.patients
        age = rng.normal(_TYPICAL_AGE, 12, n).clip(18, 80).round()
        predictor = np.log(clinic.years) + _AGE_EFFECT * (age - _TYPICAL_AGE)
        scalars = {"age": age}
        living: Floats = np.zeros(n)
        if self.donor:
            scalars["donor"] = living = (rng.random(n) < 0.3).astype(np.float64)
        health, visits = rng.normal(size=n), {}  # makes a patient's curves go together
        for name, effect in self.effects.items():
            level = _TYPICAL_VALUE + 6 * health - 0.15 * (age - _TYPICAL_AGE)
            curves = _curves(rng, level)
            predictor += clinic.strength * (curves - _TYPICAL_VALUE) @ (effect(_GRID) * _TRAPEZOID)
            visits[name] = self._visits(rng, clinic, curves)
        failure = np.exp(self._of_failures(rng.uniform(1e-9, 1, n), predictor, living))
        censoring, death = rng.uniform(3, 16, n), np.full(n, np.inf)
        if self.death:
            lifetime = _years_to_death(age, curves[:, -1])
            death = rng.exponential(lifetime)
        if self.death == "mixture":
            fails = rng.random(n) < _FAILING
            failure, death = np.where(fails, failure, np.inf), np.where(fails, np.inf, death / 3)
        end = np.minimum(np.minimum(failure, death), censoring)

        def risks(time: float) -> Floats:
            if self.death == "mixture":
                left = np.log(time) - predictor
                if_living = np.interp(
                    left, _LOG_TIME_SD * _SCORES + _living_effect(_SCORES), _SCORES
                )
                return _FAILING * ndtr(np.where(living, if_living, left / _LOG_TIME_SD))
            ends = np.linspace(0, time, 201)[:, None].clip(1e-9)
            failing = np.diff(ndtr((np.log(ends) - predictor) / _LOG_TIME_SD), axis=0)
            return (failing * np.exp(-(ends[1:] + ends[:-1]) / 2 / lifetime)).sum(axis=0)

        return Center(
            clinic.name,
            clinic.story
            or f"{clinic.visits[0]} to {clinic.visits[1]} visits, with noise of {clinic.noise:g}",
            self.study,
            (LANDMARK + end.clip(1e-3)).round(4),
            failure == end,
            scalars,
            visits,
            lambda tau: self._log_quantile(tau, predictor, living),
            (death == end) if self.death else None,
            risks if self.death else None,
        )

    def _of_failures(self, level: Floats, predictor: Floats, living: Floats | float) -> Floats:
        """The quantile of log time among those who would fail at all."""
        return self.quantile(level, predictor) + living * _living_effect(ndtri(level))

    def _log_quantile(self, tau: float, predictor: Floats, living: Floats | float = 0) -> Floats:
        """NaN where it is not known, or does not exist."""
        level = tau / {None: 1, "mixture": _FAILING, "race": np.nan}[self.death]
        return self._of_failures(np.array(level if level < 1 else np.nan), predictor, living)

    def _visits(self, rng: np.random.Generator, clinic: Clinic, curves: Floats) -> Visits:
        """One visit falls in each of a patient's equal periods."""
        fewest, most = clinic.visits
        counts = rng.integers(fewest, most + 1, len(curves))
        patient, position = np.nonzero(np.arange(most) < counts[:, None])
        share = (position + rng.random(len(patient))) / counts[patient]
        if clinic.regular:
            share = position / np.maximum(counts[patient] - 1, 1)
        place = np.round(share * (len(_GRID) - 1)).astype(np.int64)
        if self.recall:
            again = (curves[patient, place] < 0.8 * _TYPICAL_VALUE) & (place < len(_GRID) - 10)
            patient, place = np.append(patient, patient[again]), np.append(place, place[again] + 10)
        values = curves[patient, place] + rng.normal(0, clinic.noise, len(patient))
        if self.as_gfr:
            values = values.clip(LEAST_GFR)
        return Visits(patient, _GRID[place], values.round(1) / clinic.unit)

    def _truth(self, term: str, s: Floats, tau: float) -> Floats:
        """NaN where the model has no such coefficient."""
        absent = np.isnan(self._log_quantile(tau, np.zeros(1))[0])
        if absent or self.quantile is gompertz or self.effects.get(term) is LAST:
            return np.full(len(s), np.nan)
        strength = self.clinics[0].strength
        if term in self.effects:
            return strength * self.effects[term](s)
        totals = strength * sum(effect(_GRID) @ _TRAPEZOID for effect in self.effects.values())
        origin = (
            np.log(self.clinics[0].years) - _AGE_EFFECT * _TYPICAL_AGE - _TYPICAL_VALUE * totals
        )
        deceased, living = (self._log_quantile(tau, origin, donor) for donor in (0, 1))
        fixed = {"age": _AGE_EFFECT, "intercept": deceased, "donor[living]": living - deceased}
        return np.full(len(s), fixed[term])


@dataclass(frozen=True)
class Consortium:
    """A registry whose centers are all draws from one population, the target among them."""

    sources: int
    # Standard deviations between centers: of the curve's effect, as a share, and of log time.
    strength: float = 0.0
    years: float = 0.0
    second_group: float = 0.0  # the chance that a center has only a quarter of the curve's effect

    def __call__(self, rng: np.random.Generator) -> Network:
        sizes = {"target": 100} | {f"source-{k + 1:02}": 400 for k in range(self.sources)}
        clinics = [self._clinic(rng, name, patients) for name, patients in sizes.items()]
        return Registry({"gfr": MOSTLY_RECENT}, clinics=clinics)(rng)

    def _clinic(self, rng: np.random.Generator, name: str, patients: int) -> Clinic:
        usual = 0.25 if rng.random() < self.second_group else 1.0
        strength, years = usual * rng.normal(1, self.strength), 11 * rng.lognormal(0, self.years)
        story = f"{strength:.2f} times the usual effect, and a median of {years:.1f} years"
        return Clinic(name, patients, (5, 8), 6, strength=strength, years=years, story=story)


def _curves(rng: np.random.Generator, level: Floats) -> Floats:
    """Patients × grid: a line, smooth swings, and for one in six a decline that sets in late.

    That is neither normal nor stationary, so the curve model is not given its own assumptions.
    """
    n, waves = len(level), np.arange(1, 9)
    line = rng.normal(level, 10)[:, None] + rng.normal(0, 2, (n, 1)) * (_GRID - LANDMARK / 2)
    swings = rng.normal(0, 5 / waves, (n, 8)) @ np.cos(np.pi * np.outer(waves, _GRID / LANDMARK))
    onset = rng.uniform(1, LANDMARK, (n, 1))
    decline = np.where(rng.random((n, 1)) < 1 / 6, 6, 0)  # in a year
    return line + swings - decline * (_GRID - onset).clip(0)
