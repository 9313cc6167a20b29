"""The censored likelihood of a whole quantile process, and its Gaussian approximation.

A patient's quantile function Q is a combination of the level functions. Their log time is Q(v) for
one v = logit τ. There the cumulative hazard is H = log(1 + e^v), and the hazard is τ / Q′(v).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from fedsitl.model.arrays import Flags, Floats, Ints
from fedsitl.model.design.landmarks import Stack
from fedsitl.model.design.sample import Sample
from fedsitl.model.transfer.adaptive.baseline import (
    GRID,
    Baseline,
    hazard_gradients,
    place_of,
    rows_at,
)
from fedsitl.model.transfer.adaptive.parameters import Design

# A patient's Q′ is kept above this share of r q′, so that their quantiles increase. That is checked
# at every few rows of the tables.
_LEAST_SLOPE = 0.2
_CHECKED = slice(80, 340, 3)
# A prior that keeps q's slope from zero where all times are equal. It is in log time.
_RESOLUTION = 0.005
# Fisher scoring ends at a step of this many squared standard errors for each parameter. Going on
# would mostly press single patients' quantiles together, for a spike in their density.
_CONVERGED, _MOST_STEPS = 0.004, 60
# The information is an integral for each patient. All of them together get at least so many nodes.
_NODES = 1000
_GOLDEN = (5**0.5 - 1) / 2
_ROWS_AT_ONCE = 10_000
# With k landmarks, the near future holds this share of the rows' events, and later follow-up has
# the weight 1 / k, or this if it is more. A shorter near future costs accuracy at far horizons.
_NEAR_SHARE, _LEAST_LATE_WEIGHT = 0.7, 0.25


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Each patient's Q."""

    baseline: Baseline
    amounts: Floats  # patients × level functions: x·β, r + x·γ₁, x·γ₂ and so on

    @classmethod
    def of(cls, design: Design, parameters: Floats) -> "Quantiles":
        """A patient whose quantiles would cross has their changes cut back until they do not."""
        baseline, reference = design.baseline(parameters), design.reference.clip(_LEAST_SLOPE)
        amounts = np.zeros((len(reference), max(1 + design.changes, 2)))
        for k, (place, rows) in enumerate(design.rows):
            amounts[:, k] = rows @ parameters[place]
        least = _LEAST_SLOPE * reference
        amounts[:, 1] = np.maximum(reference + amounts[:, 1], least)
        if design.changes > 1:
            slopes = baseline.functions[1][_CHECKED]
            relative = slopes[:, 2 : 1 + design.changes] / slopes[:, 1:2]
            loss = -(amounts[:, 2:] @ relative.T).min(axis=1)
            room = amounts[:, 1] - least / 2
            amounts[:, 2:] *= (room / np.maximum(loss, room))[:, None]
        return cls(baseline, amounts)

    def take(self, patients: Ints) -> "Quantiles":
        return Quantiles(self.baseline, self.amounts[patients])

    def __call__(self, v: Floats) -> Floats:
        """Q at each patient's v."""
        return self._combined(rows_at(self._tables[0], place_of(v)))

    def locate(self, log_time: Floats) -> Floats:
        """The v at which Q(v) is each patient's log time (… × patients)."""
        table = self._tables[0]
        if self.amounts.shape[1] == 2:  # everyone's Q is q, shifted and stretched
            residuals = (log_time - self.amounts[:, 0]) / self.amounts[:, 1]
            below = (np.searchsorted(table[:, 1], residuals, "right") - 1).clip(0, len(GRID) - 2)
        else:  # by bisection
            below = np.zeros(log_time.shape, np.int64)
            for step in 2 ** np.arange(len(GRID).bit_length())[::-1]:
                further = np.minimum(below + step, len(GRID) - 2)
                reached = self._combined(table.take(further, axis=0)) <= log_time
                below = np.where(reached, further, below)
        lower, upper = self._combined(table[below]), self._combined(table[below + 1])
        share = (log_time - lower) / (upper - lower).clip(1e-14)
        return GRID[below] + share * (GRID[below + 1] - GRID[below])

    def log_hazard(self, v: Floats) -> Floats:
        """log(τ / Q′) at each patient's v (… × patients)."""
        return -np.logaddexp(0, -v) - np.log(self._slope(rows_at(self._tables[1], place_of(v))))

    def gradients(self, v: Floats) -> tuple[Floats, Floats]:
        """Of the log hazard and of H, at the time Q(v): … × patients × (amounts, then q's own)."""
        place, tau, baseline = place_of(v), expit(v), self.baseline
        values, slopes, curvatures = (rows_at(table, place) for table in self._tables)
        scale, slope = self.amounts[:, 1:2], self._slope(slopes)
        moves = np.concatenate([values, scale * rows_at(baseline.derivatives, place)], axis=-1)
        move_slopes = np.concatenate(
            [slopes, scale * rows_at(baseline.derivative_slopes, place)], axis=-1
        )
        of_hazard = hazard_gradients(tau, slope, self._combined(curvatures), moves, move_slopes)
        return of_hazard, -(tau / slope)[..., None] * moves

    @cached_property
    def _tables(self) -> list[Floats]:
        used = self.amounts.shape[1]
        return [np.ascontiguousarray(table[:, :used]) for table in self.baseline.functions]

    def _combined(self, functions: Floats) -> Floats:
        return np.einsum("...nl,nl->...n", functions, self.amounts)

    def _slope(self, slopes: Floats) -> Floats:
        """Q′, which can dip between the rows that were checked."""
        return np.maximum(self._combined(slopes), 0.01 * self.amounts[:, 1] * slopes[..., 1])


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    """The Gaussian likelihood exp(linear·θ − ½ θ·information·θ), made at `point`."""

    point: Floats
    score: Floats
    information: Floats

    @property
    def linear(self) -> Floats:
        return self.score + self.information @ self.point

    def gain(self, step: Floats) -> float:
        """In the log likelihood, from `point` to `point` + `step`."""
        return float(self.score @ step - step @ self.information @ step / 2)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The weighted log likelihood, averaged over each patient's log time give or take `blur`.

    A censored patient adds −H, and an event log hazard − H. An event that is only known to lie
    after `log_start` adds log(exp(−H(start)) − exp(−H(time))).

    `blur` is the location's posterior standard deviation. As in REML, it keeps a fit with many
    coefficients from taking its own residuals for all the variation that there is.

    With several landmarks, "patient" here means one of a patient's rows. The sum is then a
    composite likelihood, and `Stack.row_weight` scales it to the information that it has. Follow-up
    past the log time `near` has the weight w = `late_weight`: a row that lasts longer adds w times
    its term, and 1 − w times that of being censored at `near`.
    """

    design: Design
    log_start: Floats  # patients: below `log_time` only for events at tied times
    log_time: Floats
    event: Flags
    blur: Floats
    stack: Stack
    near: float = np.inf
    late_weight: float = 1.0

    @classmethod
    def of(cls, sample: Sample, design: Design) -> "Likelihood":
        sample, blur = sample.before_plateau(), np.zeros(len(sample))
        outcomes = sample.log_start, sample.log_time, sample.event
        return cls(design, *outcomes, blur, sample.stack, *_near_future(sample))

    @cached_property
    def events(self) -> int:
        """How many patients had the event, and at least one."""
        return max(self.stack.count(self.event), 1)

    @cached_property
    def row_weight(self) -> float:
        """Of a row in any statistic that takes the rows as independent."""
        return self.stack.row_weight(self.event)

    @cached_property
    def _late(self) -> Ints:
        return np.flatnonzero(self.log_time > self.near)

    @cached_property
    def _weights(self) -> Floats:
        """Patients: of their follow-up up to `near`."""
        events = np.where(self.log_time > self.near, self.late_weight, 1) * self.event
        return self.stack.row_weight(events) * self.design.weights

    def take(self, rows: Ints) -> "Likelihood":
        return replace(
            self,
            design=self.design.take(rows),
            log_start=self.log_start[rows],
            log_time=self.log_time[rows],
            event=self.event[rows],
            blur=self.blur[rows],
            stack=self.stack.take(rows),
        )

    def blurred_by(self, covariance: Floats) -> "Likelihood":
        """With the blur that this covariance of the parameters gives."""
        place, rows = self.design.rows[0]
        variance = ((rows @ covariance[np.ix_(place, place)]) * rows).sum(axis=1)
        return replace(self, blur=np.sqrt(variance.clip(0)))

    def __call__(self, parameters: Floats) -> float:
        quantiles = Quantiles.of(self.design, parameters)
        v, tied = quantiles.locate(self._blurred(self.log_time)), self._tied
        terms = self.event * quantiles.log_hazard(v) - np.logaddexp(0, v)
        if len(tied):
            _, before, during = self._intervals(quantiles, v)
            terms[:, tied] = np.log(-np.expm1(-during)) - before
        if len(late := self._late):
            so_far = np.logaddexp(0, self._at_near(quantiles))
            terms[:, late] = self.late_weight * (terms[:, late] + so_far) - so_far
        return float(terms.mean(axis=0) @ self._weights - self._floor(parameters))

    def approximate(self, parameters: Floats) -> WorkingLikelihood:
        """With the score at `parameters`, and Fisher's information given who was at risk.

        A patient's information is ∫ g gᵀ dH over their time at risk, where g is the gradient of the
        log hazard. The nodes are equally spaced in the weighted H, and staggered from patient to
        patient.
        """
        design, quantiles = self.design, Quantiles.of(self.design, parameters)
        scores, exposure, in_full = self._scores(quantiles)
        count = -(-_NODES // len(exposure))
        stagger = (0.5 + _GOLDEN * np.arange(len(exposure))) % 1
        hazards = exposure * (np.arange(count)[:, None] + stagger) / count
        hazards += (hazards - in_full).clip(0) * (1 / self.late_weight - 1)
        hazards = hazards.clip(1e-12, 30)
        roots = np.sqrt(self._weights * exposure / count)[:, None]
        score, information = np.zeros(design.size), np.zeros((design.size, design.size))
        for patients in self._batches:
            v = np.log(np.expm1(hazards[:, patients]))
            nodes = roots[patients] * quantiles.take(patients).gradients(v)[0]
            nodes = self._by_parameter(nodes, patients).reshape(-1, design.size)
            information += nodes.T @ nodes
            score += self._by_parameter(scores[patients], patients).sum(axis=0)
        log_slope, floor = design.blocks[-1].place.start, self._floor(parameters)
        score[log_slope] += floor
        information[log_slope, log_slope] += floor
        return WorkingLikelihood(parameters, score, information)

    def score_variance(self, parameters: Floats) -> Floats:
        """Σ s sᵀ, where s sums the scores of one patient's rows: parameters × parameters.

        If the model is right, that is the information.
        """
        scores = self._scores(Quantiles.of(self.design, parameters))[0]
        variance, cluster = np.zeros((self.design.size, self.design.size)), self.stack.cluster
        for batch in range(len(self._batches)):
            rows = np.flatnonzero(cluster % len(self._batches) == batch)
            by_patient = self.stack.take(rows).totals(self._by_parameter(scores[rows], rows))
            variance += by_patient.T @ by_patient
        return variance

    def exposure(self, parameters: Floats) -> Floats:
        """Each patient's H by the end of their follow-up, which is their expected events."""
        return np.logaddexp(0, Quantiles.of(self.design, parameters).locate(self.log_time))

    def untied(self, quantiles: Quantiles) -> Floats:
        """Each patient's v. That of an event at a tied time is drawn from its interval."""
        start, end = expit(quantiles.locate(np.array([self.log_start, self.log_time])))
        shares = np.random.default_rng(0).random(len(start))
        return logit((start + shares * (end - start)).clip(1e-9, 1 - 1e-9))

    def maximise(self, start: Floats, mean: Floats, precision: Floats) -> "Mode":
        """The posterior mode under a normal prior, by Fisher scoring."""
        likelihood, point = self, start
        for count in range(_MOST_STEPS):
            working = likelihood.approximate(point)
            covariance = _inverse(working.information + precision)
            gradient = working.score - precision @ (point - mean)
            step = covariance @ gradient
            share = likelihood.trusted_share(working, step, float(gradient @ step) / 4)
            point, likelihood = point + share * step, self.blurred_by(covariance)
            if count and share * gradient @ step < _CONVERGED * len(step):
                break
        return Mode(likelihood, point, covariance)

    def trusted_share(self, working: WorkingLikelihood, step: Floats, slack: float) -> float:
        """1, ½, ¼ …: how much of a step gains what `working` foresees, less as much of `slack`."""
        here, share = self(working.point), 1.0
        for _ in range(30):
            gain = self(working.point + share * step) - here
            if gain > working.gain(share * step) - share * slack - 0.01:
                break
            share /= 2
        return share

    def _scores(self, quantiles: Quantiles) -> tuple[Floats, Floats, Floats]:
        """Weighted scores (patients × what `Quantiles.gradients` has), and two exposures.

        The first is the weighted H while at risk, and the second the part that has full weight.
        """
        v, tied = quantiles.locate(self._blurred(self.log_time)), self._tied
        of_hazard, of_cumulative = quantiles.gradients(v)
        scores, exposure = self.event[:, None] * of_hazard - of_cumulative, np.logaddexp(0, v)
        if len(tied):
            v_start, before, during = self._intervals(quantiles, v)
            of_before = quantiles.take(tied).gradients(v_start)[1]
            odds = np.expm1(during.clip(max=50))[..., None]
            scores[:, tied] = (of_cumulative[:, tied] - of_before) / odds - of_before
            exposure[:, tied] = before - np.expm1(-during / 2)
        in_full = exposure.copy()
        if len(late := self._late):
            v_near, weight = self._at_near(quantiles), self.late_weight
            so_far = quantiles.take(late).gradients(v_near)[1]
            scores[:, late] = weight * (scores[:, late] + so_far) - so_far
            in_full[:, late] = np.minimum(np.logaddexp(0, v_near), exposure[:, late])
            exposure = in_full + weight * (exposure - in_full)
        weighted = scores.mean(axis=0) * self._weights[:, None]
        return weighted, exposure.mean(axis=0), in_full.mean(axis=0)

    def _at_near(self, quantiles: Quantiles) -> Floats:
        """2 × the rows that last past `near`: their v there."""
        near = self._blurred(np.full(len(self.event), self.near))
        return quantiles.take(self._late).locate(near[:, self._late])

    def _by_parameter(self, gradients: Floats, patients: Ints) -> Floats:
        """The chain rule, from what `Quantiles.gradients` has to … × patients × parameters."""
        baseline = self.design.blocks[-1]
        found = np.empty((*gradients.shape[:-1], self.design.size))
        for k, (place, rows) in enumerate(self.design.rows):
            found[..., place] = gradients[..., k : k + 1] * rows[patients]
        found[..., baseline.place] = gradients[..., -baseline.size :]
        return found

    def _intervals(self, quantiles: Quantiles, v: Floats) -> tuple[Floats, Floats, Floats]:
        """For the tied events: v and H at their start, and what H gains up to their time."""
        tied = self._tied
        v_start = quantiles.take(tied).locate(self._blurred(self.log_start)[:, tied])
        before = np.logaddexp(0, v_start)
        return v_start, before, (np.logaddexp(0, v[:, tied]) - before).clip(1e-100)

    @cached_property
    def _tied(self) -> Ints:
        return np.flatnonzero(self.log_start < self.log_time)

    @property
    def _batches(self) -> list[Ints]:
        return np.array_split(np.arange(len(self.event)), 1 + len(self.event) // _ROWS_AT_ONCE)

    def _blurred(self, log_time: Floats) -> Floats:
        """2 × patients."""
        return log_time + np.outer([-1, 1], self.blur)

    def _floor(self, parameters: Floats) -> float:
        log_slope = parameters[self.design.blocks[-1].place.start]
        return float(_RESOLUTION * self.events / np.exp(np.clip(log_slope, -30, 30)))


@dataclass(frozen=True, eq=False)
class Mode:
    """A posterior mode, with the inverse of the curvature there."""

    likelihood: Likelihood
    parameters: Floats
    covariance: Floats


def _near_future(sample: Sample) -> tuple[float, float]:
    """`Likelihood.near` and `late_weight`.

    Every landmark's rows repeat the same far future, of which an old window tells least. Left so,
    it would outweigh the near future, which a prediction that is renewed at each visit is for. Van
    Houwelingen drops it altogether; with a small weight, later quantiles can still be estimated.
    """
    landmarks = len(sample.stack.by_landmark)
    if landmarks < 2 or not sample.event.any():
        return np.inf, 1.0
    near = np.quantile(sample.log_time[sample.event], _NEAR_SHARE, method="higher")
    return float(near), max(1 / landmarks, _LEAST_LATE_WEIGHT)


def _inverse(matrix: Floats) -> Floats:
    """Of a positive matrix that may be nearly singular."""
    root = np.linalg.inv(np.linalg.cholesky(matrix + np.diag(1e-10 * np.diag(matrix) + 1e-12)))
    return np.asarray(root.T @ root, np.float64)
