"""Who is calling, by a token or by a browser's cookie, and whether that role may."""

import base64
import hmac
from contextlib import suppress
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from fedsitl.node.errors import TokenError
from fedsitl.node.logs import current_actor
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.secret import center_secret
from fedsitl.node.tokens import Caller, Role, identify
from fedsitl.node.web.caching import Changes
from fedsitl.node.web.limits import Rate
from fedsitl.node.web.problems import PAGES, SIGN_IN, is_page, route_path

SESSION_HOURS = 8

_OPEN_PATHS = ("/healthz", "/readyz", "/openapi.json", "/docs", "/", PAGES, f"{PAGES}/", SIGN_IN)
_BEARER = Security(HTTPBearer(auto_error=False))  # shows the scheme in the API's description


class Sessions:
    def __init__(self, settings: NodeSettings, kind: Kind) -> None:
        self._key = hmac.digest(
            center_secret(settings.state_dir), f"{kind} pages".encode(), "sha256"
        )
        self._cipher = Fernet(base64.urlsafe_b64encode(self._key))
        self._path = f"{settings.prefix}{PAGES}"
        self._secure = (settings.public_url or "").startswith("https:")
        # Browsers share cookies between the ports of a host, so each node has a name of its own.
        self._name = f"fedsitl-{self._keyed('cookie')[:8]}"

    def open(self, request: HTTPConnection, response: Response, token: str) -> None:
        response.set_cookie(
            self._name,
            self._cipher.encrypt(token.encode()).decode(),
            path=self._path,
            secure=self._secure or request.url.scheme == "https",
            httponly=True,
        )

    def close(self, response: Response) -> None:
        response.delete_cookie(self._name, self._path)

    def token(self, request: HTTPConnection) -> str | None:
        with suppress(InvalidToken, ValueError):
            cookie = request.cookies.get(self._name, "")
            return self._cipher.decrypt(cookie, ttl=SESSION_HOURS * 3600).decode()
        return None

    def form_key(self, request: HTTPConnection) -> str:
        """Every form carries it, which a page of another site cannot do."""
        return self._keyed(f"form {request.cookies.get(self._name, '')}")

    def _keyed(self, text: str) -> str:
        return hmac.digest(self._key, text.encode(), "sha256").hex()


class Doorman:
    """Bad tokens are counted by address, and never lock out a good one behind the same proxy."""

    def __init__(self, database: Database, kind: Kind, settings: NodeSettings) -> None:
        self._database, self._kind = database, kind
        self._by_token = Rate(settings.requests_per_minute, "requests_per_minute")
        self._by_address = Rate(settings.refusals_per_minute, "refusals_per_minute")
        self._known: dict[str, tuple[object, Caller]] = {}

    def admit(self, token: str, stamp: object = None) -> Caller:
        try:
            caller = identify(self._database, token, self._kind)
        except TokenError:
            self._known.pop(token, None)
            self._by_address.count(str(current_actor().address))
            raise
        self._known[token] = stamp, caller
        return self._count(caller)

    def readmit(self, token: str, stamp: object) -> Caller | None:
        """Without asking the database, if that has not changed since the token was last valid."""
        then, caller = self._known.get(token, (None, None))
        if caller and then == stamp and not caller.has_expired:
            return self._count(caller)
        return None

    def _count(self, caller: Caller) -> Caller:
        actor = current_actor()
        actor.name, actor.role = caller.name, caller.role
        self._by_token.count(str(caller.id))
        return caller


class Gate:
    """Checks the token before any body is read. A cookie opens the pages only, never the API."""

    def __init__(
        self, app: ASGIApp, doorman: Doorman, sessions: Sessions, changes: Changes
    ) -> None:
        self._app, self._doorman, self._sessions, self._changes = app, doorman, sessions, changes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = "/" if scope["type"] == "lifespan" else route_path(scope)
        if not (path in _OPEN_PATHS or path.startswith("/static/")):
            request = HTTPConnection(scope)
            scheme, _, token = request.headers.get("authorization", "").partition(" ")
            token = token.strip() if scheme.lower() == "bearer" else ""
            if is_page(path):
                token = self._sessions.token(request) or ""
            stamp = scope["stamp"] = await self._changes.stamp()
            known = self._doorman.readmit(token, stamp)
            scope["caller"] = known or await run_in_threadpool(self._doorman.admit, token, stamp)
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
