"""The one check that every release passes, whether it is pulled, pushed or carried in as a file."""

from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from fedsitl.data.study import Study
from fedsitl.errors import DocumentError
from fedsitl.exchange.documents.release import Release
from fedsitl.node import audit
from fedsitl.node.errors import ConflictError
from fedsitl_target.tables import ReleaseRow, SourceRow, Standing

_SET_ASIDE = ("ruled_out", "suspended")
_AFRESH = "If the center has started afresh, this node's admin must remove it and invite it again."


def read_release(name: str, content: bytes, study: Study, signed_only: bool) -> Release:
    """What can be checked without the database."""
    release = Release.from_json(content)
    release.check(study)
    if release.name != name:
        raise DocumentError(
            f'The release comes from "{release.name}", not from "{name}". '
            "Register a center under the name in its own site file."
        )
    if signed_only and not release.signature:
        raise DocumentError(
            "This target takes signed releases only. Make it with `fedsitl source fit` or a node."
        )
    return release


def admit(session: Session, source: SourceRow, release: Release, content: bytes, way: str) -> None:
    """Make it the center's release, unless its key or its place in their order is wrong."""
    key = release.signature.public_key if release.signature else None
    pin(session, source, key)
    if source.release and source.release.digest == release.digest:
        return
    known = session.get(ReleaseRow, release.digest)
    _check_order(source, release, known)
    let_go(source, "replaced")
    source.spent_version = max(source.spent_version, release.version - 1)
    source.release = known or ReleaseRow(
        digest=release.digest,
        name=release.name,
        study_fingerprint=release.study_fingerprint,
        version=release.version,
        patients=release.patients,
        events=release.events,
        document=content,
    )
    source.release.standing, source.release.public_key = "held", key
    detail = f"release {release.version}, {way}, digest {release.digest}"
    audit.record(session, "release.accepted", source.name, detail)


def pin(session: Session, source: SourceRow, key: str | None) -> None:
    """The first key that a center shows is the only one that it may use."""
    if source.public_key is None and key:
        source.public_key = key
        audit.record(session, "source.pinned", source.name, key)
    elif source.public_key != key:
        problem = "another key than" if key else "no signature, unlike"
        raise ConflictError(f'This bears {problem} the one pinned for "{source.name}". {_AFRESH}')


def apply_withdrawals(session: Session, source: SourceRow, versions: list[int]) -> None:
    """A center that withdraws a release does not fall back on an earlier one."""
    if source.release and source.release.version <= max(versions):
        let_go(source, "replaced")
    source.spent_version = max([source.spent_version, *versions])
    affected = _releases_of(source).where(ReleaseRow.version <= max(versions))
    for row in session.scalars(affected).all():
        if row.version in versions and row.standing != "withdrawn":
            row.standing = "withdrawn"
            audit.record(session, "release.withdrawn", source.name, f"release {row.version}")
        elif row.standing != "withdrawn":
            row.standing = "replaced"  # so that one that was set aside does not come back


def has_later_release(session: Session, source: SourceRow, version: int) -> bool:
    """Whether one has come here, in use or not."""
    later = _releases_of(source).where(ReleaseRow.version > version)
    return session.scalar(later.limit(1)) is not None


def expel(session: Session, source: SourceRow) -> None:
    """Nothing of a center that is removed comes back, unless the center sends it again."""
    let_go(source, "removed")
    for row in session.scalars(_releases_of(source).where(ReleaseRow.standing.in_(_SET_ASIDE))):
        row.standing = "removed"
    session.delete(source)


def let_go(source: SourceRow, standing: Standing) -> None:
    if source.release:
        source.release.standing = standing
    source.release, source.etag = None, None


def set_aside(session: Session, source: SourceRow, standing: Standing) -> ReleaseRow | None:
    """The center's release with this standing, unless it has been overtaken or withdrawn since."""
    unspent = ReleaseRow.version > source.spent_version
    found = _releases_of(source).filter_by(standing=standing).where(unspent)
    return session.scalar(found.order_by(ReleaseRow.received_at.desc()).limit(1))


def _releases_of(source: SourceRow) -> Select[Any]:
    return select(ReleaseRow).filter_by(name=source.name, public_key=source.public_key)


def _check_order(source: SourceRow, release: Release, known: ReleaseRow | None) -> None:
    held, version = source.release, release.version
    if known and known.standing == "withdrawn":
        raise ConflictError(f"Release {version} was withdrawn by its center. Send a newer one.")
    if held and version < held.version:
        raise ConflictError(
            f"Release {version} is older than release {held.version}, which is held here. {_AFRESH}"
        )
    if version <= source.spent_version or (known and known.standing == "replaced"):
        raise ConflictError(f"Release {version} has been overtaken by a later one. {_AFRESH}")
    # Python's `fit_source` numbers nothing unless told, so unsigned releases may share a number.
    if held and version == held.version and release.signature and held.public_key:
        raise ConflictError(f"Another release {version} of this center is held here. {_AFRESH}")
