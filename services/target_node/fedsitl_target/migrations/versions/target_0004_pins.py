"""Add the pin that a restore has suspended, and the address at which the node last started."""

import sqlalchemy as sa
from alembic import op

revision = "target_0004"
down_revision = "target_0003"


def upgrade() -> None:
    op.add_column(
        "target_results",
        sa.Column("pin_suspended", sa.Boolean, nullable=False, server_default=sa.false()),
    )
    op.add_column("target_settings", sa.Column("address", sa.String))
