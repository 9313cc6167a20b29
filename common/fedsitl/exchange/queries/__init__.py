"""Tables worked out from a stored result: coefficients, predictions, risks and comparisons."""
