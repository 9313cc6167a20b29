"""The parameters that both nodes' routes take, and the reply that serves a stored document."""

from collections.abc import Mapping
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response

from fedsitl.node.storage.database import Window

VersionName = Annotated[
    str, Path(pattern=r"^(latest|[0-9]{1,9})$", description='A version number, or "latest"')
]
ResultName = Annotated[
    str,
    Path(pattern=r"^(current|latest|[0-9]{1,9})$", description='A number, "current" or "latest"'),
]
Level = Annotated[
    float | None, Query(gt=0, lt=1, description="A quantile level; by default a central one")
]
Number = Annotated[int, Path(ge=0, lt=2**31)]


WindowQuery = Annotated[Window, Query()]

REVALIDATE = {"Cache-Control": "private, no-cache"}


async def the_node(request: Request) -> Any:
    """A dependency that gives the source's or the target's node."""
    return request.app.state.node


def document_reply(request: Request, content: bytes, digest: str, status: int = 200) -> Response:
    """The stored bytes, or 304 to a reader who already holds them."""
    etag = f'"{digest}"'
    headers = {"ETag": etag, **REVALIDATE}
    if request.method == "GET" and is_held(request.headers, etag):
        return Response(status_code=304, headers=headers)
    return Response(content, status, headers, "application/json")


def is_held(headers: Mapping[str, str], etag: str) -> bool:
    tags = headers.get("if-none-match", "").split(",")
    return any(tag.strip().removeprefix("W/") in (etag, "*") for tag in tags)
