"""/v1/releases"""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel
from sqlalchemy import select

from fedsitl.exchange.release import Release
from fedsitl.node.access import allow
from fedsitl.node.replies import (
    Page,
    VersionName,
    WindowQuery,
    document_reply,
    paged,
    version_number,
)
from fedsitl_source.publisher import Publisher
from fedsitl_source.tables import ReleaseRow

router = APIRouter(prefix="/v1/releases", tags=["releases"])


class ReleaseSummary(BaseModel, from_attributes=True):
    version: int
    digest: str
    created_at: datetime


async def _publisher(request: Request) -> Publisher:
    return request.app.state.publisher


Node = Annotated[Publisher, Depends(_publisher)]


@router.get("", dependencies=[allow("peer")])
def list_releases(node: Node, window: WindowQuery) -> Page[ReleaseSummary]:
    """The published releases, newest first."""
    query = select(ReleaseRow).order_by(ReleaseRow.version.desc())
    return paged(node.database, query, window, ReleaseSummary.model_validate)


@router.get("/{version}", response_model=Release, dependencies=[allow("peer")])
def read_release(node: Node, version: VersionName, request: Request) -> Response:
    """One release. With its ETag in If-None-Match the answer is 304."""
    row = node.get(version_number(version))
    return document_reply(request, row.document, row.digest)


@router.post("", status_code=201, response_model=Release, dependencies=[allow()])
def publish(node: Node, request: Request) -> Response:
    """Read the site's files again and fit. If nothing changed: 200, with the latest release."""
    row, is_new = node.publish_files()
    return document_reply(request, row.document, row.digest, 201 if is_new else 200)
