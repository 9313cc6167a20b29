"""Risks from any visit, on real cohorts dealt into artificial centers.

Usage: python -m benchmarks.landmarks [DATA], where DATA is as for `benchmarks.real`. One study with
several landmarks is set beside a federated Cox supermodel, and beside a study for each landmark.
`benchmarks.visits` has the simulated network, where the truth is known.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd

import fedsitl
from benchmarks.cox import SUMMARIES, Cox, Rows
from benchmarks.real import SOURCES, deal, read_example
from benchmarks.replications import estimate, options, published, replicate
from benchmarks.report import row
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.model.arrays import Floats
from fedsitl.model.evaluation.losses import Outcomes

ONE, EACH, ALONE = "one study", "a study for each", "one study, no sources"


@dataclass(frozen=True)
class Design:
    name: str
    landmarks: tuple[float, ...]
    look_back: float
    horizon: float

    @property
    def between(self) -> list[float]:
        return [(earlier + later) / 2 for earlier, later in pairwise(self.landmarks)]


DESIGNS = (
    Design("pbc", (1, 2, 3, 4, 5, 6), 4, 3),
    Design("renal", (2, 4, 6, 8, 10), 5, 5),
    Design("prothro", (1, 2, 3, 4, 5), 3, 3),
)


def read_all(design: Design, data: Path) -> tuple[fedsitl.Cohort, dict[float, fedsitl.Cohort]]:
    """The cohort of one study, and that of a study for each landmark and each time between."""
    stacked = read_example(design.name, data, design.landmarks, look_back=design.look_back)
    times = (*design.landmarks, *design.between)
    return stacked, {
        t: read_example(design.name, data, t, look_back=design.look_back) for t in times
    }


def among(cohort: fedsitl.Cohort, ids: Sequence[str]) -> fedsitl.Cohort:
    return cohort.take(np.isin(cohort.ids, ids))


def score_split(
    design: Design, stacked: fedsitl.Cohort, singles: dict[float, fedsitl.Cohort], seed: int
) -> pd.DataFrame:
    """A row for each method and time of prediction, with the summed Brier score."""
    target, test, sources = deal(stacked, seed)
    releases = published({f"s{k}": source for k, source in enumerate(sources)})
    fits = {ONE: estimate(target, releases, resamples=0), ALONE: estimate(target, [], resamples=0)}
    peers = {}
    for summary, factor in product(SUMMARIES, (1, 2)):
        local, *others = (Rows.of(c, factor * design.horizon) for c in (target, *sources))
        name = f"Cox supermodel, {summary}, cut at {factor * design.horizon:g}"
        peers[name] = Cox.federated(local, others, summary)
    found = []
    for at, single in singles.items():
        tested = among(single, test.ids)
        patients, refused = among(test, tested.ids), SOURCES - len(releases)
        tested = tested.take([tested.ids.index(who) for who in patients.ids])
        risks = {name: risk(fit, patients, design.horizon, at) for name, fit in fits.items()}
        rows = Rows(patients.histories(at).rows)
        risks |= {name: cox.risk(rows, design.horizon) for name, cox in peers.items()}
        refusals = dict.fromkeys(risks, 0) | {ONE: refused}
        if at in design.landmarks:
            local = published({f"s{k}": among(single, s.ids) for k, s in enumerate(sources)})
            fit = estimate(among(single, target.ids), local, resamples=0)
            risks[EACH], refusals[EACH] = (
                risk(fit, tested, design.horizon, None),
                SOURCES - len(local),
            )
        weighed = Outcomes.of(np.log(single.time), single.event)
        outcomes = replace(weighed, log_time=np.log(tested.time), event=tested.event)
        for name, predicted in risks.items():
            squares = outcomes.brier(predicted, np.log(design.horizon)).sum()
            found.append((seed, name, at, squares, len(tested), refusals[name] / SOURCES))
    return pd.DataFrame(found, columns=["seed", "method", "at", "squares", "rows", "refused"])


def risk(
    result: fedsitl.Result, patients: fedsitl.Patients, time: float, at: float | None
) -> Floats:
    return Predictions.of(result, patients, at).risks(time)["estimate"].to_numpy()


def brier_scores(table: pd.DataFrame, times: Sequence[float]) -> pd.DataFrame:
    """Splits × methods, over all test patients at these times."""
    sums = table[table["at"].isin(times)].groupby(["seed", "method"])[["squares", "rows"]].sum()
    return (sums["squares"] / sums["rows"]).unstack()


def ratio(scores: pd.DataFrame, other: str) -> str:
    """Of the mean scores, with its standard error over the splits."""
    mean = scores[ONE].mean() / scores[other].mean()
    return f"{mean:.3f} ({(scores[ONE] - mean * scores[other]).sem() / scores[other].mean():.3f})"


def report(design: Design, table: pd.DataFrame) -> None:
    at, between = brier_scores(table, design.landmarks), brier_scores(table, design.between)
    peer = at.drop(columns=[ONE, EACH, ALONE]).mean().idxmin()
    first, *_, last = design.landmarks
    refused = table.groupby("method")["refused"].mean()
    row(
        design.name,
        f"{first:g} to {last:g}; {design.look_back:g}; {design.horizon:g}",
        f"{at[ONE].mean():.4f}",
        *(ratio(*pair) for pair in ((at, peer), (between, peer), (at, EACH), (at, ALONE))),
        f"{refused[ONE]:.0%}, {refused[EACH]:.0%}",
        peer.removeprefix("Cox supermodel, "),
    )


def main() -> None:
    parser = options(__doc__, 40)
    parser.add_argument("data", type=Path, nargs="?", default=os.environ.get("FEDSITL_TEST_DATA"))
    arguments = parser.parse_args()
    row(
        *("data", "landmarks; look-back; horizon", "Brier score", "÷ the peer"),
        *("the same between landmarks", f"÷ {EACH}", "÷ no sources"),
        *("releases refused: one study, each", "the peer"),
        header=True,
    )
    for design in DESIGNS:
        if arguments.data or design.name == "pbc":
            run = partial(score_split, design, *read_all(design, arguments.data or Path()))
            splits = replicate(design.name, run, arguments.replications, arguments.first)
            report(design, pd.concat(splits))


if __name__ == "__main__":
    main()
