"""Study and site files, and the cohorts that are built from a site's tables.

`reading` is the way in: `tables` turns files into columns, and `intake` those into a `cohort`.
`eligibility` decides who is analysed, from tables and from arrays alike.
`study` is what all centers agree on. `site`, with `specs` and `settings`, is one center's own file.
"""
