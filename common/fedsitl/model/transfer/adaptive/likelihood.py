"""The censored likelihood of the location–scale model, and its Gaussian approximation.

The baseline q is given by the log of its slope in v = logit τ: a constant, and a bend for each
tail. Without bends the model is log-logistic. An upper bend of one makes it nearly Weibull's, both
at a half nearly log-normal, and negative bends give heavier tails. All that the likelihood needs of
q is tabulated over v.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.design.sample import Sample
from fedsitl.model.transfer.adaptive.parameters import BASELINE_PARAMETERS, Block, Design

_V: Floats = np.sinh(np.linspace(-4.2, 4.2, 421))
_HAZARD: Floats = np.logaddexp(0, _V)
# Bends fade out at about this v. The far tails are then exponential, and no outlier has much pull.
_FADING = 8.0
# A prior that keeps q's slope from zero where all times are equal. It is in log time.
_RESOLUTION = 0.005
_MOST_STEPS = 60


def _bends(v: Floats) -> Floats:
    """The log slopes of the two extreme-value quantile functions: len(v) × 2."""
    faded = _FADING * np.tanh(np.column_stack([v, -v]) / _FADING)
    return np.log(expit(faded) / np.logaddexp(0, faded))


_BENDS = _bends(_V)
_BEND_RATES: Floats = np.gradient(_BENDS, _V, axis=0)


def _integral(values: Floats, over: Floats) -> Floats:
    steps = (values[1:] + values[:-1]).T * np.diff(over) / 2
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(steps.T, axis=0)])


def _between(table: Floats, place: Floats) -> Floats:
    """Rows of a table at fractional places."""
    below = np.minimum(place.astype(np.int64), len(table) - 2)
    return table[below] + (place - below)[:, None] * (table[below + 1] - table[below])


def _place(taus: Floats) -> Floats:
    return np.interp(logit(taus), _V, np.arange(len(_V)))


@dataclass(frozen=True, eq=False)
class Baseline:
    """q, which is zero at the level `anchor`. `parameters`: its log slope there, and the bends."""

    parameters: Floats
    anchor: float

    @cached_property
    def _log_slope_rows(self) -> Floats:
        return np.column_stack([np.ones(len(_V)), _BENDS - _bends(logit(np.array([self.anchor])))])

    @cached_property
    def slopes(self) -> Floats:
        return np.exp((self._log_slope_rows @ self.parameters).clip(-30, 30))

    @cached_property
    def _derivatives(self) -> Floats:
        """Of q in its parameters. The first is q itself."""
        table = _integral(self.slopes[:, None] * self._log_slope_rows, _V)
        return table - _between(table, _place(np.array([self.anchor])))

    def derivatives(self, taus: Floats) -> Floats:
        """Levels × parameters."""
        return _between(self._derivatives, _place(taus))

    def __call__(self, taus: Floats) -> Floats:
        return self.derivatives(taus)[:, 0]

    def slope_at(self, v: Floats) -> Floats:
        return np.exp(np.interp(v, _V, np.log(self.slopes)))

    def locate(self, residual: Floats) -> tuple[Floats, Floats]:
        """For values of q: their places in the tables, and v, which goes on past their ends."""
        values, slopes = self._derivatives[:, 0], self.slopes
        place = np.interp(residual, values, np.arange(len(_V)))
        past = (residual - values[0]).clip(max=0) / slopes[0]
        past += (residual - values[-1]).clip(0) / slopes[-1]
        return place, np.interp(residual, values, _V) + past

    @cached_property
    def gradients(self) -> tuple[Floats, Floats]:
        """Of the log hazard and the cumulative hazard: v × (location, log scale, parameters)."""
        tau, slopes = expit(_V), self.slopes
        moves = np.column_stack([np.ones(len(_V)), self._derivatives[:, 0], self._derivatives])
        steepness = (1 - tau - _BEND_RATES @ self.parameters[1:]) / slopes
        stretch = np.column_stack([0 * tau, 0 * tau + 1, self._log_slope_rows])
        return -steepness[:, None] * moves - stretch, -(tau / slopes)[:, None] * moves

    @cached_property
    def information(self) -> Floats:
        """v × 25: the predictable variation of the score of a patient who is at risk up to v."""
        gradient = self.gradients[0]
        products = gradient[:, :, None] * gradient[:, None, :]
        return _integral(products.reshape(len(_V), -1), _HAZARD)


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    """The Gaussian likelihood exp(linear·θ − ½ θ·information·θ), made at `point`."""

    point: Floats
    scores: Floats  # patients × parameters
    information: Floats
    weights: Floats  # patients × 5 × 5: the information on location, scale and the baseline

    @cached_property
    def score(self) -> Floats:
        return self.scores.sum(axis=0)

    @property
    def linear(self) -> Floats:
        return self.score + self.information @ self.point

    def given_the_rest(self, block: Block) -> tuple[Floats, Floats]:
        """`information` and `linear` for one block, with the others held at `point`."""
        information = self.information[block.place, block.place]
        return information, self.score[block.place] + information @ self.point[block.place]

    def floor(self, block: Block) -> Floats:
        """A little information, which gives a size to a category that no patient has."""
        kind = 0 if block.role == "location" else 1
        return (
            np.eye(block.size)
            * self.weights[:, kind, kind].sum()
            * (1e-3 if block.size == 1 else 1e-9)
        )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood, averaged over each patient's location give or take `blur`.

    `blur` is the location's posterior standard deviation. As in REML, it keeps a fit with many
    coefficients from taking its own residuals for the whole spread.
    """

    design: Design
    log_time: Floats
    event: Flags
    anchor: float
    least_scale: float
    blur: Floats

    @classmethod
    def of(cls, sample: Sample, design: Design, least_scale: float) -> "Likelihood":
        """Without an intercept the anchor is the median, where the errors are taken to be zero."""
        sample = sample.before_plateau()
        anchor = min(max(sample.events / len(sample), 0.1), 0.5) if design.has_intercept else 0.5
        return cls(
            design, sample.log_time, sample.event, anchor, least_scale, np.zeros(len(sample))
        )

    def take(self, patients: Ints) -> "Likelihood":
        log_time, event, blur = self.log_time[patients], self.event[patients], self.blur[patients]
        design = self.design.take(patients)
        return replace(self, design=design, log_time=log_time, event=event, blur=blur)

    def blurred_by(self, covariance: Floats) -> "Likelihood":
        rows = self.design.location
        variance = ((rows @ covariance[: rows.shape[1], : rows.shape[1]]) * rows).sum(axis=1)
        return replace(self, blur=np.sqrt(variance.clip(0)))

    def baseline(self, parameters: Floats) -> Baseline:
        return Baseline(parameters[-BASELINE_PARAMETERS:], self.anchor)

    def standardise(self, parameters: Floats, log_time: Floats) -> tuple[Floats, Floats]:
        """Times as values of q, and each patient's scale."""
        location, scale, _ = self.design.split(parameters)
        reference = self.design.reference.clip(self.least_scale)
        scales = np.maximum(reference + self.design.scale @ scale, self.least_scale * reference)
        return (log_time - self.design.location @ location) / scales, scales

    def __call__(self, parameters: Floats) -> float:
        baseline = self.baseline(parameters)
        residual, scales = self.standardise(parameters, self._times)
        v = baseline.locate(residual)[1]
        log_hazard = -np.logaddexp(0, -v) - np.log(baseline.slope_at(v) * scales)
        terms = self.event * log_hazard - np.logaddexp(0, v)
        return float(terms.mean(axis=0).sum() - self._floor(parameters))

    def approximate(self, parameters: Floats) -> WorkingLikelihood:
        """With the score at `parameters`, and Fisher's information given who was at risk."""
        design, baseline, count = self.design, self.baseline(parameters), len(self.event)
        residual, scales = self.standardise(parameters, self._times)
        place = baseline.locate(residual.ravel())[0]
        hazard, cumulative, variation = (
            _between(table, place).reshape(2, count, -1).mean(axis=0)
            for table in (*baseline.gradients, baseline.information)
        )
        units = np.ones((count, 2 + BASELINE_PARAMETERS))
        units[:, :2] = 1 / scales[:, None]
        scores = (self.event[:, None] * hazard - cumulative) * units
        weights = variation.reshape(count, 5, 5) * units[:, :, None] * units[:, None, :]
        scores[:, 2] += self._floor(parameters) / count
        weights[:, 2, 2] += self._floor(parameters) / count
        rows = [design.location, design.scale, *np.ones((BASELINE_PARAMETERS, count, 1))]
        information = np.block(
            [
                [first.T @ (weights[:, j, k, None] * second) for k, second in enumerate(rows)]
                for j, first in enumerate(rows)
            ]
        )
        scores = np.hstack([scores[:, j, None] * row for j, row in enumerate(rows)])
        return WorkingLikelihood(parameters, scores, information, weights)

    def maximise(self, start: Floats, mean: Floats, precision: Floats) -> "Mode":
        """The posterior mode under a normal prior, by Fisher scoring."""
        likelihood, point = self, start
        for count in range(_MOST_STEPS):
            working = likelihood.approximate(point)
            covariance = _inverse(working.information + precision)
            gradient = working.score - precision @ (point - mean)
            step = covariance @ gradient
            point = likelihood.towards(working, point + step, float(gradient @ step) / 4)
            likelihood = self.blurred_by(covariance)
            if count and gradient @ step < 1e-2:
                break
        return Mode(likelihood, point, covariance)

    def towards(self, working: WorkingLikelihood, goal: Floats, slack: float) -> Floats:
        """As far towards `goal` as the likelihood stays within `slack` of its approximation."""
        step, here = goal - working.point, self(working.point)
        for _ in range(30):
            foreseen = working.score @ step - step @ working.information @ step / 2
            if self(working.point + step) > here + foreseen - slack - 0.01:
                break
            step, slack = step / 2, slack / 2
        return working.point + step

    @cached_property
    def _times(self) -> Floats:
        return self.log_time + np.outer([-1, 1], self.blur)

    def _floor(self, parameters: Floats) -> float:
        slope = np.exp(np.clip(parameters[-BASELINE_PARAMETERS], -30, 30))
        return float(_RESOLUTION * np.count_nonzero(self.event) / slope)


