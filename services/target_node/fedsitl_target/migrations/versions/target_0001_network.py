"""Create the tables of settings, cohorts, releases, sources, results and fits."""

import sqlalchemy as sa
from alembic import op

revision = "target_0001"
down_revision = None


def upgrade() -> None:
    moment = sa.DateTime(timezone=True)
    op.create_table(
        "target_settings",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("fit", sa.JSON, nullable=False),
    )
    op.create_table(
        "target_cohorts",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("digest", sa.String, nullable=False),
        sa.Column("origin", sa.String, nullable=False),
        sa.Column("snapshot", sa.LargeBinary, nullable=False),
        sa.Column("created_at", moment, nullable=False),
    )
    op.create_table(
        "target_releases",
        sa.Column("digest", sa.String, primary_key=True),
        sa.Column("name", sa.String, nullable=False, index=True),
        sa.Column("public_key", sa.String),
        sa.Column("standing", sa.String, nullable=False),
        sa.Column("study_fingerprint", sa.String, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("patients", sa.Integer, nullable=False),
        sa.Column("events", sa.Integer, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
        sa.Column("received_at", moment, nullable=False),
    )
    op.create_table(
        "target_sources",
        sa.Column("name", sa.String, primary_key=True),
        sa.Column("url", sa.String),
        sa.Column("token", sa.String),
        sa.Column("state", sa.String, nullable=False),
        sa.Column("last_contact", moment),
        sa.Column("last_error", sa.String),
        sa.Column("etag", sa.String),
        sa.Column("public_key", sa.String),
        sa.Column("spent_version", sa.Integer, nullable=False),
        sa.Column("release_digest", sa.String, sa.ForeignKey("target_releases.digest")),
        sa.Column("registered_at", moment, nullable=False),
    )
    op.create_table(
        "target_results",
        sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.String, nullable=False),
        sa.Column("method", sa.String, nullable=False),
        sa.Column("trigger", sa.String, nullable=False),
        sa.Column("weights", sa.JSON, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
        sa.Column("created_at", moment, nullable=False),
    )
    op.create_table(
        "target_uses",
        sa.Column("result", sa.Integer, sa.ForeignKey("target_results.version"), primary_key=True),
        sa.Column("release", sa.String, sa.ForeignKey("target_releases.digest"), primary_key=True),
    )
    op.create_table(
        "target_fits",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("automatic", sa.Boolean, nullable=False),
        sa.Column("state", sa.String, nullable=False),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("trigger", sa.String, nullable=False),
        sa.Column("inputs", sa.JSON, nullable=False),
        sa.Column("error", sa.String),
        sa.Column("result_version", sa.Integer, sa.ForeignKey("target_results.version")),
        sa.Column("created_at", moment, nullable=False),
        sa.Column("finished_at", moment),
    )
