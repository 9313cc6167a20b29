"""Every choice behind the adaptive estimator. `python -m benchmarks.sensitivity` varies them.

A *size* is the standard deviation over patients of what a term adds to log time, scaled by the
information that one event carries. Under proportional hazards it is the log hazard ratio for one
standard deviation, so it depends on no unit and on no sample size. Lengths and memories are shares
of a curve's domain.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Constants:
    # The prior of an effect.
    # A study with few predictors has chosen them because they matter; one with many is searching.
    inclusion: float = 0.9
    expected_effects: float = 4.0
    # From a usual risk factor to a nearly deterministic one, each less likely than the last.
    sizes: tuple[float, ...] = (0.6, 1.5, 4.0, 10.0, 25.0)
    size_decay: float = 0.35
    # Most effects are about the same at all levels, and one that changes is seldom zero on average.
    scale_inclusion: float = 0.3
    scale_sizes: tuple[float, ...] = (0.2, 0.5)
    lone_scale: float = 0.1

    # The prior of a curve's effect.
    # Long waves carry ripples that few patients cannot rule out (Matérn 3/2). A short wave that the
    # data do show is drawn much better by a smooth process (squared exponential).
    rough_lengths: tuple[float, ...] = (1.0, 0.3)
    smooth_lengths: tuple[float, ...] = (0.15,)
    # Before a landmark the latest values usually matter most, and sometimes the first ones.
    recency: float = 0.7
    memories: tuple[float, ...] = (0.05, 0.15)
    early: float = 0.1
    early_memory: float = 0.2
    # No real effect is exactly such a shape. Its departure, as a share of its mean, and its length.
    ripple: float = 0.6
    ripple_length: float = 0.15
    # The size of further ripples on any effect, or its own size if that is less.
    unseen_size: float = 0.0
    unseen_length: float = 0.12

    # The prior of the baseline.
    # Wide enough for any two centers, since it only sets what borrowing is compared with.
    intercept_size: float = 3.0
    # Between the Weibull, log-logistic and log-normal models, with room for each and for worse.
    bends: tuple[float, float] = (0.6, 0.15)
    bend_sizes: tuple[float, ...] = (0.4, 1.0)

    # Borrowing.
    # Centers that agreed on a study are usually alike. The target's patients can overrule this.
    borrowing: float = 0.95
    # The odds of all sources, of the similar ones, and of the similar ones after rescaling.
    weightings: tuple[float, float, float] = (0.6, 0.3, 0.1)
    # Of the kernel on a source's excess loss, whose own noise is about one.
    bandwidth: float = 3.0
    # How far the target may lie from the sources: not at all, or by a size and a share of it.
    corrections: tuple[float, ...] = (0.0, 0.1, 0.3, 1.0)
    correction_probabilities: tuple[float, ...] = (0.8, 0.1, 0.06, 0.04)
    proportional_correction: float = 0.1
    correction_length: float = 0.3
    # Whether the target may also differ from the sources as much as they do from each other.
    heterogeneity: bool = False
    # A factor must be this many standard errors from zero and from one. It is then refitted.
    least_z: float = 3.0
    factor_freedom: float = 0.3
    # How much more or less than at the target an uncorrected curve's effect may be flattened.
    flattening: float = 0.2
    # The share of the likelihood's information that an exact path keeps.
    path_efficiency: float = 0.6
    # Below this posterior probability a block uses no source, so that a result can say so.
    negligible: float = 0.05

    # A source's fit, which must be nearly unbiased, since only the target can shrink an average.
    # Its priors just keep it finite: in standard deviations of log time, and relative to the scale.
    source_ridge: float = 2.0
    source_scale_ridge: float = 0.3
    source_bend_size: float = 0.7
    # Changes with the level double the coefficients, and need this many events for each.
    events_to_vary: float = 15.0
    # A function that the curves resolve less well than this share of the best one is mostly noise.
    least_resolution: float = 0.1

    # Recalibration starts past this mean squared z-score: about Anderson and Darling's 3% point.
    misfit: float = 3.0
    # With a competing event the model is an approximation. The mean risk moves halfway to the
    # observed incidence at this many events. Intervals allow for an error in the log odds of the
    # risk at a typical level, and for the same share of the distance from there.
    events_to_rescale: float = 70.0
    competing_error: float = 0.2

    # Computation.
    functions: int = 16  # of the common basis: four more than a source has by default
    least_scale: float = 0.2  # keeps a patient's quantiles increasing
    linearisations: int = 2
    chains: int = 128
    sweeps: int = 16

    def cautious(self) -> "Constants":
        """The prior behind the intervals. It expects less, so they hold where this one errs."""
        return replace(
            self,
            memories=self.memories[-1:],
            unseen_size=0.5,
            heterogeneity=True,
            corrections=(0.0, 0.07, 0.3, 1.0),
            correction_probabilities=(0.1, 0.82, 0.06, 0.02),
            proportional_correction=0.13,
        )


DEFAULTS = Constants()
