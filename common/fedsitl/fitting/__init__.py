"""The two jobs, from cohorts to documents: a source's release and a target's result."""
