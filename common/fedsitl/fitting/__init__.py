"""From cohorts to documents: a `source`'s release and a `target`'s result.

A source first passes the `disclosure` checks. A target's `estimators` are set up, and `recording`
writes down what they found, with `cautions` such as on `units`. `checkup` is `fedsitl check`, which
tells what a site's tables would give in either role.
"""
