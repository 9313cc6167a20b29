"""The paper's source fit as it can be published: a mean of resampled exact paths."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.model.design.sample import Sample
from fedsitl.model.inference.resampling import Resampling, steady_mean
from fedsitl.model.quantile.local_fit import Bases, PathFit, default_size, fit_local

# In log time. An estimate's standard error is 1/√patients times a deviation of 0.5 or more.
_BLUR = 0.01


def bagged_path(
    sample: Sample, taus: Floats, chosen: Bases, plan: Resampling, permit: Callable[[int], None]
) -> CoefficientProcess:
    """At the levels that are supported, and that most resamples solve. There may be none.

    `permit` is given each number of coefficients before that is resampled, and may raise.
    """

    @cache
    def mean_path(fit: PathFit) -> Floats:
        permit(fit.process.layout.width)
        return steady_mean(fit, plan)[0]

    fit = fit_local(sample, taus, default_size(sample), chosen, lambda f: len(mean_path(f)))
    layout = fit.process.layout
    gamma = _blurred(mean_path(fit), layout.design(sample.predictors), plan.seed)
    return CoefficientProcess(layout, gamma)


def _blurred(gamma: Floats, design: Floats, seed: int) -> Floats:
    """Levels × coefficients, each level with noise of covariance `_BLUR`² (WᵀW)⁻¹.

    With tied times or very few events every resampled path can pass through the same patient, and
    so does their mean. Each level has noise of its own, so planes do not meet at a patient either.
    """
    triangle = np.linalg.qr(design, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    noise = np.random.default_rng([seed, 9]).standard_normal(gamma.shape)
    return gamma + _BLUR * np.linalg.solve(triangle, noise.T).T
