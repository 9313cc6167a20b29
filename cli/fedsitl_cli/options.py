"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SiteArgument = Annotated[
    Path, typer.Argument(metavar="SITE", envvar="FEDSITL_SITE", help="The center's site.toml.")
]
Host = Annotated[str | None, typer.Option(help="The address to listen on; 127.0.0.1 unless set.")]
Port = Annotated[int | None, typer.Option(min=0, max=65535, help="0 takes a free port.")]
Threads = Annotated[int | None, typer.Option(min=1, help="For resampling; all cores unless set.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]

Method = Annotated[str | None, typer.Option(help="adaptive, sitl, trans_ht or target.")]
Resamples = Annotated[int | None, typer.Option(help="For the intervals; 0 skips them.")]
Seed = Annotated[int | None, typer.Option(help="Of the split and the resamples.")]
Tau = Annotated[float | None, typer.Option(help="The level to show; a central one unless set.")]
Out = Annotated[Path | None, typer.Option(help="Write the result as JSON.")]
Csv = Annotated[Path | None, typer.Option(help="Write the coefficients as CSV.")]
Report = Annotated[Path | None, typer.Option(help="Write a report as one HTML file.")]
