"""Telling from a release that a source may record a predictor, or time, in another unit.

A predictor in another unit has its effect divided by a factor, and the same intercept. So the
source's predictions for the target's patients vary too much or too little, and are also off on
average, and one factor mends both. A source that only has a weaker effect is not off on average.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedsitl.data.study import Study
from fedsitl.model.arrays import Floats
from fedsitl.model.batches import evenly_spaced
from fedsitl.model.transfer.adaptive.estimator import Adaptive

# A difference in log time that no two units of time have: a ratio of about 8,000.
BEYOND_ANY_TIME_UNIT = 9.0

# Centers can differ by this much without any mistake: in an effect, and in their survival times.
_USUAL_FACTOR, _USUAL_TIME_RATIO = 3.0, 6.0
_FACTORS: Floats = np.geomspace(1e-4, 1e4, 801)  # those that are tried
_IS_USUAL = abs(np.log(_FACTORS)) <= np.log(_USUAL_FACTOR)
# Standard deviations between alike centers: of an effect, as a share of it, and of mean log time.
_EFFECT_NOISE, _LEVEL_NOISE = 0.3, 0.45
# In χ²: how well the factor must fit, how much better than any usual one, and how much of that
# lead may come from an effect's being too near zero to be noise.
_FITS, _BETTER, _MOST_FOR_VANISHING = 6.0, 6.0, 4.0


@dataclass(frozen=True)
class UnitDoubt:
    """What looks like another unit at one source: an effect, its times, or both."""

    source: str
    term: str | None
    factor: float  # by which that term's effect would suit the target
    log_time_ratio: float | None  # of the source's times to the target's


class _Rescaling(NamedTuple):
    """An unusual factor by which a source's effect of a term suits the target."""

    misfit: float  # the χ² that is left
    factor: float
    term: str


def doubts_about_units(study: Study, fit: Adaptive, names: Sequence[str]) -> Iterator[UnitDoubt]:
    """Compare each source at a typical level with the target's own fit, and then with the others.

    `names` are those of the sources of `fit`, in its order.
    """
    (likelihood, start), design = fit.start, fit.design
    parameters = [start, *(estimate.parameters for estimate in fit.estimates)]
    gammas = np.vstack([design.multipliers(p)[0] for p in parameters])  # centers × coefficients
    target, *sources = gammas
    events = np.array([likelihood.events, *(estimate.events for estimate in fit.estimates)])
    # The standard error of the size of an effect at the target; `_rescaling` defines the size.
    information = design.baseline(start).information(design.waves.event_rate)[0][0, 0]
    target_error = 1 / np.sqrt(likelihood.events * information)
    patients = design.columns[evenly_spaced(len(design.columns))]  # rows × coefficients
    # A category has no unit, and under a logarithm another unit only shifts the times.
    with_units = [scalar.name for scalar in study.scalars if scalar.levels is None]
    with_units += [curve.name for curve in study.curves if curve.transform is None]

    places = {term: design.layout.places[term] for term in with_units}
    centred = patients - patients.mean(axis=0)
    covariance = centred.T @ centred / len(centred)  # of the columns

    def rescalings(source: Floats, reference: Floats, error: float) -> Iterator[_Rescaling]:
        gap = float(design.centre @ (source - reference))
        for term, place in places.items():
            with_theirs = covariance[place, place] @ source[place]
            size = max(float(source[place] @ with_theirs), 0) ** 0.5
            if size < 1e-12:  # the source lacks the term
                continue
            wanted = float(reference[place] @ with_theirs) / size
            typical = float(design.centre[place] @ source[place])
            if found := _rescaling(term, size, wanted, typical, gap, error):
                yield found

    doubts = {}
    for name, source in zip(names, sources, strict=True):
        best = min(rescalings(source, target, target_error), default=None)
        gap, gaps = float(design.centre @ (source - target)), patients @ (source - target)
        # A source with other effects is far off for some patients too, but not alike for all.
        other_times = abs(gap) >= max(np.log(_USUAL_TIME_RATIO), 2 * gaps.std())
        if best:
            may_be_time = other_times and abs(gap) <= BEYOND_ANY_TIME_UNIT
            doubts[name] = UnitDoubt(name, best.term, best.factor, gap if may_be_time else None)
        elif other_times:
            doubts[name] = UnitDoubt(name, None, 1.0, gap)

    # A small target often cannot tell an effect from none, where all the sound centers together
    # can. So a source's effect may be too small beside their mean, weighted by events.
    sound_events = np.where([False, *(name in doubts for name in names)], 0, events)
    for center, name in enumerate(names, start=1):
        if name in doubts:
            yield doubts[name]
            continue
        weights = sound_events.copy()
        weights[center] = 0
        others = weights @ gammas / weights.sum()
        error = target_error * np.sqrt(likelihood.events / weights.sum())
        too_small = [r for r in rescalings(gammas[center], others, error) if r.factor > 1]
        if best := min(too_small, default=None):
            yield UnitDoubt(name, best.term, best.factor, None)


def _rescaling(
    term: str, size: float, wanted: float, typical: float, gap: float, error: float
) -> _Rescaling | None:
    """The factor that makes a source's effect suit the target, if only an unusual one does.

    An effect's *size* is the standard deviation, over the target's patients, of what it adds to log
    time. The source's has size s, and the part of the target's that runs along it has size
    w = their covariance / s. A factor f makes the source's size f s, and moves its typical
    patient by (f − 1) × `typical`. What is then left of the two differences is

        χ²(f) = (f s − w)² / (error² + (0.3 f s)²) + (gap + (f − 1) typical)² / 0.45².

    Args:
        term: the predictor.
        size: s.
        wanted: w.
        typical: what the source's effect adds to the typical patient's log time.
        gap: that patient's log time at the source, less that at the target.
        error: the standard error of w.
    """

    def misfit(factor: Floats) -> Floats:
        of_size = (factor * size - wanted) ** 2 / (error**2 + (_EFFECT_NOISE * factor * size) ** 2)
        return of_size + ((gap + (factor - 1) * typical) / _LEVEL_NOISE) ** 2

    # Most sources suit as they are, so well that no other factor can be `_BETTER`.
    if misfit(np.array(1.0)) < _BETTER - _MOST_FOR_VANISHING:
        return None
    misfits = misfit(_FACTORS)
    best = _Rescaling(float(misfits.min()), float(_FACTORS[misfits.argmin()]), term)
    # Where the target has no such effect, any source's suits it once it is scaled to nothing. That
    # tells of a unit only if the source's times are also far off.
    if best.factor <= 1 and wanted <= 2 * error and abs(gap) <= np.log(_USUAL_TIME_RATIO):
        return None
    # Even an absent effect is estimated with noise, so a size far below `error` tells of a unit.
    vanishing = min(max(2 * np.log(error / size / _USUAL_FACTOR), 0), _MOST_FOR_VANISHING)
    lead = misfits[_IS_USUAL].min() - best.misfit + vanishing
    return best if best.misfit < _FITS and lead > _BETTER else None
