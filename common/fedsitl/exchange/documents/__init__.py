"""Releases and results as versioned JSON, with the checks on what is read.

These fields are a stored format. A new one stays unwritten while it is unset.
"""
