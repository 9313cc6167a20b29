"""Running seeded replications on every core."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track

from fedsitl.model.path import compile_solver

Outcome = TypeVar("Outcome")


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=100)
    return parser


def replicate(label: str, run: Callable[[int], Outcome], replications: int) -> list[Outcome]:
    """`run(seed)` for seeds from 0. Under `joblib.parallel_config` a cluster can take them."""
    compile_solver()
    outcomes = Parallel(-1, return_as="generator")(map(delayed(run), range(replications)))
    return list(track(outcomes, label, replications, console=Console(stderr=True), transient=True))
