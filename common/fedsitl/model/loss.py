"""How well fitted quantiles suit patients whom the fit has not seen."""

import numpy as np

from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.path import hazard_increments

_TIE = 1e-9


def martingale_loss(log_quantiles: Floats, log_time: Floats, event: Flags, taus: Floats) -> Floats:
    """The paper's loss, −r (N − u), for each level and patient.

    r is the residual of log time, N says that the event came by the fitted quantile, and u is the
    hazard summed over the earlier levels at which the patient was at risk. All are at risk at 0.
    """
    residual = log_time - log_quantiles
    at_risk = np.ones_like(residual)
    at_risk[1:] = residual[:-1] >= -_TIE
    hazard = np.cumsum(at_risk * hazard_increments(taus)[: len(residual), None], axis=0)
    return residual * (hazard - (event & (residual <= 0)))
