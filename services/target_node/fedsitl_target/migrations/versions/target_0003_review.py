"""Add what the target's fits have found about each release."""

import sqlalchemy as sa
from alembic import op

revision = "target_0003"
down_revision = "target_0002"


def upgrade() -> None:
    op.add_column("target_releases", sa.Column("objection", sa.String))
    op.add_column("target_releases", sa.Column("out_of_line", sa.JSON))
