"""`serve` and `health`, which both kinds of node have."""

from importlib import import_module
from typing import TYPE_CHECKING

import typer

from fedsitl_cli.options import Host, Port, SiteArgument, Threads

if TYPE_CHECKING:
    from fedsitl.node.settings import Kind


def serving_commands(kind: "Kind", purpose: str) -> typer.Typer:
    app = typer.Typer()

    @app.command(help=purpose)
    def serve(
        site: SiteArgument, host: Host = None, port: Port = None, threads: Threads = None
    ) -> None:
        from fedsitl.node.app.server import serve

        create_app = import_module(f"fedsitl_{kind}.app").create_app
        serve(create_app, site, kind, host=host, port=port, threads=threads)

    @app.command()
    def health(site: SiteArgument, port: Port = None) -> None:
        """Exit with 0 if this site's node is up on this machine and its database answers."""
        from fedsitl.node.app.health import check_health
        from fedsitl.node.settings import NodeSettings

        check_health(NodeSettings.of(site, port=port), kind)
        print("ready")

    return app
