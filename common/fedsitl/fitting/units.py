"""Telling from a release that a source may record a predictor, or time, in another unit.

A predictor in another unit has its effect divided by a factor, and the same intercept. So the
source's predictions for the target's patients vary too much or too little, and are also off on
average, and one factor mends both. A source that only has a weaker effect is not off on average.
"""

from collections.abc import Iterable, Iterator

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


def doubts_about_units(study: Study, fit: Adaptive, names: Iterable[str]) -> Iterator[str]:
    """Each source at a typical level, beside the target's own fit and then beside the others."""
    (likelihood, start), design = fit.start, fit.design
    fits = [start, *(estimate.parameters for estimate in fit.estimates)]
    own, *sources = gammas = np.vstack([design.multipliers(p)[0] for p in fits])
    events = np.array([likelihood.events, *(e.events for e in fit.estimates)])
    # The standard error of the target's effects, as standard deviations over the patients.
    information = design.baseline(start).information(design.waves.event_rate)[0][0, 0]
    error = 1 / np.sqrt(likelihood.events * information)
    rows = np.vstack([design.centre, design.columns[evenly_spaced(len(design.columns))]])
    # Under a logarithm another unit only shifts the times.
    numbers = [s.name for s in study.scalars if s.levels is None]
    numbers += [curve.name for curve in study.curves if curve.transform is None]

    def of_effects(theirs: Floats, reference: Floats, error: float, least: float) -> list[str]:
        found, offset = [], float(design.centre @ (theirs - reference))
        for term in numbers:
            place = design.layout.places[term]
            ours, other = (rows[:, place] @ gamma[place] for gamma in (reference, theirs))
            if (rescaling := _rescaling(ours, other, offset, error)) and rescaling[1] > least:
                found.append((*rescaling, term))
        return [
            f"its effect of {term} {beside_this_center(factor)}"
            for _, factor, term in sorted(found)[:1]
        ]

    signs = []
    for other in sources:
        found, gaps = of_effects(other, own, error, 0), rows @ (other - own)
        # No unit of time is that far off, so such a gap only follows from the effect.
        signs.append(found + ([] if found and abs(gaps[0]) > _THOUSANDS else _of_times(gaps)))
    sound = np.array([True, *(not found for found in signs)])
    for k, name in enumerate(names):
        # A small target often cannot tell an effect from none, where all the others together can.
        weights = events * sound * (np.arange(len(events)) != k + 1)
        smaller = error * np.sqrt(events[0] / weights.sum())
        if found := signs[k] or of_effects(
            sources[k], weights @ gammas / weights.sum(), smaller, 1
        ):
            yield (
                f'A unit may be wrong at "{name}", or here: {", or ".join(found)}. '
                "Compare the values that `fedsitl check` shows at the two centers."
            )


def _of_times(gaps: Floats) -> list[str]:
    """A source with other effects is far off for some patients too, but not alike for all."""
    if abs(gaps[0]) < max(np.log(_USUAL_TIME_RATIO), 2 * gaps[1:].std()):
        return []
    ratio = (
        "thousands of" if abs(gaps[0]) > _THOUSANDS else f"about {rounded(np.exp(abs(gaps[0])))}"
    )
    return [
        f"its times are {ratio} times as {'long' if gaps[0] > 0 else 'short'}, where months for "
        "years would give 12 or more, and days 365"
    ]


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
    best, usual = np.argmin(misfit), _IS_USUAL
    # Noise alone keeps an absent effect from being so near zero, which counts for nearly enough.
    nearness = np.clip(2 * np.log(error / spread / _USUAL_FACTOR), 0, _BETTER - 2)
    # Where the target has no such effect, any source's suits it once it is scaled to nothing.
    meant = wanted > 2 * error or abs(offset) > np.log(_USUAL_TIME_RATIO) or _FACTORS[best] > 1
    if meant and misfit[best] < _FITS and misfit[usual].min() + nearness > misfit[best] + _BETTER:
        return float(misfit[best]), float(_FACTORS[best])
    return None
