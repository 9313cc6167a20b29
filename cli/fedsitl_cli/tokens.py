"""`fedsitl token`"""

from typing import Annotated

import typer

from fedsitl_cli.options import SiteArgument

app = typer.Typer(help="Say who may call this site's nodes.", no_args_is_help=True)


@app.command()
def create(
    site: SiteArgument,
    role: Annotated[str, typer.Option(help="admin, analyst or peer.")],
    name: Annotated[str, typer.Option(help="Who holds it; for a peer, its center's name.")],
) -> None:
    """Print a new token. It works at once, and cannot be shown again."""
    from fedsitl.data.schema import validated
    from fedsitl.data.site import Site
    from fedsitl.node.database import Database
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.tokens import Caller, create_token

    caller = validated(Caller, {"role": role, "name": name}, "The options")
    print(create_token(Database(NodeSettings.of(Site.load(site))), caller))
