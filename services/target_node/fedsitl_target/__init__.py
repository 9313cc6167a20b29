"""The target node: gathers releases, re-fits when anything changes, and keeps every result.

`network` keeps the centers and `analysis` the fits, both in `tables`. `node` holds these parts, for
the `api`, the `pages` and the command line alike. `client` calls a running node.
"""
