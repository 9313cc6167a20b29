"""The parts of a target, for its service and its commands alike."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from datetime import UTC
from typing import Annotated

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from fastapi import Depends, FastAPI
from prometheus_client.core import GaugeMetricFamily

from fedsitl.data.site import Site
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.web.monitoring import gauge, gauge_by_state
from fedsitl.node.web.parameters import the_node
from fedsitl_target.analysis.cohorts import Cohorts
from fedsitl_target.analysis.fits import Fits
from fedsitl_target.analysis.results import Results
from fedsitl_target.analysis.worker import Refitter
from fedsitl_target.network.centers import Registry
from fedsitl_target.network.invitations import Invitations
from fedsitl_target.network.pulling import Puller
from fedsitl_target.tables import PART, FitRow, FitState, SourceRow, SourceState


class TargetNode:
    kind: Kind = "target"

    def __init__(self, site: Site, settings: NodeSettings) -> None:
        self.site = site
        self.settings = settings
        self.database = database = Database(settings, PART)
        wake = threading.Event()
        self.cohorts = Cohorts(site, database, wake.set)
        self.registry = Registry(site, settings, database, wake.set)
        self.invitations = Invitations(site, settings, database, self.registry)
        self.fits = Fits(site, database, wake.set)
        self.results = Results(database)
        self.puller = Puller(self.registry, settings)
        self.refitter = Refitter(
            database, self.fits, self.cohorts, self.registry, wake, settings.threads
        )

    def adopt_site(self) -> None:
        """Take the site's cohort, study and settings as those to fit. Only the service does."""
        self.cohorts.start()
        self.registry.start()
        self.fits.start()

    @asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        scheduler = AsyncIOScheduler(timezone=UTC, job_defaults={"misfire_grace_time": None})
        for job in (self.puller.pull_all, self.cohorts.watch):
            scheduler.add_job(job, "interval", seconds=self.settings.poll_seconds)
        self.refitter.start()
        await self.puller.pull_all()
        scheduler.start()
        try:
            yield
        finally:
            scheduler.shutdown(wait=False)
            await self.puller.close()
            await asyncio.to_thread(self.refitter.stop)
            self.database.close()

    def gauges(self) -> Iterator[GaugeMetricFamily]:
        with self.database.reading() as session:
            yield gauge_by_state(session, "sources", SourceRow.state, SourceState)
            yield gauge_by_state(session, "fits", FitRow.state, FitState)
            yield gauge("result_version", "The latest result", self.results.latest())


Node = Annotated[TargetNode, Depends(the_node)]
