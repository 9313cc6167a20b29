"""What surrounds every request: its id, its log line, its metrics, and a refusal's audit."""

import re
import secrets
import time

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fedsitl.node import audit
from fedsitl.node.actor import Actor, acting_as, current_actor
from fedsitl.node.database import Database
from fedsitl.node.limits import Rate
from fedsitl.node.logs import explain, log
from fedsitl.node.metrics import Metrics
from fedsitl.node.paths import route_path
from fedsitl.node.problems import problem_for

_REQUEST_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_PROBES = ("/healthz", "/readyz", "/metrics")
_CLIENT_LEFT = 499


class Observer:
    def __init__(self, app: ASGIApp, database: Database, metrics: Metrics, prefix: str) -> None:
        self._app, self._database, self._metrics, self._prefix = app, database, metrics, prefix
        self._floods = Rate(1, "")  # a flood of requests makes one entry a minute

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if scope["path"] == self._prefix:
            scope["path"] += "/"
        if not scope["path"].startswith(f"{self._prefix}/"):  # some proxies strip it
            scope["path"] = self._prefix + scope["path"]
        scope["root_path"] = self._prefix
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        address = scope["client"][0] if scope.get("client") else None
        with acting_as(Actor("unknown", address=address, request_id=request_id)):
            started = time.perf_counter()
            status = await self._answer(scope, receive, send, request_id)
            self._report(scope, status, time.perf_counter() - started)

    async def _answer(self, scope: Scope, receive: Receive, send: Send, request_id: str) -> int:
        status = None

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers.update({"X-Request-ID": request_id, "X-Content-Type-Options": "nosniff"})
                headers.setdefault("Cache-Control", "no-store")
                await self._audit_refusal(scope, status)
            await send(message)

        try:
            await self._app(scope, receive, sending)
        except ClientDisconnect:
            pass
        except Exception as error:  # caught here, as the server would log its text
            answer = problem_for(error)
            if status is None:
                await answer(scope, receive, sending)
        return status or _CLIENT_LEFT

    async def _audit_refusal(self, scope: Scope, status: int) -> None:
        """Every refusal of access or of a change. What is wrong with a prediction is not kept."""
        actor, path = current_actor(), route_path(scope)
        changes = scope["method"] in ("POST", "PUT", "DELETE") and not path.endswith("/predict")
        if status == 429:
            kept = self._floods.admits(f"{actor.name} {actor.address}")
        elif actor.role is None:  # no rate bounds a stranger's other mistakes
            kept = status == 401
        else:
            kept = status in (401, 403) or (changes and 400 <= status < 500)
        if not kept or (problem := scope.get("problem")) is None:
            return
        subject, detail = f"{scope['method']} {path}", f"{status} {problem.detail}"
        try:
            await run_in_threadpool(
                audit.record_alone, self._database, "request.refused", subject, detail
            )
        except Exception as error:
            explain(error, "Auditing a refusal")

    def _report(self, scope: Scope, status: int, seconds: float) -> None:
        """The query string is never logged."""
        actor, path, method = current_actor(), audit.printable(route_path(scope)), scope["method"]
        self._metrics.count(method, getattr(scope.get("route"), "path", "none"), status, seconds)
        if status != 200 or path not in _PROBES:
            fields = {
                "method": method,
                "path": path,
                "status": status,
                "seconds": round(seconds, 4),
            }
            fields |= {"caller": actor.name, "address": actor.address}
            log.info("%s %s %d", method, path, status, extra=fields)
