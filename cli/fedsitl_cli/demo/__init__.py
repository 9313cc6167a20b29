"""`fedsitl demo`: real nodes on loopback, over simulated patients."""
