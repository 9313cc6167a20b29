"""`fedsitl target`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fedsitl.errors import FedsitlError
from fedsitl_cli.commands.client import tell_erasure
from fedsitl_cli.commands.results import write_outputs
from fedsitl_cli.commands.serving import serving_commands
from fedsitl_cli.display import console, print_json, progress_bar
from fedsitl_cli.local_state import target_node
from fedsitl_cli.options import (
    AsJson,
    Csv,
    Method,
    Out,
    Report,
    Resamples,
    Seed,
    SiteArgument,
    Tau,
    Threads,
)

app = typer.Typer(help="Fit this center's model with the sources' help.", no_args_is_help=True)


@app.command()
def fit(
    site: SiteArgument,
    release: Annotated[
        list[Path] | None, typer.Option(help="A source's release; give one for each source.")
    ] = None,
    method: Method = None,
    resamples: Resamples = None,
    seed: Seed = None,
    out: Out = None,
    csv: Csv = None,
    report: Report = None,
    tau: Tau = None,
    threads: Threads = None,
) -> None:
    """Fit without a server. Options that are left out come from the site file."""
    from fedsitl.data.reading import read_cohort
    from fedsitl.data.schema import validated
    from fedsitl.data.settings import FitSettings
    from fedsitl.data.site import Site
    from fedsitl.exchange.documents.release import Release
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
    console.print(*cohort.flow.lines(warnings=False), sep="\n")  # the summary has those
    with progress_bar("Fitting") as progress:
        result = fit_with(cohort, releases, settings, "fedsitl target fit", threads, progress)
    write_outputs(result, out, csv, report, tau)
    console.print(f"\n{result.summary(tau)}")


@app.command()
def invite(
    site: SiteArgument,
    name: Annotated[str, typer.Option(help="The center's name, as in its site file.")],
    url: Annotated[
        str | None,
        typer.Option(help="At which the center reaches this node; by default its own address."),
    ] = None,
    days: Annotated[float, typer.Option(help="For which it can be used.")] = 7,
) -> None:
    """Print a one-time invitation, for that center's `fedsitl source join`."""
    from fedsitl.data.schema import validated
    from fedsitl.node.peers.messages import Invitation
    from fedsitl_target.network.invitations import InvitationRequest

    request = validated(InvitationRequest, {"name": name, "url": url, "days": days}, "The options")
    with target_node(site) as node:
        invitation = node.invitations.invite(request).invitation
    print(invitation)
    if url is None:
        address = Invitation.decode(invitation).url
        print(f"It leads to {address}. If that is wrong, give --url.", file=sys.stderr)


@app.command("import")
def import_release(
    site: SiteArgument,
    release: Annotated[Path, typer.Option(help="A file from `fedsitl source fit`.")],
) -> None:
    """Take in a release that was carried over. The node re-fits, now or when it starts."""
    from fedsitl.exchange.documents.release import Release
    from fedsitl.node import audit

    with target_node(site) as node:
        try:
            carried = Release.load(release)
            source = node.registry.push(carried.name, release.read_bytes(), "carried as a file")
        except FedsitlError as error:
            audit.record_alone(node.database, "release.refused", str(release), error.public)
            raise
    signer = f"signed with the key {source.public_key}" if source.public_key else "unsigned"
    console.print(f'Took release {carried.version} of "{source.name}", {signer}.')


@app.command()
def recompute(
    site: SiteArgument,
    version: Annotated[
        int | None, typer.Option(min=1, max=2**31 - 1, help="The latest unless set.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a stored version again from its stored inputs. Exits non-zero unless that confirms it."""
    from fedsitl.version import __version__
    from fedsitl_target.analysis.recomputing import recompute

    with target_node(site) as node, progress_bar("Fitting") as progress:
        outcome = recompute(node.results, node.refitter, version or "latest", progress)
    stored, differences = outcome.stored, outcome.differences
    if as_json:
        found = {"identical": outcome.identical, "differences": differences}
        print_json({"version": stored.version, **found, "confirm_with": outcome.confirm_with})
    if outcome.confirm_with:
        sys.exit(
            f"Result {stored.version} is intact, but an earlier estimator made it, which fedsitl "
            f"{__version__} does not have. To confirm it, use fedsitl {outcome.confirm_with}."
        )
    if differences:
        sys.exit(
            f"Result {stored.version} is not confirmed: it differs in {', '.join(differences[:8])}."
            f" It was made by fedsitl {stored.provenance.software_version}, and this is "
            f"{__version__}: use that version, or check the database against a backup."
        )
    if not as_json:
        how = "identical" if outcome.identical else "the same but for rounding"
        console.print(f"Result {stored.version} is confirmed: all its numbers are {how}.")


@app.command()
def forget(site: SiteArgument, as_json: AsJson = False) -> None:
    """Erase the cohorts that are no longer in use. Results stay, but cannot be recomputed."""
    with target_node(site) as node:
        tell_erasure(node.cohorts.forget(), as_json)


app.add_typer(
    serving_commands("target", "Gather releases, re-fit when anything changes, serve the results.")
)
