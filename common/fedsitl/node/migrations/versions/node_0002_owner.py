"""Remember whose database it is, and what a restore must not bring back or give out again."""

import sqlalchemy as sa
from alembic import op

revision = "node_0002"
down_revision = "node_0001"


def upgrade() -> None:
    op.add_column("tokens", sa.Column("suspended_at", sa.DateTime(timezone=True)))
    op.create_table(
        "site_owner",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("center", sa.String, nullable=False),
        sa.Column("study", sa.String),
        sa.Column("fingerprint", sa.String),
        sa.Column("site_file", sa.String, nullable=False),
        sa.Column("public_key", sa.String, nullable=False),
    )
    op.create_table(
        "site_floors",
        sa.Column("name", sa.String, primary_key=True),
        sa.Column("floor", sa.Integer, nullable=False),
    )
