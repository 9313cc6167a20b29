"""`fedsitl token`"""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from fedsitl.errors import ConfigError
from fedsitl_cli.display import console, print_records
from fedsitl_cli.options import AsJson, SiteArgument

app = typer.Typer(help="Say who may call this site's nodes.", no_args_is_help=True)


@app.command()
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
    from fedsitl.node.settings import DEFAULT_PORTS
    from fedsitl.node.tokens import TokenRequest, create_token
    from fedsitl_cli.local import site_database

    kind = next((kind for kind in DEFAULT_PORTS if kind == node), None)
    if node != kind:
        raise ConfigError(f'--node is "{node}". Give source or target.')
    expires_at = None if days is None else datetime.now(UTC) + timedelta(days)
    given = {"role": role, "name": name, "expires_at": expires_at}
    request = validated(TokenRequest, given, "The options")
    with site_database(site) as database:
        print(create_token(database, request, kind).token)


@app.command("list")
def list_all(site: SiteArgument, as_json: AsJson = False) -> None:
    """List the tokens and invitations, without their secrets."""
    from fedsitl.node.replies import every
    from fedsitl.node.tokens import list_tokens
    from fedsitl_cli.local import site_database

    with site_database(site) as database:
        tokens = every(lambda window: list_tokens(database, window))
    print_records(tokens, ["id", "name", "role", "node", "standing", "expires_at"], as_json)


@app.command()
def revoke(
    site: SiteArgument,
    number: Annotated[int, typer.Option("--id", min=0, max=2**31 - 1, help="From `token list`.")],
) -> None:
    """End a token or an invitation at once."""
    from fedsitl.node.tokens import revoke_token
    from fedsitl_cli.local import site_database

    with site_database(site) as database:
        revoke_token(database, number)
    console.print(f"Token {number} is revoked.")
