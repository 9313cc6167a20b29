"""A result, the history of results, and two compared."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response

from fedsitl.data.saving import csv_bytes
from fedsitl.exchange.queries.comparison import compare
from fedsitl.node.web.access import allow
from fedsitl.node.web.pages import Ui, page_router
from fedsitl.node.web.parameters import Level, VersionName
from fedsitl.reporting.figures.effects import draw_effect
from fedsitl.reporting.figures.style import image
from fedsitl.result import Result
from fedsitl_target.analysis.results import ResultQuery
from fedsitl_target.node import Node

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
    number = node.results.number(version)
    sections, notices = node.results.sections(number, tau), node.results.notices(number)
    return pages.render(request, "result.html", s=sections, notices=notices, latest=latest)


@router.get("/results/{version}/report")
def report(node: Node, version: VersionName, tau: Level = None) -> Response:
    number = node.results.number(version)
    return _download(
        node.results.report(number, tau).encode(), f"result-{number}.html", "text/html"
    )


@router.get("/results/{version}/coefficients")
def coefficients(node: Node, version: VersionName) -> Response:
    fitted = node.results.load(version)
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
        main, other = ((f"Result {r.version}", r.answers.band(curve.name, tau)) for r in (new, old))
        figures[curve.name] = image(
            partial(draw_effect, study=new.study, curve=curve, main=main, other=other)
        )
    return figures


def _download(content: bytes, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, headers=headers, media_type=media_type)
