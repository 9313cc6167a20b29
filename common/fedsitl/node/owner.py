"""Which site a database belongs to, so that a second one cannot take it over by mistake."""

from contextlib import suppress
from pathlib import Path

from sqlalchemy import inspect
from sqlalchemy.orm import Mapped, Session, mapped_column

from fedsitl.data.site import SiteFile
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError
from fedsitl.exchange.documents.signature import public_key
from fedsitl.node import audit
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Base, Database, connected
from fedsitl.node.storage.migrating import Parts
from fedsitl.node.storage.secret import center_secret, stored_secret


class OwnerRow(Base):
    __tablename__ = "site_owner"

    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    center: Mapped[str]
    study: Mapped[str | None]  # unknown until a center that joins has been given one
    fingerprint: Mapped[str | None]
    site_file: Mapped[str]
    public_key: Mapped[str]  # which tells whether the state folder is the same

    def __str__(self) -> str:
        study = f' with the study "{self.study}"' if self.study else ""
        return f'"{self.center}"{study} ({self.site_file})'


def open_database(
    site: Path, settings: NodeSettings, parts: Parts | None = None, claim: bool = False
) -> Database:
    """The site's own database. With `claim` it becomes this site's, whosever it was."""
    ours = _owner_row(site, settings)
    database = Database(settings, parts)
    try:
        with database.writing() as session:
            known = session.get(OwnerRow, 1)
            if claim:
                audit.record(session, "site.claimed", str(ours), f"from {known}" if known else "")
            else:
                _check_same_site(known, ours)
            ours.public_key = public_key(center_secret(settings.state_dir))
            session.merge(ours)
    except Exception:
        database.close()
        raise
    return database


def check_owner(site: Path, settings: NodeSettings) -> None:
    """Refuse another site's database, and neither migrate nor write to it."""
    with connected(settings) as engine, Session(engine) as session:
        # One that is empty, or has never been migrated this far, belongs to nobody yet.
        if inspect(session.connection()).has_table(OwnerRow.__tablename__):
            _check_same_site(session.get(OwnerRow, 1), _owner_row(site, settings))


def _owner_row(site: Path, settings: NodeSettings) -> OwnerRow:
    spec, secret = SiteFile.load(site), stored_secret(settings.state_dir)
    ours = OwnerRow(id=1, center=spec.name, site_file=audit.printable(str(site.resolve())))
    ours.public_key = public_key(secret) if secret else ""
    with suppress(ConfigError):  # whatever needs the study will say what is wrong with it
        study = Study.load(site.parent / spec.study)
        ours.study, ours.fingerprint = study.name, study.fingerprint
    return ours


def _check_same_site(known: OwnerRow | None, ours: OwnerRow) -> None:
    if known and not _is_same_site(known, ours):
        raise ConfigError(
            f"This database belongs to {known}, and not to {ours}. Give each site a database_url "
            "and a state_dir of its own. If it is the same site, bring its state folder along, or "
            f"run `fedsitl claim {ours.site_file}`."
        )


def _is_same_site(known: OwnerRow, ours: OwnerRow) -> bool:
    """A site may change its place or its study. It must keep enough of the rest to be known by."""
    center, state = known.center == ours.center, known.public_key == ours.public_key
    study = known.study == ours.study or None in (known.study, ours.study)
    if state and known.site_file == ours.site_file:
        return center or study
    if state:
        return center and (study or not Path(known.site_file).exists())
    return center and ours.fingerprint is not None and known.fingerprint == ours.fingerprint
