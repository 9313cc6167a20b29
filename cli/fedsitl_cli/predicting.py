"""Predicting a batch of patients from files, by a result from a node or from a file."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedsitl.errors import ConfigError

if TYPE_CHECKING:
    from fedsitl.data.patients import Patients
    from fedsitl.data.study import Study
    from fedsitl.exchange.result import Result

PatientsFile = Annotated[Path | None, typer.Option(help="With an id and the study's scalars.")]
MeasurementFiles = Annotated[
    list[str] | None,
    typer.Option(metavar="[CURVE=]FILE", help="With id, time and value; one for each curve."),
]
Conventions = Annotated[
    Path | None, typer.Option(help="A site file, for other columns, units or forms than those.")
]
Taus = Annotated[list[float] | None, typer.Option(help="A level; give each. All unless set.")]
Table = Annotated[Path | None, typer.Option(help="Write the table here, rather than print it.")]


def predict_batch(
    result: "Result",
    patients: Path | None,
    measurements: list[str],
    site: Path | None,
    taus: list[float] | None,
    csv: Path | None,
    as_json: bool,
) -> None:
    """The table goes to standard output, and all else to standard error."""
    from fedsitl.data.saving import csv_bytes, write_whole

    people = _read(result.study, patients, measurements, site)
    table = result.prediction_table(people, taus or None)
    cautions = [*result.answers.prediction_cautions(table), *people.cautions()]
    if unlike := table.loc[table["unlike"] != "", "id"].nunique():
        cautions.append(f'{unlike} of the patients are unlike the cohort; see the column "unlike".')
    for caution in cautions:
        print(f"Warning: {caution}", file=sys.stderr)
    if csv:
        write_whole(csv, csv_bytes(table))
    if as_json:
        print(table.to_json(orient="records", double_precision=15))
    elif not csv:
        sys.stdout.buffer.write(csv_bytes(table))


def _read(study: "Study", patients: Path | None, files: list[str], site: Path | None) -> "Patients":
    from fedsitl.data.reading import read_new_patients, read_patients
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
    return read_patients(study, patients, tables)
