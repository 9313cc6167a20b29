"""What surrounds every request: its id, its log line, its metrics, and a refusal's audit.

No label of a metric holds anything that a caller chose.
"""

import re
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Info, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.orm import InstrumentedAttribute, Session
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fedsitl.node import audit
from fedsitl.node.logs import Actor, acting_as, current_actor, explain, log
from fedsitl.node.storage.database import Database
from fedsitl.node.web.limits import Rate
from fedsitl.node.web.problems import problem_for, route_path
from fedsitl.version import __version__

Gauges = Callable[[], Iterable[GaugeMetricFamily]]

_REQUEST_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_ASKS = re.compile(r"/results/[^/]+/(predict|risk)$")
_PROBES = ("/healthz", "/readyz", "/metrics")
_CLIENT_LEFT = 499


@dataclass(eq=False)
class _AtEachScrape(Collector):
    gauges: Gauges

    def collect(self) -> Iterable[GaugeMetricFamily]:
        return self.gauges()


class Metrics:
    """`gauges` read the database, so every process on it reports the same state."""

    def __init__(self, gauges: Gauges) -> None:
        self.registry = registry = CollectorRegistry()
        registry.register(_AtEachScrape(gauges))
        ProcessCollector(registry=registry)
        Info("fedsitl", "The running version", registry=registry).info({"version": __version__})
        self._requests = Counter(
            "fedsitl_requests", "Requests", ["method", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "fedsitl_request_seconds", "Time to answer", ["route"], registry=registry
        )

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        known = method if method in ("GET", "POST", "PUT", "DELETE", "HEAD") else "other"
        self._requests.labels(known, route, status).inc()
        self._seconds.labels(route).observe(seconds)


def gauge(name: str, meaning: str, value: float | None) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"fedsitl_{name}", meaning, value or 0)


def gauge_by_state(
    session: Session, name: str, state: InstrumentedAttribute[Any], literal: object
) -> GaugeMetricFamily:
    counts = session.execute(select(state, func.count()).group_by(state))
    return gauge_of_states(name, dict(iter(counts)), literal)


def gauge_of_states(name: str, counts: Mapping[Any, int], literal: object) -> GaugeMetricFamily:
    """For each state of a `Literal`. Zeros too, so that an alert has a series to watch."""
    family = GaugeMetricFamily(f"fedsitl_{name}", f"The {name} in each state", labels=["state"])
    for label in get_args(literal):
        family.add_metric([label], counts.get(label, 0))
    return family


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
        changes = scope["method"] in ("POST", "PUT", "DELETE") and not _ASKS.search(path)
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
                "caller": actor.name,
                "address": actor.address,
            }
            log.info("%s %s %d", method, path, status, extra=fields)
