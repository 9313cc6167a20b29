"""The application that both nodes start from, with routes for health, tokens and the audit log."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from functools import cache, partial
from typing import Annotated, Protocol

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily
from pydantic import Field

from fedsitl.node import audit, tokens
from fedsitl.node.logs import log
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import Database, Page, Window
from fedsitl.node.storage.secret import center_secret
from fedsitl.node.web import pages
from fedsitl.node.web.access import Doorman, Gate, Sessions, allow
from fedsitl.node.web.caching import Changes, KeptReplies
from fedsitl.node.web.limits import BodyLimits
from fedsitl.node.web.monitoring import Metrics, Observer
from fedsitl.node.web.openapi import describe
from fedsitl.node.web.parameters import Number, WindowQuery, the_node
from fedsitl.node.web.problems import answer_with_problems
from fedsitl.version import __version__

router = APIRouter()

_JSON_LINES = "application/x-ndjson"


class Service(Protocol):
    """What a source's node and a target's have in common."""

    kind: Kind
    settings: NodeSettings
    database: Database

    def gauges(self) -> Iterator[GaugeMetricFamily]: ...

    def running(self, app: FastAPI, /) -> AbstractAsyncContextManager[None]: ...


class AuditQuery(Window):
    action: str | None = Field(default=None, pattern=r"^[a-z.]{1,40}$")


Node = Annotated[Service, Depends(the_node)]


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", tags=["health"])
async def alive() -> dict[str, str]:
    """The process is up."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", tags=["health"])
def ready(node: Node) -> dict[str, str]:
    """The database answers; 503 if not."""
    tokens.any_token(node.database)
    return {"status": "ok"}


@router.get(
    "/metrics", tags=["health"], response_class=PlainTextResponse, dependencies=[allow("monitor")]
)
def read_metrics(request: Request) -> Response:
    """In Prometheus's text format."""
    return Response(
        generate_latest(request.app.state.metrics.registry), media_type=CONTENT_TYPE_LATEST
    )


@router.get("/v1/tokens", tags=["tokens"], dependencies=[allow()])
def list_tokens(node: Node, window: WindowQuery) -> Page[tokens.TokenView]:
    """The tokens and invitations of this node, without their secrets."""
    return tokens.list_tokens(node.database, window, node.kind)


@router.post("/v1/tokens", tags=["tokens"], status_code=201, dependencies=[allow()])
def create_token(node: Node, body: tokens.TokenRequest) -> tokens.NewToken:
    """Make a token that works at this node alone."""
    return tokens.create_token(node.database, body, node.kind)


@router.delete("/v1/tokens/{id}", tags=["tokens"], status_code=204, dependencies=[allow()])
def revoke_token(node: Node, id: Number) -> None:
    """End a token or an invitation at once."""
    tokens.revoke_token(node.database, id, node.kind)


@router.get("/v1/audit", tags=["audit"], dependencies=[allow()])
def list_audit(node: Node, query: Annotated[AuditQuery, Query()]) -> Page[audit.Entry]:
    """Who did what, newest first."""
    return audit.page(node.database, query, [query.action] if query.action else [])


@router.get(
    "/v1/audit/export",
    tags=["audit"],
    dependencies=[allow()],
    response_class=StreamingResponse,
    responses={200: {"content": {_JSON_LINES: {}}}},
)
def export_audit(node: Node) -> StreamingResponse:
    """The whole log with a signed seal, for `fedsitl audit verify`."""
    lines = audit.export_lines(node.database, center_secret(node.settings.state_dir))
    return StreamingResponse(lines, media_type=_JSON_LINES)


def base_app(
    node: Service,
    look: pages.Look,
    examples: Mapping[str, object],
    uploads: Collection[str] = (),
    stored: tuple[str, ...] = (),
) -> FastAPI:
    """`examples` go by the name of a schema. `uploads` are the paths that take large tables.

    Under the `stored` paths, what a GET answers depends on the database alone.
    """
    settings, database, metrics = node.settings, node.database, Metrics(node.gauges)
    app = FastAPI(
        title=f"fedsitl {node.kind} node",
        version=__version__,
        lifespan=node.running,
        docs_url=None,  # FastAPI's own page loads its scripts from a CDN
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.openapi = cache(partial(describe, app.openapi, examples))  # type: ignore[method-assign]
    sessions, doorman = Sessions(settings, node.kind), Doorman(database, node.kind, settings)
    app.state.node, app.state.doorman, app.state.metrics = node, doorman, metrics
    app.state.pages = pages.Pages(look, sessions, settings.prefix)
    # The last one added is the first that a request meets.
    app.add_middleware(BodyLimits, uploads=uploads, upload_mib=settings.max_upload_mib)
    app.add_middleware(KeptReplies, prefixes=stored)
    app.add_middleware(Gate, doorman=doorman, sessions=sessions, changes=Changes(database))
    app.add_middleware(Observer, database=database, metrics=metrics, prefix=settings.prefix)
    answer_with_problems(app)
    app.include_router(router)
    app.include_router(pages.router)
    if not tokens.any_token(database):
        log.warning("Nobody has a token yet. Make one with `fedsitl token create`.")
    return app
