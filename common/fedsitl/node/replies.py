"""The shapes of reply that both nodes use: pages of a list, and stored documents."""

from collections.abc import Callable
from itertools import count
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import Select, func, select

from fedsitl.node.database import Database

Item = TypeVar("Item")

_LARGEST_PAGE = 1000

VersionName = Annotated[
    str, Path(pattern=r"^(latest|[0-9]{1,9})$", description='A version number, or "latest"')
]


Level = Annotated[
    float | None, Query(gt=0, lt=1, description="A quantile level; by default a central one")
]
Number = Annotated[int, Path(ge=0, lt=2**31)]


class Window(BaseModel):
    limit: int = Field(default=100, ge=1, le=_LARGEST_PAGE)
    offset: int = Field(default=0, ge=0, lt=2**31)


WindowQuery = Annotated[Window, Query()]


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    limit: int
    offset: int


def paged(
    database: Database, query: Select[Any], window: Window, view: Callable[[Any], Item]
) -> Page[Item]:
    with database.reading() as session:
        rows = session.scalars(query.limit(window.limit).offset(window.offset))
        items = list(map(view, rows))
        total = len(items)
        if window.offset or total == window.limit:
            total = session.scalar(select(func.count()).select_from(query.subquery())) or 0
    return Page(items=items, total=total, limit=window.limit, offset=window.offset)


def every(page: Callable[[Window], Page[Item]]) -> list[Item]:
    """The items of all pages."""
    items: list[Item] = []
    for offset in count(0, _LARGEST_PAGE):
        found = page(Window(limit=_LARGEST_PAGE, offset=offset))
        items += found.items
        if offset + _LARGEST_PAGE >= found.total:
            break
    return items


def version_number(name: str) -> int | None:
    """None for the latest."""
    return None if name == "latest" else int(name)


def document_reply(request: Request, content: bytes, digest: str, status: int = 200) -> Response:
    """The stored bytes, or 304 to a reader who already holds them."""
    etag = f'"{digest}"'
    headers = {"ETag": etag, "Cache-Control": "private, no-cache"}
    held = {
        tag.strip().removeprefix("W/")
        for tag in request.headers.get("if-none-match", "").split(",")
    }
    if request.method == "GET" and held & {etag, "*"}:
        return Response(status_code=304, headers=headers)
    return Response(content, status, headers, "application/json")
