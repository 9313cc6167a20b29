"""The estimators that borrow from sources: the paper's in `sitl`, the default in `adaptive`.

Each takes a `Sample` and the `Source`s, and returns an `Estimate`.
"""
