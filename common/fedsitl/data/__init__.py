"""Study and site files, tables, and the cohorts built from them."""
