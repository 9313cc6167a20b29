"""/v1/invitations, /v1/study and /v1/join"""

from typing import Annotated

from fastapi import APIRouter, Request

from fedsitl.node.access import allow
from fedsitl.node.description import errors
from fedsitl.node.protocol import Acceptance, StudyOffer, Welcome
from fedsitl.node.tokens import Caller
from fedsitl_target.invitations import InvitationRequest, NewInvitation
from fedsitl_target.node import Node

router = APIRouter(prefix="/v1", tags=["joining"])


@router.post("/invitations", status_code=201, dependencies=[allow()])
def invite(node: Node, body: InvitationRequest, request: Request) -> NewInvitation:
    """Make a one-time invitation for a center."""
    return node.invitations.invite(body, str(request.base_url).rstrip("/"))


@router.get("/study", dependencies=[allow("analyst", "peer", "invited")])
async def read_study(node: Node) -> StudyOffer:
    """The study that every center must fit."""
    return StudyOffer(target=node.site.name, study=node.site.study)


@router.post("/join", status_code=201, responses=errors(409))
def join(
    node: Node, caller: Annotated[Caller, allow("invited", admin=False)], body: Acceptance
) -> Welcome:
    """Trade an invitation's token for a place among the sources and a peer's token."""
    return node.invitations.accept(caller, body)
