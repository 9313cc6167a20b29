"""Give the cohorts of format 1 their sizes, their study's fingerprint and today's digest."""

import sqlalchemy as sa
from alembic import op

from fedsitl_target.analysis.cohorts import load_cohort

revision = "target_0005"
down_revision = "target_0004"


def upgrade() -> None:
    connection = op.get_bind()
    cohorts = sa.Table("target_cohorts", sa.MetaData(), autoload_with=connection)
    lacking = sa.select(cohorts.c.id).where(cohorts.c.content.is_(None))
    for number in connection.scalars(lacking).all():
        this = cohorts.c.id == number
        cohort = load_cohort(connection.execute(cohorts.select().where(this)).one().snapshot)
        known = {"content": cohort.digest, "study_fingerprint": cohort.study.fingerprint}
        connection.execute(cohorts.update().where(this).values(**known, sizes=cohort.sizes))
    # An erasure has kept the digest and the sizes, but the study went with the patients.
    unknown = cohorts.update().where(cohorts.c.study_fingerprint.is_(None))
    connection.execute(unknown.values(study_fingerprint=""))
    with op.batch_alter_table("target_cohorts") as table:
        for column in ("content", "study_fingerprint", "sizes"):
            table.alter_column(column, nullable=False)
