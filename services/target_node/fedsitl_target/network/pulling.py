"""Fetching releases from the sources, side by side."""

import asyncio
from typing import NamedTuple

from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt
from tenacity.wait import wait_random_exponential

from fedsitl.errors import FedsitlError, NewerFormatError
from fedsitl.node.addresses import AddressError
from fedsitl.node.logs import explain
from fedsitl.node.peers.calls import Outbound, Reply, UnreachableError, refusal_in_between
from fedsitl.node.peers.messages import STUDY_HEADER, Withdrawals
from fedsitl.node.settings import NodeSettings
from fedsitl_target.network.centers import Address, Registry, SourceView
from fedsitl_target.tables import SourceState

# How long a request that starts a pull waits to report its outcome.
_PATIENCE_SECONDS = 1.5


class Outcome(NamedTuple):
    state: SourceState
    error: str | None = None
    answered: bool = True


class Puller:
    """Each center has a pull of its own, so a slow one holds up no other."""

    def __init__(self, registry: Registry, settings: NodeSettings) -> None:
        self._registry = registry
        self._attempts = settings.pull_attempts
        self._outbound = Outbound(settings, registry.guard)
        self._pulls: dict[str, asyncio.Task[None]] = {}

    async def pull_all(self) -> None:
        """Start a pull for each center that has none under way."""
        try:
            addresses = await asyncio.to_thread(self._registry.addresses)
        except Exception as error:
            explain(error, "Listing the sources")
            return
        for address in addresses:
            if address.name not in self._pulls or self._pulls[address.name].done():
                self._start(address)

    async def pull(self, name: str) -> SourceView:
        """Pull one center now and give its state. A slow pull goes on after this returns."""
        going_on = False
        for address in await asyncio.to_thread(self._registry.addresses, name):
            await asyncio.wait([self._start(address)], timeout=_PATIENCE_SECONDS)
            going_on = not self._pulls[name].done()  # another request may have started it anew
        view = await asyncio.to_thread(self._registry.view, name)
        return view.model_copy(update={"pulling": going_on})

    async def close(self) -> None:
        for task in self._pulls.values():
            task.cancel()
        await asyncio.gather(*self._pulls.values(), return_exceptions=True)

    def _start(self, address: Address) -> asyncio.Task[None]:
        if earlier := self._pulls.get(address.name):
            earlier.cancel()
        self._pulls[address.name] = asyncio.create_task(self._pull(address))
        return self._pulls[address.name]

    async def _pull(self, address: Address) -> None:
        try:
            if outcome := await self._outcome(address):
                await asyncio.to_thread(self._registry.note, address, *outcome)
        except Exception as error:  # this node's own fault, so the center's state stands
            explain(error, f"Pulling {address.name}")

    async def _outcome(self, address: Address) -> Outcome | None:
        """The state to record, or None if a release was taken."""
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(UnreachableError),
            stop=stop_after_attempt(self._attempts),
            wait=wait_random_exponential(multiplier=0.25, max=10),
            reraise=True,
        )
        try:
            reply: Reply = await retrying(self._fetch, address)
            return await asyncio.to_thread(self._take, address, reply)
        except UnreachableError as error:
            return Outcome("unreachable", error.public, answered=False)
        except AddressError as error:
            return Outcome("refused", error.public, answered=False)
        except NewerFormatError as error:
            return Outcome("incompatible", error.public)
        except FedsitlError as error:
            return Outcome("refused", error.public)

    async def _fetch(self, address: Address) -> Reply:
        headers = {"If-None-Match": address.etag} if address.etag else {}
        headers[STUDY_HEADER] = self._registry.study.fingerprint
        url = f"{address.url}/v1/releases/latest"
        reply = await self._outbound.call("GET", url, address.token, headers=headers)
        if reply.may_pass:
            raise UnreachableError(f"It answered {reply.status}. Look at that node's log.")
        return reply

    def _take(self, address: Address, reply: Reply) -> Outcome | None:
        status, withdrawals = reply.status, Withdrawals.in_headers(reply.headers)
        if withdrawals and withdrawals.versions:
            self._registry.pulled_withdrawals(address, withdrawals.versions, status == 410)
        if status == 200:
            self._registry.pulled(address, reply.content, reply.etag)
            return None
        if status == 304 and address.etag:
            return Outcome("ok")
        if status == 410 and withdrawals and withdrawals.versions:
            return Outcome("withdrawn")
        if status == 404 and withdrawals:
            return Outcome(
                "never_seen", "It has no release yet. Its admin may have to approve one."
            )
        if status in (401, 403) and not reply.problem:
            return Outcome("unreachable", refusal_in_between(status), answered=False)
        if status in (401, 403):
            reason = f"It does not accept the token ({status}). Register it with a new one."
            return Outcome("refused", reason)
        if 300 <= status < 400:
            reason = f"It redirects ({status}), which is never followed. Correct the url."
            return Outcome("refused", reason)
        reason = f"It answered {status}. Check that the url is a source node's root."
        return Outcome("unreachable", reason, answered=False)
