"""Putting the target node together."""

from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.node.server import base_app
from fedsitl.node.settings import NodeSettings
from fedsitl_target.node import TargetNode
from fedsitl_target.routes import cohort, fits, results, sources

DEFAULT_PORT = 8000


def create_app(site: Site, settings: NodeSettings) -> FastAPI:
    node = TargetNode(site, settings)
    app = base_app("fedsitl target node", node.database, node.running)
    app.state.node = node
    for routes in (sources, cohort, fits, results):
        app.include_router(routes.router)
    return app
