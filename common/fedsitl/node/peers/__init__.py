"""Calls from one node to another: the `messages`, and how they travel safely."""
