"""From a site's tables to its cohort: what each cell means, and all that is wrong with them.

`assembly` opens each table as a `view`, and has `people` and `measurements` read from them. The
other modules each read one kind of column.
"""
