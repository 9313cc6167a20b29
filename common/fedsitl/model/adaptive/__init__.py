"""The default estimator: empirical-Bayes model averaging with Gaussian-process priors.

docs/method.md states it in full, and `estimator` reads like that statement. `design` and
`likelihood` are the model, and `local` is one center's fit of it. `priors`, `sources` and
`transfer` make the prior, `averaging` finds the posterior with `mixtures`, and `recalibration`
checks its baseline against the exact path.
"""
