"""How sure coefficients are: resampled paths, covariances and simultaneous bands."""
