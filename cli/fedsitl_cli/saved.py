"""`fedsitl report` and `fedsitl predict`: what a saved result gives without any node."""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli import predicting
from fedsitl_cli.options import AsJson, Tau

app = typer.Typer()

ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="A result's JSON file.")]


@app.command()
def report(
    result: ResultFile,
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("report.html"),
    tau: Tau = None,
) -> None:
    """Write a result's report."""
    from fedsitl.exchange.result import Result
    from fedsitl_cli.outputs import write_outputs

    write_outputs(Result.load(result), report=out, tau=tau)


@app.command()
def predict(
    result: ResultFile,
    patients: predicting.PatientsFile = None,
    measurements: predicting.MeasurementFiles = None,
    site: predicting.Conventions = None,
    tau: predicting.Taus = None,
    csv: predicting.Table = None,
    as_json: AsJson = False,
) -> None:
    """Predict for a batch of patients in files."""
    from fedsitl.exchange.result import Result

    loaded = Result.load(result)
    predicting.predict_batch(loaded, patients, measurements or [], site, tau, csv, as_json)
