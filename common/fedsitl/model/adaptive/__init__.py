"""The adaptive estimator: transfer in which the data choose how much to borrow, term by term.

docs/method.md states it in full. `estimator` reads like that statement; the other modules are its
steps.
"""
