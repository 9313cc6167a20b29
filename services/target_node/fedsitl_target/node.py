"""The parts of a target, for its service and its commands alike."""

import asyncio
import threading
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated

from fastapi import Depends, FastAPI
from prometheus_client.core import GaugeMetricFamily
from sqlalchemy import func, select

from fedsitl.data.site import Site
from fedsitl.node.chores import in_background, repeat
from fedsitl.node.owner import open_database
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import every
from fedsitl.node.web.monitoring import gauge, gauge_by_state, gauge_of_states
from fedsitl.node.web.parameters import the_node
from fedsitl_target.analysis.cohorts import Cohorts
from fedsitl_target.analysis.fits import Fits
from fedsitl_target.analysis.results import Results
from fedsitl_target.analysis.worker import Refitter
from fedsitl_target.network.centers import Registry
from fedsitl_target.network.invitations import Invitations
from fedsitl_target.network.pulling import Puller
from fedsitl_target.tables import PART, FitRow, FitState, ResultRow, SourceState


class TargetNode:
    kind: Kind = "target"

    def __init__(self, site: Site, settings: NodeSettings) -> None:
        self.site = site
        self.settings = settings
        self.database = database = open_database(site.path, settings, PART)
        wake = threading.Event()
        self.cohorts = Cohorts(site, settings, database, wake.set)
        self.registry = Registry(site, settings, database, wake.set)
        self.invitations = Invitations(site, settings, database, self.registry)
        self.fits = Fits(site, database, wake.set)
        self.results = Results(database)
        self.puller = Puller(self.registry, settings)
        self.refitter = Refitter(
            database, self.fits, self.results, self.cohorts, self.registry, wake, settings.threads
        )

    def adopt_site(self) -> None:
        """Take the site's cohort, study and settings as those to fit. Only the service does."""
        self.cohorts.start()
        self.registry.start()
        self.fits.start()
        self.invitations.start()

    @asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        seconds, watch = self.settings.poll_seconds, partial(asyncio.to_thread, self.cohorts.watch)
        self.refitter.start()
        await self.puller.pull_all()
        try:
            async with in_background(
                repeat("Pulling", self.puller.pull_all, seconds),
                repeat("Watching the files", watch, seconds),
            ):
                yield
        finally:
            await self.puller.close()
            await asyncio.to_thread(self.refitter.stop)
            self.database.close()

    def gauges(self) -> Iterator[GaugeMetricFamily]:
        with self.database.reading() as session:
            yield gauge_by_state(session, "fits", FitRow.state, FitState)
            held = session.scalar(select(func.count()).where(ResultRow.held))
        sources = every(self.registry.page)
        yield gauge_of_states("sources", Counter(source.state for source in sources), SourceState)
        oldest = max((s.release.age_days for s in sources if s.release), default=0)
        yield gauge("oldest_release_days", "The age of the oldest release in use", oldest)
        yield gauge("result_version", "The latest result", self.results.latest())
        yield gauge("current_version", "The result that everyone sees", self.results.current())
        yield gauge("results_held", "Results that are held for review", held)


Node = Annotated[TargetNode, Depends(the_node)]
