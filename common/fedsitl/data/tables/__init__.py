"""From a file or DataFrame of any kind to columns. What the cells mean is left to `intake`.

`formats` tells a file's kind and calls its reader: `delimited`, `workbook`, `statistical` or
`typed`. `queries` reads from the sessions that `databases` opens.
"""
