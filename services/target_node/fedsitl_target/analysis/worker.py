"""The thread that runs fits, so that no request waits for one."""

import os
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy.exc import SQLAlchemyError

from fedsitl.data.cohort import Cohort
from fedsitl.fitting.target import fit_with
from fedsitl.model.inference.resampling import Progress, Resampling
from fedsitl.node.logs import explain
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.engines import sole_fitter
from fedsitl.result import Result
from fedsitl_target.analysis import holds
from fedsitl_target.analysis.cohorts import Cohorts
from fedsitl_target.analysis.fits import Fits, Inputs
from fedsitl_target.analysis.harm import Review
from fedsitl_target.analysis.results import Results
from fedsitl_target.network.centers import Registry
from fedsitl_target.tables import FitRow

_REPORT_SECONDS = 0.3
_NICENESS = 5  # requests come first when the cores are all busy
_RETRY_SECONDS = 5.0
_IDLE_SECONDS = 1.0  # how soon the work of another process or of a command is noticed


class StoppedError(Exception):
    """The node is shutting down. The fit stays in the queue for its next start."""


@dataclass
class Refitter:
    database: Database
    fits: Fits
    results: Results
    cohorts: Cohorts
    registry: Registry
    wake: threading.Event  # set by whatever may have made a fit due
    threads: int | None

    def __post_init__(self) -> None:
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="refitter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self.wake.set()
        self._thread.join(timeout=5)

    def fit_again(self, stored: Result, progress: Progress | None) -> Result:
        """Nothing is stored. The patients may since have been read with other notes or ranges."""
        origin = stored.provenance
        inputs = Inputs(
            cohort=origin.cohort_digest, releases=origin.release_digests, settings=origin.settings
        )
        cohort = replace(self.cohorts.load(inputs.cohort), study=stored.study, flow=stored.flow)
        return self._fit(cohort, inputs, origin.trigger, progress)

    def _fit(
        self, cohort: Cohort, inputs: Inputs, trigger: str, progress: Progress | None
    ) -> Result:
        releases = self.registry.releases(inputs.releases.values())
        return fit_with(cohort, releases, inputs.settings, trigger, self.threads, progress)

    def _objections(self, cohort: Cohort, result: Result, progress: Progress) -> dict[str, str]:
        """By digest, to the releases that no automatic fit has used before."""
        used = result.provenance.release_digests
        with self.database.reading() as session:
            new = holds.newcomers(session, used)
        if new is None:
            return {}
        releases = {r.digest: r for r in self.registry.releases({*used.values(), *new.earlier})}
        # An amendment may have ruled out a release that has since been replaced.
        earlier = [
            releases[d] for d in new.earlier if not cohort.study.conflicts(releases[d].study)
        ]
        plan = Resampling(0, result.provenance.settings.seed, self.threads, lambda _: progress(1))
        review = Review(cohort, self.results.load(new.current), result, plan)
        return review.objections(earlier, [releases[digest] for digest in new.added])

    def _work(self) -> None:
        if sys.platform == "linux":  # where this holds for one thread, and for those it starts
            with suppress(OSError):
                os.nice(_NICENESS)
        while True:
            self.wake.clear()
            if self._stopping.is_set():
                return
            try:
                if self.fits.any_to_run():
                    self._take_turn()
            except StoppedError:
                return
            except Exception as error:
                explain(error, "Storing a fit")
                self.wake.wait(_RETRY_SECONDS)
            else:
                self.wake.wait(_IDLE_SECONDS)

    def _take_turn(self) -> None:
        with sole_fitter(self.database.engine) as ours:
            if ours:
                self.fits.requeue_interrupted()
                while not self._stopping.is_set() and (fit := self.fits.claim()):
                    self._run(fit)

    def _run(self, fit: FitRow) -> None:
        inputs = Inputs.model_validate(fit.inputs)
        reported = time.monotonic()

        def progress(done: float) -> None:
            nonlocal reported
            if self._stopping.is_set():
                raise StoppedError
            if time.monotonic() - reported > _REPORT_SECONDS:
                self.fits.report(fit.id, done)
                reported = time.monotonic()

        try:
            cohort = self.cohorts.load(inputs.cohort)
            result = self._fit(cohort, inputs, fit.trigger, progress)
            objections = self._objections(cohort, result, progress) if fit.automatic else {}
        except (StoppedError, SQLAlchemyError):
            raise
        except Exception as error:
            self.fits.fail(fit.id, explain(error, "The fit"))
        else:
            self.fits.finish(fit.id, result, objections)
