"""Making, reading, approving and withdrawing releases."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fedsitl_cli.display import console, print_records
from fedsitl_cli.options import AsJson, SiteArgument, Threads

app = typer.Typer()

Version = Annotated[int, typer.Option("--release", min=1, max=2**31 - 1, help="Its number.")]
Again = Annotated[
    bool,
    typer.Option(
        "--again", help="Even if these data's release was withdrawn, or is of an earlier format."
    ),
]


@app.command()
def fit(
    site: SiteArgument,
    out: Annotated[Path, typer.Option(help="Where to write the release.")] = Path("release.json"),
    again: Again = False,
    threads: Threads = None,
) -> None:
    """Fit and write a release: the same one that this site's node would serve."""
    from fedsitl.data.saving import write_whole
    from fedsitl.node import audit
    from fedsitl_cli.local import source_node
    from fedsitl_cli.source.steps import publish_files

    with source_node(site, threads) as node:
        row = publish_files(node, again)
        if row.state == "pending":
            sys.exit(f"Nothing was written to {out}. Run this again once the release is approved.")
        audit.record_alone(node.database, "release.written", f"release {row.version}", str(out))
    write_whole(out, row.document)
    console.print(f"Wrote release {row.version} to {out}")


@app.command()
def releases(site: SiteArgument, as_json: AsJson = False) -> None:
    """List the releases and their states."""
    from fedsitl.node.replies import every
    from fedsitl_cli.local import source_node

    with source_node(site) as node:
        found = every(lambda window: node.releases.page(window, for_admin=True))
    print_records(found, ["version", "state", "created_at", "published_at"], as_json)


@app.command()
def show(site: SiteArgument, version: Version) -> None:
    """Print a release exactly as it is or would be sent."""
    from fedsitl.node import audit
    from fedsitl_cli.local import source_node

    with source_node(site) as node:
        document = node.releases.inspect(version).document
        audit.record_alone(node.database, "release.read", f"release {version}")
    sys.stdout.buffer.write(document)


@app.command()
def approve(
    site: SiteArgument,
    version: Version,
    digest: Annotated[str, typer.Option(help="From the end of the release that you read.")],
) -> None:
    """Publish a release that is waiting, and tell the targets."""
    from fedsitl_cli.local import source_node
    from fedsitl_cli.source.steps import tell_targets

    with source_node(site) as node:
        node.releases.approve(version, digest)
        console.print(f"Release {version} is published.")
        tell_targets(node)


@app.command()
def withdraw(site: SiteArgument, version: Version) -> None:
    """Withdraw a release or turn down one that is waiting, and tell the targets."""
    from fedsitl_cli.local import source_node
    from fedsitl_cli.source.steps import tell_targets

    with source_node(site) as node:
        console.print(f"Release {version} is {node.releases.withdraw(version).state}.")
        tell_targets(node)
