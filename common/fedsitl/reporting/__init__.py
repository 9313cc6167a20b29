"""A result for people: a `summary` in text, and a `report` in HTML that the pages share."""
