"""From cohorts to documents: a `source`'s release and a `target`'s result.

A source first passes the `disclosure` checks. A target's `estimators` are set up, and `recording`
writes down what they found. `checkup` is `fedsitl check`, a rehearsal of both.
"""
