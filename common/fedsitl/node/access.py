"""Who is calling, and whether that role may."""

from dataclasses import dataclass
from typing import Any

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from fedsitl.node.database import Database
from fedsitl.node.logs import explain
from fedsitl.node.problems import problem
from fedsitl.node.tokens import Caller, Role, identify

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/openapi.json", "/docs"})

_BEARER = Security(HTTPBearer(auto_error=False))  # shows the scheme in the API's description


@dataclass
class Gate:
    """Checks the token before any body is read, and keeps a crash's text out of the log."""

    app: ASGIApp
    database: Database

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        try:
            answer = self.app if await self._admits(scope) else _unauthorised()
            await answer(scope, receive, send)
        except Exception as error:
            await problem(500, explain(error, "The request"))(scope, receive, send)

    async def _admits(self, scope: Scope) -> bool:
        if scope["path"] in OPEN_PATHS:
            return True
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return False
        scope["caller"] = await run_in_threadpool(identify, self.database, token.strip())
        return scope["caller"] is not None


def allow(*roles: Role) -> Any:
    """A dependency that admits admins and these roles, and gives the `Caller`."""

    async def check(request: Request, _credentials: object = _BEARER) -> Caller:
        caller: Caller = request.scope["caller"]
        if caller.role not in ("admin", *roles):
            needed = " or ".join(("admin", *roles))
            raise HTTPException(403, f"This token's role is {caller.role}. Use one for {needed}.")
        return caller

    return Depends(check)


def _unauthorised() -> ASGIApp:
    return problem(
        401,
        "The token is missing or unknown. Send `Authorization: Bearer <token>`, with one that this "
        "node's admin made with `fedsitl token create`.",
        {"WWW-Authenticate": "Bearer"},
    )
