"""Telling from a release that a source may record a predictor, or time, in another unit.

A predictor in another unit has its effect divided by a factor, and the same intercept. So the
source's predictions for the target's patients vary too much or too little, and are also off on
average, and one factor mends both. A source that only has a weaker effect is not off on average.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.data.study import Study
from fedsitl.model.arrays import Floats
from fedsitl.model.batches import evenly_spaced
from fedsitl.model.transfer.adaptive.estimator import Adaptive
from fedsitl.reporting.wording import beside_this_center, rounded

_FACTORS: Floats = np.geomspace(1e-4, 1e4, 801)
# Centers can differ by this much without any mistake: in an effect, and in their survival times.
_USUAL_FACTOR, _USUAL_TIME_RATIO = 3.0, 6.0
_IS_USUAL = abs(np.log(_FACTORS)) <= np.log(_USUAL_FACTOR)
# Standard deviations between alike centers: of an effect, as a share of it, and of mean log time.
_EFFECT_NOISE, _LEVEL_NOISE = 0.3, 0.45
# In χ²: how well the factor must fit, and how much better than any usual one.
_FITS, _BETTER = 6.0, 6.0
_THOUSANDS = 9.0  # as a difference in log time


@dataclass(frozen=True)
class UnitDoubt:
    """What looks like another unit at one source: an effect, its times, or both."""

    source: str
    term: str | None
    factor: float  # by which that term's effect would suit the target
    log_time_ratio: float | None  # of the source's times to the target's

    @property
    def sentence(self) -> str:
        signs = []
        if self.term is not None:
            signs.append(f"its effect of {self.term} {beside_this_center(self.factor)}")
        if (gap := self.log_time_ratio) is not None:
            ratio = (
                "thousands of" if abs(gap) > _THOUSANDS else f"about {rounded(np.exp(abs(gap)))}"
            )
            signs.append(
                f"its times are {ratio} times as {'long' if gap > 0 else 'short'}, where months "
                "for years would give 12 or more, and days 365"
            )
        return (
            f'A unit may be wrong at "{self.source}", or here: {", or ".join(signs)}. '
            "Compare the values that `fedsitl check` shows at the two centers."
        )


def doubts_about_units(study: Study, fit: Adaptive, names: Sequence[str]) -> Iterator[UnitDoubt]:
    """Each source at a typical level, beside the target's own fit and then beside the others."""
    (likelihood, start), design = fit.start, fit.design
    fits = [start, *(estimate.parameters for estimate in fit.estimates)]
    target, *sources = gammas = np.vstack([design.multipliers(p)[0] for p in fits])
    events = np.array([likelihood.events, *(e.events for e in fit.estimates)])
    # The standard error of the target's effects, as standard deviations over the patients.
    information = design.baseline(start).information(design.waves.event_rate)[0][0, 0]
    error = 1 / np.sqrt(likelihood.events * information)
    rows = np.vstack([design.centre, design.columns[evenly_spaced(len(design.columns))]])
    # Under a logarithm another unit only shifts the times.
    numbers = [s.name for s in study.scalars if s.levels is None]
    numbers += [curve.name for curve in study.curves if curve.transform is None]

    def rescaled_effect(
        theirs: Floats, reference: Floats, error: float, least: float
    ) -> tuple[str | None, float]:
        """The term that an unusual factor above `least` mends best, if any, and that factor."""
        found, offset = [], float(design.centre @ (theirs - reference))
        for term in numbers:
            place = design.layout.places[term]
            ours, other = (rows[:, place] @ gamma[place] for gamma in (reference, theirs))
            if (rescaling := _rescaling(ours, other, offset, error)) and rescaling[1] > least:
                found.append((*rescaling, term))
        return (min(found)[2], min(found)[1]) if found else (None, 1.0)

    doubts = {}
    for name, source in zip(names, sources, strict=True):
        (term, factor), gaps = rescaled_effect(source, target, error, 0), rows @ (source - target)
        # A source with other effects is far off for some patients too, but not alike for all.
        other_times = abs(gaps[0]) >= max(np.log(_USUAL_TIME_RATIO), 2 * gaps[1:].std())
        # No unit of time is that far off, so such a gap only follows from the effect.
        if term and abs(gaps[0]) > _THOUSANDS:
            other_times = False
        if term or other_times:
            doubts[name] = UnitDoubt(name, term, factor, float(gaps[0]) if other_times else None)
    sound = np.array([True, *(name not in doubts for name in names)])
    for k, name in enumerate(names):
        if name in doubts:
            yield doubts[name]
            continue
        # A small target often cannot tell an effect from none, where all the others together can.
        weights = events * sound * (np.arange(len(events)) != k + 1)
        smaller = error * np.sqrt(events[0] / weights.sum())
        term, factor = rescaled_effect(sources[k], weights @ gammas / weights.sum(), smaller, 1)
        if term:
            yield UnitDoubt(name, term, factor, None)


def _rescaling(
    ours: Floats, theirs: Floats, offset: float, error: float
) -> tuple[float, float] | None:
    """The χ² and the factor, if only an unusual one suits.

    The arrays are what a term adds to log time: for the typical patient, and then for each.
    """
    if (spread := theirs[1:].std()) < 1e-12:
        return None
    wanted = (ours[1:] - ours[1:].mean()) @ theirs[1:] / (len(theirs) - 1) / spread
    as_it_is = (spread - wanted) ** 2 / (error**2 + (_EFFECT_NOISE * spread) ** 2)
    if as_it_is + (offset / _LEVEL_NOISE) ** 2 < 2:  # no factor could be `_BETTER` than one
        return None
    scaled = _FACTORS * spread
    misfit = (scaled - wanted) ** 2 / (error**2 + (_EFFECT_NOISE * scaled) ** 2)
    misfit += ((offset + (_FACTORS - 1) * theirs[0]) / _LEVEL_NOISE) ** 2
    best, usual = np.argmin(misfit), misfit[_IS_USUAL].min()
    # Noise alone keeps an absent effect from being so near zero, which counts for nearly enough.
    nearness = np.clip(2 * np.log(error / spread / _USUAL_FACTOR), 0, _BETTER - 2)
    # Where the target has no such effect, any source's suits it once it is scaled to nothing.
    meant = wanted > 2 * error or abs(offset) > np.log(_USUAL_TIME_RATIO) or _FACTORS[best] > 1
    if meant and misfit[best] < _FITS and usual + nearness > misfit[best] + _BETTER:
        return float(misfit[best]), float(_FACTORS[best])
    return None