@dataclass(frozen=True, eq=False)
class Mode:
    likelihood: Likelihood
    parameters: Floats
    covariance: Floats

    def reanchored(self) -> "Mode":
        """The same fit, anchored at the level where location and scale are uncorrelated.

        Censoring moves that level down. Blocks can be borrowed one by one only there.
        """
        likelihood, design = self.likelihood, self.likelihood.design
        if not design.has_intercept:
            return self
        baseline = likelihood.baseline(self.parameters)
        weights = likelihood.approximate(self.parameters).weights.sum(axis=0)
        v = baseline.locate(weights[0, 1:2] / weights[0, 0])[1].clip(-4, 2)
        location = design.coefficients(self.parameters, baseline(expit(v)))[0]
        moved = np.append(np.log(baseline.slope_at(v)), baseline.parameters[1:])
        parameters = design.parameters(location, design.slope(self.parameters), moved)
        anchored = replace(likelihood, anchor=float(expit(v[0])))
        return replace(self, likelihood=anchored, parameters=parameters)


def _inverse(matrix: Floats) -> Floats:
    """Of a positive matrix that may be nearly singular."""
    root = np.linalg.inv(np.linalg.cholesky(matrix + np.diag(1e-10 * np.diag(matrix) + 1e-12)))
    return np.asarray(root.T @ root, np.float64)
