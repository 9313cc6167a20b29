"""The routes that both nodes have: health, metrics, tokens and the audit log."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import Field

from fedsitl.node import audit, tokens
from fedsitl.node.access import allow
from fedsitl.node.audit_export import export_lines
from fedsitl.node.database import Database
from fedsitl.node.metrics import Metrics
from fedsitl.node.replies import Number, Page, Window, WindowQuery
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.state import center_secret

router = APIRouter()

_JSON_LINES = "application/x-ndjson"


@dataclass(frozen=True)
class Shared:
    kind: Kind
    settings: NodeSettings
    database: Database
    metrics: Metrics


class AuditQuery(Window):
    action: str | None = Field(default=None, pattern=r"^[a-z.]{1,40}$")


async def _shared(request: Request) -> Shared:
    return request.app.state.shared


Node = Annotated[Shared, Depends(_shared)]


@router.get("/healthz", tags=["health"])
async def alive() -> dict[str, str]:
    """The process is up."""
    return {"status": "ok"}


@router.get("/readyz", tags=["health"])
def ready(node: Node) -> dict[str, str]:
    """The database answers; 503 if not."""
    tokens.any_token(node.database)
    return {"status": "ok"}


@router.get(
    "/metrics", tags=["health"], response_class=PlainTextResponse, dependencies=[allow("monitor")]
)
def read_metrics(node: Node) -> Response:
    """In Prometheus's text format."""
    return Response(generate_latest(node.metrics.registry), media_type=CONTENT_TYPE_LATEST)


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
    return audit.page(node.database, query, *filter(None, [query.action]))


@router.get(
    "/v1/audit/export",
    tags=["audit"],
    dependencies=[allow()],
    response_class=StreamingResponse,
    responses={200: {"content": {_JSON_LINES: {}}}},
)
def export_audit(node: Node) -> StreamingResponse:
    """The whole log with a signed seal, for `fedsitl audit verify`."""
    lines = export_lines(node.database, center_secret(node.settings.state_dir))
    return StreamingResponse(lines, media_type=_JSON_LINES)
