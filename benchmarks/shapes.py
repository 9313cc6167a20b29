"""Effects that change with the level: the default beside the exact path, in the `shapes` scenarios.

Usage: python -m benchmarks.shapes [--replications N]

An error is the RMSE over the levels 0.1 to 0.8, and for the curve over its domain. Each cell gives
the curve, then the scalar.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.replications import estimate, options, published, replicate
from benchmarks.report import row
from fedsitl import Cohort
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.simulation import SCENARIOS, Network, simulate

LEVELS = np.arange(1, 9) / 10
POINTS = {"marker": np.linspace(0, 1, 51), "score": np.zeros(1)}
LARGE = 3000


def squared_errors(network: Network, process: CoefficientProcess) -> dict[str, float]:
    """By term. A fit that ends early is scored with its highest level from there on."""
    rows = np.searchsorted(network.study.grid, LEVELS - 1e-9).clip(max=process.levels - 1)
    truths = {t: np.array([network.truth(t, s, tau) for tau in LEVELS]) for t, s in POINTS.items()}
    return {t: np.mean((process.values(t, s)[rows] - truths[t]) ** 2) for t, s in POINTS.items()}


def replication(scenario: str, seed: int) -> pd.DataFrame:
    """For each fit and term: its mean squared error, the exact path's, and coverage by level."""
    network, rows = simulate(scenario, seed), {}
    releases = published({source.name: source.cohort for source in network.sources})
    large = SCENARIOS[scenario].center(np.random.default_rng([seed, 1]), "large", LARGE).cohort

    def of_path(cohort: Cohort) -> dict[str, float]:
        path = estimate(cohort, [], method="target", resamples=0)
        return squared_errors(network, path.answers.process)

    exact = of_path(network.sources[0].cohort)
    for term, error in squared_errors(network, releases[0].surface).items():
        rows["a release of 5,000", term] = {"ours": error, "path": exact[term]}
    for size, cohort in (("200", network.target.cohort), ("3,000", large)):
        exact = of_path(cohort)
        for label, given in (("with twins", releases), ("alone", [])):
            result = estimate(cohort, given, resamples=100, seed=seed)
            table = result.answers.coefficients(None, LEVELS)
            table["covers"] = pd.Series(network.true_coefficients(table)).between(
                table["lower"], table["upper"]
            )
            covers = table.groupby(["term", "tau"])["covers"].mean()
            for term, error in squared_errors(network, result.answers.process).items():
                found = {"ours": error, "path": exact[term], "changing": result.changing[term]}
                rows[f"{size} {label}", term] = found | covers[term].to_dict()
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["fit", "term"])


def main() -> None:
    arguments = options(__doc__, replications=10).parse_args()
    names = [name for name in SCENARIOS if name.startswith("shapes-")]
    runs = partial(replicate, replications=arguments.replications, first=arguments.first)
    table = pd.concat({name: pd.concat(runs(name, partial(replication, name))) for name in names})
    means = table.groupby(level=[1, 0, 2], sort=False).mean()
    ratios = (means["ours"] / means["path"]) ** 0.5
    row("error ÷ the exact path's", *(name.removeprefix("shapes-") for name in names), header=True)
    for fit in table.index.unique("fit"):
        row(fit, *(", ".join(f"{ratios[fit, name, t]:.2f}" for t in POINTS) for name in names))
    print()
    row("coverage in %, at τ", *LEVELS, "probability of a change", header=True)
    pooled = table.dropna().groupby(["fit", "term"], sort=False).mean()
    for fit in pooled.index.unique("fit"):
        cells = (", ".join(f"{100 * share:.0f}" for share in pooled[tau][fit]) for tau in LEVELS)
        row(fit, *cells, ", ".join(f"{p:.2f}" for p in pooled["changing"][fit]))


if __name__ == "__main__":
    main()
