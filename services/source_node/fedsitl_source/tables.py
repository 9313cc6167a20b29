"""What a source stores. No patient's data is among it."""

from datetime import datetime

from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from fedsitl.node.database import Moment, now


class Base(DeclarativeBase):
    pass


class ReleaseRow(Base):
    __tablename__ = "source_releases"

    version: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    digest: Mapped[str]
    inputs: Mapped[str]  # a digest of the cohort and settings that were fitted
    document: Mapped[bytes]
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)
