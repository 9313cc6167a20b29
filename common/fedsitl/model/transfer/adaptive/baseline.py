"""The functions of the level τ: the baseline q, and the waves that let an effect take any shape.

q is the quantile function of the typical patient's log time. It is given by the log of its slope in
v = logit τ: a constant, a bend for each tail, and waves. Without bends or waves the model is
log-logistic. An upper bend of one makes it nearly Weibull's, both at a half nearly log-normal, and
negative bends give heavier tails.

Every function is tabulated at `GRID`. A *place* is a fractional row of such a table.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import expit, logit

from fedsitl.model.arrays import Floats

GRID: Floats = np.sinh(np.linspace(-4.2, 4.2, 421))  # values of v
SMOOTH_PARAMETERS = 3  # those of q before its waves: the log slope and two bends

_PLACES: Floats = np.arange(len(GRID), dtype=np.float64)
_STEPS: Floats = np.diff(GRID)
_TAUS: Floats = expit(GRID)
_CUMULATIVE_HAZARD: Floats = np.logaddexp(0, GRID)  # −log(1 − τ)
# Bends fade out at about this v. The far tails are then exponential, and no outlier has much pull.
_FADING = 8.0


def place_of(v: Floats) -> Floats:
    """The places of values of v, in the shape of `v`. They stop at the table's ends."""
    return np.interp(v, GRID, _PLACES)


def rows_at(table: Floats, place: Floats) -> Floats:
    """Linear interpolation in a table of `GRID` × columns: places × columns."""
    below = np.minimum(place.astype(np.int64), len(table) - 2)
    lower, upper = table.take(below, axis=0), table.take(below + 1, axis=0)
    return lower + (place - below)[..., None] * (upper - lower)


def hazard_gradients(
    tau: Floats, slope: Floats, curvature: Floats, moves: Floats, move_slopes: Floats
) -> Floats:
    """The derivatives of the log hazard at a fixed time: points × parameters.

    At each point a quantile function Q(v) has the level `tau`, the `slope` Q′ and the `curvature`
    Q″. A parameter moves it by A(v), with `moves` A and `move_slopes` A′ (points × parameters). The
    hazard of log time is τ / Q′, and v falls by A / Q′, so the derivative is

        −[(1 − τ − Q″ / Q′) A + A′] / Q′.
    """
    steepness = 1 - tau - curvature / slope
    return -(steepness[..., None] * moves + move_slopes) / slope[..., None]


def share_of_events(taus: Floats | float, event_rate: float) -> Floats:
    """The share of a cohort's events that lie below each level: 1 − (1 − τ)^(1 / event_rate).

    `event_rate` is the share of the patients who had the event. The formula is exact in Koziol and
    Green's model of censoring, which needs no more than that, and a release tells no more.
    """
    return 1 - np.power(1 - taus, 1 / event_rate)


def _bends(v: Floats) -> Floats:
    """The log slopes of the two extreme-value quantile functions: len(v) × 2.

    They are b(v) and b(−v), where b(v) = log[expit(z) / log(1 + e^z)] and z = 8 tanh(v / 8).
    """
    faded = _FADING * np.tanh(np.column_stack([v, -v]) / _FADING)
    return np.log(expit(faded) / np.logaddexp(0, faded))


def _cumulative(slopes: Floats) -> Floats:
    """The trapezoidal integral from the start of `GRID`, for `GRID` × columns."""
    table = np.zeros(slopes.shape)
    table[1:] = np.cumsum((slopes[1:] + slopes[:-1]) * _STEPS[:, None] / 2, axis=0)
    return table


_TRAPEZOIDS = _cumulative(np.eye(len(GRID)))
_HAZARD_STEPS = np.gradient(_CUMULATIVE_HAZARD)
_BENDS = _bends(GRID)
_BEND_SLOPES = np.gradient(_BENDS, GRID, axis=0)


@dataclass(frozen=True, eq=False)
class Waves:
    """cos(l π u) less an offset, for l = 1 … `count`, and constant past the level `top`.

    u runs from 0 to 1 at `top` as the share of the events does, so that each half of a wave holds
    the same number of them.
    """

    count: int = 0
    top: float = 0.5
    event_rate: float = 1.0
    offsets: Floats | float = 0.0

    @cached_property
    def tables(self) -> tuple[Floats, Floats, Floats]:
        """The waves, and their first and second derivatives in v: each `GRID` × count."""
        u = share_of_events(_TAUS, self.event_rate) / share_of_events(self.top, self.event_rate)
        values = np.cos(np.pi * np.outer(u.clip(max=1), np.arange(1, self.count + 1)))
        slopes = np.gradient(values, GRID, axis=0)
        return values - self.offsets, slopes, np.gradient(slopes, GRID, axis=0)


