"""Which solved levels the follow-up really supports."""

import numpy as np

from fedsitl.model.arrays import Floats

MOST_PAST_FOLLOW_UP = 0.5


def supported_levels(log_quantiles: Floats, log_time: Floats) -> int:
    """How many leading levels do not rest on extrapolation.

    A level does once the fitted quantile (levels × patients) lies past the last follow-up for more
    than half of the patients. Patients who are past it from the lowest level on are not counted:
    a strong predictor puts some there however good the data are.
    """
    past = log_quantiles > log_time.max() + 1e-9
    if not len(past) or past[0].all():
        return 0
    beyond = past[:, ~past[0]].mean(axis=1) > MOST_PAST_FOLLOW_UP
    return int(np.argmax(beyond)) if beyond.any() else len(beyond)
