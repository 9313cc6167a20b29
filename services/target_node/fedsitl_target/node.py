"""The parts of a running target, and their start and stop."""

import asyncio
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC
from pathlib import Path
from typing import Annotated

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from fastapi import Depends, FastAPI, Request

from fedsitl.data.site import Site
from fedsitl.node.database import Database
from fedsitl.node.settings import NodeSettings
from fedsitl_target.cohorts import Cohorts
from fedsitl_target.fits import Fits
from fedsitl_target.puller import Puller
from fedsitl_target.refitter import Refitter
from fedsitl_target.registry import Registry
from fedsitl_target.results import Results

MIGRATIONS = Path(__file__).parent / "migrations"


class TargetNode:
    def __init__(self, site: Site, settings: NodeSettings) -> None:
        self.settings = settings
        self.database = Database(settings)
        self.database.migrate("target", MIGRATIONS)
        wake = threading.Event()
        self.cohorts = Cohorts(site, self.database, wake.set)
        self.registry = Registry(site, self.database, wake.set)
        self.fits = Fits(site, self.database, wake.set)
        self.results = Results(self.database)
        self.puller = Puller(self.registry, settings)
        self._refitter = Refitter(self.fits, self.cohorts, self.registry, wake, settings.threads)
        self.cohorts.start()
        self.registry.start()

    @asynccontextmanager
    async def running(self, _app: FastAPI) -> AsyncIterator[None]:
        scheduler = AsyncIOScheduler(timezone=UTC, job_defaults={"misfire_grace_time": None})
        for job in (self.puller.pull_all, self.cohorts.watch):
            scheduler.add_job(job, "interval", seconds=self.settings.poll_seconds)
        self._refitter.start()
        await self.puller.pull_all()
        scheduler.start()
        try:
            yield
        finally:
            scheduler.shutdown(wait=False)
            await self.puller.close()
            await asyncio.to_thread(self._refitter.stop)
            self.database.close()


async def _node(request: Request) -> TargetNode:
    return request.app.state.node


Node = Annotated[TargetNode, Depends(_node)]
