"""All that decides a result's numbers, and how two such states differ."""

from typing import Self

from sqlalchemy import select
from sqlalchemy.orm import Session

from fedsitl.data.schema import Schema
from fedsitl.data.settings import FitSettings
from fedsitl_target.cohorts import current_cohort
from fedsitl_target.tables import SourceRow


class Inputs(Schema):
    cohort: str
    releases: dict[str, str]  # center to digest
    settings: FitSettings

    @classmethod
    def current(cls, session: Session, settings: FitSettings) -> Self:
        held = select(SourceRow.name, SourceRow.release_digest).order_by(SourceRow.name)
        releases = {name: digest for name, digest in session.execute(held) if digest}
        return cls(cohort=current_cohort(session).digest, releases=releases, settings=settings)

    def changes_since(self, earlier: "Inputs | None") -> str:
        if earlier is None:
            return "first fit"
        now, before = self.releases, earlier.releases
        centers = {
            "joined": now.keys() - before.keys(),
            "published anew": {name for name in now if before.get(name) not in (None, now[name])},
            "withdrawn": before.keys() - now.keys(),
        }
        changes = [f"{', '.join(sorted(names))} {what}" for what, names in centers.items() if names]
        changes += ["cohort changed"] * (self.cohort != earlier.cohort)
        changes += ["settings changed"] * (self.settings != earlier.settings)
        return "; ".join(changes)
