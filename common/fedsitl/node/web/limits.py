"""Limits on what a request may cost before any route sees it: size, nesting, time and rate."""

import asyncio
import math
import re
import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from limits import RateLimitItemPerMinute
from limits.storage import MemoryStorage
from limits.strategies import FixedWindowRateLimiter
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fedsitl.node.errors import BusyError
from fedsitl.node.settings import BODY_MIB
from fedsitl.node.web.problems import ProblemResponse, is_page, route_path

DEEPEST_NESTING = 20

_FORM_MIB = 1  # up to this a form's files stay in memory, and never touch the disk
_SILENCE_SECONDS = 60
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class Rate:
    """So many requests a minute for each key, counted in this process."""

    def __init__(self, per_minute: int, setting: str) -> None:
        self._limit = RateLimitItemPerMinute(per_minute)
        self._limiter = FixedWindowRateLimiter(MemoryStorage())
        self._setting = setting

    def admits(self, key: str) -> bool:
        return self._limiter.hit(self._limit, key)

    def count(self, key: str) -> None:
        if not self.admits(key):
            reset = self._limiter.get_window_stats(self._limit, key).reset_time
            seconds = max(1, math.ceil(reset - time.time()))
            raise BusyError(
                f"That is over {self._limit.amount} requests in a minute. Wait {seconds} s, or "
                f"have this node's admin raise {self._setting}.",
                seconds,
            )


@dataclass
class BodyLimits:
    """`uploads` are the paths that take tables, to `upload_mib`. The API's others take JSON."""

    app: ASGIApp
    uploads: Collection[str]
    upload_mib: int

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        headers = Headers(scope=scope)
        is_form = headers.get("content-type", "").lower().startswith("multipart/form-data")
        is_upload = is_form and route_path(scope) in self.uploads
        if is_page(route_path(scope)):
            body = _Body(receive, _FORM_MIB, "Send one patient's values.", is_json=False)
        elif is_upload:
            body = _Body(receive, self.upload_mib, "Compress it, or raise max_upload_mib.", False)
        else:
            body = _Body(receive, BODY_MIB, "Send less at a time.", is_json=True)
        declared = headers.get("content-length", "")
        if declared.isdecimal() and int(declared[:20]) > body.mib * 2**20:
            return await ProblemResponse(413, body.too_large)(scope, receive, send)
        await self.app(scope, body.receive, send)


class _Body:
    def __init__(self, receive: Receive, mib: int, remedy: str, is_json: bool) -> None:
        self._receive, self.mib, self._is_json = receive, mib, is_json
        self._size, self._parts, self._ended = 0, list[bytes](), False
        self.too_large = f"The body is over {mib} MiB. {remedy}"

    async def receive(self) -> Message:
        if self._ended:
            return await self._receive()
        try:
            message = await asyncio.wait_for(self._receive(), _SILENCE_SECONDS)
        except TimeoutError:
            raise HTTPException(408, "The body stopped coming. Send it again.") from None
        part = message.get("body", b"")
        self._size += len(part)
        self._ended = not message.get("more_body", False)
        if self._size > self.mib * 2**20:
            raise HTTPException(413, self.too_large)
        if self._is_json:
            self._parts.append(part)
            if self._ended and nesting(b"".join(self._parts)) > DEEPEST_NESTING:
                raise HTTPException(
                    422, f"The JSON nests more than {DEEPEST_NESTING} deep. Check what was sent."
                )
        return message


def nesting(text: bytes) -> int:
    """How deep the brackets outside strings go, found without parsing."""
    marks = np.frombuffer(
        re.sub(rb"\\.", b"", text, flags=re.DOTALL).translate(None, _NOT_STRUCTURE), np.uint8
    )
    outside = marks[~np.logical_xor.accumulate(marks == ord('"'))]
    steps = np.isin(outside, list(b"[{")).astype(np.int8) - np.isin(outside, list(b"]}"))
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0))
