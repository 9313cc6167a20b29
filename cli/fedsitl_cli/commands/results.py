"""`fedsitl report` and `fedsitl predict`: what a result gives without any node."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedsitl.errors import ConfigError
from fedsitl_cli.options import AsJson, Tau

if TYPE_CHECKING:
    from fedsitl.data.patients import Patients
    from fedsitl.data.study import Study
    from fedsitl.result import Result

PatientsFile = Annotated[Path | None, typer.Option(help="With an id and the study's scalars.")]
MeasurementFiles = Annotated[
    list[str] | None,
    typer.Option(metavar="[CURVE=]FILE", help="With id, time and value; one for each curve."),
]
Conventions = Annotated[
    Path | None, typer.Option(help="A site file, for other columns, units or forms than those.")
]
Taus = Annotated[list[float] | None, typer.Option(help="A level; give each. All unless set.")]
Times = Annotated[
    list[float] | None,
    typer.Option(help="Give the risk within this time, not quantiles; give each."),
]
At = Annotated[
    list[float] | None,
    typer.Option(
        help="With `landmarks`, the time of the prediction: one, or one for each patient. "
        "Each one's last visit unless set."
    ),
]
AllowMissing = Annotated[
    bool,
    typer.Option("--allow-missing", help="Average over the likely values of an unknown predictor."),
]
Table = Annotated[Path | None, typer.Option(help="Write the table here, rather than print it.")]

app = typer.Typer()

ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="A result's JSON file.")]


def predict_batch(
    result: "Result",
    people: "Patients",
    taus: list[float] | None,
    times: list[float] | None,
    at: list[float] | None,
    csv: Path | None,
    as_json: bool,
) -> None:
    """The table goes to standard output, and all else to standard error."""
    from fedsitl.data.saving import csv_bytes, write_whole
    from fedsitl.exchange.queries.predictions import Predictions

    if taus and times:
        raise ConfigError("--tau asks for quantiles and --time for risks. Give one of the two.")
    predictions, study = Predictions.of(result, people, at or None), result.study
    if times:
        table = predictions.risks(times)
    else:
        table = predictions.quantiles(result.reach.requested(taus or None))
    table = predictions.with_unlike(table)
    if study.has_landmark:
        origin = f"the landmark at {study.duration(study.first_landmark)}"
        origin = 'each row\'s time "at"' if study.landmarks else origin
        print(f"Times count from {origin}, for patients who reach it.", file=sys.stderr)
    for _, caution in predictions.cautions(table):
        print(f"Warning: {caution}", file=sys.stderr)
    if csv:
        write_whole(csv, csv_bytes(table))
    if as_json:
        print(table.to_json(orient="records", double_precision=15))
    elif not csv:
        sys.stdout.buffer.write(csv_bytes(table))


def read_batch(
    study: "Study", patients: Path | None, files: list[str], site: Path | None, allow_missing: bool
) -> "Patients":
    from fedsitl.data.reading import read_new_patients, site_for
    from fedsitl.data.site import Site, SiteFile
    from fedsitl.data.study import PATIENTS

    curves, tables = [curve.name for curve in study.curves], dict[str, Path]()
    for text in files:
        name, _, path = text.partition("=")
        if name not in curves and len(curves) != 1:
            raise ConfigError(
                f"Write --measurements as CURVE=FILE, for each of: {', '.join(curves)}."
            )
        tables |= {name: Path(path)} if name in curves and path else {curves[0]: Path(text)}
    if site:
        given = tables | ({PATIENTS: patients} if patients else {})
        return read_new_patients(
            Site(site, SiteFile.load(site), study), given or None, allow_missing
        )
    if patients is None or tables.keys() != set(curves):
        needed = "".join(f" --measurements {name}=FILE" for name in curves)
        raise ConfigError(f"Give --patients FILE{needed}, or a site file with --site.")
    return read_new_patients(*site_for(study, patients, tables), allow_missing)


@app.command()
def report(
    result: ResultFile,
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("report.html"),
    tau: Tau = None,
) -> None:
    """Write a result's report."""
    from fedsitl.result import Result

    write_outputs(Result.load(result), report=out, tau=tau)


@app.command()
def predict(
    result: ResultFile,
    patients: PatientsFile = None,
    measurements: MeasurementFiles = None,
    site: Conventions = None,
    tau: Taus = None,
    time: Times = None,
    at: At = None,
    allow_missing: AllowMissing = False,
    csv: Table = None,
    as_json: AsJson = False,
) -> None:
    """Predict quantiles, or with --time risks, for a batch of patients in files."""
    from fedsitl.result import Result

    loaded = Result.load(result)
    people = read_batch(loaded.study, patients, measurements or [], site, allow_missing)
    predict_batch(loaded, people, tau, time, at, csv, as_json)


def write_outputs(
    result: "Result",
    out: Path | None = None,
    csv: Path | None = None,
    report: Path | None = None,
    tau: float | None = None,
) -> None:
    from fedsitl.data.saving import csv_bytes, write_whole

    if out:
        result.save(out)
    if csv:
        write_whole(csv, csv_bytes(result.answers.coefficients(None, result.study.grid)))
    if report:
        from fedsitl.reporting.report import write_report  # only this needs matplotlib

        write_report(result, report, tau)
    for path in filter(None, (out, csv, report)):
        print(f"Wrote {path}", file=sys.stderr)
