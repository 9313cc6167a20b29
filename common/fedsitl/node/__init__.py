"""What both kinds of node need.

From the ground up: `addresses` and `settings`, `errors` and `logs`, `storage`, `audit`, `tokens`,
the database's `owner` and its `recovery`, `watching` files, repeated `chores`, calls to `peers`,
the `web` plumbing for calls that come in, and the `app` that joins them.
"""
