"""`fedsitl target`"""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli.display import console, print_result, progress_bar
from fedsitl_cli.options import Host, Port, SiteArgument, Threads

app = typer.Typer(help="Fit this center's model with the sources' help.", no_args_is_help=True)


@app.command()
def fit(
    site: SiteArgument,
    release: Annotated[
        list[Path] | None, typer.Option(help="A source's release; give one for each source.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="adaptive, sitl, trans_ht or target.")] = None,
    resamples: Annotated[int | None, typer.Option(help="For the intervals; 0 skips them.")] = None,
    seed: Annotated[int | None, typer.Option(help="Of the split and the resamples.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the result as JSON.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the coefficients as CSV.")] = None,
    threads: Threads = None,
) -> None:
    """Fit without a server. Options that are left out come from the site file."""
    from fedsitl.data.reading import read_cohort
    from fedsitl.data.schema import validated
    from fedsitl.data.settings import FitSettings
    from fedsitl.data.site import Site
    from fedsitl.exchange.release import Release
    from fedsitl.fitting.target import fit_with
    from fedsitl.node.settings import NodeSettings

    loaded = Site.load(site)
    flags = {"method": method, "resamples": resamples, "seed": seed}
    given = {name: value for name, value in flags.items() if value is not None}
    settings = validated(FitSettings, dict(loaded.spec.fit) | given, "The options")
    threads = NodeSettings.of(loaded, threads=threads).threads
    releases = [Release.load(path) for path in release or []]
    for given_release in releases:
        loaded.refuse_as_source(given_release.name)
    cohort = read_cohort(loaded)
    console.print(*cohort.flow.lines(), sep="\n")
    with progress_bar("Fitting") as progress:
        result = fit_with(cohort, releases, settings, "fedsitl target fit", threads, progress)
    print_result(result)
    if out:
        result.save(out)
        console.print(f"Wrote the result to {out}")
    if csv:
        result.answers.coefficients(None, result.study.grid).to_csv(csv, index=False)
        console.print(f"Wrote the coefficients to {csv}")


@app.command()
def serve(
    site: SiteArgument, host: Host = None, port: Port = None, threads: Threads = None
) -> None:
    """Gather releases, re-fit when anything changes, serve the results (port 8000 unless set)."""
    from fedsitl.node.server import serve
    from fedsitl_target.app import DEFAULT_PORT, create_app

    serve(create_app, site, DEFAULT_PORT, host=host, port=port, threads=threads)
