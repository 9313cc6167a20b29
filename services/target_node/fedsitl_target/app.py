"""Putting the target node together."""

from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.node.application import base_app
from fedsitl.node.metrics import Metrics
from fedsitl.node.routes import Shared
from fedsitl.node.settings import NodeSettings
from fedsitl_target import pages
from fedsitl_target.examples import EXAMPLES
from fedsitl_target.node import TargetNode
from fedsitl_target.pages import network, patient
from fedsitl_target.pages import results as result_pages
from fedsitl_target.routes import cohort, fits, joining, results, sources


def create_app(site: Site, settings: NodeSettings) -> FastAPI:
    node = TargetNode(site, settings)
    node.adopt_site()
    shared = Shared("target", settings, node.database, Metrics(node.gauges))
    app = base_app(
        shared, node.running, pages.look(site.name), EXAMPLES, uploads=[cohort.router.prefix]
    )
    app.state.node = node
    for routes in (sources, joining, cohort, fits, results, network, result_pages, patient):
        app.include_router(routes.router)
    return app
