"""Turning a site's files into numbered releases."""

import threading
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError

from fedsitl.data.cohort import Cohort
from fedsitl.data.reading import read_cohort
from fedsitl.data.schema import digest_of
from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.fitting.source import fit_source
from fedsitl.model.resampling import Progress
from fedsitl.node.database import Database
from fedsitl.node.logs import log
from fedsitl.node.problems import NotFoundError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.state import center_secret
from fedsitl_source.tables import ReleaseRow

MIGRATIONS = Path(__file__).parent / "migrations"


class Publisher:
    def __init__(self, site: Site, settings: NodeSettings) -> None:
        self._site_path = site.path
        self._settings = settings
        self._fitting = threading.Lock()
        self.database = Database(settings)
        self.database.migrate("source", MIGRATIONS)

    def publish_files(self) -> tuple[ReleaseRow, bool]:
        """Read the site's files as they are now, and `publish` them."""
        site = Site.load(self._site_path)
        cohort = read_cohort(site)
        log.info("Cohort: %s", "; ".join(cohort.flow.lines()))
        return self.publish(site, cohort)

    def publish(
        self, site: Site, cohort: Cohort, progress: Progress | None = None
    ) -> tuple[ReleaseRow, bool]:
        """The release for this cohort, and whether it is new."""
        with self._fitting:
            policy = site.spec.release
            choices = policy.model_dump(mode="json", exclude_defaults=True)
            inputs = digest_of([site.name, cohort.digest, choices])
            latest = self.find(None)
            if latest and latest.inputs == inputs:
                return latest, False
            release = fit_source(
                cohort,
                site.name,
                policy=policy,
                version=latest.version + 1 if latest else 1,
                secret=center_secret(self._settings.state_dir),
                threads=self._settings.threads,
                progress=progress,
            )
            document = release.to_json().encode()
            row = ReleaseRow(
                version=release.version, digest=release.digest, inputs=inputs, document=document
            )
            self._store(row)
            log.info("Published release %d of %d patients", release.version, release.patients)
            return row, True

    def find(self, version: int | None) -> ReleaseRow | None:
        """That version, or the latest for None."""
        query = select(ReleaseRow).order_by(ReleaseRow.version.desc()).limit(1)
        with self.database.reading() as session:
            return session.scalar(query) if version is None else session.get(ReleaseRow, version)

    def get(self, version: int | None) -> ReleaseRow:
        row = self.find(version)
        if row is None:
            raise NotFoundError("There is no such release. GET /v1/releases lists those there are.")
        return row

    def _store(self, row: ReleaseRow) -> None:
        try:
            with self.database.writing() as session:
                session.add(row)
        except IntegrityError:
            raise FedsitlError(
                f"Another process published release {row.version} meanwhile. Try again."
            ) from None
