"""The default estimator: empirical-Bayes model averaging with Gaussian-process priors.

docs/method.md states it in full, and `estimator` reads like that statement. `parameters` and
`likelihood` are the model, and `penalised_fit` is one center's fit of it. `priors`,
`source_estimates` and `weighting` make the prior, `averaging` finds the posterior with `mixtures`,
and `recalibration` checks its baseline against the exact path.
"""
