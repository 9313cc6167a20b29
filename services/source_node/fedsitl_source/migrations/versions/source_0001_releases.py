"""Create the table of published releases."""

import sqlalchemy as sa
from alembic import op

revision = "source_0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "source_releases",
        sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.String, nullable=False),
        sa.Column("inputs", sa.String, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
    )
