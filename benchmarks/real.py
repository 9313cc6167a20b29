"""Held-out loss on real cohorts split into artificial centers; hospitals against Kaplan–Meier.

Usage: python -m benchmarks.real DATA, where DATA holds the data sets of examples/README.md.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import CensoredData, ecdf

import fedsitl
from benchmarks.replications import options, replicate
from benchmarks.report import row
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.errors import DisclosureError, NotIdentifiedError
from fedsitl.model.arrays import Floats
from fedsitl.model.loss import censored_check_loss, martingale_loss

EXAMPLES = Path(__file__).parents[1] / "examples"
METHODS = ("target", "trans_ht", "sitl", "adaptive")
# The highest level that is scored: about two thirds of the way to Kaplan–Meier's end.
SCORED = {"renal": 0.2, "prothro": 0.5}
TARGET, TEST_SHARE, SOURCES = 70, 0.25, 2


def read_example(name: str, data: Path) -> fedsitl.Cohort:
    return read_cohort(replace(Site.load(EXAMPLES / name / "site.toml"), path=data / name / "site"))


def score_split(cohort: fedsitl.Cohort, highest: float, seed: int) -> list[dict[str, object]]:
    """A fit that ends early is scored with its highest quantile from there on."""
    order = np.random.default_rng(seed).permutation(len(cohort))
    own, tested, others = np.split(order, [TARGET, TARGET + round(TEST_SHARE * len(cohort))])
    target, test, releases = cohort.take(own), cohort.take(tested), []
    for k in range(SOURCES):
        try:
            releases.append(fedsitl.fit_source(cohort.take(others[k::SOURCES]), f"s{k}", threads=1))
        except (DisclosureError, NotIdentifiedError):
            continue  # counted through `sources` below
    taus = cohort.study.grid[cohort.study.grid <= highest]
    rows = []
    for method in (*METHODS, "adaptive, no sources"):
        scores: dict[str, object] = {"seed": seed, "method": method, "sources": len(releases)}
        given = releases if method in METHODS else []
        try:
            result = fedsitl.fit_target(target, given, method.split(",")[0], 0, seed, threads=1)
        except NotIdentifiedError:
            rows.append(scores)
            continue
        fitted = pd.DataFrame(np.log(result.answers.quantiles(test, taus)).T)
        arguments = fitted.ffill().to_numpy(), np.log(test.time), test.event, taus
        scores |= {
            "short": fitted.isna().any(axis=None),
            "check": censored_check_loss(*arguments).mean(),
        }
        rows.append(scores | {"paper": martingale_loss(*arguments).mean()})
    return rows


def report_splits(name: str, data: Path, replications: int) -> None:
    run = partial(score_split, read_example(name, data), SCORED[name])
    table = pd.DataFrame([line for rows in replicate(name, run, replications) for line in rows])
    check, paper = (
        table.pivot(index="seed", columns="method", values=v) for v in ("check", "paper")
    )
    whole = check.notna().all(axis=1)
    lacking = (table.groupby("seed")["sources"].first() < SOURCES).sum()
    print(f"\n{name}: every method gave a fit in {whole.sum()} of {replications} splits, which are")
    print(f"scored. In {lacking}, a source made no release.\n")
    columns = (
        "check loss",
        "less target's (se)",
        "splits won",
        "paper's loss",
        "ended early",
        "no fit",
    )
    row(name, *columns, header=True)
    for method, own in table.groupby("method", sort=False):
        gain = (check[method] - check["target"])[whole]
        row(
            method,
            f"{check[method][whole].mean():.4f}",
            f"{gain.mean():+.4f} ({gain.sem():.4f})",
            f"{(gain < 0).mean():.0%}",
            f"{paper[method][whole].mean():.4f}",
            int(own["short"].eq(True).sum()),
            check[method].isna().sum(),
        )


def kaplan_meier_gap(cohort: fedsitl.Cohort, quantiles: Floats, taus: Floats) -> float:
    """The furthest that a level lies from Kaplan–Meier's step at its fitted quantile."""
    curve = ecdf(CensoredData.right_censored(cohort.time, ~cohort.event)).cdf
    before, after = curve.evaluate(quantiles * (1 - 1e-9)), curve.evaluate(quantiles * (1 + 1e-9))
    return float(abs(taus - np.clip(taus, before, after)).max())


def divat_hospitals(data: Path) -> dict[str, fedsitl.Cohort]:
    study = fedsitl.Study(name="divat", time_unit="days", taus={"step": 0.01, "max": 0.3})
    return {
        f"hospital {number}": fedsitl.Cohort.from_arrays(
            study, time=own["time"], event=own["status"]
        )
        for number, own in pd.read_csv(data / "divat" / "patients.csv").groupby("hospital")
    }


def report_divat(data: Path) -> None:
    hospitals = divat_hospitals(data)
    releases = {name: fedsitl.fit_source(cohort, name) for name, cohort in hospitals.items()}
    print()
    row(
        "divat",
        "patients",
        "levels up to",
        "target",
        "adaptive, no sources",
        "release",
        "adaptive",
        header=True,
    )
    for name, cohort in hospitals.items():
        others = [release for other, release in releases.items() if other != name]
        alone, unaided = (fedsitl.fit_target(cohort, [], m, 0) for m in ("target", "adaptive"))
        borrowed = fedsitl.fit_target(cohort, others, "adaptive", 0)
        taus = releases[name].taus
        taus = taus[taus <= min(fit.highest_level for fit in (alone, unaided, borrowed))]
        gaps = (
            kaplan_meier_gap(cohort, fit.predict(cohort.take([0]), taus)[0], taus)
            for fit in (alone, unaided, releases[name], borrowed)
        )
        row(name, len(cohort), f"{taus[-1]:g}", *(f"{gap:.4f}" for gap in gaps))


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    for name in SCORED:
        report_splits(name, arguments.data, arguments.replications)
    report_divat(arguments.data)


if __name__ == "__main__":
    main()
