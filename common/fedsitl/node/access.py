"""Who is calling, and whether that role may."""

from typing import Any

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from fedsitl.node.actor import current_actor
from fedsitl.node.database import Database
from fedsitl.node.limits import Rate
from fedsitl.node.paths import PAGES, SIGN_IN, is_page, route_path
from fedsitl.node.problems import TokenError
from fedsitl.node.sessions import Sessions
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.tokens import Caller, Role, identify

_OPEN_PATHS = ("/healthz", "/readyz", "/openapi.json", "/docs", "/", PAGES, f"{PAGES}/", SIGN_IN)
_BEARER = Security(HTTPBearer(auto_error=False))  # shows the scheme in the API's description


class Doorman:
    """Bad tokens are counted by address, and never lock out a good one behind the same proxy."""

    def __init__(self, database: Database, kind: Kind, settings: NodeSettings) -> None:
        self._database, self._kind = database, kind
        self._by_token = Rate(settings.requests_per_minute, "requests_per_minute")
        self._by_address = Rate(settings.refusals_per_minute, "refusals_per_minute")

    def admit(self, token: str) -> Caller:
        actor = current_actor()
        try:
            caller = identify(self._database, token, self._kind)
        except TokenError:
            self._by_address.count(str(actor.address))
            raise
        actor.name, actor.role = caller.name, caller.role
        self._by_token.count(str(caller.id))
        return caller


class Gate:
    """Checks the token before any body is read. A cookie opens the pages only, never the API."""

    def __init__(self, app: ASGIApp, doorman: Doorman, sessions: Sessions) -> None:
        self._app, self._doorman, self._sessions = app, doorman, sessions

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = "/" if scope["type"] == "lifespan" else route_path(scope)
        if not (path in _OPEN_PATHS or path.startswith("/static/")):
            request = HTTPConnection(scope)
            scheme, _, token = request.headers.get("authorization", "").partition(" ")
            token = token.strip() if scheme.lower() == "bearer" else ""
            if is_page(path):
                token = self._sessions.token(request) or ""
            scope["caller"] = await run_in_threadpool(self._doorman.admit, token)
        await self._app(scope, receive, send)


def allow(*roles: Role, admin: bool = True) -> Any:
    """A dependency that admits admins and these roles, and gives the `Caller`."""
    admitted = ("admin", *roles) if admin else roles

    async def check(request: Request, _credentials: object = _BEARER) -> Caller:
        caller: Caller = request.scope["caller"]
        if caller.role not in admitted:
            raise HTTPException(
                403, f"This token's role is {caller.role}. Use one for {' or '.join(admitted)}."
            )
        return caller

    return Depends(check)
