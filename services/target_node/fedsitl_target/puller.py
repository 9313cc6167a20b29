"""Fetching releases from the sources, side by side."""

import asyncio
from dataclasses import dataclass

import httpx
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt
from tenacity.wait import wait_random_exponential

from fedsitl.errors import DocumentError
from fedsitl.node.logs import explain
from fedsitl.node.settings import NodeSettings
from fedsitl_target.registry import Registry, read_release
from fedsitl_target.sources import Address, SourceView
from fedsitl_target.tables import SourceState

# How long a request that starts a pull waits to report its outcome.
_PATIENCE_SECONDS = 1.5


@dataclass
class PullError(Exception):
    state: SourceState
    reason: str


class PassingPullError(PullError):
    """A failure that another attempt may not meet."""


class Puller:
    """Each center has a pull of its own, so a slow one holds up no other."""

    def __init__(self, registry: Registry, settings: NodeSettings) -> None:
        self._registry = registry
        self._settings = settings
        self._client = httpx.AsyncClient(
            timeout=None,  # `_attempt` bounds the whole exchange, which also ends a trickle
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=0),
            headers={"Accept-Encoding": "identity"},
        )
        self._pulls: dict[str, asyncio.Task[None]] = {}

    async def pull_all(self) -> None:
        """Start a pull for each center that has none under way."""
        for address in await asyncio.to_thread(self._registry.addresses):
            if address.name not in self._pulls or self._pulls[address.name].done():
                self._start(address)

    async def pull(self, name: str) -> SourceView:
        """Pull one center now and give its state. A slow pull goes on after this returns."""
        for address in await asyncio.to_thread(self._registry.addresses, name):
            await asyncio.wait([self._start(address)], timeout=_PATIENCE_SECONDS)
        return await asyncio.to_thread(self._registry.view, name)

    async def close(self) -> None:
        for task in self._pulls.values():
            task.cancel()
        await asyncio.gather(*self._pulls.values(), return_exceptions=True)
        await self._client.aclose()

    def _start(self, address: Address) -> asyncio.Task[None]:
        if earlier := self._pulls.get(address.name):
            earlier.cancel()
        self._pulls[address.name] = asyncio.create_task(self._pull(address))
        return self._pulls[address.name]

    async def _pull(self, address: Address) -> None:
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(PassingPullError),
            stop=stop_after_attempt(self._settings.pull_attempts),
            wait=wait_random_exponential(multiplier=0.25, max=10),
            reraise=True,
        )
        try:
            await retrying(self._attempt, address)
        except PullError as error:
            await asyncio.to_thread(self._registry.note, address, error.state, error.reason)
        except Exception as error:
            reason = explain(error, f"Pulling {address.name}")
            await asyncio.to_thread(self._registry.note, address, "unreachable", reason)

    async def _attempt(self, address: Address) -> None:
        seconds = self._settings.pull_timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                content, etag = await self._fetch(address)
        except TimeoutError:
            reason = f"It gave no whole answer in {seconds:g} s. Check that its node is running."
            raise PassingPullError("unreachable", reason) from None
        except DocumentError as error:
            raise PullError("refused", error.public) from None
        except httpx.HTTPError as error:
            cause = f": {error}" if isinstance(error, httpx.ConnectError) else ""
            reason = f"{type(error).__name__}{cause}. Check the url, and that its node is running."
            raise PassingPullError("unreachable", reason) from None
        if content is None:
            await asyncio.to_thread(self._registry.note, address, "ok")
        else:
            await asyncio.to_thread(self._registry.pulled, address, content, etag)

    async def _fetch(self, address: Address) -> tuple[bytes | None, str | None]:
        """The latest release and its ETag; no content if it is the one already held."""
        headers = {"Authorization": f"Bearer {address.token}"}
        if address.etag:
            headers["If-None-Match"] = address.etag
        url = f"{address.url}/v1/releases/latest"
        async with self._client.stream("GET", url, headers=headers) as response:
            if response.status_code == 304 and address.etag:
                return None, address.etag
            _check_status(response.status_code)
            content = await read_release(response.aiter_raw())
            etag = response.headers.get("etag", "")
            return content, etag if etag.isascii() and 0 < len(etag) <= 200 else None


def _check_status(status: int) -> None:
    if status in (401, 403):
        raise PullError(
            "refused",
            f"It does not accept the token ({status}). Register it with one of its peer tokens.",
        )
    if status >= 500 or status == 429:
        raise PassingPullError("unreachable", f"It answered {status}. Look at that node's log.")
    if status != 200:
        raise PullError(
            "unreachable", f"It answered {status}. Check that the url is the root of a source node."
        )
