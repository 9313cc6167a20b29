"""Add a release's sizes and reason to wait, and what is known of each target's study."""

import sqlalchemy as sa
from alembic import op

revision = "source_0002"
down_revision = "source_0001"


def upgrade() -> None:
    op.add_column("source_releases", sa.Column("sizes", sa.JSON))
    op.add_column("source_releases", sa.Column("waits_because", sa.String))
    op.add_column("source_targets", sa.Column("amendment", sa.String))
    op.add_column("source_targets", sa.Column("suspended_at", sa.DateTime(timezone=True)))
