"""Whether an effect differs from landmark to landmark, which the supermodel takes it not to."""

import numpy as np

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.model.design.landmarks import LANDMARK_TERMS
from fedsitl.model.design.sample import INTERCEPT, Sample
from fedsitl.model.evaluation.losses import risk_by


def changes_with_landmark(
    sample: Sample, process: CoefficientProcess, taus: Floats
) -> dict[str, float]:
    """By term, the z-score of a score test for its interaction with the landmark.

    A row's martingale residual is M = N − H, where H is the fit's cumulative hazard by the end of
    its follow-up. Let x be a scalar, or what a curve adds to log time, and u the landmark's term.
    Let z be x u less its regression on 1, the landmark terms and all x, weighted by H. The score is
    Σ z M, and its variance the sum over patients of the square of their part in it.

    Follow-up is cut at the median event, since only early landmarks have a long one.
    """
    predictors, layout = sample.predictors, process.layout
    cut = np.median(sample.log_time[sample.event])
    fitted = np.sort(process.log_quantiles(predictors), axis=0)
    risk = risk_by(fitted - np.minimum(sample.log_time, cut), taus, 0.0)
    hazard = -np.log1p(-risk)
    residual = (sample.event & (sample.log_time <= np.minimum(fitted[-1], cut))) - hazard
    products = layout.design(process.corrected(predictors)) * process.gamma[process.levels // 2]
    values = dict(zip(predictors.fixed_names, predictors.fixed.T, strict=True))
    owners = np.array([*layout.fixed, *(name for name, b in layout.bases for _ in range(b.size))])
    values |= {name: products[:, owners == name].sum(axis=1) for name in predictors.curves}
    known, root = np.column_stack([np.ones(len(sample)), *values.values()]), np.sqrt(hazard)
    scores = {}
    for term in (term for term in values if term not in (INTERCEPT, *LANDMARK_TERMS)):
        product = values[term] * values[LANDMARK_TERMS[0]]
        rest = product - known @ np.linalg.lstsq(root[:, None] * known, root * product)[0]
        by_patient = sample.stack.totals(rest * residual)
        if rest.std() > 1e-6 * product.std():
            scores[term] = float(by_patient.sum() / np.linalg.norm(by_patient))
    return scores
