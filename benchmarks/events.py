"""What a target can learn from so many events, alone, with sound sources, and with a bad one too.

Usage: python -m benchmarks.events [--replications N]
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.replications import estimate, options, published, replicate
from benchmarks.report import row
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.simulation import SCENARIOS

REGISTRY = SCENARIOS["transplant"]
PATIENTS, NEW_PATIENTS, HORIZON = (30, 60, 150, 300, 600), 200, 5
FORMS = {"found": "{:.0%}", "effect": "{:.0%}", "error": "{:.3f}", "coverage": "{:.0%}"}
_S = np.linspace(0, 5, 501)
WHOLE_EFFECT = np.trapezoid(REGISTRY.effects["gfr"](_S), _S)


def replication(patients: int, seed: int) -> pd.DataFrame:
    rng, (target_clinic, *others) = np.random.default_rng(seed), REGISTRY.clinics
    sound = published({clinic.name: REGISTRY.center(rng, clinic).cohort for clinic in others[:-1]})
    new = REGISTRY.center(rng, replace(target_clinic, patients=NEW_PATIENTS))
    target, rows = REGISTRY.center(rng, replace(target_clinic, patients=patients)).cohort, {}
    # Lab values that are linked to the wrong patients have no effect, and look like any others.
    mislinked = REGISTRY.center(rng, replace(others[-1], strength=0, unit=1)).cohort
    for name, given in enumerate([[], sound, sound + published({"west": mislinked})]):
        result, truth = estimate(target, given, seed=seed), new.risks(HORIZON)
        risks = Predictions.of(result, new.cohort).risks(HORIZON)
        ratio = result.answers.time_ratios(result.central_level).set_index("term").loc["gfr"]
        rows[name] = {
            "events": target.events,
            "error": abs(risks["estimate"] - truth).mean(),
            "coverage": ((risks["lower"] <= truth) & (truth <= risks["upper"])).mean(),
            "found": float(ratio["lower"] > 1),
            "effect": abs(np.log(ratio["estimate"]) / WHOLE_EFFECT - 1),
            "west": result.weights.get("west", 0.0),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    arguments = options(__doc__).parse_args()
    columns = (
        "effect found",
        "its error",
        "error of a risk",
        "its coverage",
        "weight of the mislinked source",
    )
    row("patients", "events", *columns, header=True)
    for patients in PATIENTS:
        run = partial(replication, patients)
        tables = replicate(str(patients), run, arguments.replications, arguments.first)
        means = pd.concat(tables).groupby(level=0).mean()
        cells = [", ".join(map(form.format, means[name])) for name, form in FORMS.items()]
        row(patients, f"{means['events'].mean():.0f}", *cells, f"{means['west'].max():.2f}")


if __name__ == "__main__":
    main()
