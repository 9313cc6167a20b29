"""The plots of pages, reports and `Result.plot`. Loading them loads matplotlib, which is slow."""
