"""Who is calling, and whether that role may."""

from typing import Any

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from fedsitl.node.actor import current_actor
from fedsitl.node.database import Database
from fedsitl.node.limits import Rate, route_path
from fedsitl.node.problems import TokenError, problem_for
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.tokens import Caller, Role, identify

OPEN_PATHS = frozenset({"/healthz", "/readyz", "/openapi.json", "/docs"})

_BEARER = Security(HTTPBearer(auto_error=False))  # shows the scheme in the API's description


class Gate:
    """Checks the token and its rate before any body is read.

    Bad tokens are counted by address, and never lock out a good token behind the same proxy.
    """

    def __init__(
        self, app: ASGIApp, database: Database, kind: Kind, settings: NodeSettings
    ) -> None:
        self._app, self._database, self._kind = app, database, kind
        self._by_token = Rate(settings.requests_per_minute, "requests_per_minute")
        self._by_address = Rate(settings.refusals_per_minute, "refusals_per_minute")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_open = scope["type"] == "lifespan" or route_path(scope) in OPEN_PATHS
        answer = self._app if is_open else await self._answer(scope)
        await answer(scope, receive, send)

    async def _answer(self, scope: Scope) -> ASGIApp:
        actor = current_actor()
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        token = token.strip() if scheme.lower() == "bearer" else ""
        try:
            caller = await run_in_threadpool(identify, self._database, token, self._kind)
        except TokenError as error:
            if not self._by_address.admits(str(actor.address)):
                return self._by_address.refusal(str(actor.address))
            return problem_for(error)
        scope["caller"], actor.name, actor.role = caller, caller.name, caller.role
        if not self._by_token.admits(str(caller.id)):
            return self._by_token.refusal(str(caller.id))
        return self._app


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
