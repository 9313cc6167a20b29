"""The documents that centers exchange and keep, and the checks on them."""
