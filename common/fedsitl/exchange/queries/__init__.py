"""Tables worked out from a stored result: coefficients, predictions and comparisons."""
