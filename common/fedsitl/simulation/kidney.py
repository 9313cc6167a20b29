"""A simulated kidney transplant network: five years of GFR, then years until graft failure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fedsitl.data.records import Visits
from fedsitl.data.study import Curve, Levels, Scalar, Study
from fedsitl.model.arrays import Floats
from fedsitl.simulation.network import Center, Network

LANDMARK = 5.0
STUDY = Study(
    name="simulated-kidney",
    time_unit="years",
    landmark=LANDMARK,
    taus=Levels(max=0.6),
    curves=(Curve(name="gfr", unit="mL/min/1.73m2", domain=(0, LANDMARK)),),
    scalars=(Scalar(name="age", unit="years"), Scalar(name="donor", levels=("deceased", "living"))),
)

_AGE_EFFECT, _LIVING_EFFECT, _NOISE = -0.01, 0.25, 0.35
_TYPICAL_GFR, _TYPICAL_AGE, _TYPICAL_YEARS = 50.0, 50.0, 9.0
_MIDPOINTS = (np.arange(200) + 0.5) * LANDMARK / 200
_SCHEDULE = np.concatenate([[0, 1 / 52, 2 / 52, 1 / 12, 2 / 12], np.arange(1, 21) / 4])


def gfr_effect(s: Floats) -> Floats:
    """Function late in the five years matters most, and recovery in the first year a little."""
    return 0.04 * (s / LANDMARK) ** 3 + 0.022 * np.exp(-(((s - 1) / 0.8) ** 2)) - 0.008


@dataclass(frozen=True)
class Hospital:
    name: str
    likeness: str
    patients: int
    effect: Callable[[Floats], Floats] = gfr_effect
    years: float = _TYPICAL_YEARS  # median graft survival of a typical patient after the landmark


@dataclass(frozen=True)
class Conditions:
    """What all centers of a network share."""

    error: Callable[[Floats], Floats] = ndtri  # the quantile function of the noise in log time
    attendance: float = 0.9
    assay_error: float = 2.0
    follow_up: tuple[float, float] = (4, 25)  # censoring is uniform over these years
    changing: bool = False  # whether the effects of GFR and donor change with the level

    def effects(self, tau: Floats) -> tuple[Floats, Floats, Floats]:
        """At each level: what the intercept and the donor's effect gain, and `_late`'s factor."""
        score = self.error(tau)
        if not self.changing:
            return _NOISE * score, np.zeros_like(score), np.zeros_like(score)
        return 0.1 * score, 0.2 * score, 0.004 * (score + 0.6 * np.minimum(score, 0))


USUAL = Conditions()
TARGET = Hospital("target", "the small center", 150)
SOURCES = (
    Hospital("north", "a weaker effect of GFR", 900, lambda s: 0.7 * gfr_effect(s), 10.0),
    Hospital("east", "quite another effect", 1200, lambda s: 0.05 - 0.02 * s, 4.0),
    Hospital("west", "the same effects as the target", 1500),
)


def kidney_network(
    rng: np.random.Generator,
    target: Hospital = TARGET,
    sources: Sequence[Hospital] = SOURCES,
    conditions: Conditions = USUAL,
) -> Network:
    centers = [kidney_center(rng, hospital, conditions) for hospital in (target, *sources)]

    def truth(term: str, s: Floats, tau: float) -> Floats:
        shift, donor, late = conditions.effects(np.array(tau))
        if term == "gfr":
            return target.effect(s) + late * _late(s)
        fixed = {
            "intercept": _intercept(target) + float(shift),
            "age": _AGE_EFFECT,
            "donor[living]": _LIVING_EFFECT + float(donor),
        }
        return np.full(len(s), fixed[term])

    return Network(centers[0], tuple(centers[1:]), truth)


def kidney_center(
    rng: np.random.Generator, hospital: Hospital, conditions: Conditions = USUAL
) -> Center:
    """Patients with a working graft at the landmark, seen at most of their scheduled visits."""
    n = hospital.patients
    age = rng.normal(_TYPICAL_AGE, 12, n).clip(18, 80).round()
    living = (rng.random(n) < 0.35).astype(np.float64)
    gfr = _gfr_curves(rng, 57 + 5 * living - 0.15 * (age - _TYPICAL_AGE))

    def log_quantiles(tau: Floats | float) -> Floats:
        shift, donor, late = conditions.effects(np.broadcast_to(tau, n))
        effect = hospital.effect(_MIDPOINTS) + late[:, None] * _late(_MIDPOINTS)
        sums = LANDMARK * (gfr(_MIDPOINTS[None, :]) * effect).mean(axis=1) + _AGE_EFFECT * age
        return sums + (_intercept(hospital) + shift + (_LIVING_EFFECT + donor) * living)

    log_time = log_quantiles(rng.uniform(1e-9, 1, n))
    failure, censoring = np.exp(log_time.clip(max=50)), rng.uniform(*conditions.follow_up, n)
    jitter = rng.uniform(-0.3, 0.3, (n, len(_SCHEDULE))) * np.diff(_SCHEDULE, prepend=0)
    times = (_SCHEDULE + jitter).clip(0, LANDMARK).round(4)
    values = (gfr(times) + rng.normal(0, conditions.assay_error, times.shape)).clip(3).round(1)
    attended = (rng.random(times.shape) < conditions.attendance) | (_SCHEDULE == 0)
    return Center(
        hospital.name,
        hospital.likeness,
        STUDY,
        (LANDMARK + np.minimum(failure, censoring).clip(1e-3)).round(4),
        failure <= censoring,
        {"age": age, "donor": living},
        {"gfr": Visits(np.nonzero(attended)[0], times[attended], values[attended])},
        log_quantiles,
    )


def _late(s: Floats) -> Floats:
    return np.exp(-(((s - 4) / 1.0) ** 2))


def _gfr_curves(rng: np.random.Generator, expected: Floats) -> Callable[[Floats], Floats]:
    """Recovery over the first weeks to a level of one's own, then a drift with ups and downs."""
    n = len(expected)
    level, slope = rng.normal(expected, 10)[:, None], rng.normal(-1.5, 1.5, (n, 1))
    waves = rng.normal(0, 5, (12, n, 1)) / np.arange(1, 13)[:, None, None] ** 0.3

    def gfr(s: Floats) -> Floats:
        swings = sum(wave * np.cos((k + 1) * np.pi * s / LANDMARK) for k, wave in enumerate(waves))
        return ((level + slope * s + swings) * (1 - 0.7 * np.exp(-s / 0.04))).clip(8, 130)

    return gfr


def _intercept(hospital: Hospital) -> float:
    typical = _TYPICAL_GFR * LANDMARK * hospital.effect(_MIDPOINTS).mean()
    return float(np.log(hospital.years) - typical - _AGE_EFFECT * _TYPICAL_AGE)
