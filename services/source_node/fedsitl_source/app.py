"""Putting the source node together."""

from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.node.app.application import base_app
from fedsitl.node.logs import log
from fedsitl.node.settings import NodeSettings
from fedsitl_source import page
from fedsitl_source.api import EXAMPLES, router
from fedsitl_source.node import SourceNode


def create_app(site: Site, settings: NodeSettings) -> FastAPI:
    """Publishes the site's files first. If they are bad, the earlier releases stand as they are."""
    node = SourceNode(site.path, settings)
    node.follow_files()
    if node.file_error:
        if node.releases.newest() is None:
            node.database.close()
            raise FedsitlError("There is no release to serve until that is corrected.")
        log.warning("The earlier releases stand until that is corrected")
    app = base_app(node, page.look(site.name), EXAMPLES)
    app.include_router(router)
    app.include_router(page.router)
    return app
