"""The thread that runs fits, so that no request waits for one."""

import os
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace

from sqlalchemy.exc import SQLAlchemyError

from fedsitl.data.cohort import Cohort
from fedsitl.fitting.target import fit_with
from fedsitl.model.inference.resampling import Progress
from fedsitl.node.logs import explain
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.engines import sole_fitter
from fedsitl.result import Result
from fedsitl_target.analysis.cohorts import Cohorts
from fedsitl_target.analysis.fits import Fits, Inputs
from fedsitl_target.network.centers import Registry
from fedsitl_target.tables import FitRow

_REPORT_SECONDS = 0.3
_NICENESS = 5  # requests come first when the cores are all busy
_RETRY_SECONDS = 5.0
_IDLE_SECONDS = 1.0  # how soon the work of another process or of a command is noticed


class StoppedError(Exception):
    """The node is shutting down. The fit stays in the queue for its next start."""


class Refitter:
    def __init__(
        self,
        database: Database,
        fits: Fits,
        cohorts: Cohorts,
        registry: Registry,
        wake: threading.Event,
        threads: int | None,
    ) -> None:
        self._database = database
        self._fits = fits
        self._cohorts = cohorts
        self._registry = registry
        self._wake = wake
        self._threads = threads
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="refitter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()
        self._thread.join(timeout=5)

    def fit_again(self, stored: Result, progress: Progress | None) -> Result:
        """Nothing is stored. The patients may since have been read with other notes or ranges."""
        origin = stored.provenance
        inputs = Inputs(
            cohort=origin.cohort_digest, releases=origin.release_digests, settings=origin.settings
        )
        cohort = replace(self._cohorts.load(inputs.cohort), study=stored.study, flow=stored.flow)
        return self._fit(cohort, inputs, origin.trigger, progress)

    def _fit(
        self, cohort: Cohort, inputs: Inputs, trigger: str, progress: Progress | None
    ) -> Result:
        releases = self._registry.releases(inputs.releases.values())
        return fit_with(cohort, releases, inputs.settings, trigger, self._threads, progress)

    def _work(self) -> None:
        if sys.platform == "linux":  # where this holds for one thread, and for those it starts
            with suppress(OSError):
                os.nice(_NICENESS)
        while True:
            self._wake.clear()
            if self._stopping.is_set():
                return
            try:
                if self._fits.any_to_run():
                    self._take_turn()
            except StoppedError:
                return
            except Exception as error:
                explain(error, "Storing a fit")
                self._wake.wait(_RETRY_SECONDS)
            else:
                self._wake.wait(_IDLE_SECONDS)

    def _take_turn(self) -> None:
        with sole_fitter(self._database.engine) as ours:
            if ours:
                self._fits.requeue_interrupted()
                while not self._stopping.is_set() and (fit := self._fits.claim()):
                    self._run(fit)

    def _run(self, fit: FitRow) -> None:
        inputs = Inputs.model_validate(fit.inputs)
        reported = time.monotonic()

        def progress(done: float) -> None:
            nonlocal reported
            if self._stopping.is_set():
                raise StoppedError
            if time.monotonic() - reported > _REPORT_SECONDS:
                self._fits.report(fit.id, done)
                reported = time.monotonic()

        try:
            result = self._fit(self._cohorts.load(inputs.cohort), inputs, fit.trigger, progress)
        except (StoppedError, SQLAlchemyError):
            raise
        except Exception as error:
            self._fits.fail(fit.id, explain(error, "The fit"))
        else:
            self._fits.finish(fit.id, result)
