"""Turning a site's files into numbered releases."""

import threading
from collections.abc import Callable

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from fedsitl.data.cohort import Cohort
from fedsitl.data.schema import digest_of
from fedsitl.data.settings import ReleasePolicy
from fedsitl.data.site import Site
from fedsitl.errors import DisclosureError
from fedsitl.exchange.documents.document import FORMAT_VERSION
from fedsitl.exchange.documents.release import Release
from fedsitl.fitting.disclosure import Roster, check_changes, check_cohort
from fedsitl.fitting.source import fit_source
from fedsitl.model.inference.resampling import Progress
from fedsitl.node import audit
from fedsitl.node.errors import ConflictError
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.storage.secret import center_secret
from fedsitl_source.releases import EVER_PUBLISHED, NEWEST_FIRST, last_published, publish
from fedsitl_source.tables import ReleaseRow

# The settings that change a release's numbers.
_CHOICES = {"basis", "draws", "correct_measurement_error"}


class Publisher:
    def __init__(
        self, settings: NodeSettings, database: Database, changed: Callable[[], None]
    ) -> None:
        self._settings = settings
        self._database = database
        self._changed = changed
        self._fitting = threading.Lock()

    def publish(
        self, site: Site, cohort: Cohort, again: bool = False, progress: Progress | None = None
    ) -> tuple[ReleaseRow, bool]:
        """The release for this cohort, published or pending, and whether it is new.

        Data whose release was withdrawn are released `again` only if that is asked for, so that
        a restart or a nightly job cannot undo a withdrawal. So are data whose release is of an
        earlier format, since the targets may not have upgraded yet.
        """
        policy = site.spec.release
        choices = policy.model_dump(mode="json", include=_CHOICES, exclude_defaults=True)
        inputs = digest_of([site.name, cohort.digest, choices])
        with self._fitting:
            try:
                cohort.check_fittable(penalised=True)
                check_cohort(cohort, policy)
                if row := self._existing(inputs, again):
                    return row, False
                row = self._fit(site, cohort, inputs, progress)
            except DisclosureError as error:
                audit.record_alone(self._database, "release.refused", site.name, error.public)
                raise
        self._changed()
        return row, True

    def _existing(self, inputs: str, again: bool) -> ReleaseRow | None:
        with self._database.writing() as session:
            for row in (session.scalar(NEWEST_FIRST.limit(1)), last_published(session)):
                if row is None or row.inputs != inputs or row.state == "superseded":
                    continue
                if again and Release.from_json(row.document).format_version < FORMAT_VERSION:
                    continue
                if row.state != "withdrawn":
                    _supersede_pending(session, but=row.version)
                    return row
                if not again:
                    raise ConflictError(
                        f"Release {row.version} of these same data was withdrawn. Correct them, "
                        "or ask for it again (`--again`, or `again=true` in the API)."
                    )
        return None

    def _fit(
        self, site: Site, cohort: Cohort, inputs: str, progress: Progress | None
    ) -> ReleaseRow:
        policy, secret = site.spec.release, center_secret(self._settings.state_dir)
        roster = Roster.of(cohort, secret)
        with self._database.reading() as session:
            _check_changes(session, roster, policy)
            version = _next_version(session)
        release = fit_source(
            cohort,
            site.name,
            policy=policy,
            version=version,
            secret=secret,
            threads=self._settings.threads,
            progress=progress,
        )
        row = ReleaseRow(
            version=version,
            digest=release.digest,
            inputs=inputs,
            state="pending",
            document=release.to_json().encode(),
            flow=cohort.flow.model_dump(mode="json"),
            roster_ids=roster.ids,
            roster_values=roster.values,
        )
        with self._database.writing() as session:
            if _next_version(session) != version:
                raise ConflictError(f"Another process made release {version} meanwhile. Try again.")
            _check_changes(session, roster, policy)  # a release may have been approved meanwhile
            _supersede_pending(session, but=version)
            session.add(row)
            counts = f"{release.patients} patients, {release.events} events"
            audit.record(session, "release.fitted", f"release {version}", counts)
            if not policy.require_approval:
                publish(session, row)
        return row


def _next_version(session: Session) -> int:
    return (session.scalar(select(func.max(ReleaseRow.version))) or 0) + 1


def _check_changes(session: Session, roster: Roster, policy: ReleasePolicy) -> None:
    """Withdrawn releases count too: whoever pulled one may have kept it."""
    query = select(ReleaseRow.version, ReleaseRow.roster_ids, ReleaseRow.roster_values)
    earlier = session.execute(query.where(EVER_PUBLISHED))
    check_changes(
        roster, {version: Roster(ids, values) for version, ids, values in earlier}, policy
    )


def _supersede_pending(session: Session, but: int) -> None:
    waiting = select(ReleaseRow).where(ReleaseRow.state == "pending", ReleaseRow.version != but)
    for row in session.scalars(waiting).all():
        row.state = "superseded"
        audit.record(session, "release.superseded", f"release {row.version}", row.digest)
