"""Errors as application/problem+json (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from fedsitl.errors import FedsitlError

MEDIA_TYPE = "application/problem+json"


class NotFoundError(FedsitlError):
    """The node holds no such thing."""


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    @app.exception_handler(FedsitlError)
    async def refused(_request: Request, error: FedsitlError) -> JSONResponse:
        return problem(404 if isinstance(error, NotFoundError) else 422, error.public)

    @app.exception_handler(HTTPException)
    async def http(_request: Request, error: HTTPException) -> JSONResponse:
        return problem(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    async def invalid(_request: Request, error: RequestValidationError) -> JSONResponse:
        # FastAPI's own reply would echo the input, which may be a token or a patient.
        found = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}." for e in error.errors()[:8])
        detail = " ".join(found).encode(errors="replace").decode()
        return problem(422, f"{detail} /openapi.json describes the request.")
