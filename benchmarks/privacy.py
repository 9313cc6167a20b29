"""What a release tells of its patients, beside the exact grid that it replaces.

Usage: python -m benchmarks.privacy [--replications N] [--data FOLDER]
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.real import read_example
from benchmarks.replications import options, replicate
from benchmarks.report import row
from fedsitl import Cohort, ReleasePolicy, fit_source
from fedsitl.errors import DisclosureError, NotIdentifiedError
from fedsitl.model import fit_path
from fedsitl.simulation.kidney import Hospital, kidney_center
from fedsitl.simulation.paper import CASES, paper_center

Population = Callable[[np.random.Generator, int], Cohort]

ON_A_PLANE = 1e-8


def kidney(rng: np.random.Generator, patients: int) -> Cohort:
    return kidney_center(rng, Hospital("source", "", patients)).cohort


def paper(rng: np.random.Generator, patients: int) -> Cohort:
    return paper_center(rng, "source", CASES[1], patients, 0.1).cohort


def drawn_from(cohort: Cohort, rng: np.random.Generator, patients: int) -> Cohort:
    return cohort.take(rng.permutation(len(cohort))[:patients])


def exposure(population: Population, patients: int, seed: int) -> list[float] | None:
    """AUC and members on a plane, for the exact grid and then the release. None if refused.

    Only patients with an event are scored: planes pass through no others, so they fare worst.
    """
    both = population(np.random.default_rng(seed), 2 * patients)
    members, others = both.take(range(patients)), both.take(range(patients, len(both)))
    try:
        release = fit_source(members, "source", threads=1)
    except (DisclosureError, NotIdentifiedError):
        return None
    design = release.surface.layout.design
    exact = fit_path(design(members.predictors), np.log(members.time), members.event, release.taus)
    figures = []
    for grid in (exact, release.gamma):
        near, far = (
            abs(grid @ design(group.predictors).T - np.log(group.time)).min(axis=0)[group.event]
            for group in (members, others)
        )
        auc = mannwhitneyu(far, near).statistic / (len(near) * len(far))
        figures += [auc, np.mean(near < ON_A_PLANE)]
    return figures


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of examples/README.md")
    arguments = parser.parse_args()
    least = ReleasePolicy().min_patients
    cases: list[tuple[str, Population, int]] = [
        (name, population, patients)
        for name, population in (("kidney", kidney), ("paper", paper))
        for patients in (500, 150, least)
    ]
    for name in ("renal", "prothro") if arguments.data else ():
        cohort = read_example(name, arguments.data)
        cases += [(name, partial(drawn_from, cohort), n) for n in (len(cohort) // 2, least)]
    columns = ("AUC, exact", "on a plane, exact", "AUC, release", "on a plane, release")
    row("data", "patients", "released", *columns, header=True)
    for name, population, patients in cases:
        runs = replicate(name, partial(exposure, population, patients), arguments.replications)
        table = np.array([run for run in runs if run])
        exact, exact_share, auc, share = table.mean(axis=0)
        error = table[:, 2].std(ddof=1) / np.sqrt(len(table))
        cells = f"{exact:.2f}", f"{exact_share:.0%}", f"{auc:.3f} ± {error:.3f}", f"{share:.2%}"
        row(name, patients, f"{len(table)} of {len(runs)}", *cells)


if __name__ == "__main__":
    main()
