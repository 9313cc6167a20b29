"""Drop the note of what news a target last took: withdrawals are now sent in every round."""

from alembic import op

revision = "source_0003"
down_revision = "source_0002"


def upgrade() -> None:
    with op.batch_alter_table("source_targets") as table:
        table.drop_column("answered")
