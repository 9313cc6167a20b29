"""How well fitted log quantiles (levels × patients) suit patients whom the fit has not seen."""

import numpy as np

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.path import hazard_increments

_TIE = 1e-9
# Times are compared only as long as this share would still be uncensored, which bounds the weights.
_LEAST_UNCENSORED = 0.2


def accumulated_hazard(residual: Floats, taus: Floats) -> Floats:
    """The hazard summed over the earlier levels at which a patient was at risk. All are at 0."""
    at_risk = np.ones_like(residual)
    at_risk[1:] = residual[:-1] >= -_TIE
    return np.cumsum(at_risk * hazard_increments(taus)[: len(residual), None], axis=0)


def martingale_loss(log_quantiles: Floats, log_time: Floats, event: Flags, taus: Floats) -> Floats:
    """The paper's loss, −r (N − u), for each level and patient.

    r is the residual of log time, N says that the event came by the fitted quantile, and u is the
    accumulated hazard. As u depends on the fit, two fits are not held to quite the same standard.
    """
    residual = log_time - log_quantiles
    return residual * (accumulated_hazard(residual, taus) - (event & (residual <= 0)))


def censored_check_loss(
    log_quantiles: Floats, log_time: Floats, event: Flags, taus: Floats
) -> Floats:
    """The check loss of each level and patient, over the chance of having been uncensored.

    Times and quantiles are cut off at a horizon. The weights are the same for every fit, and take
    censoring to be independent of the predictors.
    """
    times, place = np.unique(log_time, return_inverse=True)
    failed, leaving = np.bincount(place, event), np.bincount(place)
    exposed = np.cumsum(leaving[::-1])[::-1] - failed
    staying = np.cumprod(1 - (leaving - failed) / exposed.clip(1))
    uncensored = np.concatenate([[1.0], staying[:-1]])  # just before each time
    last = np.flatnonzero(uncensored >= _LEAST_UNCENSORED - _TIE)[-1]
    weights = (event | (place >= last)) / uncensored[np.minimum(place, last)]
    residual = np.minimum(log_time, times[last]) - np.minimum(log_quantiles, times[last])
    return weights * residual * (taus[: len(residual), None] - (residual < 0))
