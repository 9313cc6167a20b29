"""How well a fit predicts patients whom it has not seen: losses, scores and cross-validation."""
