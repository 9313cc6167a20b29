"""One center's penalised fit of the location–scale model: a source's estimate, a target's start."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import CoefficientProcess, Layout
from fedsitl.model.design.sample import Sample
from fedsitl.model.design.splines import SHAPES, Shape, SplineBasis
from fedsitl.model.design.trajectories import Trajectories
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.quantile.local_fit import Bases, default_size
from fedsitl.model.transfer.adaptive.constants import DEFAULTS, Constants
from fedsitl.model.transfer.adaptive.likelihood import Likelihood, Mode
from fedsitl.model.transfer.adaptive.parameters import BASELINE_PARAMETERS, Design
from fedsitl.model.transfer.adaptive.priors import matern
from fedsitl.model.transfer.adaptive.recalibration import Recalibration
from fedsitl.model.transfer.adaptive.source_estimates import LEAST_LEVELS

# A source publishes the levels that this share of its patients reach within its follow-up.
_REACHED_BY = 0.05
# Noise in a release, in standard errors: enough that it is no exact function of the patients.
_BLUR = 0.02
# Before a landmark a small basis is cubic with one knot, so that its last function is "recent".
_SMALL_BASIS, _LEAST_CUBIC = 5, 7


@dataclass(frozen=True, eq=False)
class SourceModel:
    """What a source fits: as many functions as its events carry and its curves resolve."""

    sample: Sample
    layout: Layout
    shapes: Mapping[str, tuple[Shape, ...]]  # of the terms that are not free; none if left out
    constants: Constants = DEFAULTS

    @classmethod
    def choose(
        cls,
        sample: Sample,
        chosen: Bases,
        left_out: tuple[str, ...],
        most: int,
        follow_up: bool,
        constants: Constants = DEFAULTS,
    ) -> "SourceModel":
        """With the `chosen` bases, and otherwise no more than the `most` coefficients allowed."""
        room = most - len(sample.predictors.fixed_names) - sum(b.size for b in chosen.values())
        size = min(
            default_size(sample), room // max(len(sample.predictors.curves) - len(chosen), 1)
        )
        bases, shapes = dict(chosen), dict.fromkeys(left_out, tuple[Shape, ...]())
        for name, curve in sample.predictors.curves.items():
            if name not in chosen:
                bases[name], own = _resolved(curve, max(size, 1), follow_up, constants)
                shapes |= {name: own} if own else {}
        return cls(sample, Layout.of(sample.predictors, bases), shapes, constants)

    @property
    def coefficients(self) -> int:
        """How many are fitted at each level."""
        return sum(span.shape[1] for span in self.layout.spans(self.shapes).values())

    @property
    def varying(self) -> bool:
        """Whether effects may change with the level."""
        return self.sample.events >= self.constants.events_to_vary * self.coefficients

    def fit(self, taus: Floats, plan: Resampling) -> CoefficientProcess:
        """The grid to publish. `plan` seeds its noise, and bags any exact path in it."""
        sample, constants = self.sample, self.constants
        design = Design.of(sample, self.layout, self.shapes, self.varying)
        mode = fit_weakly_penalised(Likelihood.of(sample, design, constants.least_scale), constants)
        rng = np.random.default_rng([plan.seed, 9])
        noise = np.linalg.cholesky(mode.covariance) @ rng.standard_normal(len(mode.parameters))
        parameters = mode.parameters + _BLUR * noise
        recalibration = Recalibration.of(mode.likelihood, parameters, taus, constants.misfit, plan)
        # With tied times every resampled path can pass through the same patient.
        jitter = _BLUR * recalibration.weight * np.sqrt(recalibration.variance)
        baseline = recalibration.baseline + jitter * rng.standard_normal(len(taus))
        longest = mode.likelihood.log_time.max(keepdims=True)
        last = mode.likelihood.standardise(parameters, longest)[0]
        levels = np.count_nonzero(recalibration.baseline <= np.quantile(last, 1 - _REACHED_BY))
        gamma = design.coefficients(parameters, baseline[: max(int(levels), LEAST_LEVELS)])
        return CoefficientProcess(self.layout, gamma)


def fit_weakly_penalised(likelihood: Likelihood, constants: Constants) -> Mode:
    """Under Zellner's g-prior, which treats all of a term's functions alike."""
    sizes = {"location": constants.source_ridge * _spread(likelihood)}
    sizes["scale"] = constants.source_scale_ridge
    precisions = [gram / sizes[role] ** 2 for role, gram in _grams(likelihood.design)]
    return _fit(likelihood, precisions, constants.source_bend_size, constants)


def fit_smooth(likelihood: Likelihood, constants: Constants) -> Mode:
    """Under one Gaussian process for each effect, and with hardly any change over the levels."""
    sizes = {"location": _spread(likelihood) / np.sqrt(len(likelihood.design.spans)), "scale": 0.02}
    precisions = []
    for role, gram in _grams(likelihood.design):
        kernel = matern(len(gram), constants.ripple_length)
        precisions.append(np.linalg.inv(kernel) * (kernel * gram).sum() / sizes[role] ** 2)
    return _fit(likelihood, precisions, constants.bend_sizes[0], constants)


def _fit(
    likelihood: Likelihood, precisions: list[Floats], bend_size: float, constants: Constants
) -> Mode:
    """From a start that ignores censoring. The intercept and the baseline's slope have no prior."""
    design, spread = likelihood.design, _spread(likelihood)
    intercept = [np.zeros((1, 1))] * design.has_intercept
    precision = block_diag(*intercept, *precisions, np.diag([0, 1, 1]) / bend_size**2)
    mean = np.zeros(len(precision))
    mean[-2:] = constants.bends
    rows, count, start = design.location, design.location.shape[1], mean.copy()
    ridge = spread**2 * precision[:count, :count]
    start[:count] = np.linalg.solve(rows.T @ rows + ridge, rows.T @ likelihood.log_time)
    left = np.sqrt(np.mean((likelihood.log_time - rows @ start[:count]) ** 2))
    start[-BASELINE_PARAMETERS] = np.log(max(left, spread / 5))
    return likelihood.maximise(start, mean, precision)


def _grams(design: Design) -> list[tuple[str, Floats]]:
    """Each effect's covariance over the patients, with a floor for what they do not resolve."""
    rows = np.hstack([design.location, design.scale])
    rows -= rows.mean(axis=0)
    return [
        (b.role, rows[:, b.place].T @ rows[:, b.place] / len(rows) + 1e-3 * np.eye(b.size) / b.size)
        for b in design.blocks
        if b.is_effect
    ]


def _spread(likelihood: Likelihood) -> float:
    return max(float(likelihood.log_time.std()), 0.1)


def _resolved(
    curve: Trajectories, most: int, follow_up: bool, constants: Constants
) -> tuple[SplineBasis, tuple[Shape, ...]]:
    """The richest basis that the curves resolve, and the shapes that it is confined to, if any."""
    for size in range(most, 0, -1):
        basis, shapes = SplineBasis.uniform(curve.domain, size), tuple[Shape, ...]()
        if follow_up and size < _LEAST_CUBIC:
            basis = SplineBasis.uniform(curve.domain, _SMALL_BASIS, 4)
            shapes = SHAPES[:size] if size < _SMALL_BASIS else ()
        integrals = curve.integrate(basis) @ basis.orthonormal(shapes)
        singular = np.linalg.svd(integrals - integrals.mean(axis=0), compute_uv=False)
        if singular[-1] > constants.least_resolution * singular[0]:
            break
    return basis, shapes
