"""Completing the OpenAPI document with examples, and with every error that a route can give."""

from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from typing import Any

from fedsitl.node.errors import Problem
from fedsitl.node.web.problems import MEDIA_TYPE

MOMENT = "2026-01-15T09:30:00Z"
DIGEST = "3f9c0a1b22de" * 5 + "7c41"
STUDY = {"name": "kidney", "time_unit": "years", "landmark": 5, "taus": {"step": 0.1, "max": 0.2}}
STUDY |= {"curves": [{"name": "gfr", "domain": [0, 5]}]}
BASES = [{"curve": "gfr", "knots": [0, 5], "order": 2}]
GAMMA = [[-0.41, 0.002, 0.014], [-0.12, 0.001, 0.015]]
RELEASE = {"format_version": 3, "name": "north", "study": STUDY, "study_fingerprint": DIGEST}
RELEASE |= {"version": 1, "patients": 900, "events": 412, "bases": BASES, "taus": [0.1, 0.2]}
RELEASE |= {
    "gamma": GAMMA,
    "recipe": {"corrected": ["gfr"], "shapes": {}, "varying": True},
    "digest": DIGEST,
    "signature": {"public_key": DIGEST, "value": 2 * DIGEST},
}

_TOKEN = {"id": 4, "name": "ward-3", "role": "analyst", "node": None, "standing": "valid"}
_TOKEN |= {"created_at": MOMENT, "expires_at": None, "revoked_at": None}
SHARED: Mapping[str, object] = {
    "TokenRequest": {"name": "ward-3", "role": "analyst"},
    "TokenView": _TOKEN,
    "NewToken": _TOKEN | {"token": "fedsitl_..."},
    "Entry": {"number": 7, "at": MOMENT, "actor": "ward-3", "role": "admin", "address": "192.0.2.7"}
    | {"request_id": "8def8dfb5b584162", "action": "token.revoked", "subject": "ward-2"}
    | {"detail": "token 3, role analyst", "hash": DIGEST},
}

UNCHANGED: dict[int | str, dict[str, Any]] = {304: {"description": "As in If-None-Match"}}

_ERRORS = {
    400: "The body cannot be parsed.",
    401: "The token is missing, unknown, expired or revoked.",
    403: "The token's role may not do this, or a peer's token is another center's.",
    404: "The node holds no such thing.",
    408: "The body stopped coming.",
    409: "The request is at odds with what the node holds.",
    410: "The release was withdrawn.",
    413: "The body is too large.",
    415: "The body is not of the type that this route takes.",
    422: "A parameter, the body or the site's data are wrong. `detail` says how.",
    429: "Too many requests or waiting fits. Wait as Retry-After says.",
    500: "Something unforeseen failed. The node's log has the request's id.",
    503: "The database does not answer.",
    507: "The disk is full. Nothing was changed.",
}


def errors(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`: those of its errors that do not follow from its form."""
    return {status: {} for status in statuses}


def describe(
    generate: Callable[[], dict[str, Any]], examples: Mapping[str, object]
) -> dict[str, Any]:
    document = generate()
    schemas = document["components"]["schemas"]
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    schemas["Problem"] = Problem.model_json_schema()
    for name, example in {**SHARED, **examples}.items():
        schemas[name]["examples"] = [example]
        if page := schemas.get(f"Page_{name}_"):
            page["examples"] = [{"items": [example], "total": 1, "limit": 100, "offset": 0}]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            responses = operation["responses"]
            stated = (int(status) for status in responses if int(status) >= 400)
            for status in {*stated, *_implied(path, method, operation)}:
                responses[str(status)] = _error(status)
            operation["responses"] = dict(sorted(responses.items()))
    return document


def _implied(path: str, method: str, operation: Mapping[str, Any]) -> Iterator[int]:
    if path != "/healthz":
        yield from (500, 503)
    if "security" in operation:
        yield from (401, 403, 413, 429)
    if "{" in path:
        yield 404
    if "requestBody" in operation:
        yield from (400, 408, 422)
    if method != "get":
        yield 507


def _error(status: int) -> dict[str, Any]:
    example = Problem(title=HTTPStatus(status).phrase, status=status, detail=_ERRORS[status])
    body = {"schema": {"$ref": "#/components/schemas/Problem"}, "example": example.model_dump()}
    return {"description": _ERRORS[status], "content": {MEDIA_TYPE: body}}
