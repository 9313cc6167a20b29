"""Believing the X-Forwarded headers of trusted proxies, which may be known by name."""

import asyncio
import time
from collections.abc import Sequence
from ipaddress import ip_network
from typing import Any

from starlette.types import Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from fedsitl.node.logs import log
from fedsitl.node.peers.calls import resolve

_FRESH_SECONDS = 10  # a proxy in a container gets a new address at each start
_PATIENCE_SECONDS = 2


class BehindProxies:
    def __init__(self, app: Any, trusted: Sequence[str]) -> None:
        self._app = app
        self._names = [entry for entry in trusted if not _is_address(entry)]
        self._fixed = [entry for entry in trusted if _is_address(entry)]
        self._inner: Any = ProxyHeadersMiddleware(self._app, self._fixed)
        self._found: dict[str, list[str]] = {}
        self._fresh_until = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._names and scope["type"] == "http" and time.monotonic() > self._fresh_until:
            self._fresh_until = time.monotonic() + _FRESH_SECONDS
            await asyncio.gather(*map(self._look_up, self._names))
            addresses = [address for found in self._found.values() for address in found]
            self._inner = ProxyHeadersMiddleware(self._app, self._fixed + addresses)
        await self._inner(scope, receive, send)

    async def _look_up(self, name: str) -> None:
        try:
            self._found[name] = await asyncio.wait_for(resolve(name), _PATIENCE_SECONDS)
        except (OSError, UnicodeError):
            if self._found.get(name) != []:
                log.warning("trusted_proxies names %s, which is not known. Check that name.", name)
            self._found[name] = []


def _is_address(entry: str) -> bool:
    try:
        ip_network(entry, strict=False)
    except ValueError:
        return entry == "*"
    return True
