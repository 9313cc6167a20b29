"""Alembic's entry point for every part's migrations; `migrating.migrate` supplies the rest."""

from alembic import context

attributes = context.config.attributes
context.configure(connection=attributes["connection"], version_table=attributes["table"])
with context.begin_transaction():
    context.run_migrations()
