"""Figures from tables of estimates. Pages, reports and `Result.plot` all draw with these."""
