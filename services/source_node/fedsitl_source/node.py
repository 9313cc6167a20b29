"""The parts of a source, for its service and its commands alike."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated

from fastapi import Depends, FastAPI
from prometheus_client.core import GaugeMetricFamily
from sqlalchemy import func, select

from fedsitl.data.cohort import Cohort
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site, SiteFile
from fedsitl.errors import FedsitlError
from fedsitl.node.addresses import Guard
from fedsitl.node.chores import in_background, repeat
from fedsitl.node.errors import WithdrawnError
from fedsitl.node.logs import explain, log
from fedsitl.node.owner import open_database
from fedsitl.node.peers.calls import Outbound
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.watching import Files
from fedsitl.node.web.monitoring import gauge, gauge_by_state
from fedsitl.node.web.parameters import the_node
from fedsitl_source.courier import Courier
from fedsitl_source.publisher import Ask, Publication, Publisher
from fedsitl_source.releases import Releases, out_since
from fedsitl_source.tables import PART, ReleaseRow, ReleaseState, TargetRow
from fedsitl_source.targets import Targets


class SourceNode:
    kind: Kind = "source"

    def __init__(self, site_path: Path, settings: NodeSettings) -> None:
        self.site_path = site_path
        self.settings = settings
        # Only this center's own admin says which targets it calls.
        guard = Guard(plain_http=settings.call_plain_http, loopback=True, private=True)
        self.outbound = Outbound(settings, guard)
        self.database = open_database(site_path, settings, PART)
        self.publisher = Publisher(settings, self.database, self._changed)
        self.releases = Releases(self.database, self._changed)
        self.targets = Targets(self.database)
        self.courier = Courier(site_path, self.database, self.outbound)
        self.file_error: str | None = None
        self._files = Files(site_path, settings)
        self._followed: tuple[SiteFile, str] | None = None
        self._news = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None

    def read_files(self) -> tuple[Site, Cohort]:
        """As they are now, unless an export is still writing them."""
        with self._files.reading():
            site = Site.load(self.site_path)
            return site, read_cohort(site)

    def publish_files(self, ask: Ask) -> Publication:
        return self._publish(*self.read_files(), ask)

    def _publish(self, site: Site, cohort: Cohort, ask: Ask) -> Publication:
        log.info("Cohort: %s", "; ".join(cohort.flow.lines()))
        published = self.publisher.publish(site, cohort, ask)
        self.file_error = None
        return published

    def follow_files(self) -> None:
        """Publish with nobody looking. If that fails, the earlier releases stand as they are."""
        followed, self._followed = self._followed, None
        try:
            site, cohort = self.read_files()
            self._followed = site.spec, cohort.digest
            if site.has_queries and self._followed == followed:
                return  # or each look at the database would add the same refusal to the audit log
            row = self._publish(site, cohort, Ask(automatic=True)).row
        except WithdrawnError as error:  # an admin's decision, and no fault of the files
            self.file_error = None
            log.warning("%s", error)
        except Exception as error:
            self.file_error = explain(error, "Publishing")
            if not isinstance(error, FedsitlError):
                self._followed = None
                self._files.forget()
        else:
            if row.state != "published":
                log.warning(
                    "Release %d waits for an admin. %s", row.version, row.waits_because or ""
                )

    @asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        seconds = self.settings.poll_seconds
        loops = [repeat("Telling the targets", self.courier.deliver, seconds, self._news)]
        if self.settings.watch_files:
            loops.append(repeat("Watching the files", self._watch_files, seconds))
        self._loop = asyncio.get_running_loop()
        self._news.set()
        try:
            async with in_background(*loops):
                yield
        finally:
            self._loop = None
            self.database.close()

    def gauges(self) -> Iterator[GaugeMetricFamily]:
        with self.database.reading() as session:
            yield gauge_by_state(session, "releases", ReleaseRow.state, ReleaseState)
            failing = session.scalar(select(func.count(TargetRow.last_error)))
            yield gauge("withdrawn", "Whether this center has withdrawn", bool(out_since(session)))
            yield gauge("targets_failing", "Targets that the last news did not reach", failing)
        yield gauge("files_failing", "Whether the files gave no release", bool(self.file_error))

    def _changed(self) -> None:
        if loop := self._loop:
            loop.call_soon_threadsafe(self._news.set)

    async def _watch_files(self) -> None:
        if await asyncio.to_thread(self._files.are_due):
            await asyncio.to_thread(self.follow_files)


Node = Annotated[SourceNode, Depends(the_node)]
