"""`fedsitl source`"""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli.display import console, progress_bar
from fedsitl_cli.options import Host, Port, SiteArgument, Threads

app = typer.Typer(help="Publish this center's coefficients.", no_args_is_help=True)


@app.command()
def fit(
    site: SiteArgument,
    out: Annotated[Path, typer.Option(help="Where to write the release.")] = Path("release.json"),
    threads: Threads = None,
) -> None:
    """Fit and write a release: the same one that this site's node would serve."""
    from fedsitl.data.reading import read_cohort
    from fedsitl.data.site import Site
    from fedsitl.exchange.release import Release
    from fedsitl.node.settings import NodeSettings
    from fedsitl_source.publisher import Publisher

    loaded = Site.load(site)
    publisher = Publisher(loaded, NodeSettings.of(loaded, threads=threads))
    cohort = read_cohort(loaded)
    console.print(*cohort.flow.lines(), sep="\n")
    with progress_bar("Fitting") as progress:
        row, _ = publisher.publish(loaded, cohort, progress)
    out.write_bytes(row.document)
    release = Release.from_json(row.document)
    console.print(
        f"Wrote release {release.version} to {out}, with levels up to {release.taus[-1]:g}."
    )
    for caution in release.reach.cautions(release.study.grid):
        console.print(f"Warning: {caution}")


@app.command()
def serve(
    site: SiteArgument, host: Host = None, port: Port = None, threads: Threads = None
) -> None:
    """Fit if the files have changed, then serve the releases (port 8001 unless set)."""
    from fedsitl.node.server import serve
    from fedsitl_source.app import DEFAULT_PORT, create_app

    serve(create_app, site, DEFAULT_PORT, host=host, port=port, threads=threads)
