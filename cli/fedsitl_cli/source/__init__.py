"""`fedsitl source`"""

import typer

from fedsitl_cli.serving import serving_commands
from fedsitl_cli.source import publishing, sharing

app = typer.Typer(help="Publish this center's coefficients.", no_args_is_help=True)
app.add_typer(publishing.app)
app.add_typer(sharing.app)
app.add_typer(serving_commands("source", "Fit if the files have changed, then serve the releases."))
