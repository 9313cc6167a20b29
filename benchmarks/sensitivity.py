"""How much the adaptive estimator's results hang on its constants, and what each part is worth.

Usage: python -m benchmarks.sensitivity [--replications N]

Each cell is a mean error with other constants, divided by that with the defaults on the same data:
the RMSE of the curves' effects, or in the registries the check loss of new patients.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.replications import options, replicate
from benchmarks.report import row
from benchmarks.scenarios import new_patients
from fedsitl.data.settings import ReleasePolicy
from fedsitl.errors import DisclosureError
from fedsitl.exchange.documents.release import ReleaseContent
from fedsitl.fitting.estimators import as_source
from fedsitl.fitting.source import content_of
from fedsitl.model.design.mixed_model import fit_curve_models
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.transfer.adaptive.constants import DEFAULTS, Constants
from fedsitl.model.transfer.adaptive.estimator import Adaptive
from fedsitl.model.transfer.estimate import Source
from fedsitl.simulation import Network, simulate

# In the last, the target's values of the curves are in a unit a third as large as the sources'.
OTHER_UNIT = "no-twin, other unit"
SCENARIOS = ("no-twin", "kidney-changing", "registry-small", "centers-2-far", OTHER_UNIT)
WITHOUT = {
    "the groups": {"new_group": 1e-100},
    "the spread between centers": {"spreads": (0.0,) * len(DEFAULTS.spreads)},
    "the rescaled effects": {"rescaling": 1e-100},
    "the squared-exponential kernel": {"smooth_lengths": (), "rough_lengths": (1.0, 0.3, 0.15)},
    "the recent and early shapes": {"recency": 1e-9, "early": 1e-9},
    "the shared error": {"shared_error": 0.0},
    "changes with the level": {"change_inclusion": 1e-100},
}
# Probabilities have their odds multiplied by the factor, and the rest are multiplied themselves.
VARIED = {
    "sizes": ("sizes", "change_sizes", "intercept_size", "bend_sizes", "ripple"),
    "lengths": ("rough_lengths", "smooth_lengths", "memories", "ripple_length"),
    "odds of effects": ("inclusion", "change_inclusion", "size_decay", "lone_change", "recency"),
    "differences between centers": ("spreads", "new_group", "shared_error", "rescaling"),
    "the sources' fits": (
        "source_ridge",
        "source_bend_size",
        "events_per_change",
        "least_resolution",
    ),
}
PROBABILITIES = set(VARIED["odds of effects"])
FACTORS = (2 / 3, 3 / 2)


def varied(names: tuple[str, ...], factor: float) -> Constants:
    changes = {}
    for name in names:
        value = getattr(DEFAULTS, name)
        if name in PROBABILITIES:
            changes[name] = factor * value / (factor * value + 1 - value)
        else:
            changes[name] = tuple(factor * v for v in value) if np.ndim(value) else factor * value
    return replace(DEFAULTS, **changes)


VARIANTS = {"defaults": DEFAULTS}
VARIANTS |= {f"without {part}": replace(DEFAULTS, **changes) for part, changes in WITHOUT.items()}
VARIANTS |= {f"{g} × {f:.2g}": varied(names, f) for g, names in VARIED.items() for f in FACTORS}


def releases_of(network: Network, seed: int, constants: Constants) -> list[ReleaseContent]:
    policy, releases = ReleasePolicy(), []
    for source in network.sources:
        plan = Resampling(policy.draws, seed, threads=1)
        try:
            releases.append(content_of(source.cohort, source.name, 1, policy, plan, constants))
        except DisclosureError:
            continue  # the same source is missing from every variant
    return releases


def with_curves_times(source: Source, factor: float) -> Source:
    """With its curves' effects multiplied."""
    gamma = source.process.gamma.copy()
    gamma[:, len(source.process.layout.fixed) :] *= factor
    return replace(source, process=replace(source.process, gamma=gamma))


def errors(scenario: str, seed: int) -> list[float]:
    factor, scenario = (3, "no-twin") if scenario == OTHER_UNIT else (1, scenario)
    network, scoring, found = simulate(scenario, seed), new_patients(scenario, seed), []
    study, sample = network.study, network.target.cohort.sample
    models, usual = fit_curve_models(sample.predictors), releases_of(network, seed, DEFAULTS)
    for constants in VARIANTS.values():
        refits = constants.source_ridge != DEFAULTS.source_ridge
        releases = releases_of(network, seed, constants) if refits else usual
        sources = [with_curves_times(as_source(release, study), factor) for release in releases]
        fit = Adaptive.set_up(
            sample, models, sources, study.grid, study.has_landmark, {}, constants
        )
        process = fit.estimate(Resampling(0, seed)).process
        if scoring:
            quantiles = np.sort(process.log_quantiles(scoring.test.predictors), axis=0)
            found.append(scoring.loss(np.pad(quantiles, ((0, len(study.grid)), (0, 0)), "edge")))
            continue
        median, by_curve = int(np.searchsorted(study.grid, 0.5)), []
        for curve in study.curves:
            s = np.linspace(*curve.domain, 51)
            misses = process.values(curve.name, s)[median] - network.truth(curve.name, s, 0.5)
            by_curve.append(np.sqrt(np.mean(misses**2)))
        found.append(float(np.mean(by_curve)))
    return found


def main() -> None:
    arguments = options(__doc__).parse_args()
    runs = partial(replicate, replications=arguments.replications, first=arguments.first)
    means = np.array([np.mean(runs(name, partial(errors, name)), axis=0) for name in SCENARIOS]).T
    row("error ÷ the defaults'", *SCENARIOS, header=True)
    for name, ratios in list(zip(VARIANTS, means / means[0], strict=True))[1:]:
        row(name, *(f"{ratio:.3f}" for ratio in ratios))


if __name__ == "__main__":
    main()
