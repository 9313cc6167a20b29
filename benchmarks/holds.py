"""How often a target's first source makes it hold the result for review.

Usage: python -m benchmarks.holds [--replications N]
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.replications import estimate, options, replicate
from benchmarks.report import row
from fedsitl import Result, fit_source
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.model.inference.resampling import Resampling
from fedsitl.simulation import Center
from fedsitl.simulation.registry import MOSTLY_RECENT, Clinic, Registry
from fedsitl_target.analysis.harm import Review

REGISTRY = Registry({"gfr": MOSTLY_RECENT})
TARGET, SOUND = Clinic("target", 80, (5, 8), 6, years=9), Clinic("new", 600, (5, 8), 6, years=9)
SOURCES = {
    "sound": SOUND,
    "labs linked to the wrong patients": replace(SOUND, strength=0),
    "the effect reversed": replace(SOUND, strength=-1),
    "GFR in another unit": replace(SOUND, unit=60),
}
LEVEL = 0.2
# A source does harm if the true error of the predicted log times grows by this factor.
HARM = 1.5


def true_error(result: Result, target: Center) -> float:
    predicted = np.log(Predictions.of(result, target.cohort).times(np.array([LEVEL])))[:, 0]
    return float(abs(predicted - target.log_quantiles(LEVEL)).mean())


def replication(seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    target = REGISTRY.center(rng, TARGET)
    releases = {k: fit_source(REGISTRY.center(rng, c).cohort, "new") for k, c in SOURCES.items()}
    for method in ("adaptive", "sitl"):
        current = estimate(target.cohort, [], method=method, resamples=0)
        for kind, release in releases.items():
            new = estimate(target.cohort, [release], method=method, resamples=0)
            review = Review(target.cohort, current, new, Resampling(0, 0, threads=1))
            harmful = true_error(new, target) > HARM * true_error(current, target)
            rows.append((kind, method, harmful, bool(review.objections([], [release]))))
    return pd.DataFrame(rows, columns=["source", "method", "harmful", "held"])


def main() -> None:
    arguments = options(__doc__, replications=20).parse_args()
    table = pd.concat(replicate("holds", replication, arguments.replications, arguments.first))
    row("first source", "method", "did harm", "of those, held", "of the others, held", header=True)
    for (source, method), fits in table.groupby(["source", "method"], sort=False):
        harmful = fits["harmful"]
        held = fits["held"][harmful].sum(), fits["held"][~harmful].sum()
        row(source, method, f"{harmful.sum()} of {len(fits)}", *held)


if __name__ == "__main__":
    main()
