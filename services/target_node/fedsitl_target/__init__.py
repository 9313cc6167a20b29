"""The target node: gathers releases, re-fits when anything changes, and keeps every result."""
