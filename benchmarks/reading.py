"""Time and memory of reading a site, as its table of measurements grows.

Usage: python -m benchmarks.reading. Needs Linux, and the extra `formats`.
"""

import gzip
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import duration, hardware, row
from fedsitl import FedsitlError, Study, read_tables

STUDY = Study(name="s", time_unit="years", landmark=5, curves=[{"name": "x", "domain": (0, 5)}])
VISITS = 50
START = pd.Timestamp("2005-01-01")


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=START + pd.to_timedelta((table["time"] * 365).round(), "D"))


FORMS: dict[str, tuple[int, Callable[[pd.DataFrame, Path], object]]] = {
    "CSV": (250_000, lambda table, path: table.to_csv(path, index=False)),
    "CSV with decimal commas and dates": (
        250_000,
        lambda table, path: with_dates(table).to_csv(
            path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
        ),
    ),
    "Parquet": (250_000, lambda table, path: table.to_parquet(path)),
    "Excel": (12_500, lambda table, path: table.to_excel(path, index=False)),
}


def write(form: str, rows: int, path: Path) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": rng.permutation(np.arange(rows) // VISITS)})
    table["time"], table["value"] = rng.uniform(0, 5, rows), rng.normal(50, 15, rows)
    FORMS[form][1](table.round(5), path)


def cost(rows: int, path: Path) -> tuple[float, float, bool]:
    """Seconds, megabytes added to the process's peak, and whether the table was read."""

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    patients = pd.DataFrame({"id": range(rows // VISITS), "time": 9.0, "event": 1, "start": START})
    before, start, read = peak(), time.perf_counter(), False
    with suppress(FedsitlError):
        read = bool(read_tables(STUDY, {"table": patients, "start": "start"}, {"x": path}))
    return time.perf_counter() - start, peak() - before, read


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """In a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    print(hardware(), end="\n\n")
    row("form", "rows", "cost", "4 × the rows", "16 × the rows", header=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "table.xlsx"  # for the Excel writer; the reader goes by content
        for form, (fewest, _) in FORMS.items():
            cells = []
            for rows in (fewest, 4 * fewest, 16 * fewest):
                apart(write, form, rows, path)
                seconds, megabytes, read = apart(cost, rows, path)
                cells.append(f"{duration(seconds)}, {megabytes:.0f} MB" if read else "refused")
            row(form, f"{fewest:,}", *cells)
        path.write_bytes(gzip.compress(b"1,1,1\n" * 10**7) * 100)
        seconds, megabytes, read = apart(cost, VISITS, path)
        outcome = "read" if read else "refused"
        print(f"\nA gzip of 6 GB is {outcome} in {duration(seconds)}, with {megabytes:.0f} MB.")


if __name__ == "__main__":
    main()
