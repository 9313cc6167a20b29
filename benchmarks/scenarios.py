"""Error and coverage in every simulated scenario, with default settings and real releases.

Usage: python -m benchmarks.scenarios [--replications N] [SCENARIO]...
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.replications import options, replicate
from benchmarks.report import row
from fedsitl import LevelWarning, Result, fit_source, fit_target
from fedsitl.errors import DisclosureError, NotIdentifiedError
from fedsitl.simulation import SCENARIOS, Network, simulate

LEVELS = (0.3, 0.5)
# Each estimator's method, and whether it is given the releases.
ESTIMATORS = {
    "target": ("target", False),
    "sitl": ("sitl", True),
    "alone": ("adaptive", False),
    "adaptive": ("adaptive", True),
}
PREDICTED = 30


def measure(network: Network, result: Result) -> pd.DataFrame:
    """One row for each term and level, and for the predictions of the target's first patients."""
    table = result.coefficients(tau=LEVELS)
    band = result.coefficients(tau=LEVELS, simultaneous=True)
    table["truth"] = network.true_coefficients(table)
    table["in band"] = table["truth"].between(band["lower"], band["upper"])
    patients = network.target.cohort.take(range(PREDICTED))
    times = result.predict_intervals(patients, LEVELS)
    times[["estimate", "lower", "upper"]] = np.log(times[["estimate", "lower", "upper"]])
    truth = network.true_log_quantiles(patients, LEVELS).ravel()
    tables = [table, times.assign(term="prediction", truth=truth), curve_ratios(network, result)]
    table = pd.concat(tables).dropna(subset="lower")
    table["squared"] = (table["estimate"] - table["truth"]) ** 2
    table["covers"] = table["truth"].between(table["lower"], table["upper"])
    table["width"] = table["upper"] - table["lower"]
    means = (
        table.astype({"in band": float})
        .groupby(["term", "tau"])[["squared", "covers", "width", "in band"]]
        .mean()
    )
    return means.assign(error=means["squared"] ** 0.5, band=means["in band"] == 1).reset_index()


def curve_ratios(network: Network, result: Result) -> pd.DataFrame:
    """The log of each curve's time ratio, beside the integral of its true effect."""
    rows = []
    for tau in LEVELS:
        ratios = result.time_ratios(tau).set_index("term")[["estimate", "lower", "upper"]]
        for curve in network.study.curves:
            s = np.linspace(*curve.domain, 401)
            truth = np.trapezoid(network.truth(curve.name, s, tau), s)
            rows.append(
                {
                    "term": "curve's ratio",
                    "tau": tau,
                    "truth": truth,
                    **np.log(ratios.loc[curve.name]),
                }
            )
    return pd.DataFrame(rows)


def replication(scenario: str, seed: int) -> pd.DataFrame:
    network, releases, tables = simulate(scenario, seed), [], []
    for source in network.sources:
        try:
            releases.append(fit_source(source.cohort, source.name, threads=1))
        except (DisclosureError, NotIdentifiedError):
            continue  # counted through `unpublished` below
    for name, (method, borrows) in ESTIMATORS.items():
        try:
            result = fit_target(
                network.target.cohort, releases * borrows, method, seed=seed, threads=1
            )
        except NotIdentifiedError:
            continue  # counted as a replication without an estimate
        with warnings.catch_warnings(action="ignore", category=LevelWarning):
            tables.append(measure(network, result).assign(estimator=name))
    unpublished, censored = len(network.sources) - len(releases), 1 - network.target.event.mean()
    return pd.concat(tables).assign(seed=seed, unpublished=unpublished, censored=censored)


def run(scenario: str, replications: int) -> pd.DataFrame:
    return pd.concat(replicate(scenario, partial(replication, scenario), replications))


def means_of(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(["term", "estimator", "tau"])[["error", "covers", "band", "width"]].mean()


def print_tables(tables: dict[str, pd.DataFrame], replications: int) -> None:
    means = {name: means_of(table) for name, table in tables.items()}
    curves = [(n, t) for n, m in means.items() for t in ("x1", "x2", "gfr") if t in m.index]

    def coverage(name: str, term: str, estimator: str, kind: str = "covers") -> str:
        return ", ".join(f"{100 * share:.0f}" for share in means[name].loc[term, estimator][kind])

    row("RMSE at τ = 0.5", "curve", *ESTIMATORS, header=True)
    for name, term in curves:
        row(name, term, *(f"{means[name].loc[term, e, 0.5]['error']:.3g}" for e in ESTIMATORS))
    print()
    kinds = [*ESTIMATORS, "alone, band", "adaptive, band", "width ÷ alone"]
    row("coverage in % at τ = 0.3, 0.5", "curve", *kinds, header=True)
    for name, term in curves:
        ours, alone = (means[name].loc[term, e]["width"].mean() for e in ("adaptive", "alone"))
        bands = (coverage(name, term, e, "band") for e in ("alone", "adaptive"))
        row(
            name,
            term,
            *(coverage(name, term, e) for e in ESTIMATORS),
            *bands,
            f"{ours / alone:.2f}",
        )
    print()
    others = ("intercept", "age", "donor[living]", "curve's ratio", "prediction")
    row("adaptive: coverage in % at τ = 0.3, 0.5", *others, "censored", header=True)
    for name, table in tables.items():
        cells = (coverage(name, t, "adaptive") if t in means[name].index else "" for t in others)
        row(name, *cells, f"{table['censored'].mean():.0%}")
    print()
    for name, table in tables.items():
        counts = table[table["tau"] == 0.5].groupby("estimator")["seed"].nunique()
        for estimator, count in counts[counts < replications].items():
            print(f"{name}: {estimator} had no median with an interval in {replications - count}.")
        if lacking := table[table["unpublished"] > 0]["seed"].nunique():
            print(f"{name}: a source made no release in {lacking}.")


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    arguments = parser.parse_args()
    tables = {name: run(name, arguments.replications) for name in arguments.scenarios}
    print_tables(tables, arguments.replications)


if __name__ == "__main__":
    main()
