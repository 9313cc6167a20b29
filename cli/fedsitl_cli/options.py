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
