"""The target's web pages, for analysts and admins."""
