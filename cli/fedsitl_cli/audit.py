"""`fedsitl audit`"""

from pathlib import Path
from typing import Annotated

import typer

from fedsitl.errors import ConfigError
from fedsitl_cli.display import console, print_json
from fedsitl_cli.options import AsJson, SiteArgument

app = typer.Typer(help="Read, export and verify this site's audit log.", no_args_is_help=True)


@app.command("list")
def list_last(
    site: SiteArgument,
    last: Annotated[int, typer.Option(min=1, max=1000, help="How many entries.")] = 50,
    as_json: AsJson = False,
) -> None:
    """Show the last entries."""
    from fedsitl.node import audit
    from fedsitl.node.replies import Window
    from fedsitl_cli.local import site_database

    with site_database(site) as database:
        entries = audit.page(database, Window(limit=last)).items[::-1]
    if as_json:
        return print_json(entries)
    for entry in entries:
        print(
            entry.number, entry.at, entry.actor, entry.action, entry.subject, entry.detail, sep="\t"
        )


@app.command()
def export(
    site: SiteArgument, out: Annotated[Path, typer.Option(help="A file of JSON Lines.")]
) -> None:
    """Write the whole log with a signed seal. Keep the file on another machine."""
    from fedsitl.data.saving import replacing
    from fedsitl.node.audit_export import export_lines
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.state import center_secret
    from fedsitl_cli.local import site_database

    with site_database(site) as database, replacing(out, mode=0o600) as stream:
        stream.writelines(export_lines(database, center_secret(NodeSettings.of(site).state_dir)))
    console.print(f"Wrote the audit log to {out}")


@app.command()
def verify(
    log: Annotated[
        Path, typer.Argument(envvar="FEDSITL_SITE", help="A site.toml, or an exported log.")
    ],
    since: Annotated[
        Path | None, typer.Option(help="An earlier export, which the log must continue.")
    ] = None,
    key: Annotated[
        str | None, typer.Option(help="The center's public key, which must have sealed exports.")
    ] = None,
) -> None:
    """Check that no entry was altered, removed or inserted. Exits non-zero if one was."""
    from fedsitl.node.audit_export import TamperedError, verify_database, verify_export
    from fedsitl_cli.local import site_database

    if log.suffix.lower() == ".toml":
        with site_database(log) as database:
            chains = [verify_database(database)]
    else:
        chains = [verify_export(log)]
    if since:
        chains.append(verify_export(since))
        chains[0].check_continues(chains[1])
    sealers = {chain.public_key for chain in chains if chain.public_key}
    if key and not sealers:
        raise ConfigError("--key is checked against an export's seal. Give an export, or --since.")
    if key and sealers != {key}:
        raise TamperedError("an export was sealed with another key")
    console.print(f"All {len(chains[0].hashes)} entries are intact.")
    for sealer in sorted(sealers):
        console.print(f"Sealed with the key {sealer}")
