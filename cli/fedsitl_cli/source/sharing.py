"""Joining and leaving targets, and pushing to them."""

import sys
from typing import Annotated

import typer

from fedsitl_cli.display import console, print_records
from fedsitl_cli.options import AsJson, SiteArgument, Threads
from fedsitl_cli.source.publishing import Again

app = typer.Typer()


@app.command()
def join(
    site: SiteArgument,
    invitation: Annotated[
        str, typer.Option(help="From the target's admin; - reads it from standard input.")
    ],
    url: Annotated[
        str | None, typer.Option(help="This center's node, if the target is to pull from it.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Get a target's study, fit, and join it. Without --url this center needs no open port."""
    from fedsitl.data.schema import validated
    from fedsitl.node.protocol import Invitation, PullAddress
    from fedsitl_cli.local import source_node
    from fedsitl_cli.source.steps import publish_files, tell_targets
    from fedsitl_source.joining import accept, fetch_study

    invited = Invitation.decode(sys.stdin.read() if invitation == "-" else invitation)
    own_url = url and validated(PullAddress, {"url": url, "token": "unset"}, "The options").url
    with source_node(site, threads) as node:
        offer, written = fetch_study(node, invited)
        console.print(f'"{offer.target}" at {invited.url} runs the study "{offer.study.name}".')
        if written:
            console.print(f"Wrote the study to {written}")
        publish_files(node)
        accept(node, invited, offer.target, own_url)
        console.print(f'Joined "{offer.target}".')
        tell_targets(node)


@app.command()
def push(site: SiteArgument, again: Again = False, threads: Threads = None) -> None:
    """Fit if the files have changed, and tell every joined target. It needs no running node."""
    from fedsitl.errors import FedsitlError
    from fedsitl.node.replies import every
    from fedsitl_cli.local import source_node
    from fedsitl_cli.source.steps import publish_files, tell_targets

    with source_node(site, threads) as node:
        if not every(node.targets.page):
            raise FedsitlError("This center has joined no target. Run `fedsitl source join`.")
        try:
            publish_files(node, again)
        finally:  # a withdrawal must reach the targets even if the files are wrong
            all_told = tell_targets(node, insist=True)
    if not all_told:
        raise typer.Exit(1)


@app.command()
def targets(site: SiteArgument, as_json: AsJson = False) -> None:
    """List the joined targets, and whether the last news reached them."""
    from fedsitl.node.replies import every
    from fedsitl_cli.local import source_node

    with source_node(site) as node:
        found = every(node.targets.page)
    print_records(found, ["name", "url", "pulls", "last_contact", "last_error"], as_json)


@app.command()
def leave(site: SiteArgument, target: Annotated[str, typer.Option(help="Its name.")]) -> None:
    """Stop sharing with a target. To end its use of what it has, withdraw the release first."""
    from fedsitl_cli.local import source_node

    with source_node(site) as node:
        node.targets.leave(target)
    console.print(f'Left "{target}".')
