"""Putting the source node together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.node.logs import explain, log
from fedsitl.node.server import base_app
from fedsitl.node.settings import NodeSettings
from fedsitl_source.publisher import Publisher
from fedsitl_source.routes import router

DEFAULT_PORT = 8001


def create_app(site: Site, settings: NodeSettings) -> FastAPI:
    """Publishes the site's files first. If they are bad, an earlier release keeps being served."""
    publisher = Publisher(site, settings)
    try:
        publisher.publish_files()
    except Exception as error:
        explain(error, "Publishing")
        if publisher.find(None) is None:
            raise FedsitlError("There is no release to serve until that is corrected.") from None
        log.warning("Serving the earlier release until that is corrected")

    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[None]:
        yield
        publisher.database.close()

    app = base_app("fedsitl source node", publisher.database, lifespan)
    app.state.publisher = publisher
    app.include_router(router)
    return app
