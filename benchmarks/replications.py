"""Running seeded replications on every core."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track

from fedsitl import Cohort, Release, ReleasePolicy, Result, fit_source
from fedsitl.data.settings import FitSettings
from fedsitl.errors import DataError, DisclosureError
from fedsitl.fitting.estimators import target_of
from fedsitl.fitting.recording import record
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.quantile.path import compile_solver
from fedsitl.model.threads import single_threaded_blas

Outcome = TypeVar("Outcome")


def options(description: str | None, replications: int = 100) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--first", type=int, default=0, help="seed; tune from 1000 on")
    return parser


def published(sources: Mapping[str, Cohort], policy: ReleasePolicy | None = None) -> list[Release]:
    """The releases of those that can be fitted and pass the disclosure checks."""
    releases = []
    for name, cohort in sources.items():
        with suppress(DataError, DisclosureError):
            releases.append(fit_source(cohort, name, policy=policy, threads=1))
    return releases


@single_threaded_blas()
def estimate(cohort: Cohort, releases: Sequence[Release], **chosen: object) -> Result:
    """What `fit_target` gives, but for the cross-validation, which takes most of its time."""
    settings, releases = FitSettings(**chosen), sorted(releases, key=lambda release: release.name)
    plan = Resampling(settings.resamples, settings.seed, threads=1)
    target = target_of(cohort, releases, settings, plan)
    return record(
        cohort, releases, settings, target.method.fit(target, plan), None, None, "benchmark"
    )


def replicate(
    label: str, run: Callable[[int], Outcome], replications: int, first: int = 0
) -> list[Outcome]:
    """`run(seed)` for seeds from `first`. With `joblib.parallel_config`, on a cluster."""
    compile_solver()
    calls = [delayed(run)(seed) for seed in range(first, first + replications)]
    try:
        parallel = Parallel(-1, return_as="generator")
    except ValueError:  # Dask's backend gives all outcomes at once, and shows its own progress
        return list(Parallel(-1)(calls))
    progress = Console(stderr=True)
    return list(track(parallel(calls), label, replications, console=progress, transient=True))
