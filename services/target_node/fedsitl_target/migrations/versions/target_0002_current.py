"""Add what decides the current result, labels, and the erasure of cohorts."""

from functools import partial

import sqlalchemy as sa
from alembic import op

revision = "target_0002"
down_revision = "target_0001"


def upgrade() -> None:
    op.add_column("target_cohorts", sa.Column("study_fingerprint", sa.String))
    op.add_column("target_cohorts", sa.Column("content", sa.String))
    op.add_column("target_cohorts", sa.Column("sizes", sa.JSON))
    op.add_column("target_cohorts", sa.Column("erased_at", sa.DateTime(timezone=True)))
    for table, flag in (
        ("target_cohorts", "held"),
        *(("target_results", flag) for flag in ("automatic", "held", "pinned")),
    ):
        op.add_column(table, sa.Column(flag, sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("target_results", sa.Column("cohort", sa.String))
    op.create_table(
        "target_labels",
        sa.Column("result", sa.Integer, sa.ForeignKey("target_results.version"), primary_key=True),
        sa.Column("label", sa.String, primary_key=True),
    )
    automatic = partial(sa.column, "automatic", sa.Boolean)
    version = sa.column("result_version", sa.Integer)
    fits = sa.table("target_fits", version, automatic(), sa.column("inputs", sa.JSON))
    results = sa.table("target_results", sa.column("version"), automatic(), sa.column("cohort"))
    for fit in op.get_bind().execute(sa.select(fits).where(version.is_not(None))).all():
        own = results.update().where(results.c.version == fit.result_version)
        op.execute(own.values(automatic=fit.automatic, cohort=fit.inputs["cohort"]))
