"""Putting the source node together."""

from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.node.application import base_app
from fedsitl.node.logs import explain, log
from fedsitl.node.metrics import Metrics
from fedsitl.node.routes import Shared
from fedsitl.node.settings import NodeSettings
from fedsitl_source import page
from fedsitl_source.examples import EXAMPLES
from fedsitl_source.node import SourceNode
from fedsitl_source.routes import router


def create_app(site: Site, settings: NodeSettings) -> FastAPI:
    """Publishes the site's files first. If they are bad, the earlier releases stand as they are."""
    node = SourceNode(site.path, settings)
    try:
        row, _ = node.publish_files()
        if row.state == "pending":
            log.warning("Release %d is waiting for an admin's approval", row.version)
    except Exception as error:
        explain(error, "Publishing")
        if node.releases.newest() is None:
            node.database.close()
            raise FedsitlError("There is no release to serve until that is corrected.") from None
        log.warning("The earlier releases stand until that is corrected")
    shared = Shared("source", settings, node.database, Metrics(node.gauges))
    app = base_app(shared, node.running, page.look(site.name), EXAMPLES)
    app.state.node = node
    app.include_router(router)
    app.include_router(page.router)
    return app
