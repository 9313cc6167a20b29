"""A site's tables: when to read them again, and whether their export has ended, and ended whole."""

import signal
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fedsitl.data.cohort import MUCH_LOST, Cohort
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError, DataError, FedsitlError
from fedsitl.node.settings import NodeSettings

# Any read waits until the files have been still for a moment, but not for ever.
_MOMENT_SECONDS, _PATIENCE_SECONDS = 0.5, 30.0
# Some network disks report every file as open, so that counts only this long after a change.
_OPEN_SECONDS = 600.0
# A database does not say that it has changed, so it is asked again: after this many times as long
# as it took to answer, and at least hourly.
_REST, _LONGEST_REST_SECONDS = 50, 3600.0

_Stamps = dict[Path, tuple[float, int] | None]


class Files:
    def __init__(self, site: Path, settings: NodeSettings) -> None:
        self._site, self._settings = site, settings
        self._paths, self._has_queries = [site], False
        self._read: _Stamps = {}
        self._query_at = 0.0

    def are_due(self) -> bool:
        """Whether they have changed since they were last read, or may have, and are at rest."""
        stamps = self._stamps()
        if stamps == self._read:
            return self._has_queries and time.monotonic() >= self._query_at
        if _unsettled(stamps, self._settings.settle_seconds):
            return False
        time.sleep(_MOMENT_SECONDS)  # a file server's clock may make any change look old
        return stamps == self._stamps()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around a read. Raises if an export is writing the files before it or during it."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while busy := _unsettled(stamps := self._stamps(), _MOMENT_SECONDS):
            if time.monotonic() > deadline:
                break
            time.sleep(_MOMENT_SECONDS / 5)
        else:
            self._read, began = stamps, time.monotonic()
            try:
                yield
            finally:
                rest = self._settings.requery_seconds
                if rest is None:
                    rest = min(_REST * (time.monotonic() - began), _LONGEST_REST_SECONDS)
                self._query_at = time.monotonic() + rest
            busy = next((p for p, now in self._stamps().items() if now != stamps.get(p)), None)
        if busy:
            raise DataError(f"{busy.name} is still being written. Wait until its export has ended.")

    def forget(self) -> None:
        """Makes them due, after a read that came to nothing for a reason that may pass."""
        self._read = {}

    def _stamps(self) -> _Stamps:
        with suppress(ConfigError):  # reading will say what is wrong
            site = Site.load(self._site)
            self._paths, self._has_queries = site.files, site.has_queries
        stamps: _Stamps = dict.fromkeys(self._paths)
        for path in self._paths:
            with suppress(OSError):
                status = path.stat()
                stamps[path] = status.st_mtime, status.st_size
        return stamps


@dataclass(frozen=True)
class Export:
    """What is kept of an earlier cohort, to tell whether a later export was cut short."""

    study_fingerprint: str
    study: Study | None
    sizes: Mapping[str, int]  # as in `Cohort.sizes`
    patients_read: int

    def shrinkage_to(self, cohort: Cohort, site: Site | None) -> str | None:
        """A warning, if the cohort has lost much. `site` is given if it came from its tables.

        An amendment changes who is analysed. So the tables are then read under the earlier study
        too, or if they no longer suit that, only their patients are counted.
        """
        if cohort.study.fingerprint == self.study_fingerprint:
            return cohort.shrinkage(self.sizes)
        if site and self.study:
            with suppress(FedsitlError):
                warning = read_cohort(replace(site, study=self.study)).shrinkage(self.sizes)
                if warning is None:
                    return None
                return f"{warning} These counts are by the study before its amendment."
        if cohort.flow.patients_read >= (1 - MUCH_LOST) * self.patients_read:
            return None
        return (
            f"The cohort has shrunk: its table has {cohort.flow.patients_read:,} patients where it "
            f"had {self.patients_read:,}. If an export was cut short, export it again."
        )


def _unsettled(stamps: _Stamps, seconds: float) -> Path | None:
    for path, stamp in stamps.items():
        if stamp is None:
            continue
        age = abs(time.time() - stamp[0])
        if age < seconds or (age < _OPEN_SECONDS and _is_open_for_writing(path)):
            return path
    return None


def _is_open_for_writing(path: Path) -> bool:
    """Linux refuses a lease on such a file. It tells only the file's owner, and root."""
    if sys.platform == "linux":
        import fcntl

        try:
            with path.open("rb") as file:
                # A writer that comes in between causes a signal, which by default would be fatal.
                fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
