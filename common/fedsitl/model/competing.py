"""A competing event, as a sample whose quantiles are those of the cumulative incidence.

Whoever has the competing event can no longer have the one of interest. As in Fine and Gray's model,
they stay at risk until they would have been censored. That time is drawn from the Kaplan–Meier
distribution of the censoring, so every estimator can take the result for ordinary censored data.
"""

from dataclasses import replace

import numpy as np

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.design.sample import Sample
from fedsitl.model.evaluation.losses import Outcomes

# The incidence has levelled off once it has this share of its final value, provided that half of
# the patients who are then at risk still are at this multiple of the time.
_PLATEAU_SHARE, _PLATEAU_LENGTH = 0.95, 1.5


def subdistribution(sample: Sample, competing: Flags) -> Sample:
    """`sample` with the `competing` rows, which have no event in it, kept at risk.

    Each landmark has its own distribution of the censoring.
    """
    if not competing.any():
        return sample
    log_time = sample.log_time.copy()
    for rows in sample.stack.by_landmark.values():
        if len(kept := np.flatnonzero(competing[rows])):
            kept = kept[sample.take(rows[kept]).canonical_order()]
            ended = Outcomes.of(log_time[rows], (sample.event | competing)[rows])
            log_time[rows[kept]] = _censoring_times(ended, kept)
    return replace(
        sample, log_time=log_time, competing=True, plateau=_plateau(log_time, sample.event)
    )


def _censoring_times(ended: Outcomes, rows: Ints) -> Floats:
    """A log censoring time for each of the `rows`, which are in the order of their times.

    Who leaves is random, but how many is not: the number at risk at t is always Σ G(t) / G(tᵢ),
    rounded, where G is the chance of being uncensored and tᵢ the time of a competing event. Those
    are Fine and Gray's weights, so Kaplan–Meier's estimate becomes Aalen–Johansen's but for the
    rounding.
    """
    place = np.searchsorted(ended.times, ended.log_time[rows])
    arriving = np.bincount(place, minlength=len(ended.times))
    arrived = np.cumsum(arriving)
    staying = ended.uncensored[1:] * np.cumsum(arriving / ended.uncensored[:-1])
    gone = np.maximum.accumulate(np.floor(arrived - staying + 0.5 + 1e-9)).astype(np.int64)
    exits = np.searchsorted(gone, np.arange(gone[-1]) + 1)
    picks = np.random.default_rng(0).integers(np.arange(len(exits)), arrived[exits])
    queue = list(range(len(rows)))
    for first, pick in enumerate(picks.tolist()):
        queue[first], queue[pick] = queue[pick], queue[first]
    times = np.full(len(rows), ended.times[-1])
    times[queue[: len(exits)]] = ended.times[exits]
    return times


def _plateau(log_time: Floats, event: Flags) -> float | None:
    """The log time at which the incidence levels off, if the follow-up shows that it does."""
    outcomes = Outcomes.of(log_time, event)
    start = outcomes.times[np.argmax(outcomes.failed >= _PLATEAU_SHARE * outcomes.failed[-1])]
    later = np.count_nonzero(log_time >= start + np.log(_PLATEAU_LENGTH))
    return float(start) if 2 * later > np.count_nonzero(log_time > start) else None
