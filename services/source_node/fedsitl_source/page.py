"""The source's one page: what would leave, approving or withdrawing it, and who has it."""

from typing import Annotated

from fastapi import Form, Query, Request, Response

from fedsitl.data.flow import Flow
from fedsitl.exchange.documents.release import Release
from fedsitl.node import audit
from fedsitl.node.storage.database import Window
from fedsitl.node.web.access import allow
from fedsitl.node.web.pages import Look, Ui, page_router
from fedsitl.node.web.parameters import Number
from fedsitl_source.node import Node
from fedsitl_source.publisher import Ask

router = page_router(allow())

_DEPARTURES = ("release.pulled", "release.sent", "release.written")


def look(center: str) -> Look:
    return Look("fedsitl_source", center, {"Release": "/release"}, ("admin",))


@router.get("/release")
def show(
    node: Node, pages: Ui, request: Request, version: Annotated[int, Query(ge=0, lt=2**31)] = 0
) -> Response:
    releases = node.releases.page(Window(), for_admin=True).items
    row = node.releases.inspect(version or releases[0].version)
    audit.record_alone(node.database, "release.read", f"release {row.version}")
    return pages.render(
        request,
        "release.html",
        row=row,
        release=Release.from_json(row.document),
        flow=Flow.model_validate(row.flow),
        releases=releases,
        out_since=node.releases.out_since(),
        file_error=node.file_error,
        departures=audit.page(node.database, Window(limit=50), _DEPARTURES),
        targets=node.targets.page(Window()).items,
    )


@router.post("/release")
def fit(
    node: Node,
    pages: Ui,
    again: Annotated[bool, Form()] = False,
    leave_out: Annotated[bool, Form()] = False,
) -> Response:
    row = node.publish_files(Ask(again, leave_out)).row
    return pages.redirect(f"/release?version={row.version}")


@router.post("/release/{version}/approve")
def approve(node: Node, pages: Ui, version: Number, digest: Annotated[str, Form()]) -> Response:
    node.releases.approve(version, digest)
    return pages.redirect(f"/release?version={version}")


@router.post("/release/{version}/withdraw")
def withdraw(node: Node, pages: Ui, version: Number) -> Response:
    node.releases.withdraw(version)
    return pages.redirect(f"/release?version={version}")
