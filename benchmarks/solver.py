"""The solver against R's quantreg and scipy's linprog, on the same data and 80 levels.

Usage: python -m benchmarks.solver [--quick]. Needs Rscript with quantreg.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from benchmarks.report import duration, hardware, row
from fedsitl.model import fit_path
from fedsitl.model.arrays import Flags, Floats
from fedsitl.model.design.coefficients import Layout
from fedsitl.model.design.sample import Predictors, Sample
from fedsitl.model.inference.resampling import Resampling, resample
from fedsitl.model.quantile.levels import hazard_increments
from fedsitl.model.quantile.local_fit import fit_layout
from fedsitl.model.quantile.path import solved_levels

TAUS = np.arange(1, 81) / 100
# Patients, coefficients, and how often R is timed in a round. fedsitl: ten times as often.
SIZES = [(100, 8, 101), (1000, 12, 11), (10_000, 16, 3), (100_000, 16, 1), (5000, 60, 1)]
ROUNDS = 3
RESAMPLES = 1000
LINPROG_LEVELS = range(9, 80, 20)


@dataclass(frozen=True)
class Problem:
    design: Floats
    log_time: Floats
    event: Flags

    @classmethod
    def draw(cls, patients: int, width: int) -> "Problem":
        """An intercept, normal predictors and noise, and about 10% random censoring."""
        rng = np.random.default_rng([patients, width])
        design = np.column_stack([np.ones(patients), rng.normal(size=(patients, width - 1))])
        failure, censoring = 0.3 * design.sum(axis=1) + rng.normal([[0], [1.8]], 1, (2, patients))
        return cls(design, np.minimum(failure, censoring), failure <= censoring)

    def path(self) -> Floats:
        return fit_path(self.design, self.log_time, self.event, TAUS)

    def resample(self, threads: int) -> None:
        names = tuple(map(str, range(self.design.shape[1])))
        sample = Sample(Predictors(names, self.design, {}), self.log_time, self.event)
        resample(fit_layout(sample, Layout(names, ()), TAUS), Resampling(RESAMPLES, 0, threads))


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def time_r(problem: Problem, repeats: int, resamples: int = 0, threads: int = 1) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "data"
        np.column_stack([problem.log_time, problem.event, problem.design]).tofile(data)
        script, counts = (
            Path(__file__).with_name("peer.R"),
            (len(problem.event), repeats, resamples),
        )
        seconds, levels = subprocess.check_output(
            ["Rscript", script, data, *map(str, counts)],
            env=os.environ | {"OPENBLAS_NUM_THREADS": str(threads)},
        ).split()
    if not int(levels) == solved_levels(problem.path()) == len(TAUS):
        raise SystemExit("The two solvers did not both solve all levels, so times do not compare.")
    return float(seconds)


def time_linprog(problem: Problem) -> float:
    """From every twentieth level, at each of which it must also agree with the path."""
    design, y, event, path = problem.design, problem.log_time, problem.event, problem.path()
    at_risk = np.vstack([np.ones(len(y)), y >= path[:-1] @ design.T - 1e-10])
    totals = np.cumsum(at_risk @ design * hazard_increments(TAUS)[:, None], axis=0)
    method = "highs-ipm" if len(y) > 2000 else "highs-ds"  # the faster at each size
    start = time.perf_counter()
    for level in LINPROG_LEVELS:
        best = linprog(
            y[event], A_eq=design[event].T, b_eq=totals[level], bounds=(0, 1), method=method
        )
        ours = (
            np.maximum(design[event] @ path[level] - y[event], 0).sum()
            - totals[level] @ path[level]
        )
        np.testing.assert_allclose(ours, -best.fun, rtol=1e-9)
    return (time.perf_counter() - start) * len(TAUS) / len(LINPROG_LEVELS)


def in_rounds(*timers: Callable[[], float]) -> Floats:
    """Each timer's median over rounds in which they take turns, so that all meet the same load."""
    return np.median([[timer() for timer in timers] for _ in range(ROUNDS)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the two smallest sizes only")
    quick = parser.parse_args().quick
    print(hardware(), end="\n\n")
    row("one path, one thread", "fedsitl", "R", "R ÷ fedsitl", "linprog", header=True)
    for patients, width, repeats in SIZES[:2] if quick else SIZES:
        problem = Problem.draw(patients, width)
        ours, theirs = in_rounds(
            partial(median_seconds, problem.path, 10 * repeats), partial(time_r, problem, repeats)
        )
        times = duration(ours), duration(theirs), f"{theirs / ours:.0f}×"
        row(f"n = {patients:,}, p = {width}", *times, duration(time_linprog(problem)))
    if quick:
        return
    problem = Problem.draw(250, 8)
    two, one, theirs = in_rounds(
        *(partial(median_seconds, partial(problem.resample, threads), 9) for threads in (2, 1)),
        partial(time_r, problem, 1, RESAMPLES, threads=2),
    )
    print()
    row("resamples", "two threads", "one thread", "R", "R ÷ two", "one ÷ two", header=True)
    ratios = f"{theirs / two:.0f}×", f"{one / two:.2f}×"
    row(f"{RESAMPLES:,} at n = 250, p = 8", *map(duration, (two, one, theirs)), *ratios)


if __name__ == "__main__":
    main()
