"""Errors as application/problem+json (RFC 9457), or under /ui as a page."""

from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from fedsitl.errors import FedsitlError
from fedsitl.node.errors import BusyError, NodeError, Problem, foreseen
from fedsitl.node.logs import current_actor, explain

PAGES = "/ui"
SIGN_IN = f"{PAGES}/sign-in"

MEDIA_TYPE = "application/problem+json"


def route_path(scope: Scope) -> str:
    """The path without a proxy's prefix."""
    return str(scope["path"].removeprefix(scope.get("root_path", "")))


def is_page(path: str) -> bool:
    return f"{path}/".startswith(f"{PAGES}/")


_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    503: {"Retry-After": "10"},
}


class ProblemResponse(JSONResponse):
    media_type = MEDIA_TYPE

    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        self.problem = body = Problem(
            title=HTTPStatus(status).phrase,
            status=status,
            detail=detail.encode(errors="replace").decode(),
            request_id=current_actor().request_id,
        )
        super().__init__(body.model_dump(), status, {**_HEADERS.get(status, {}), **(headers or {})})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["problem"] = self.problem  # for the audit log
        if is_page(route_path(scope)):
            page = scope["app"].state.pages.problem(Request(scope), self.problem)
            return await page(scope, receive, send)
        await super().__call__(scope, receive, send)


def problem_for(error: Exception) -> ProblemResponse:
    known = foreseen(error)
    if known is None:
        return ProblemResponse(500, explain(error, "The request"))
    status = known.status if isinstance(known, NodeError) else 422
    detail = known.public if status < 500 else explain(error, "The request")
    waiting = {"Retry-After": str(known.seconds)} if isinstance(known, BusyError) else None
    return ProblemResponse(status, detail, waiting)


def answer_with_problems(app: FastAPI) -> None:
    @app.exception_handler(FedsitlError)
    async def refused(_request: Request, error: FedsitlError) -> JSONResponse:
        return problem_for(error)

    @app.exception_handler(HTTPException)
    async def http(_request: Request, error: HTTPException) -> JSONResponse:
        return ProblemResponse(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    async def invalid(_request: Request, error: RequestValidationError) -> JSONResponse:
        # FastAPI's own reply would echo the input, which may be a token or a patient.
        found = (
            f"{'.'.join(str(part)[:60] for part in problem['loc'])}: {problem['msg']}."
            for problem in error.errors()[:8]
        )
        return ProblemResponse(422, f"{' '.join(found)} /docs describes the request.")
