"""/v1/results"""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import HTMLResponse

from fedsitl.data.saving import csv_bytes
from fedsitl.exchange.comparison import Comparison, compare
from fedsitl.exchange.result import Result
from fedsitl.node.access import allow
from fedsitl.node.description import UNCHANGED
from fedsitl.node.replies import Level, Page, VersionName, document_reply, version_number
from fedsitl_target import queries
from fedsitl_target.node import Node
from fedsitl_target.results import ResultQuery, ResultSummary

router = APIRouter(prefix="/v1/results", tags=["results"], dependencies=[allow("analyst")])


@router.get("")
def list_results(node: Node, query: Annotated[ResultQuery, Query()]) -> Page[ResultSummary]:
    """Every version, newest first, with its trigger and any withdrawn release that it used."""
    return node.results.page(query)


@router.get("/{version}", response_model=Result, responses=UNCHANGED)
def read_result(node: Node, version: VersionName, request: Request) -> Response:
    """One result, byte for byte as it was stored."""
    return document_reply(request, *node.results.stored(version_number(version)))


@router.get(
    "/{version}/coefficients",
    response_model=queries.CoefficientReply,
    responses={200: {"content": {"text/csv": {}}}},
)
def read_coefficients(
    node: Node,
    version: VersionName,
    query: Annotated[queries.CoefficientQuery, Query()],
    request: Request,
) -> Response | queries.CoefficientReply:
    """Effects on log survival time with their intervals, as JSON or CSV."""
    result = node.results.load(version_number(version))
    accepted = "csv" if "text/csv" in request.headers.get("accept", "") else "json"
    if (query.format or accepted) == "json":
        return queries.coefficients(result, query)
    table, warnings = queries.coefficient_table(result, query)
    headers = {"Fedsitl-Warning": " ".join(warnings)} if warnings else {}
    return Response(csv_bytes(table), headers=headers, media_type="text/csv")


@router.get("/{version}/compare/{other}")
def compare_results(
    node: Node, version: VersionName, other: VersionName, tau: Level = None
) -> Comparison:
    """From one version to another: who joined or left, and how weights and effects moved."""
    before, after = (node.results.load(version_number(name)) for name in (version, other))
    return compare(before, after, tau)


@router.get("/{version}/report", response_class=HTMLResponse)
def read_report(node: Node, version: VersionName, tau: Level = None) -> str:
    """One HTML file with the figures, the cohort's flow, a methods paragraph and the provenance."""
    return node.reports.html(node.results.number(version_number(version)), tau)


@router.post("/{version}/predict")
def predict(
    node: Node, version: VersionName, body: queries.PredictionRequest
) -> queries.PredictionReply:
    """Survival quantiles for the patients sent. Nothing about them is stored or logged."""
    return queries.predict(node.results.load(version_number(version)), body)
