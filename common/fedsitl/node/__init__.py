"""What both kinds of node need.

From the ground up: `addresses` and `settings`, `errors` and `logs`, `storage`, `audit`, `tokens`,
calls to `peers` and the `web` plumbing for calls that come in, and the `app` that joins them.
"""
