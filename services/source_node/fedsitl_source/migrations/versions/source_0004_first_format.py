"""Give the releases of format 1 their sizes, and a digest of their inputs as it is made today."""

import hashlib
import json

import sqlalchemy as sa
from alembic import op

from fedsitl.data.schema import digest_of

revision = "source_0004"
down_revision = "source_0003"


def upgrade() -> None:
    connection = op.get_bind()
    releases = sa.Table("source_releases", sa.MetaData(), autoload_with=connection)
    for version in connection.scalars(sa.select(releases.c.version)).all():
        this = releases.c.version == version
        row = connection.execute(releases.select().where(this)).one()
        release = json.loads(row.document)
        if not row.sizes:
            sizes = {"patients": release["patients"], "events": release["events"]}
            connection.execute(releases.update().where(this).values(sizes=sizes))
        if release["format_version"] == 1:  # whose settings cannot be told any more
            values = hashlib.sha256(row.roster_values).hexdigest()
            inputs = digest_of([release["name"], release["study_fingerprint"], None, values])
            connection.execute(releases.update().where(this).values(inputs=inputs))
    with op.batch_alter_table("source_releases") as table:
        table.alter_column("sizes", nullable=False)
