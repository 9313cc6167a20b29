"""The web application that both nodes start from."""

from collections.abc import Collection, Mapping
from functools import cache, partial

from fastapi import FastAPI
from starlette.types import Lifespan

from fedsitl import __version__
from fedsitl.node import pages, routes
from fedsitl.node.access import Doorman, Gate
from fedsitl.node.description import describe
from fedsitl.node.limits import BodyLimits
from fedsitl.node.logs import log
from fedsitl.node.observer import Observer
from fedsitl.node.problems import answer_with_problems
from fedsitl.node.sessions import Sessions
from fedsitl.node.tokens import any_token


def base_app(
    shared: routes.Shared,
    lifespan: Lifespan[FastAPI],
    look: pages.Look,
    examples: Mapping[str, object],
    uploads: Collection[str] = (),
) -> FastAPI:
    """`examples` go by the name of a schema. `uploads` are the paths that take large tables."""
    settings, database = shared.settings, shared.database
    app = FastAPI(
        title=f"fedsitl {shared.kind} node",
        version=__version__,
        lifespan=lifespan,
        docs_url=None,  # FastAPI's own page loads its scripts from a CDN
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.openapi = cache(partial(describe, app.openapi, examples))  # type: ignore[method-assign]
    sessions, doorman = Sessions(settings, shared.kind), Doorman(database, shared.kind, settings)
    app.state.shared, app.state.doorman = shared, doorman
    app.state.pages = pages.Pages(look, sessions, settings.prefix)
    # The last one added is the first that a request meets.
    app.add_middleware(BodyLimits, uploads=uploads, upload_mib=settings.max_upload_mib)
    app.add_middleware(Gate, doorman=doorman, sessions=sessions)
    app.add_middleware(Observer, database=database, metrics=shared.metrics, prefix=settings.prefix)
    answer_with_problems(app)
    app.include_router(routes.router)
    app.include_router(pages.router)
    if not any_token(database):
        log.warning("Nobody has a token yet. Make one with `fedsitl token create`.")
    return app
