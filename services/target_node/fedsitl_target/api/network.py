"""/v1/sources, and the routes by which a center is invited and joins."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from fedsitl.data.schema import CenterName
from fedsitl.node.peers.messages import Acceptance, StudyOffer, Welcome, Withdrawals
from fedsitl.node.storage.database import Page
from fedsitl.node.tokens import Caller
from fedsitl.node.web.access import allow
from fedsitl.node.web.openapi import RELEASE, errors
from fedsitl.node.web.parameters import WindowQuery
from fedsitl_target.network.centers import ListedSource, Registration, SourceView
from fedsitl_target.network.invitations import InvitationRequest, NewInvitation
from fedsitl_target.node import Node

sources = APIRouter(prefix="/v1/sources", tags=["sources"])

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

joining = APIRouter(prefix="/v1", tags=["joining"])


def _check_acts_for(caller: Caller, name: str) -> None:
    if caller.role == "peer" and caller.name != name:
        raise HTTPException(403, f'This token acts for "{caller.name}" only. Use that name.')


@sources.post("", status_code=201, responses=_KNOWN | errors(409))
async def register(node: Node, caller: Peer, body: Registration, response: Response) -> SourceView:
    """Register a center and pull its release; a re-fit follows. 200 if it was known already."""
    _check_acts_for(caller, body.name)
    is_new = await run_in_threadpool(node.registry.register, body)
    response.status_code = 201 if is_new else 200
    return await node.puller.pull(body.name)


@sources.get("", dependencies=[allow("analyst")])
def list_sources(node: Node, window: WindowQuery) -> Page[ListedSource]:
    """The registered centers, by name, and whether each is out of line or holds results."""
    return node.registry.page(window)


@sources.get("/{name}")
def read_source(
    node: Node, caller: Annotated[Caller, allow("analyst", "peer")], name: Name
) -> SourceView:
    """One center's state, last contact and last error."""
    _check_acts_for(caller, name)
    return node.registry.view(name)


@sources.delete("/{name}", status_code=204, dependencies=[allow()])
def remove(node: Node, name: Name) -> None:
    """Withdraw a center; a re-fit without it follows. Earlier results stay."""
    node.registry.remove(name)


@sources.post("/{name}/refresh")
async def refresh(node: Node, caller: Peer, name: Name) -> SourceView:
    """Pull a center now, without waiting for the schedule."""
    _check_acts_for(caller, name)
    return await node.puller.pull(name)


@sources.put("/{name}/release", openapi_extra=_RELEASE_BODY, responses=errors(409))
async def push_release(node: Node, caller: Peer, name: Name, request: Request) -> SourceView:
    """Hand over a release, for a center that takes no inbound connection."""
    _check_acts_for(caller, name)
    return await run_in_threadpool(node.registry.push, name, await request.body())


@sources.post("/{name}/withdrawals")
def push_withdrawals(
    node: Node,
    caller: Peer,
    name: Name,
    body: Withdrawals,
    stays: Annotated[
        bool, Query(description="The center has a later release, and stays in")
    ] = False,
) -> SourceView:
    """Take back releases of a center. A re-fit follows if one was in use; earlier results stay."""
    _check_acts_for(caller, name)
    node.registry.take_withdrawals(name, body.versions, stays)
    return node.registry.view(name)


@joining.post("/invitations", status_code=201, dependencies=[allow()])
def invite(node: Node, body: InvitationRequest, request: Request) -> NewInvitation:
    """Make a one-time invitation for a center."""
    return node.invitations.invite(body, str(request.base_url).rstrip("/"))


@joining.get("/study", dependencies=[allow("analyst", "peer", "invited")])
async def read_study(node: Node) -> StudyOffer:
    """The study that every center must fit."""
    return StudyOffer(target=node.site.name, study=node.site.study)


@joining.post("/join", status_code=201, responses=errors(409))
def join(
    node: Node, caller: Annotated[Caller, allow("invited", admin=False)], body: Acceptance
) -> Welcome:
    """Trade an invitation's token for a place among the sources and a peer's token."""
    return node.invitations.accept(caller, body)
