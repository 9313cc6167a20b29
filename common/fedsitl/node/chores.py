"""Work that a running node repeats in the background."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress

from fedsitl.node.logs import explain


async def repeat(
    doing: str,
    chore: Callable[[], Awaitable[object]],
    seconds: float,
    sooner: asyncio.Event | None = None,
) -> None:
    """Do a chore after each rest of so many seconds, or as soon as `sooner` is set.

    A failure is logged under the name `doing`, and the chore is done again after the next rest.
    """
    sooner = sooner or asyncio.Event()
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await sooner.wait()
        sooner.clear()
        try:
            await chore()
        except Exception as error:
            explain(error, doing)


@asynccontextmanager
async def in_background(*loops: Coroutine[None, None, None]) -> AsyncIterator[None]:
    """Run the loops for as long as the block lasts."""
    tasks = list(map(asyncio.create_task, loops))
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
