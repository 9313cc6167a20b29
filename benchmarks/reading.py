"""Time and memory of reading a table of measurements as a cohort, beside pandas' bare reading.

Usage: python -m benchmarks.reading. Needs Linux, the extra `formats`, and a quiet machine: times
are elapsed ones, since both Arrow and pandas may read with several threads.
"""

import gzip
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import duration, hardware, row
from fedsitl import FedsitlError, Study, read_tables
from fedsitl.model.quantile.path import compile_solver

STUDY = Study(name="s", time_unit="years", landmark=5, curves=[{"name": "x", "domain": (0, 5)}])
ROWS, VISITS = 2_000_000, 50
START = pd.Timestamp("2005-01-01")


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=START + pd.to_timedelta((table["time"] * 365).round(), "D"))


def as_exported(table: pd.DataFrame) -> pd.DataFrame:
    """In order, with dates, two decimals, and further columns to be searched."""
    ordered = with_dates(table.sort_values(["id", "time"]).round(2))
    return ordered.assign(unit="mg/dL", ward=np.resize(list("ABC"), len(table)), sample=table.index)


def to_csv(table: pd.DataFrame, path: Path, **options: Any) -> None:
    table.to_csv(path, index=False, **options)


# Each form's rows, how it is written, and how pandas reads it.
FORMS: dict[str, tuple[int, Callable[[pd.DataFrame, Path], object], Callable[[Path], object]]] = {
    "CSV, five decimals, in no order": (ROWS, lambda t, p: to_csv(t.round(5), p), pd.read_csv),
    "CSV, full precision, in no order": (ROWS, to_csv, pd.read_csv),
    "CSV with dates, a unit, a ward and a sample number": (
        ROWS,
        lambda table, path: to_csv(as_exported(table), path),
        pd.read_csv,
    ),
    "the same with semicolons and decimal commas": (
        ROWS,
        lambda t, p: to_csv(as_exported(t), p, sep=";", decimal=",", date_format="%d.%m.%Y"),
        partial(pd.read_csv, sep=";", decimal=","),
    ),
    "Parquet": (ROWS, lambda table, path: table.to_parquet(path), pd.read_parquet),
    "Excel": (50_000, lambda table, path: table.to_excel(path, index=False), pd.read_excel),
}


def write(form: str, rows: int, path: Path) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": rng.permutation(np.arange(rows) // VISITS)})
    table["time"], table["value"] = rng.uniform(0, 5, rows), rng.normal(50, 15, rows)
    FORMS[form][1](table, path)


def cost(rows: int, path: Path) -> tuple[float, float, bool]:
    """Elapsed seconds, megabytes added to the process's peak, and whether the table was read."""

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    patients = pd.DataFrame({"id": range(rows // VISITS), "time": 9.0, "event": 1, "start": START})
    before, start, read = peak(), time.perf_counter(), False
    with suppress(FedsitlError):
        read = bool(read_tables(STUDY, {"table": patients, "start": "start"}, {"x": path}))
    return time.perf_counter() - start, peak() - before, read


def ratio(form: str, rows: int, path: Path) -> tuple[float, float, float]:
    """The medians of our seconds and of pandas', taking turns; and our megabytes."""
    megabytes, seconds = cost(rows, path)[1], []
    for _ in range(3):
        start = time.perf_counter()
        FORMS[form][2](path)
        bare = time.perf_counter() - start
        ours, _, read = cost(rows, path)
        if not read:
            raise SystemExit(f"{form} was refused.")
        seconds.append((ours, bare))
    return *np.median(seconds, axis=0), megabytes


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """In a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    compile_solver()  # or the first reading would start that in the background
    print(hardware(), end="\n\n")
    row("form", "rows", "cohort", "memory", "pandas", "ratio", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.xlsx"  # for the Excel writer; the reader goes by content
        for form, (rows, *_) in FORMS.items():
            apart(write, form, rows, path)
            ours, bare, megabytes = apart(ratio, form, rows, path)
            figures = duration(ours), f"{megabytes:.0f} MB", duration(bare), f"{ours / bare:.1f}"
            row(form, f"{rows:,}", *figures)
        path.write_bytes(gzip.compress(b"1,1,1\n" * 10**7) * 100)
        seconds, megabytes, read = apart(cost, VISITS, path)
        outcome = "read" if read else "refused"
        print(f"\nA gzip of 6 GB is {outcome} in {duration(seconds)}, with {megabytes:.0f} MB.")


if __name__ == "__main__":
    main()
