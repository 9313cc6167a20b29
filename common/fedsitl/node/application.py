"""The web application that both nodes start from."""

from collections.abc import Collection

from fastapi import FastAPI
from starlette.types import Lifespan

from fedsitl import __version__
from fedsitl.node.access import Gate
from fedsitl.node.limits import BodyLimits
from fedsitl.node.logs import log
from fedsitl.node.observer import Observer
from fedsitl.node.problems import MEDIA_TYPE, Problem, answer_with_problems
from fedsitl.node.routes import Shared, router
from fedsitl.node.tokens import any_token


def base_app(shared: Shared, lifespan: Lifespan[FastAPI], uploads: Collection[str] = ()) -> FastAPI:
    """`uploads` are the paths that take tables, and may have larger bodies."""
    settings, database = shared.settings, shared.database
    failure = {
        "description": "Refused",
        "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    app = FastAPI(
        title=f"fedsitl {shared.kind} node",
        version=__version__,
        lifespan=lifespan,
        redoc_url=None,
        responses={"4XX": failure},
        redirect_slashes=False,
    )
    app.state.shared = shared
    # The last one added is the first that a request meets.
    app.add_middleware(BodyLimits, uploads=uploads, upload_mib=settings.max_upload_mib)
    app.add_middleware(Gate, database=database, kind=shared.kind, settings=settings)
    app.add_middleware(Observer, database=database, metrics=shared.metrics, prefix=settings.prefix)
    answer_with_problems(app)
    app.include_router(router)
    if not any_token(database):
        log.warning("Nobody has a token yet. Make one with `fedsitl token create`.")
    return app
