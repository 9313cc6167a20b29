"""`fedsitl backup`, `restore` and `key`: a site's state as a whole."""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli.display import console
from fedsitl_cli.options import SiteArgument

app = typer.Typer()


@app.command()
def backup(site: SiteArgument, out: Annotated[Path, typer.Option(help="A zip file.")]) -> None:
    """Write the database and the center's secret to one file, while the nodes run."""
    from fedsitl.node.backup import back_up
    from fedsitl.node.settings import NodeSettings

    manifest = back_up(NodeSettings.of(site), _parts(), out)
    console.print(
        f"Wrote {sum(manifest.rows.values())} rows to {out}. It holds secrets, and at a target "
        "its cohorts: keep it as safe as the patients' files."
    )


@app.command()
def restore(
    site: SiteArgument, file: Annotated[Path, typer.Option("--from", help="From `backup`.")]
) -> None:
    """Fill an empty state folder and database from a backup."""
    from fedsitl.node.backup import restore
    from fedsitl.node.settings import NodeSettings

    manifest = restore(NodeSettings.of(site), _parts(), file)
    console.print(f"Restored the state of {manifest.created_at:%Y-%m-%d %H:%M} UTC.")


@app.command()
def key(site: SiteArgument) -> None:
    """Print the public key that signs this center's releases and audit exports."""
    from fedsitl.exchange.signing import public_key
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.state import center_secret

    print(public_key(center_secret(NodeSettings.of(site).state_dir)))


def _parts() -> dict[str, Path]:
    from fedsitl_source.tables import PART as SOURCE
    from fedsitl_target.tables import PART as TARGET

    return SOURCE | TARGET
