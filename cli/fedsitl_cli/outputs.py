"""Writing a result to the files that a command was asked for."""

import sys
from pathlib import Path

from fedsitl.data.saving import csv_bytes, write_whole
from fedsitl.exchange.result import Result


def write_outputs(
    result: Result,
    out: Path | None = None,
    csv: Path | None = None,
    report: Path | None = None,
    tau: float | None = None,
) -> None:
    if out:
        result.save(out)
    if csv:
        write_whole(csv, csv_bytes(result.answers.coefficients(None, result.study.grid)))
    if report:
        from fedsitl.reporting.report import write_report  # only this needs matplotlib

        write_report(result, report, tau)
    for path in filter(None, (out, csv, report)):
        print(f"Wrote {path}", file=sys.stderr)
