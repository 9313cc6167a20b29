"""From the stored cohort and releases to results: the queue of `fits`, and its `worker`."""
