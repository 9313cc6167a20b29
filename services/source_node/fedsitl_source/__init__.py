"""The source node: fits its own patients and publishes releases, nothing else."""
