"""The adaptive estimator from start to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedsitl.model.adaptive.blend import Blend, Pass, blend
from fedsitl.model.adaptive.debias import Debiased, Linearised, Target
from fedsitl.model.adaptive.frame import Frame
from fedsitl.model.adaptive.modes import Modes
from fedsitl.model.adaptive.recentring import Recentring
from fedsitl.model.adaptive.sources import SourceModes
from fedsitl.model.adaptive.uncertainty import mode_moves, spread_of
from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.estimate import Contribution, Estimate
from fedsitl.model.local import PathFit, fit_layout
from fedsitl.model.resampling import Resampling, steady_levels
from fedsitl.model.sample import INTERCEPT, Sample
from fedsitl.model.similarity import Source
from fedsitl.model.support import supported_levels
from fedsitl.model.surface import Layout, Surface

# These draws measure the noise that the estimate is tuned to, so their number is not a setting.
_TUNING_DRAWS = 100
_LEAST_SOLVED = 0.5
# A source is reported as left out below this part of an equal share.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Adaptive:
    """A fitted estimator. It keeps the noise that it measured, so a part refits without draws."""

    own: PathFit
    frame: Frame
    target: Target
    modes: Modes
    offered: SourceModes
    passes: tuple[Pass, ...]
    recentring: Recentring

    @classmethod
    def fit(
        cls, sample: Sample, own: PathFit, sources: Sequence[Source], taus: Floats, plan: Resampling
    ) -> "Adaptive":
        """Debias, weigh and blend, twice; then recentre each level."""
        tuning = Resampling(_TUNING_DRAWS, plan.seed, plan.threads, stream=2)
        layouts = [source.surface.layout for source in sources]
        pilot, core = _pilot(sample, own, taus, tuning)
        frame = Frame.covering(sample.predictors, pilot, layouts)
        design, span = frame.design(sample.predictors), frame.span(pilot)
        target = Target(design, sample.log_time, sample.event, span)
        modes = Modes(taus, max(core, 1))
        offered = SourceModes.of(sources, frame, modes)
        passes = _passes(frame, target, modes, offered, tuning)
        recentring = _recentre(frame, target, modes, offered, passes[-1].blend, tuning)
        return cls(own, frame, target, modes, offered, passes, recentring)

    def without_sources(self) -> "Adaptive":
        """For `refit`, to see what the sources add."""
        return replace(self, offered=SourceModes.of([], self.frame, self.modes))

    def refit(self, patients: Flags) -> Surface:
        """Everything again on some of the patients, but for the bases and the noise's scale."""
        target, noise = self.target.take(patients), [done.noise for done in self.passes]
        passes = _passes(self.frame, target, self.modes, self.offered, noise)
        last, variance = passes[-1].blend, self.recentring.variance
        recentring = _recentre(self.frame, target, self.modes, self.offered, last, variance)
        return self.frame.surface(recentring.coefficients)

    def estimate(self, plan: Resampling) -> Estimate:
        last, reached = self.passes[-1], self.recentring.path.solved
        coefficients = self.recentring.coefficients[: max(reached, self.own.surface.levels)]
        supported = supported_levels(coefficients @ self.target.design.T, self.target.log_time)
        spread = None
        if plan.draws:
            spread = spread_of(
                self.frame, self.modes, last, self.recentring, len(coefficients), plan
            )
        weights = last.blend.weights
        return Estimate(
            self.frame.surface(coefficients),
            min(supported, reached, max(self.own.supported, self.modes.core)),
            len(coefficients) if weights.any() else 0,
            spread,
            tuple(map(self._contribution, range(weights.shape[1]))),
            borrowing={
                t.name: float(w.sum()) for t, w in zip(self.frame.terms, weights, strict=True)
            },
        )

    def _contribution(self, source: int) -> Contribution:
        """A source's weight is its mean over the curves, or over all terms if there is no curve."""
        last = self.passes[-1].blend
        weights, scales = last.weights[:, source], last.scales[:, source]
        curves = [term.is_curve for term in self.frame.terms]
        weight = float(weights[curves].mean() if any(curves) else weights.mean())
        used = weights * last.weights.shape[1] >= _NEGLIGIBLE
        if not used.any():
            return Contribution(
                weight, None, "the target's patients are foreseen better without it"
            )
        rescaled = {
            term.name: float(scales[index])
            for index, term in enumerate(self.frame.terms)
            if used[index] and abs(scales[index] - 1) > 1e-6
        }
        return Contribution(weight, scales=rescaled)


def _pilot(sample: Sample, own: PathFit, taus: Floats, plan: Resampling) -> tuple[Layout, int]:
    """The debias step's layout, and the levels that it reaches.

    It is that of the target's own fit, unless the events are so few or so one-sided that the
    intercept alone goes more than twice as far.
    """
    reach = steady_levels(own, plan, _LEAST_SOLVED)
    if 2 * reach < len(taus) and INTERCEPT in sample.predictors.fixed_names:
        bare = fit_layout(sample, Layout((INTERCEPT,), ()), taus)
        if (further := steady_levels(bare, plan, _LEAST_SOLVED)) > 2 * reach:
            return bare.surface.layout, further
    return own.surface.layout, reach


def _recentre(
    frame: Frame,
    target: Target,
    modes: Modes,
    offered: SourceModes,
    last: Blend,
    noise: Resampling | Floats,
) -> Recentring:
    """A borrowed intercept brings along the finer shape that it has at the sources."""
    smooth, borrowed = modes.shapes @ last.coefficients, last.weights.sum(axis=1)
    if INTERCEPT in frame.layout.fixed:
        rest = last.weights[0] @ offered.rest
        smooth[:, 0] += np.pad(rest, (0, len(smooth) - len(rest)), mode="edge")
        borrowed = borrowed[:1]
    return Recentring.fit(target, smooth, float(borrowed.mean()), modes.taus, noise)


def _passes(
    frame: Frame,
    target: Target,
    modes: Modes,
    offered: SourceModes,
    noise: Resampling | list[Floats],
) -> tuple[Pass, ...]:
    """Two passes, with the noise either resampled or given for each.

    The first starts from the target's own fit. It only finds the second's offset, for which the
    mean over levels is enough.
    """
    passes: list[Pass] = []
    guess = np.zeros(frame.layout.width)
    for index, used in enumerate((replace(modes, most=1), modes)):
        base = np.tile(guess, (modes.core, 1))
        path = Debiased.fit(target, base, target.span, modes.taus[: modes.core])
        loss = Linearised.around(target, path, used)
        if isinstance(noise, Resampling):
            scale = loss.noise(mode_moves(path, used, noise))
        else:
            scale = noise[index]
        blended = blend(frame, loss, scale, guess, offered, int(target.event.sum()))
        passes.append(Pass(path, loss, scale, blended))
        guess = blended.coefficients[0]
    return tuple(passes)
