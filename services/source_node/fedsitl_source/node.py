"""The parts of a source, for its service and its commands alike."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Annotated

from fastapi import Depends, FastAPI
from prometheus_client.core import GaugeMetricFamily
from sqlalchemy import func, select

from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site, SiteFile
from fedsitl.node.addresses import Guard
from fedsitl.node.logs import explain, log
from fedsitl.node.peers.calls import Outbound
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.web.monitoring import gauge, gauge_by_state
from fedsitl.node.web.parameters import the_node
from fedsitl_source.publisher import Publisher
from fedsitl_source.releases import Releases
from fedsitl_source.tables import PART, ReleaseRow, ReleaseState, TargetRow
from fedsitl_source.targets import Courier, Targets


class SourceNode:
    kind: Kind = "source"

    def __init__(self, site_path: Path, settings: NodeSettings) -> None:
        self.site_path = site_path
        self.settings = settings
        # Only this center's own admin says which targets it calls.
        guard = Guard(plain_http=settings.call_plain_http, loopback=True, private=True)
        self.outbound = Outbound(settings, guard)
        self.database = Database(settings, PART)
        self.publisher = Publisher(settings, self.database, self._changed)
        self.releases = Releases(self.database, self._changed)
        self.targets = Targets(self.database)
        self.courier = Courier(SiteFile.load(site_path).name, self.database, self.outbound)
        self._news = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None

    def publish_files(self, again: bool = False) -> tuple[ReleaseRow, bool]:
        """Read the site's files as they are now, and publish them."""
        site = Site.load(self.site_path)
        cohort = read_cohort(site)
        log.info("Cohort: %s", "; ".join(cohort.flow.lines()))
        return self.publisher.publish(site, cohort, again)

    @asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        self._loop = asyncio.get_running_loop()
        rounds = asyncio.create_task(self._keep_targets_told())
        try:
            yield
        finally:
            self._loop = None
            rounds.cancel()
            await asyncio.wait([rounds])
            self.database.close()

    def gauges(self) -> Iterator[GaugeMetricFamily]:
        with self.database.reading() as session:
            yield gauge_by_state(session, "releases", ReleaseRow.state, ReleaseState)
            failing = session.scalar(select(func.count(TargetRow.last_error)))
            yield gauge("targets_failing", "Targets that the last news did not reach", failing)

    def _changed(self) -> None:
        if loop := self._loop:
            loop.call_soon_threadsafe(self._news.set)

    async def _keep_targets_told(self) -> None:
        while True:
            self._news.clear()
            try:
                for target in await self.courier.deliver():
                    if target.last_error:
                        log.warning("Telling %s failed: %s", target.name, target.last_error)
            except Exception as error:
                explain(error, "Telling the targets")
            with suppress(TimeoutError):
                async with asyncio.timeout(self.settings.poll_seconds):
                    await self._news.wait()


Node = Annotated[SourceNode, Depends(the_node)]
