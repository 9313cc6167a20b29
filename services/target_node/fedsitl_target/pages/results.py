"""A result, the history of results, and two compared."""

from functools import partial
from typing import Annotated

import numpy as np
from fastapi import Query, Request, Response

from fedsitl.data.saving import csv_bytes
from fedsitl.exchange.comparison import compare
from fedsitl.exchange.result import Result
from fedsitl.figures.effects import draw_effect
from fedsitl.figures.style import image
from fedsitl.node.access import allow
from fedsitl.node.pages import Ui, page_router
from fedsitl.node.replies import Level, VersionName, version_number
from fedsitl_target.node import Node
from fedsitl_target.results import ResultQuery

router = page_router(allow("analyst"))

Version = Annotated[int, Query(ge=0, lt=2**31)]

_HISTORY_PAGE = 50


@router.get("/results/{version}")
def result(
    node: Node, pages: Ui, request: Request, version: VersionName, tau: Level = None
) -> Response:
    latest = node.results.latest()
    if not latest:
        return pages.redirect("/network")
    number = node.results.number(version_number(version))
    sections, notices = node.reports.sections(number, tau), node.reports.notices(number)
    return pages.render(request, "result.html", s=sections, notices=notices, latest=latest)


@router.get("/results/{version}/report")
def report(node: Node, version: VersionName, tau: Level = None) -> Response:
    number = node.results.number(version_number(version))
    return _download(node.reports.html(number, tau).encode(), f"result-{number}.html", "text/html")


@router.get("/results/{version}/coefficients")
def coefficients(node: Node, version: VersionName) -> Response:
    fitted = node.results.load(version_number(version))
    table = fitted.answers.with_statuses(fitted.answers.coefficients(None, fitted.study.grid))
    return _download(csv_bytes(table), f"coefficients-{fitted.version}.csv", "text/csv")


@router.get("/history")
def history(node: Node, pages: Ui, request: Request, offset: Version = 0) -> Response:
    page = node.results.page(ResultQuery(limit=_HISTORY_PAGE, offset=offset))
    return pages.render(request, "history.html", page=page)


@router.get("/compare")
def comparison(
    node: Node, pages: Ui, request: Request, before: Version, after: Version, tau: Level = None
) -> Response:
    old, new = node.results.load(before), node.results.load(after)
    compared = compare(old, new, tau)
    figures = _moves(old, new, compared.tau) if compared.terms else {}
    return pages.render(request, "compare.html", c=compared, old=old, new=new, figures=figures)


def _moves(old: Result, new: Result, tau: float) -> dict[str, str]:
    figures = {}
    for curve in new.study.curves:
        main, other = (
            (
                f"Result {r.version}",
                r.answers.coefficients(curve.name, np.array([tau]), simultaneous=True),
            )
            for r in (new, old)
        )
        figures[curve.name] = image(
            partial(draw_effect, study=new.study, curve=curve, main=main, other=other)
        )
    return figures


def _download(content: bytes, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, headers=headers, media_type=media_type)
