"""Every choice behind the adaptive estimator. `python -m benchmarks.sensitivity` varies them.

A *size* is the standard deviation over patients of what a term adds to log time, scaled by the
information that one event carries. Under proportional hazards it is the log hazard ratio for one
standard deviation, so it depends on no unit and on no sample size. Lengths and memories are shares
of a curve's domain.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # The prior of an effect.
    # A study with few predictors has chosen them because they matter; one with many is searching.
    inclusion: float = 0.9
    expected_effects: float = 4.0
    # From a usual risk factor to a nearly deterministic one, each less likely than the last.
    sizes: tuple[float, ...] = (0.6, 1.5, 4.0, 10.0, 25.0)
    size_decay: float = 0.35
    # A category may have no patient here, and then its interval is the prior's.
    largest_category_size: float = 4.0

    # The prior of an effect's changes with the level.
    # Most effects are about the same at all levels, and one that changes is seldom zero on average.
    change_inclusion: float = 0.3
    lone_change: float = 0.1
    change_sizes: tuple[float, ...] = (0.2, 0.5, 1.2)
    # The wave of this order is expected to have half the variance of the slowest change.
    wave_order: float = 3.0

    # The prior of a curve's effect.
    # Long waves carry ripples that few patients cannot rule out (Matérn 3/2). A short wave that the
    # data do show is drawn much better by a smooth process (squared exponential).
    rough_lengths: tuple[float, ...] = (1.0, 0.3)
    smooth_lengths: tuple[float, ...] = (0.15,)
    # Before a landmark the latest values usually matter most, and sometimes the first ones.
    recency: float = 0.65
    early: float = 0.1
    memories: tuple[float, ...] = (0.06, 0.2)
    # No real effect is exactly such a shape. Its departure, as a share of its mean, and its length.
    ripple: float = 0.6
    ripple_length: float = 0.15
    # The size of further ripples on any effect. Only those that no visits resolve are kept.
    unseen_size: float = 0.7

    # The prior of the baseline.
    # Wide enough for any two centers, since it only sets what borrowing is compared with.
    intercept_size: float = 3.0
    # Between the Weibull, log-logistic and log-normal models, with room for each and for worse.
    bends: tuple[float, float] = (0.6, 0.15)
    bend_sizes: tuple[float, ...] = (0.4, 1.0)
    baseline_wave_sizes: tuple[float, ...] = (0.03, 0.3)

    # How centers differ.
    # The size of a center's distance from the mean, and its prior. Centers that agreed on a study
    # often have about the same effects, and seldom the same baseline risk.
    spreads: tuple[float, ...] = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8)
    effect_spreads: tuple[float, ...] = (0.35, 0.17, 0.28, 0.12, 0.05, 0.03)
    baseline_spreads: tuple[float, ...] = (0.3, 0.12, 0.18, 0.2, 0.15, 0.05)
    # The odds that a center starts a group of its own, rather than join one other center.
    new_group: float = 0.1
    # An error that all of a group's sources may share, times their number plus one.
    shared_error: float = 0.6
    # The odds that the target has only the shape of a group's effect, as after a wrong unit.
    rescaling: float = 0.03

    # Releases as measurements.
    # How much more or less than at the target an uncorrected curve's effect may be flattened.
    flattening: float = 0.2
    # The share of the likelihood's information that an exact path keeps.
    path_efficiency: float = 0.6

    # A source's fit, which must be nearly unbiased, since only the target can shrink an average.
    # Its priors just keep it finite: in standard deviations of log time, and relative to the scale.
    source_ridge: float = 2.0
    source_change_ridge: float = 0.3
    source_bend_size: float = 0.7
    # Each function of the level needs this many events for each of its coefficients, and each of
    # the baseline's waves this many in all. Six waves draw a step over a tenth of the events.
    events_per_change: float = 15.0
    events_per_wave: float = 75.0
    most_waves: int = 6
    # A function that the curves resolve less well than this share of the best one is mostly noise.
    least_resolution: float = 0.1

    # Recalibration starts past this mean squared z-score: about Anderson and Darling's 3% point.
    misfit: float = 3.0
    # The exact path takes over past this χ² for each coefficient. A sound fit has about half of it,
    # and twice as much if it rests on other centers' patients, whose limit is doubled to match.
    path_misfit: float = 1.0
    # With a competing event the model is an approximation. The mean risk moves halfway to the
    # observed incidence at this many events. Intervals allow for an error in the log odds of the
    # risk at a typical level, and for the same share of the distance from there.
    events_to_rescale: float = 70.0
    competing_error: float = 0.2

    # Computation.
    functions: int = 16  # of the common basis: four more than a source has by default
    chains: int = 128  # and their sweeps, behind the estimate
    sweeps: int = 12
    # Paths that a debias step averages at the target, and in a fold of its cross-validation.
    paths: int = 128
    fold_paths: int = 16


DEFAULTS = Constants()
