"""Moving published planes off the patients that averaging leaves on them."""

import numpy as np

from fedsitl.model.arrays import Floats

# In log time. An estimate's standard error is 1/√patients times a spread of 0.5 or more.
_SPREAD = 0.01
_STREAM = 9


def blurred(gamma: Floats, design: Floats, seed: int) -> Floats:
    """Add noise of covariance `_SPREAD`² (WᵀW)⁻¹ to each level, where W is the design.

    With tied times or very few events, every resampled fit can pass through the same patient, and
    so does their mean. Each level gets noise of its own, so planes do not meet at a patient either.
    """
    triangle = np.linalg.qr(design, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    noise = np.random.default_rng([seed, _STREAM]).standard_normal(gamma.shape)
    return gamma + _SPREAD * np.linalg.solve(triangle, noise.T).T
