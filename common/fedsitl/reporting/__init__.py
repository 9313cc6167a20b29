"""A result in words and figures, as HTML. The report and the pages share its sections."""
