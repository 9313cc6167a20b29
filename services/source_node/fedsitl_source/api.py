"""/v1/releases and /v1/targets, with an example for each of their schemas."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import Field

from fedsitl.data.schema import CenterName, Schema
from fedsitl.exchange.documents.release import Release
from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError
from fedsitl.node.peers.messages import STUDY_HEADER
from fedsitl.node.storage.database import Page
from fedsitl.node.tokens import Caller
from fedsitl.node.web.access import allow
from fedsitl.node.web.openapi import DIGEST, MOMENT, RELEASE, UNCHANGED, errors
from fedsitl.node.web.parameters import Number, VersionName, WindowQuery, document_reply
from fedsitl.node.web.problems import problem_for
from fedsitl_source.node import Node
from fedsitl_source.publisher import Ask
from fedsitl_source.releases import ReleaseSummary
from fedsitl_source.targets import TargetView

EXAMPLES = {
    "Release": RELEASE,
    "Approval": {"digest": DIGEST[:12]},
    "ReleaseSummary": {"version": 1, "digest": DIGEST, "state": "published"}
    | {"created_at": MOMENT, "published_at": MOMENT, "withdrawn_at": None},
    "TargetView": {"name": "small-center", "url": "https://target.example", "pulls": False}
    | {"last_contact": MOMENT, "last_error": None, "joined_at": MOMENT},
}

router = APIRouter(prefix="/v1", tags=["releases"])

Reader = Annotated[Caller, allow("peer")]


class Approval(Schema):
    digest: str = Field(max_length=64, description="Of the release that was read")


@router.get("/releases")
def list_releases(node: Node, caller: Reader, window: WindowQuery) -> Page[ReleaseSummary]:
    """Newest first. Only an admin sees those that were never published."""
    return node.releases.page(window, for_admin=caller.role == "admin")


@router.get("/releases/{version}", response_model=Release, responses=UNCHANGED | errors(410, 507))
def read_release(node: Node, caller: Reader, version: VersionName, request: Request) -> Response:
    """One release, or 410 if it was withdrawn. With its ETag in If-None-Match the answer is 304.

    An admin can read any release by its number, and so a pending one before approving it.
    """
    number = None if version == "latest" else int(version)
    action: audit.Action
    try:
        if number is not None and caller.role == "admin":
            row, action = node.releases.inspect(number), "release.read"
        else:
            row, action = node.releases.published(number), "release.pulled"
        reply = document_reply(request, row.document, row.digest)
        node.targets.hear(caller.name, request.headers.get(STUDY_HEADER, ""), row)
        if reply.status_code == 200:
            audit.record_alone(node.database, action, f"release {row.version}")
    except NotFoundError as error:
        reply = problem_for(error)
    reply.headers.update(node.releases.withdrawals().as_headers())
    return reply


@router.post(
    "/releases",
    status_code=201,
    response_model=Release,
    dependencies=[allow()],
    responses={
        200: {"model": Release, "description": "Nothing changed"},
        202: {"model": Release, "description": "It waits for approval"},
        **errors(409),
    },
)
def publish(
    node: Node,
    request: Request,
    again: Annotated[bool, Query(description="Even after a withdrawal, which this ends")] = False,
    leave_out: Annotated[
        bool, Query(description="Leave out enough patients, if it is too like an earlier release")
    ] = False,
) -> Response:
    """Read the site's files again and fit."""
    made = node.publish_files(Ask(again, leave_out))
    row, status = made.row, 201 if made.is_new else 200
    if row.state != "published":
        status = 202
    return document_reply(request, row.document, row.digest, status)


@router.post("/releases/{version}/approve", dependencies=[allow()], responses=errors(409))
def approve(node: Node, version: Number, body: Approval) -> ReleaseSummary:
    """Publish a pending release, and tell the targets."""
    return node.releases.approve(version, body.digest)


@router.delete("/releases/{version}", dependencies=[allow()])
def withdraw(node: Node, version: Number) -> ReleaseSummary:
    """Withdraw a release or turn one down. After the last published one, the center is out."""
    return node.releases.withdraw(version)


@router.get("/targets", dependencies=[allow()])
def list_targets(node: Node, window: WindowQuery) -> Page[TargetView]:
    """The targets that this center has joined, and whether its last news reached them."""
    return node.targets.page(window)


@router.delete("/targets/{name}", status_code=204, dependencies=[allow()])
def leave(node: Node, name: Annotated[CenterName, Path()]) -> None:
    """Stop telling a target, and revoke the token that it pulls with."""
    node.targets.leave(name)
