"""Create the tables of releases and of joined targets."""

import sqlalchemy as sa
from alembic import op

revision = "source_0001"
down_revision = None


def upgrade() -> None:
    moment = sa.DateTime(timezone=True)
    op.create_table(
        "source_releases",
        sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.String, nullable=False),
        sa.Column("inputs", sa.String, nullable=False),
        sa.Column("state", sa.String, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
        sa.Column("flow", sa.JSON, nullable=False),
        sa.Column("roster_ids", sa.LargeBinary, nullable=False),
        sa.Column("roster_values", sa.LargeBinary, nullable=False),
        sa.Column("created_at", moment, nullable=False),
        sa.Column("published_at", moment),
        sa.Column("withdrawn_at", moment),
    )
    op.create_table(
        "source_targets",
        sa.Column("name", sa.String, primary_key=True),
        sa.Column("url", sa.String, nullable=False),
        sa.Column("token", sa.String, nullable=False),
        sa.Column("pulls", sa.Boolean, nullable=False),
        sa.Column("offered", sa.String),
        sa.Column("answered", sa.String),
        sa.Column("last_contact", moment),
        sa.Column("last_error", sa.String),
        sa.Column("joined_at", moment, nullable=False),
    )
