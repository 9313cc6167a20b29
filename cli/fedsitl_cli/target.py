"""`fedsitl target`"""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli.display import console, print_result, progress_bar
from fedsitl_cli.options import SiteArgument, Threads
from fedsitl_cli.serving import serving_commands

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
    from fedsitl.data.saving import csv_bytes, write_whole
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
        table = result.answers.coefficients(None, result.study.grid)
        write_whole(csv, csv_bytes(table))
        console.print(f"Wrote the coefficients to {csv}")


@app.command()
def invite(
    site: SiteArgument,
    name: Annotated[str, typer.Option(help="The center's name, as in its site file.")],
    url: Annotated[
        str | None,
        typer.Option(help="At which the center reaches this node; public_url unless set."),
    ] = None,
    days: Annotated[float, typer.Option(help="For which it can be used.")] = 7,
) -> None:
    """Print a one-time invitation, for that center's `fedsitl source join`."""
    from fedsitl.data.schema import validated
    from fedsitl_cli.local import target_node
    from fedsitl_target.invitations import InvitationRequest

    request = validated(InvitationRequest, {"name": name, "url": url, "days": days}, "The options")
    with target_node(site) as node:
        print(node.invitations.invite(request).invitation)


@app.command("import")
def import_release(
    site: SiteArgument,
    release: Annotated[Path, typer.Option(help="A file from `fedsitl source fit`.")],
) -> None:
    """Take in a release that was carried over. The node re-fits, now or when it starts."""
    from fedsitl.errors import FedsitlError
    from fedsitl.exchange.release import Release
    from fedsitl.node import audit
    from fedsitl_cli.local import target_node

    with target_node(site) as node:
        try:
            carried = Release.load(release)
            source = node.registry.push(carried.name, release.read_bytes(), "carried as a file")
        except FedsitlError as error:
            audit.record_alone(node.database, "release.refused", str(release), error.public)
            raise
    signer = f"signed with the key {source.public_key}" if source.public_key else "unsigned"
    console.print(f'Took release {carried.version} of "{source.name}", {signer}.')


app.add_typer(
    serving_commands("target", "Gather releases, re-fit when anything changes, serve the results.")
)
