"""A node as a process: the application that both kinds start from, and serving it."""
