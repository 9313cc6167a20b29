"""A site's state: its database in SQLite or PostgreSQL, its secret, and a backup of both."""
