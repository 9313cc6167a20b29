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
    typer.Option(help="Give the risk by this time after the landmark, not quantiles; give each."),
]
Table = Annotated[Path | None, typer.Option(help="Write the table here, rather than print it.")]

app = typer.Typer()

ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="A result's JSON file.")]


def predict_batch(
    result: "Result",
    patients: Path | None,
    measurements: list[str],
    site: Path | None,
    taus: list[float] | None,
    times: list[float] | None,
    csv: Path | None,
    as_json: bool,
) -> None:
    """The table goes to standard output, and all else to standard error."""
    from fedsitl.data.saving import csv_bytes, write_whole
    from fedsitl.exchange.queries.risks import Risks

    if taus and times:
        raise ConfigError("--tau asks for quantiles and --time for risks. Give one of the two.")
    people = _read(result.study, patients, measurements, site)
    if times:
        risks = Risks(result)
        table = result.with_flags(people, risks.table(people, times))
        cautions = risks.cautions(table)
    else:
        table = result.prediction_table(people, taus or None)
        cautions = result.answers.prediction_cautions(table)
    cautions += people.cautions()
    if unlike := len(result.unlike_cohort(people)):
        cautions.append(f'{unlike} of the patients are unlike the cohort; see the column "unlike".')
    if landmark := result.study.landmark:
        when = result.study.duration(landmark)
        print(
            f"Times count from the landmark at {when}, for patients who reach it.", file=sys.stderr
        )
    for caution in cautions:
        print(f"Warning: {caution}", file=sys.stderr)
    if csv:
        write_whole(csv, csv_bytes(table))
    if as_json:
        print(table.to_json(orient="records", double_precision=15))
    elif not csv:
        sys.stdout.buffer.write(csv_bytes(table))


def _read(study: "Study", patients: Path | None, files: list[str], site: Path | None) -> "Patients":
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
        return read_new_patients(Site(site, SiteFile.load(site), study), given or None)
    if patients is None or tables.keys() != set(curves):
        needed = "".join(f" --measurements {name}=FILE" for name in curves)
        raise ConfigError(f"Give --patients FILE{needed}, or a site file with --site.")
    return read_new_patients(*site_for(study, patients, tables))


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
    csv: Table = None,
    as_json: AsJson = False,
) -> None:
    """Predict quantiles, or with --time risks, for a batch of patients in files."""
    from fedsitl.result import Result

    loaded = Result.load(result)
    predict_batch(loaded, patients, measurements or [], site, tau, time, csv, as_json)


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
