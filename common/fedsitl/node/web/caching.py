"""Answering a repeated read from memory, for as long as nobody has written to the database."""

import asyncio
import hashlib
from dataclasses import dataclass
from weakref import WeakValueDictionary

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fedsitl.node.storage.database import Database
from fedsitl.node.web.parameters import REVALIDATE, is_held
from fedsitl.node.web.problems import route_path

_KEPT_BYTES = 2**26
_OVERHEAD_BYTES = 2**12  # of an entry, so that there cannot be millions of tiny ones


class Changes:
    """The database's stamp, as of a moment after it was asked for. Requests share a look."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._next: asyncio.Task[object] | None = None

    async def stamp(self) -> object:
        if self._next is None or self._next.get_loop() is not asyncio.get_running_loop():
            self._next = asyncio.create_task(self._look())
        return await asyncio.shield(self._next)

    async def _look(self) -> object:
        await asyncio.sleep(0)  # the requests that came in together all get here first
        self._next = None
        return await run_in_threadpool(self._database.stamp)


@dataclass(frozen=True)
class _Kept:
    stamp: object
    route: object
    headers: list[tuple[bytes, bytes]]
    etag: str
    body: bytes


class KeptReplies:
    """Gives each such reply an ETag. A role is served only what the route has given that role."""

    def __init__(self, app: ASGIApp, prefixes: tuple[str, ...]) -> None:
        self._app, self._prefixes = app, prefixes
        self._kept: dict[object, _Kept] = {}
        self._taken_bytes = 0
        self._turns = WeakValueDictionary[object, asyncio.Lock]()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "GET" or not route_path(scope).startswith(self._prefixes):
            return await self._app(scope, receive, send)
        asked = Headers(scope=scope)
        wants_csv = "text/csv" in asked.get("accept", "")
        key = scope["caller"].role, scope["path"], scope["query_string"], wants_csv
        # After a write many readers ask the same at once. The first works it out for them all.
        async with self._turns.setdefault(key, asyncio.Lock()):
            kept = self._kept.get(key)
            if kept is None or kept.stamp != scope["stamp"]:
                if (kept := await self._fresh(scope, receive, send)) is None:
                    return None
                self._keep(key, kept)
        scope["route"] = kept.route
        status, headers, body = 200, list(kept.headers), kept.body
        if is_held(asked, kept.etag):
            status, body = 304, b""
            headers = [(name, value) for name, value in headers if not name.startswith(b"content-")]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": body})

    def _keep(self, key: object, reply: _Kept) -> None:
        """Any write makes all that is kept stale, so a full cache just starts afresh."""
        self._kept[key] = reply
        self._taken_bytes += len(reply.body) + _OVERHEAD_BYTES
        if self._taken_bytes > _KEPT_BYTES:
            self._kept, self._taken_bytes = {}, 0

    async def _fresh(self, scope: Scope, receive: Receive, send: Send) -> _Kept | None:
        """None if the route's answer was no 200, and has been sent as it is."""
        messages: list[Message] = []

        async def keep(message: Message) -> None:
            messages.append(message)

        await self._app(scope, receive, keep)
        if messages[0]["status"] != 200:
            for message in messages:
                await send(message)
            return None
        body = b"".join(message["body"] for message in messages[1:])
        headers = MutableHeaders(scope=messages[0])
        etag = headers.get("etag") or f'"{hashlib.sha256(body).hexdigest()}"'
        headers.update({"ETag": etag, "Vary": "Accept", **REVALIDATE})
        return _Kept(scope["stamp"], scope.get("route"), headers.raw, etag, body)
