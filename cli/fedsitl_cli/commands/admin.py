"""Looking after a site's state: its tokens, audit log, backups and key."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from fedsitl.errors import ConfigError
from fedsitl_cli.display import console, print_json, print_records, print_table
from fedsitl_cli.local_state import as_the_user, site_database
from fedsitl_cli.options import AsJson, SiteArgument

if TYPE_CHECKING:
    from fedsitl.node.recovery import Recovery
    from fedsitl.node.settings import Kind

token_app = typer.Typer(help="Say who may call this site's nodes.", no_args_is_help=True)

audit_app = typer.Typer(help="Read, export and verify this site's audit log.", no_args_is_help=True)

app = typer.Typer()


@token_app.command()
def create(
    site: SiteArgument,
    role: Annotated[str, typer.Option(help="admin, analyst, peer or monitor.")],
    name: Annotated[str, typer.Option(help="Who holds it; for a peer, its center's name.")],
    days: Annotated[
        float | None, typer.Option(min=0, max=36_500, help="Until it expires; never unless set.")
    ] = None,
    node: Annotated[
        str | None, typer.Option(help="source or target, if it is not to work at both.")
    ] = None,
) -> None:
    """Print a new token. It works at once, and cannot be shown again."""
    from fedsitl.data.schema import validated
    from fedsitl.node.tokens import TokenRequest, create_token

    if node not in (None, "source", "target"):
        raise ConfigError(f'--node is "{node}". Give source or target.')
    expires_at = None if days is None else datetime.now(UTC) + timedelta(days)
    given = {"role": role, "name": name, "expires_at": expires_at}
    request = validated(TokenRequest, given, "The options")
    with site_database(site) as database:
        print(create_token(database, request, cast("Kind | None", node)).token)


@token_app.command("list")
def list_all(site: SiteArgument, as_json: AsJson = False) -> None:
    """List the tokens and invitations, without their secrets."""
    from fedsitl.node.storage.database import every
    from fedsitl.node.tokens import list_tokens

    with site_database(site) as database:
        tokens = every(lambda window: list_tokens(database, window))
    print_records(tokens, ["id", "name", "role", "node", "standing", "expires_at"], as_json)


@token_app.command()
def revoke(
    site: SiteArgument,
    number: Annotated[int, typer.Option("--id", min=0, max=2**31 - 1, help="From `token list`.")],
) -> None:
    """End a token or an invitation at once."""
    from fedsitl.node.tokens import revoke_token

    with site_database(site) as database:
        revoke_token(database, number)
    console.print(f"Token {number} is revoked.")


@audit_app.command("list")
def list_last(
    site: SiteArgument,
    last: Annotated[int, typer.Option(min=1, max=1000, help="How many entries.")] = 50,
    as_json: AsJson = False,
) -> None:
    """Show the last entries."""
    from fedsitl.node import audit
    from fedsitl.node.storage.database import Window

    with site_database(site) as database:
        entries = audit.page(database, Window(limit=last)).items[::-1]
    if as_json:
        return print_json(entries)
    for entry in entries:
        print(
            entry.number, entry.at, entry.actor, entry.action, entry.subject, entry.detail, sep="\t"
        )


@audit_app.command()
def export(
    site: SiteArgument, out: Annotated[Path, typer.Option(help="A file of JSON Lines.")]
) -> None:
    """Write the whole log with a signed seal. Keep the file on another machine."""
    from fedsitl.data.saving import replacing
    from fedsitl.node.audit import export_lines
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.storage.secret import center_secret

    with site_database(site) as database, replacing(out, mode=0o600) as stream:
        stream.writelines(export_lines(database, center_secret(NodeSettings.of(site).state_dir)))
    console.print(f"Wrote the audit log to {out}")


@audit_app.command()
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
    from fedsitl.node.audit import TamperedError, verify_database, verify_export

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


@app.command()
def backup(site: SiteArgument, out: Annotated[Path, typer.Option(help="A zip file.")]) -> None:
    """Write the database and the center's secret to one file, while the nodes run."""
    from fedsitl.node.owner import check_owner
    from fedsitl.node.recovery import parts_of
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.storage.backup import back_up

    settings = NodeSettings.of(site)
    check_owner(site, settings)
    manifest = back_up(settings, parts_of(_recoveries()), out)
    console.print(
        f"Wrote {sum(manifest.rows.values())} rows to {out}. It holds secrets, and at a target "
        "its cohorts: keep it as safe as the patients' files."
    )
    if manifest.secret is None:
        console.print(
            f"Warning: {settings.state_dir} has no secret, so the backup has none. Make it where "
            "the node's state folder is."
        )


@app.command()
def restore(
    site: SiteArgument,
    file: Annotated[Path, typer.Option("--from", help="From `backup`.")],
    newer: Annotated[
        str | None,
        typer.Option(
            envvar="FEDSITL_NEWER",
            help="The state folder or database URL that was used last; or none; or unchanged, if "
            "nothing has happened since the backup. Without it, all that is in doubt is suspended.",
        ),
    ] = None,
) -> None:
    """Fill an empty state folder and database from a backup, and keep later decisions in force."""
    from fedsitl.node import recovery
    from fedsitl.node.owner import check_owner
    from fedsitl.node.settings import NodeSettings

    settings = NodeSettings.of(site)
    with as_the_user():
        console.print(*recovery.restore(site, settings, _recoveries(), file, newer), sep="\n")
    try:
        check_owner(site, settings)
    except ConfigError as error:
        console.print(f"Warning: {error}")


@app.command()
def confirm(
    site: SiteArgument,
    item: Annotated[
        list[str] | None, typer.Option(help="As it is listed, such as token:3; give each.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="All that is suspended.")] = False,
) -> None:
    """List what a restore has suspended, or reinstate what was not withdrawn or revoked."""
    from fedsitl.node import recovery

    with site_database(site, recovery.parts_of(_recoveries())) as database:
        waiting = recovery.confirm(database, _recoveries(), None if everything else item or [])
    if waiting:
        print_table(["still suspended", ""], [[entry.item, entry.meaning] for entry in waiting])
    console.print(
        "Reinstate each with --item, or all with --all." if waiting else "Nothing is suspended."
    )


@app.command()
def claim(site: SiteArgument) -> None:
    """Make a database this site's, if it is the same site that is no longer recognised."""
    with site_database(site, claim=True):
        console.print(f"The database now belongs to {site}.")


@app.command()
def key(site: SiteArgument) -> None:
    """Print the public key that signs this center's releases and audit exports."""
    from fedsitl.exchange.documents.signature import public_key
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.storage.secret import center_secret

    print(public_key(center_secret(NodeSettings.of(site).state_dir)))


def _recoveries() -> list["Recovery"]:
    from fedsitl_source.recovery import RECOVERY as SOURCE
    from fedsitl_target.recovery import RECOVERY as TARGET

    return [SOURCE, TARGET]
