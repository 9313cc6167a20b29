"""Risks from any visit in a simulated network: their error and coverage, and the time of a fit.

Usage: python -m benchmarks.visits. An interval counts as covering if it holds the risk that the
patient's true GFR and scalars give, also where the prediction was not told one of them.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

import fedsitl
from benchmarks.replications import estimate, options, published, replicate
from benchmarks.report import duration, hardware, row
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.model.design.sample import Predictors
from fedsitl.simulation import SCENARIOS

SCENARIO, HORIZON, NEW_PATIENTS = SCENARIOS["transplant-visits"], 5, 150
CASES = (
    *(("with sources", lacking) for lacking in (None, "donor", "age", "gfr")),
    ("no sources", None),
)


def lacking(patients: fedsitl.Cohort, name: str | None) -> fedsitl.Cohort:
    """With one predictor unknown for all of them."""
    known = patients.predictors
    fixed = np.where(
        [term.split("[")[0] == name for term in known.fixed_names], np.nan, known.fixed
    )
    curves = {
        term: curve.window((-2, -1), np.zeros(len(known))) if term == name else curve
        for term, curve in known.curves.items()
    }
    return replace(patients, predictors=Predictors(known.fixed_names, fixed, curves))


def scores(seed: int) -> pd.DataFrame:
    network, rng = SCENARIO(np.random.default_rng(seed)), np.random.default_rng([seed, 1])
    releases = published({source.name: source.cohort for source in network.sources})
    fits = {
        name: estimate(network.target.cohort, used, resamples=100)
        for name, used in (("with sources", releases), ("no sources", []))
    }
    new = SCENARIO.center(rng, replace(SCENARIO.clinics[0], patients=NEW_PATIENTS))
    (patients, at, truth), found = new.at_a_visit(rng, HORIZON), {}
    for fit, name in CASES:
        table = Predictions.of(fits[fit], lacking(patients, name), at).risks(HORIZON)
        found[fit, name or "nothing"] = {
            "error": abs(table["estimate"] - truth).mean(),
            "bias": (table["estimate"] - truth).mean(),
            "coverage": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
            "width": (table["upper"] - table["lower"]).mean(),
            "warned": "effect_changes_with_landmark" in fits[fit].warning_codes,
        }
    return pd.DataFrame(found).T.astype(float)


def seconds(patients: int, landmarks: tuple[int, ...]) -> tuple[float, float]:
    """The least of three runs of a source's fit and of the target's, on one core."""
    study = SCENARIO.study.model_copy(update={"landmarks": landmarks})
    clinics = [replace(clinic, patients=patients, unit=1) for clinic in SCENARIO.clinics]
    network = replace(SCENARIO, clinics=clinics, study=study)(np.random.default_rng(0))
    runs = []
    for _ in range(3):
        target, *others = (
            c.cohort.take(range(len(c.cohort))) for c in (network.target, *network.sources)
        )
        start = time.process_time()
        releases = published({f"s{k}": cohort for k, cohort in enumerate(others)})
        between = time.process_time()
        fedsitl.fit_target(target, releases, threads=1)
        runs.append(((between - start) / len(others), time.process_time() - between))
    return tuple(np.min(runs, axis=0))


def main() -> None:
    parser = options(__doc__, 40)
    parser.add_argument("--time", type=int, nargs="+", metavar="PATIENTS", help="only time fits")
    arguments = parser.parse_args()
    if arguments.time:
        print(hardware())
        row("patients at each center", "fit", "one landmark", "six", "ratio", header=True)
        for patients in arguments.time:
            one, six = (seconds(patients, landmarks) for landmarks in ((3,), (1, 2, 3, 4, 5, 6)))
            for kind, single, stacked in zip(("source", "target"), one, six, strict=True):
                row(patients, kind, duration(single), duration(stacked), f"{stacked / single:.1f}")
        return
    runs = pd.concat(replicate("visits", scores, arguments.replications, arguments.first))
    by_case = runs.groupby(level=[0, 1], sort=False)
    row("fit", "unknown", "error", "bias", "coverage (se)", "width", header=True)
    for (case, mean), error in zip(
        by_case.mean().iterrows(), by_case["coverage"].sem(), strict=True
    ):
        coverage = f"{mean['coverage']:.1%} ({error:.1%})"
        row(*case, f"{mean['error']:.3f}", f"{mean['bias']:+.3f}", coverage, f"{mean['width']:.2f}")
    print(f"\nA changing effect was warned of in {runs['warned'].mean():.0%} of the fits.")


if __name__ == "__main__":
    main()