@lru_cache(maxsize=8)
def log_slope_rows(anchor: float, waves: Waves) -> Floats:
    """`GRID` × the baseline's parameters: log q′ is this times the parameters."""
    bends = _BENDS - _bends(logit(np.array([anchor])))
    return np.column_stack([np.ones(len(GRID)), bends, waves.tables[0]])


def integration(anchor: float, taus: Floats) -> Floats:
    """Levels × `GRID`: from a function's slopes in v to its rise from `anchor` to each level."""
    return rows_at(_TRAPEZOIDS, place_of(logit(taus))) - rows_at(
        _TRAPEZOIDS, place_of(logit(anchor))
    )


@dataclass(frozen=True, eq=False)
class Baseline:
    """q, which is zero at the level `anchor`, together with the waves.

    The *level functions* are 1, q and the waves: those of which a coefficient is a combination.
    """

    parameters: Floats  # the log slope, the upper and lower bend, and one for each wave
    anchor: float
    waves: Waves

    @cached_property
    def slopes(self) -> Floats:
        """q′ = exp(`log_slope_rows` · parameters), at `GRID`."""
        return np.exp((log_slope_rows(self.anchor, self.waves) @ self.parameters).clip(-30, 30))

    @cached_property
    def derivative_slopes(self) -> Floats:
        """`GRID` × parameters: the derivatives of q′ in its parameters."""
        return self.slopes[:, None] * log_slope_rows(self.anchor, self.waves)

    @cached_property
    def derivatives(self) -> Floats:
        """`GRID` × parameters: the derivatives of q in its parameters. The first is q itself."""
        table = _cumulative(self.derivative_slopes)
        return table - rows_at(table, place_of(logit(self.anchor)))

    @cached_property
    def functions(self) -> tuple[Floats, Floats, Floats]:
        """The level functions, and their first and second derivatives: `GRID` × (2 + waves)."""
        ones, zeros = np.ones(len(GRID)), np.zeros(len(GRID))
        values, slopes, curvatures = self.waves.tables
        curvature = self.slopes * (np.hstack([_BEND_SLOPES, slopes]) @ self.parameters[1:])
        return (
            np.column_stack([ones, self.derivatives[:, 0], values]),
            np.column_stack([zeros, self.slopes, slopes]),
            np.column_stack([zeros, curvature, curvatures]),
        )

    def functions_at(self, taus: Floats) -> Floats:
        """Levels × level functions: 1, q(τ), w₁(τ), w₂(τ) and so on."""
        return rows_at(self.functions[0], place_of(logit(taus)))

    def derivatives_at(self, taus: Floats) -> Floats:
        """Levels × parameters: the derivatives of q(τ) in its parameters."""
        return rows_at(self.derivatives, place_of(logit(taus)))

    def __call__(self, taus: Floats) -> Floats:
        """q at each of these levels."""
        return self.derivatives_at(taus)[:, 0]

    def slope_at(self, taus: Floats | float) -> Floats:
        """q′ = dq / dv at each of these levels."""
        return np.exp(np.interp(logit(taus), GRID, np.log(self.slopes)))

    def information(self, event_rate: float, top: float = 1.0) -> tuple[Floats, Floats]:
        """Fisher's information in one event of a typical patient: ∫ g gᵀ du.

        g holds the `hazard_gradients`, and u is the `share_of_events`. The waves are taken to stay
        as they are at the level `top`, since nothing is known of them past it.

        Returns:
            One matrix for the coefficients of the level functions, and one for a shift of q
            followed by its parameters.
        """
        values, slopes, curvatures = self.functions
        values, slopes, past = values.copy(), slopes.copy(), top < _TAUS
        values[past, 2:], slopes[past, 2:] = values[np.argmax(past), 2:], 0
        shares = np.exp(-_CUMULATIVE_HAZARD / event_rate) * _HAZARD_STEPS

        def integral(moves: Floats, move_slopes: Floats) -> Floats:
            g = hazard_gradients(_TAUS, self.slopes, curvatures[:, 1], moves, move_slopes)
            return (g.T * shares) @ g / shares.sum()

        return integral(values, slopes), integral(
            np.column_stack([values[:, 0], self.derivatives]),
            np.column_stack([slopes[:, 0], self.derivative_slopes]),
        )

    def centring(self) -> tuple[float, Waves]:
        """The anchor, and the waves with offsets, at which no level function is correlated with 1.

        With A the `information` of the level functions, function l has the mean A₀ₗ / A₀₀, which is
        taken off it. An effect's mean over the levels can then be borrowed apart from its changes.
        """
        information = self.information(self.waves.event_rate)[0]
        means = information[0, 1:] / information[0, 0]
        anchor = expit(np.interp(means[0], self.derivatives[:, 0], GRID).clip(-4, 2))
        return float(anchor), replace(self.waves, offsets=self.waves.offsets + means[1:])
