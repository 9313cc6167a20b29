"""/v1/sources"""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Path, Request, Response
from starlette.concurrency import run_in_threadpool

from fedsitl.data.schema import CenterName
from fedsitl.node.access import allow
from fedsitl.node.description import errors
from fedsitl.node.examples import RELEASE
from fedsitl.node.protocol import Withdrawals
from fedsitl.node.replies import Page, WindowQuery
from fedsitl.node.tokens import Caller
from fedsitl_target.node import Node
from fedsitl_target.sources import Registration, SourceView

router = APIRouter(prefix="/v1/sources", tags=["sources"])

Name = Annotated[CenterName, Path()]
Peer = Annotated[Caller, allow("peer")]

_KNOWN: dict[int | str, dict[str, Any]] = {
    200: {"model": SourceView, "description": "Known already"}
}
_RELEASE_BODY = {
    "requestBody": {
        "description": "A release, as `fedsitl source fit` writes it",
        "required": True,
        "content": {"application/json": {"schema": {"type": "object"}, "example": RELEASE}},
    }
}


def _own_center_only(caller: Caller, name: str) -> None:
    if caller.role == "peer" and caller.name != name:
        raise HTTPException(403, f'This token acts for "{caller.name}" only. Use that name.')


@router.post("", status_code=201, responses=_KNOWN | errors(409))
async def register(node: Node, caller: Peer, body: Registration, response: Response) -> SourceView:
    """Register a center and pull its release; a re-fit follows. 200 if it was known already."""
    _own_center_only(caller, body.name)
    is_new = await run_in_threadpool(node.registry.register, body)
    response.status_code = 201 if is_new else 200
    return await node.puller.pull(body.name)


@router.get("", dependencies=[allow("analyst")])
def list_sources(node: Node, window: WindowQuery) -> Page[SourceView]:
    """The registered centers, by name."""
    return node.registry.page(window)


@router.get("/{name}")
def read_source(
    node: Node, caller: Annotated[Caller, allow("analyst", "peer")], name: Name
) -> SourceView:
    """One center's state, last contact and last error."""
    _own_center_only(caller, name)
    return node.registry.view(name)


@router.delete("/{name}", status_code=204, dependencies=[allow()])
def remove(node: Node, name: Name) -> None:
    """Withdraw a center; a re-fit without it follows. Earlier results stay."""
    node.registry.remove(name)


@router.post("/{name}/refresh")
async def refresh(node: Node, caller: Peer, name: Name) -> SourceView:
    """Pull a center now, without waiting for the schedule."""
    _own_center_only(caller, name)
    return await node.puller.pull(name)


@router.put("/{name}/release", openapi_extra=_RELEASE_BODY, responses=errors(409))
async def push_release(node: Node, caller: Peer, name: Name, request: Request) -> SourceView:
    """Hand over a release, for a center that takes no inbound connection."""
    _own_center_only(caller, name)
    return await run_in_threadpool(node.registry.push, name, await request.body())


@router.post("/{name}/withdrawals")
def push_withdrawals(node: Node, caller: Peer, name: Name, body: Withdrawals) -> SourceView:
    """Take back releases of a center. A re-fit follows if one was in use; earlier results stay."""
    _own_center_only(caller, name)
    node.registry.take_withdrawals(name, body.versions)
    return node.registry.view(name)
